import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import psutil
import pytest
from distributed import Client

from flexagg import GridDataError, InputError, Offer, load_study, run_batch, verify
from flexagg.grid import circuit
from flexagg.grid.steps.changes import Scenario
from flexagg.pools.cluster import dask_pool
from flexagg.pools.runner import Outcome, stream
from flexagg.study import store, tasks
from flexagg.study.study import setup_of
from flexagg.study.tasks import Job
from tests.support import grids
from tests.support.cluster import LOOPBACK, listening_hosts, local_cluster
from tests.support.jobs import obey

STUDY = """
grid = "feeder.json"
profiles = "day.csv"
firm = ["noon*", "fault"]
[[rules]]
curtail = 1.0
cos_phi = 0.9
"""
DAY = """time,sgen.*.scaling,load.*.scaling,line.16.in_service
night,0,0.4,1
=dawn,0.2,0.5,1
overload,0.1,9,1
noon,1,0.6,1
noon 2,0.9,0.6,1
fault,0.8,0.6,0
dusk,0.3,0.7,1
late,0.1,0.2,1
"""
# No __main__ guard. It reports each scenario, and waits after the third.
SCRIPT = """
import sys, flexagg
def report(done, total):
    print(done, flush=True)
    if done == 3:
        sys.stdin.read()
flexagg.run_batch(sys.argv[1], out=sys.argv[2], workers=1, progress=report)
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory, example):
    home, feeder = tmp_path_factory.mktemp("study"), pp.to_json(example("feeder33"))
    for name, text in (("study.toml", STUDY), ("day.csv", DAY), ("feeder.json", feeder)):
        (home / name).write_text(text, encoding="utf-8")
    return home


@pytest.fixture(scope="module")
def study(home):
    return load_study(home / "study.toml")


@pytest.fixture(scope="module")
def serial(home, study):
    return run_batch(study, out=home / "serial", workers=1)


@pytest.fixture
def copied(home, serial, tmp_path):
    return shutil.copytree(home / "serial", tmp_path / "out")


def contents(out):
    files = [out / "results.csv", out / "firm_offer.json", *out.glob("scenarios/*/*.json")]
    return {path.relative_to(out): path.read_bytes() for path in files}


@pytest.mark.slow
def test_every_scenario_has_its_row_in_order(home, study, serial):
    assert serial.scenario.tolist() == study.scenario_names
    rows = serial.set_index("scenario")
    assert rows.status[rows.status != "ok"].to_dict() == {"overload": "no_solution"}
    assert rows.reason["overload"]
    assert rows.area_mw_mvar["night"] == 0 < rows.area_mw_mvar["=dawn"] < rows.area_mw_mvar["noon"]
    assert rows.reason["fault"] == "Cuts off 1 sgen (1.2 MW), 1 load (0.054 MW); 1 of them flexible."
    assert Offer.load(home / "serial" / rows.folder["noon"] / "offer.json").size == pytest.approx(
        rows.area_mw_mvar["noon"]
    )

    saved = pd.read_csv(home / "serial" / "results.csv")
    assert list(saved)[:7] == ["scenario", "status", "reason", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
    assert saved.scenario[1] == "'=dawn"
    assert json.loads((home / "serial" / "batch.json").read_bytes())["failed"] == 1


@pytest.mark.slow
def test_the_firm_region_lies_in_every_chosen_offer(home, serial):
    corners = Offer.load(home / "serial" / "firm_offer.json").vertices.to_numpy().T
    assert serial.attrs["firm"]["scenarios"] == 3
    for folder in serial.folder[3:6]:
        assert Offer.load(home / "serial" / folder / "offer.json").contains(*corners).all()


@pytest.mark.slow
@pytest.mark.parametrize(("firm", "reason"), [(True, "such as 'overload'"), (["night", "late"], "in 'night'")])
def test_without_a_firm_region_the_old_one_goes(home, copied, firm, reason):
    again = run_batch(home / "study.toml", out=copied, firm=firm)
    assert (again.attrs["computed"], again.attrs["firm"]["files"]) == (0, [])
    assert reason in again.attrs["firm"]["reason"]
    assert not (copied / "firm_offer.json").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("workers_in_process")
def test_only_what_changed_or_broke_is_computed_again(home, serial, copied, tmp_path):
    (tmp_path / "day.csv").write_text(DAY.replace("dusk,0.3,0.7", "dusk,0.3,8"), encoding="utf-8")
    (copied / serial.folder[0] / "offer.json").write_bytes(b"{")
    again = run_batch(home / "study.toml", out=copied, profiles=tmp_path / "day.csv", workers=1)
    assert again.attrs["computed"] == 2
    pd.testing.assert_frame_equal(again.drop(index=6), serial.drop(index=6))
    assert not (copied / serial.folder[6] / "offer.json").exists()


@pytest.mark.slow
def test_a_batch_says_when_it_has_fewer_workers(study, copied, machine):
    machine(3)
    with pytest.warns(UserWarning, match="Using 3 of the 5000 workers"):
        assert run_batch(study, out=copied, workers=5000).attrs["computed"] == 0


@pytest.mark.slow
def test_every_input_counts_towards_the_digest(example):
    net = example("feeder33")
    digests = [store.shared_inputs(net, {}), store.shared_inputs(net, {"vm_pu": 1.0})]
    pp.runpp(net, numba=False)
    assert store.shared_inputs(net, {}) == digests[0]
    net.line.loc[3, "r_ohm_per_km"] *= 1 + 1e-15
    assert len({*digests, store.shared_inputs(net, {})}) == 3


@pytest.mark.slow
def test_records_of_version_1_are_read(serial):
    folder = Path(__file__).parents[1] / "samples" / "batch_v1"
    assert store.recall(folder, "0" * 64)["status"] == "no_solution"
    assert store.recall(folder, "1" * 64) is None
    assert json.loads((folder / "batch.json").read_bytes()).keys() <= serial.attrs.keys()


@pytest.mark.long
def test_a_killed_batch_resumes_to_the_same_results(home, study, serial, tmp_path, monkeypatch):
    out = tmp_path / "out"
    (tmp_path / "script.py").write_text(SCRIPT, encoding="utf-8")
    command = [sys.executable, tmp_path / "script.py", home / "study.toml", out]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert [int(process.stdout.readline()) for _ in range(3)] == [1, 2, 3]
            with pytest.raises(InputError, match="another batch is writing here"):
                run_batch(study, out=out)
            workers = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()
    left = psutil.wait_procs(workers, timeout=5)[1]
    assert workers
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in left)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_disk(done, total):
        if done == 5:
            monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(OSError, match="No space left"):
        run_batch(study, out=out, workers=1, progress=fill_disk)
    monkeypatch.undo()
    assert run_batch(study, out=out, workers=1).attrs["reused"] == 5
    assert contents(out) == contents(home / "serial")


@pytest.mark.long
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(home, study, serial, tmp_path):
    with local_cluster(tmp_path, n_workers=2) as cluster, Client(cluster) as client:
        assert listening_hosts() == {LOOPBACK}
        victim = psutil.Process(min(client.run(os.getpid).values()))

        def kill_one(done, total):
            if done == 2:
                victim.kill()

        run_batch(study, out=tmp_path / "out", scheduler=cluster.scheduler_address, progress=kill_one)
        assert not victim.is_running()
        assert contents(tmp_path / "out") == contents(home / "serial")

        with dask_pool(obey, client, timeout=1) as pool:
            outcomes = dict(stream(pool, enumerate(["hang", "die", "work"])))
        assert [outcomes[number].status for number in range(3)] == ["timeout", "crashed", "ok"]
        assert client.status == "running"


@pytest.mark.slow
def test_certificates_can_be_kept(study, tmp_path):
    outcome = Job(study._setup.base, study._setup.plan, "aggregate", {"vm_pu": 1.01}, certificates=True)(
        Scenario("base")
    )
    store.keep(tmp_path, "base", "", outcome)
    assert verify(tmp_path).vm_range == (1.01, 1.01)


@pytest.mark.slow
def test_bad_input_stops_the_batch_before_it_writes(study, example, tmp_path):
    net = example("feeder33")
    net.sgen.loc[0, "min_p_mw"] = 9.0
    with pytest.raises(GridDataError, match="sgen 0"):
        run_batch(net, out=tmp_path / "out")
    with pytest.raises(InputError, match="Did you mean 'profiles'"):
        run_batch(net, out=tmp_path / "out", profile="day.csv")
    with pytest.raises(InputError, match="workers must be"):
        run_batch(study, out=tmp_path / "out", workers=0)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_scenarios_of_one_topology_share_its_circuit_and_nothing_else(monkeypatch):
    changes = [{"load.*.scaling": 0.9}, {"line.0.length_km.factor": 2}, {"load.0.in_service": False}]
    changes += [{"load.*.scaling": 0.8}, {"line.0.length_km.factor": 2, "sgen.*.scaling": 0.5}]
    scenarios = [{"name": str(number), **change} for number, change in enumerate(changes)]
    study = load_study(grids.radial(0, 5, kinds=("sgen", "sgen")), scenarios=scenarios)
    setup, read, reading = setup_of(study), [], circuit._read
    alone = [Job(setup.base, setup.plan, "aggregate", {})(scenario) for scenario in setup.scenarios]
    monkeypatch.setattr(circuit, "_read", lambda net: read.append(net) or reading(net))
    job = Job(setup.base, setup.plan, "aggregate", {})
    monkeypatch.setattr(Job, "_cut_off", lambda *_: Outcome("ok"))
    monkeypatch.setattr(tasks, "present_verdict_of", lambda _: "")
    for scenario, expected in zip(setup.scenarios, alone, strict=True):
        assert job(scenario).files["offer.json"] == expected.files["offer.json"]
    assert len(read) == 3
