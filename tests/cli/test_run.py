import json
import sys
from dataclasses import replace

import pandapower as pp
import pandas as pd
import pytest

from flexagg import Offer, export, load_grid
from flexagg.grid.closing import Violation, check_dispatch
from flexagg.network.model import Element
from flexagg.offers.potential import potential
from tests.support.judge import cost, limit_violations, run_pandapower, tampering
from tests.support.small import overloaded, small_combined, small_feeder


def summary(folder):
    return json.loads((folder / "summary.json").read_bytes())


@pytest.mark.long
def test_the_starter_study_runs(cli, tmp_path):
    assert cli("example", tmp_path / "starter").status == 0
    status, out, err = cli("run", tmp_path / "starter" / "study.toml", "--compare", "--outlines", 1, "--out", tmp_path)
    assert status == 0 and "above the central optimum" in out and "Offers and dispatch" in err

    original, dispatched = (pp.from_json(str(tmp_path / name)) for name in ("starter/grid.json", "dispatched.json"))
    solved, found = run_pandapower(dispatched), summary(tmp_path)
    assert limit_violations(solved) == [] and tampering(original, dispatched) == []
    assert found["cost"] == pytest.approx(cost(solved), rel=1e-6) and found["cost"] >= found["central_cost"] - 1e-4
    assert found["power_flow"]["max_vm_pu"] == pytest.approx(solved.res_bus.vm_pu.max())
    assert found["power_flow"]["max_mismatch_mw"] < 1e-5 and found["version"] == 1
    assert {"bus", "promised_cost", "actual_cost"} <= set(pd.read_csv(tmp_path / "interfaces.csv"))
    assert {"report.html", "tree.png", "bus-7.png", "devices.csv"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.slow
def test_flags_win_over_the_study(cli, saved, tmp_path):
    saved(small_combined())
    study = tmp_path / "study.toml"
    study.write_text('grid = "net.json"\n[options]\nbuses = [2]\nmodel = "ac"\ncompare = true\n', encoding="utf-8")
    status, out, _ = cli("run", study, "--model", "dc", "--out", tmp_path)
    assert status == 0 and "no AC guarantee" in out and "runpp" in out
    assert pd.read_csv(tmp_path / "interfaces.csv").bus.tolist() == [2]
    [row] = pd.read_csv(tmp_path / "redispatch.csv").itertuples()
    assert (row.bus, row.upward_mw + row.downward_mw) == (2, pytest.approx(6)) and "no AC guarantee" in row.kind
    assert summary(tmp_path)["guarantee"] == "none" and summary(tmp_path)["gap_percent"] == pytest.approx(0, abs=1e-4)
    assert "no AC guarantee" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("model", "status", "word"), [("ac", 1, "error"), ("lindistflow", 0, "warning")])
def test_a_broken_limit_fails_only_the_ac_model(cli, feeder_file, monkeypatch, tmp_path, model, status, word):
    broken = (Violation(Element("bus", 2), "max_vm_pu", 1.06, 1.05),)
    monkeypatch.setattr(
        "flexagg.operations.way_down.check_dispatch", lambda net: replace(check_dispatch(net), violations=broken)
    )
    outcome = cli("run", feeder_file, "--model", model, "--out", tmp_path)
    assert outcome.status == status and f"{word}: runpp" in outcome.err
    assert "finds 1 broken limit" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_no_solution_names_the_cause(cli, saved, tmp_path):
    net = small_combined()
    net.load.loc[1, "p_mw"] = 25.0
    status, _, err = cli("run", saved(net), "--out", tmp_path / "out")
    assert status == 1 and "bus 1" in err and not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("workers_in_process")
def test_batch_charts_resumes_and_reports_failures(cli, feeder_file, tmp_path):
    profiles, rows = tmp_path / "day.csv", "time,load.*.scaling\n2025-06-21 10:00,1\n2025-06-21 11:00,0.5\n"
    words = ["batch", feeder_file, "--profiles", profiles, "--workers", 1, "--out", tmp_path]
    profiles.write_text(rows, encoding="utf-8")
    status, out, _ = cli(*words)
    assert status == 0 and "Firm over 2 scenarios" in out
    assert {"band.png", "band-q.png", "overlay.png", "firm_offer.json"} <= {path.name for path in tmp_path.iterdir()}

    profiles.write_text(rows + "2025-06-21 12:00,15\n", encoding="utf-8")
    status, out, _ = cli(*words)
    assert status == 1 and "2 ok, 1 failed, 2 kept" in out
    assert pd.read_csv(tmp_path / "results.csv").status.tolist() == ["ok", "ok", "no_solution"]
    written = pd.read_csv(tmp_path / "redispatch.csv")
    offers = [Offer.load(tmp_path / name / "offer.json") for name in pd.read_csv(tmp_path / "results.csv").folder[:2]]
    figures = written.filter(like="ward_").to_numpy()
    assert figures[:2].tolist() == [pytest.approx(potential(offer)) for offer in offers] and pd.isna(figures[2]).all()
    assert written.time.tolist() == ["2025-06-21 10:00", "2025-06-21 11:00", "2025-06-21 12:00"]
    export(tmp_path, tmp_path / "again.csv", table="redispatch")
    assert (tmp_path / "again.csv").read_bytes() == (tmp_path / "redispatch.csv").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("words", [["run"], ["aggregate", "--no-outline"]])
def test_the_limits_that_the_present_state_breaks_are_named(cli, saved, tmp_path, words):
    status, out, _ = cli(*words, saved(overloaded(small_feeder())), "--out", tmp_path)
    assert status == 0 and "breaks max_vm_pu at bus 2" in out
    violations = summary(tmp_path)["present_state"]["violations"]
    assert [line.partition(":")[0] for line in violations] == ["bus 1", "bus 2", "line 0"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_file_name_need_not_be_utf_8(cli, saved, tmp_path):
    out = tmp_path / "S\udcfcd"
    assert cli("run", saved(small_feeder(), "S\udcfcd\x01.json"), "--out", out).status == 0
    assert r"dispatch of S\xfcd\x01.json" in (out / "report.html").read_text(encoding="utf-8")
    assert summary(out)["provenance"]["options"]["grid"].endswith("S\\xfcd\x01.json")
    assert len(load_grid(out / "dispatched.json").bus) == 3
