"""`flexagg aggregate`: a feeder's offer, its private certificate, and its charts."""

from argparse import Namespace
from typing import Any

from flexagg.cli import console, horizon, inputs, ports
from flexagg.cli.folder import REDISPATCH, REPORT, WORKBOOK, Folder
from flexagg.errors import CertificateError, InputError, NoSolutionError
from flexagg.grid.columns import Net
from flexagg.grid.convert import to_network
from flexagg.grid.meshed import label
from flexagg.grid.partition import Cut, fed_parts, feeder_of
from flexagg.offers.offer import deviations
from flexagg.offers.potential import usual_voltage
from flexagg.offers.settings import promise
from flexagg.operations import archive
from flexagg.operations.aggregate import aggregate
from flexagg.operations.flexibility import Flexibility, share_of
from flexagg.operations.results import flow_summary
from flexagg.report import canvas, section
from flexagg.report.cost import plot_cost
from flexagg.report.exports import export
from flexagg.report.pages.aggregate import feeder_page
from flexagg.report.redispatch import redispatch
from flexagg.report.region import plot_region
from flexagg.report.voltage import plot_3d, plot_slices

_TABLES = ("offer.csv", "halfspaces.csv", "outline.csv", "band.csv", REDISPATCH)
_FILES = (*archive.FILES, *_TABLES, WORKBOOK, REPORT, "summary.json")


def main(args: Namespace) -> int:
    files = inputs.input_files(args)
    folder = Folder(args.out, args, files)
    grid = inputs.opened(args, defaults=True)
    options = grid.options(args, "aggregate")
    buses = [] if "bus" in options else _feeding_buses(grid.net)
    if len(buses) < 2:
        _aggregate(args, grid, options, Folder(folder.root, args, files, _FILES))
        return 0
    names = [label(bus) if isinstance(bus, tuple) else str(bus) for bus in buses]
    print(f"The grid has {len(buses)} feeders, at buses {', '.join(names)}. Each gets a folder of its own.")
    status = 0
    for bus, name in zip(buses, names, strict=True):
        try:
            _aggregate(args, grid, options | {"bus": bus}, Folder(folder.root / f"bus-{name}", args, files, _FILES))
        except (NoSolutionError, CertificateError) as error:
            console.tell(f"error: {error}")
            status = 1
    return status


def _feeding_buses(net: Net) -> list[Cut]:
    network = to_network(net)
    buses = fed_parts(network)
    for bus in buses if len(buses) > 1 else ():
        feeder_of(network, bus)  # refuses what is no feeder before anything is written
    return buses


def _aggregate(args: Namespace, grid: inputs.Opened, options: dict[str, Any], folder: Folder) -> None:
    archive.refuse_foreign_grid(folder.root)  # before the calculation
    folder.options |= options
    feeder = feeder_of(to_network(grid.net), options.get("bus"), buses=options.get("buses"))
    for flag, given in {"--cost-map": args.cost_map, "--deviation": args.deviation}.items():
        if given and (feeder.root.ports or grid.horizon):
            raise InputError(f"{flag} is for an offer at one interconnection and for a single time. Leave it out.")
    with console.progress("Offers", len(grid.horizon or list(feeder.root.walk()))) as bar:
        flex = aggregate(grid.net, progress=lambda _: bar.update(), **options, **grid.over_time(args))
    print(flex)
    for name in archive.FILES:
        folder.file(name)
    flex.save(folder.root)
    if isinstance(flex, Flexibility):
        _write_offer(args, flex, grid, folder)
    elif grid.horizon:
        horizon.write_offer(flex, grid, folder)
    else:
        ports.write_offer(flex, grid, folder)
    print("Send only offer.json to the parent. The other files are private.")


def _write_offer(args: Namespace, flex: Flexibility, grid: inputs.Opened, folder: Folder) -> None:
    if len(flex.offer.vertices) == 1:
        console.tell(
            "note: nothing in this feeder can move. Give its devices ranges with --devices or a study's rules."
        )
    share = None if args.no_outline else _certified_share(flex)
    deviation = args.deviation and flex.offer.operating_point is not None
    if args.deviation and not deviation:
        console.tell("warning: the present set-points have no power flow, so there is no point to deviate from.")
    _tables(flex, folder, not args.no_outline, deviation)
    _charts(flex, folder, not args.no_outline, deviation, grid.assumptions)
    if args.cost_map:
        _cost_map(flex, folder)
    folder.redispatch(redispatch(flex))
    folder.workbook(grid.net, flex.offer.model)
    page = feeder_page(flex, outline=not args.no_outline, costs=folder.sheets.get("cost"))
    folder.report(page, flex.offer.model)
    folder.finish(_summary(flex, share) | grid.record)


def _certified_share(flex: Flexibility) -> float | None:
    with console.progress("Outline slices", None) as bar:
        outline = flex.trace_outline(progress=lambda _: bar.update())
    if outline.empty:
        console.tell("warning: the solver found no point of the outline. The offer does not depend on it.")
        return None
    share = share_of(flex)
    if share is None or share.measure == "point":
        return None
    print(f"  Certified share: {share}")
    return share.value


def _tables(flex: Flexibility, folder: Folder, outline: bool, deviation: bool) -> None:
    tables = {"offer": "corners", "halfspaces": "halfspaces"} | ({"outline": "outline"} if outline else {})
    for stem, table in tables.items():
        for name in [stem, *[f"{stem}-deviation"] * deviation]:
            folder.sheets[name] = export(flex, folder.file(f"{name}.csv"), table=table, deviation=name != stem)


def _charts(flex: Flexibility, folder: Folder, outline: bool, deviation: bool, assumptions: list[str]) -> None:
    axes = {"chart": plot_region(flex, ax=canvas.offscreen(), outline=outline)}
    if deviation:
        axes["chart-deviation"] = plot_region(flex, ax=canvas.offscreen(), outline=outline, deviation=True)
    if section.spans_voltages(flex.offer):
        axes["slices"] = plot_slices(flex, ax=canvas.offscreen())
        axes["chart-3d"] = plot_3d(flex, ax=canvas.offscreen(projection="3d"), outline=outline)
    for stem, ax in axes.items():
        canvas.footnote(ax, assumptions)
        folder.chart(ax, stem)


def _cost_map(flex: Flexibility, folder: Folder) -> None:
    with console.progress("Cost map", 1):
        table = flex.value_table(vm_pu=usual_voltage(flex.offer))
    folder.table(table, "cost")
    folder.chart(plot_cost(flex, ax=canvas.offscreen(), table=table), "cost")


def _summary(flex: Flexibility, share: float | None) -> dict[str, Any]:
    offer, corners = flex.offer, flex.offer.vertices
    columns = ["p_mw"] if offer.model == "dc" else list(corners)
    return {
        "bus": flex.bus,
        **promise(offer.model),
        **{f"{end}_{column}": corners[column].agg(end) for column in columns for end in ("min", "max")},
        "excluded_vm_pu": flex.excluded_vm_pu,
        "size": offer.size,
        "certified_share": share,
        "facets": offer.facets,
        "tolerance_mw": offer.tolerance_mw,
        "tolerance_mvar": offer.tolerance_mvar,
        **deviations(offer),
        "operating_point": offer.operating_point and offer.operating_point._asdict(),
        "present_state": flex.present_state and flow_summary(flex.present_state),
        "limited_by": flex.limited_by,
        **({"left_out": flex.left_out} if flex.left_out else {}),
    }
