"""A day with storage: python benchmarks/horizons.py [value | handover | simbench | growth ...]

Times are CPU times on one core. Each timed case runs in a fresh process, whose peak memory is its own.
"""

import contextlib
import copy
import io
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import heading, machine, row  # isort: skip

import numpy as np
import pandapower as pp
import pandas as pd

import flexagg
from flexagg.cli.main import main as command
from flexagg.grid.horizon import horizon_of

VM_RANGE = (0.95, 1.05)
SIMBENCH = "simbench:1-MV-rural--2-sw", "simbench:2016-06-21"
# For each feeder's bus in the 30-bus system: MW, hours and soc_percent of its storages.
FLEETS = {
    "1 to 4 hours": {7: [(1, 1, 50), (0.5, 4, 50), (1, 3, 50)], 18: [(2, 1, 50), (1, 2, 50), (1.5, 4, 50), (1, 2, 50)]},
    "1 to 4 hours, 20 to 80 % full": {7: [(1, 1, 20), (0.5, 4, 80), (1, 3, 50), (0.7, 2, 30)]},
    "Half an hour to 8, from empty to full": {7: [(1, 0.5, 100), (0.3, 8, 20), (1, 2, 0), (0.5, 3, 70), (0.4, 1, 40)]},
}


def day(steps):
    """Sun at noon, and peaks of demand and price in the morning and the evening."""
    hours = np.arange(steps) * 24 / steps
    sun, morning, evening = (np.exp(-(((hours - at) / width) ** 2)) for at, width in ((12.5, 3.5), (8, 2), (19, 2.5)))
    demand, price = 0.6 + 0.25 * morning + 0.4 * evening, 1 + 0.8 * morning + 1.5 * evening - 0.6 * sun
    columns = {"load.*.p_mw": demand, "load.*.q_mvar": demand, "sgen.*.max_p_mw": 0.15 + 0.85 * sun}
    columns |= {f"poly_cost.{unit}.cp1_eur_per_mw": price for unit in range(6)}
    times = pd.Timestamp("2026-06-21") + pd.to_timedelta(np.round(60 * hours), "min")
    return pd.DataFrame({"time": times} | {f"{key}.factor": values for key, values in columns.items()})


def with_fleet(name, fleet):
    """The storages stand beside each feeder's plants."""
    net = flexagg.load_grid(f"example:{name}")
    tree = flexagg.partition(net)
    for bus, units in FLEETS[fleet].items():
        if bus in [feeder.bus for feeder in tree.children]:
            plants = tree.feeder_net(bus).sgen.bus.to_numpy()
            for at, (mw, hours, soc) in zip(
                plants[np.linspace(0, len(plants) - 1, len(units)).astype(int)], units, strict=True
            ):
                limits = {"min_p_mw": -mw, "max_p_mw": mw, "min_q_mvar": -0.3 * mw, "max_q_mvar": 0.3 * mw}
                pp.create_storage(net, at, 0.0, mw * hours, soc_percent=soc, controllable=True, **limits)
    net.storage[["charge_efficiency", "discharge_efficiency"]] = 0.95
    return net


def value():
    heading(
        "The storage's value", "Grid", "Fleet", "Steps", "Central", "Storage idle", "One shot", "Value kept", "`runpp`"
    )
    usual, unlike, mixed = FLEETS
    for name, fleet, steps in (
        ("td30", usual, 24),
        ("td30_small", usual, 48),
        ("td30_small", usual, 8),
        ("td30_small", unlike, 24),
        ("td30_small", mixed, 24),
    ):
        net, profiles = with_fleet(name, fleet), day(steps)
        idle = copy.deepcopy(net)
        idle.storage[["min_p_mw", "max_p_mw"]] = 0.0
        result, without = (
            flexagg.coordinate(net, profiles=profiles, compare=True),
            flexagg.solve_central(idle, profiles=profiles).cost,
        )
        kept = (without - result.cost) / (without - result.central_cost)
        costs = (f"{cost:,.2f}" for cost in (result.central_cost, without, result.cost))
        row(name, fleet, steps, *costs, f"{100 * kept:.1f} %", "ok" if result.check(net).ok else "BROKEN")


def quietly(*words):
    with contextlib.redirect_stdout(io.StringIO()):
        if status := command([str(word) for word in words]):
            raise SystemExit(f"flexagg {words[0]} ended with status {status}")
    return json.loads((Path(words[-1]) / "summary.json").read_text(encoding="utf-8"))


def own_columns(profiles, net, prices):
    """Those for one operator's file. The prices that change are the transmission grid's."""
    tables = [table for table in ("load", "sgen") if len(net[table])] + ["poly_cost"] * prices
    return profiles[["time", *(key for key in profiles if key.partition(".")[0] in tables)]]


def handover():
    heading("The hand-over commands, for 96 steps", "`run`", "The three commands", "Largest offer.json")
    net, profiles = with_fleet("td30_small", next(iter(FLEETS))), day(96)
    tree = flexagg.partition(net)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def written(stem, own, prices):
            pp.to_json(own, str(folder / f"{stem}.json"))
            own_columns(profiles, own, prices).to_csv(folder / f"{stem}.csv", index=False)
            return folder / f"{stem}.json", "--profiles", folder / f"{stem}.csv"

        whole, buses = quietly("run", *written("whole", net, True), "--out", folder / "whole")["cost"], (3, 7)
        for bus in buses:
            limits = "{}:{}".format(*net.bus.loc[bus, ["min_vm_pu", "max_vm_pu"]])
            quietly(
                "aggregate", *written(bus, tree.feeder_net(bus), False), "--vm-pu", limits, "--out", folder / str(bus)
            )
        offers = [f"{bus}={folder / str(bus)}" for bus in buses]
        cost = quietly(
            "dispatch", *written("tso", tree.parent_net(), True), "--offer", *offers, "--out", folder / "tso"
        )["cost"]
        for bus in buses:
            request = "--setpoints", folder / "tso" / "setpoints.csv", "--bus", bus
            summary = quietly("disaggregate", folder / str(bus), *request, "--out", folder / "now")
            cost += summary["cost"] - summary["promised_cost"]
        size = max((folder / str(bus) / "offer.json").stat().st_size for bus in buses)
    row(f"{whole:,.3f}", f"{cost:,.3f}", f"{size / 1e6:.2f} MB")


def timed_case(kind, steps):
    if kind == "simbench":
        with tempfile.TemporaryDirectory() as folder:
            started = time.process_time()
            summary = quietly(steps, SIMBENCH[0], "--profiles", SIMBENCH[1], "--workers", 1, "--out", folder)
            return {"seconds": time.process_time() - started, "steps": summary["horizon"]["steps"]}
    whole = with_fleet("td30" if kind.endswith("rural") else "td30_small", next(iter(FLEETS)))
    net = whole if kind == "run" else flexagg.partition(whole).feeder_net(18 if kind.endswith("rural") else 7)
    profiles = own_columns(day(int(steps)), net, kind == "run")
    flexagg.aggregate(flexagg.load_grid("example:feeder33"), VM_RANGE)  # imports and warms up everything
    horizon, started = horizon_of(net, profiles), time.process_time()
    if kind == "run":
        flexagg.coordinate(net, profiles=profiles, workers=1)
    elif kind.startswith("alone"):
        for step in range(len(horizon)):
            flexagg.aggregate(horizon.net(step), VM_RANGE, workers=1)
    else:
        flexagg.aggregate(net, VM_RANGE, profiles=profiles, workers=1)
    return {"seconds": time.process_time() - started}


def measure(*case):
    printed = subprocess.run([sys.executable, __file__, "--case", *map(str, case)], stdout=subprocess.PIPE, check=True)
    return json.loads(printed.stdout)


def simbench():
    heading(f"`{SIMBENCH[0]} --profiles {SIMBENCH[1]}`", "Command", "Steps", "Time", "Peak memory")
    for name in ("aggregate", "run"):
        found = measure("simbench", name)
        row(name, found["steps"], f"{found['seconds']:.0f} s", found["memory"])


def growth():
    heading("A P-Q-V horizon against its steps alone", "Feeder", "Steps", "Alone", "Horizon", "Ratio", "Peak memory")
    for feeder in ("33", "rural"):
        alone, tied = (measure(f"{kind} {feeder}", 24) for kind in ("alone", "horizon"))
        row(
            feeder,
            24,
            *(f"{one['seconds']:.0f} s" for one in (alone, tied)),
            f"{tied['seconds'] / alone['seconds']:.1f}",
            tied["memory"],
        )
    heading("Ten times the steps, 10 → 100", "Call", "Time", "Ratio", "Peak memory")
    for label, kind in (("`aggregate`", "horizon 33"), ("`coordinate`", "run")):
        few, many = measure(kind, 10), measure(kind, 100)
        times = f"{few['seconds']:.0f} → {many['seconds']:.0f} s"
        row(label, times, f"{many['seconds'] / few['seconds']:.1f}", f"{few['memory']} → {many['memory']}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        figures = timed_case(*sys.argv[2:])
        print(json.dumps(figures | {"memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"}))
    else:
        machine()
        parts = {part.__name__: part for part in (value, handover, simbench, growth)}
        for chosen in sys.argv[1:] or parts:
            parts[chosen]()
