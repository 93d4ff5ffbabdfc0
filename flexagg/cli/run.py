"""`flexagg run`: the one-shot dispatch of a combined grid."""

from argparse import Namespace

from flexagg.cli import console, horizon, inputs
from flexagg.cli.folder import REDISPATCH, REPORT, WORKBOOK, Folder
from flexagg.cli.verdict import exit_status, worst_mismatch
from flexagg.grid.rules.plan import declares_flexibility
from flexagg.grid.tree import partition
from flexagg.grid.writeback import save_grid
from flexagg.operations.coordinate import coordinate
from flexagg.operations.present import present_state, present_verdict
from flexagg.operations.results import flow_summary
from flexagg.report import interfaces
from flexagg.report.pages.run import run_page
from flexagg.report.redispatch import redispatch

_FILES = ("dispatched.json", "interfaces.csv", "devices.csv", "steps.csv", REDISPATCH, REPORT, WORKBOOK, "summary.json")


def main(args: Namespace) -> int:
    folder = Folder(args.out, args, inputs.input_files(args), _FILES)
    grid = inputs.opened(args)
    net, options = grid.net, grid.options(args, "coordinate")
    folder.options |= options
    if not declares_flexibility(net):
        console.tell(
            "note: the grid declares no flexibility. Give it some with --devices, or run a study file: one with only "
            f"the line grid = '{args.grid}' gets the default rules."
        )
    options |= grid.over_time(args)
    if grid.horizon:
        with console.progress("Offers and dispatch", 2 * len(grid.horizon)) as bar:
            schedule = coordinate(net, progress=lambda _: bar.update(), **options)
        return horizon.write_run(schedule, grid, folder)
    with console.progress("Offers and dispatch", 2 * len(partition(net, buses=options.get("buses"))) + 1) as bar:
        result = coordinate(net, progress=lambda _: bar.update(), **options)
    print(result)
    console.show_list("Potential, from the operating point", interfaces.potential_lines(result))
    present = present_state(net)
    if verdict := present_verdict(present):
        print(f"Present state, before this dispatch: {verdict}")
    if result.interfaces.empty:
        print("No part of the grid makes an offer, so it was solved whole. For one feeder, see `flexagg aggregate`.")

    save_grid(result.apply(net), folder.file("dispatched.json"))
    folder.table(result.interfaces, "interfaces")
    devices = folder.devices(result.devices, net, present)
    folder.redispatch(redispatch(result))
    folder.workbook(net, result.model)
    with console.progress("Charts", interfaces.chart_count(result, args.outlines)) as bar:
        for name, ax in interfaces.charts(result, args.outlines):
            folder.chart(ax, name.replace(" ", "-"))
            bar.update()
    page = run_page(result, devices, outlines=args.outlines, present=present)
    folder.report(page, result.model)
    folder.finish(result.summary | {"present_state": flow_summary(present)} | grid.record)
    return exit_status(result.power_flow, result.model, worst_mismatch(result.interfaces))
