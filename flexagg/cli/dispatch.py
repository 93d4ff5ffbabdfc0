"""`flexagg dispatch`: the parent's OPF over offer files."""

from argparse import Namespace
from pathlib import Path

from flexagg.cli import console, horizon, inputs
from flexagg.cli.folder import WORKBOOK, Folder
from flexagg.cli.verdict import exit_status
from flexagg.errors import InputError
from flexagg.grid.checks.finding import NoDevices
from flexagg.grid.closing import check_dispatch
from flexagg.grid.partition import Cut
from flexagg.grid.writeback import save_grid
from flexagg.offers.either import load_any
from flexagg.offers.settings import promise
from flexagg.operations.dispatch import dispatch
from flexagg.operations.results import flow_summary, flow_verdict, tap_summary

_FILES = ("setpoints.csv", "dispatched.json", "devices.csv", "steps.csv", WORKBOOK, "summary.json")


def main(args: Namespace) -> int:
    paths = _by_bus(args.offer)
    folder = Folder(args.out, args, [*inputs.input_files(args), *paths.values()], _FILES)
    offers = {bus: load_any(path) for bus, path in paths.items()}
    grid = inputs.opened(args, ignored=(NoDevices,))
    if grid.horizon:
        with console.progress("OPF", 1):
            schedule = dispatch(grid.net, offers, profiles=grid.horizon)
        return horizon.write_dispatch(schedule, offers, grid, folder)
    with console.progress("OPF", 1):
        result = dispatch(grid.net, offers)
        dispatched = result.apply(grid.net)
        flow = check_dispatch(dispatched)
    print(result, flow_verdict(flow), sep="\n")
    folder.table(result.setpoints, "setpoints")
    save_grid(dispatched, folder.file("dispatched.json"))
    folder.devices(result.devices, grid.net)
    folder.workbook(grid.net, result.model)
    figures = {"cost": result.cost, "binding": result.binding, "power_flow": flow_summary(flow)}
    folder.finish(promise(result.model) | figures | tap_summary(result) | grid.record)
    return exit_status(flow, result.model)


def _by_bus(given: list[tuple[Cut, Path]]) -> dict[Cut, Path]:
    paths: dict[Cut, Path] = {}
    for bus, path in given:
        if bus in paths:
            raise InputError(f"--offer names bus {bus} twice. Aggregate the feeders on one bus together.")
        paths[bus] = path / "offer.json" if path.is_dir() else path
    return paths
