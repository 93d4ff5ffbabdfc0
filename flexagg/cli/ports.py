"""`aggregate` and `disaggregate` for a part with several interconnections."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from flexagg.arrays import Floats
from flexagg.cli import console, inputs
from flexagg.cli.folder import Folder
from flexagg.cli.verdict import BY_POLICY, exit_status
from flexagg.errors import InputError
from flexagg.grid.files.spelling import column_key
from flexagg.grid.files.tables import Table, read_table
from flexagg.grid.meshed import label
from flexagg.grid.writeback import save_grid
from flexagg.offers.coupling import PORT_COLUMNS
from flexagg.offers.port_offer import PortOffer, admitted, parsed_point, spans
from flexagg.offers.settings import promise
from flexagg.operations.port_flexibility import PortFlexibility, closing_alone, port_potential
from flexagg.operations.results import flow_summary, flow_verdict, tap_summary
from flexagg.report import canvas
from flexagg.report.exports import export
from flexagg.report.pages.aggregate import port_page
from flexagg.report.redispatch import redispatch
from flexagg.report.region import plot_region

_ROUNDED = (1e-3, 1e-3, 1e-6, 1e-4)  # by how much a spreadsheet may have rounded each of the `PORT_COLUMNS`


def write_offer(flex: PortFlexibility, grid: inputs.Opened, folder: Folder) -> None:
    """What `aggregate` writes beside the certificate."""
    if found := port_potential(flex):
        print(f"  Potential in total, from the present power flow: {found.text()}")
    for stem, table in (("offer", "corners"), ("halfspaces", "halfspaces")):
        folder.sheets[stem] = export(flex, folder.file(f"{stem}.csv"), table=table)
    folder.redispatch(redispatch(flex))
    folder.workbook(grid.net, "ac")
    ax = plot_region(flex, ax=canvas.offscreen())
    canvas.footnote(ax, grid.assumptions)
    folder.chart(ax, "chart")
    folder.report(port_page(flex), "ac")
    figures = {"facets": flex.offer.facets, "limited_by": flex.limited_by, "left_out": flex.left_out}
    folder.finish(_head(flex) | spans(flex.offer) | figures | grid.record)
    print(f"The parent must name its buses in the order of yours, as in --offer {label(flex.buses)}=offer.json.")


def disaggregate(args: Namespace, flex: PortFlexibility, grid: inputs.Opened, folder: Folder, summary: str) -> int:
    if args.setpoints is None:
        raise InputError("This offer has several interconnections. Give the parent's file: --setpoints setpoints.csv.")
    point = _read_point(args.setpoints, args.bus, flex.offer)
    with console.progress("Dispatch", 1):
        result = flex.disaggregate(point, optimize=not args.no_optimize)
        dispatched = result.apply(grid.net)
        flow, mismatches = closing_alone(result, dispatched)
    print(result, f"Promised cost {flex.offer.cost(point):.7g}", flow_verdict(flow), sep="\n")
    if not result.optimized:
        print(BY_POLICY)
    save_grid(dispatched, folder.file("dispatched.json"))
    folder.devices(result.devices, grid.net)
    folder.chart(plot_region(flex, ax=canvas.offscreen(), setpoint=result), "setpoint")
    found = result.exchanges
    found[list(PORT_COLUMNS)] += mismatches
    figures = {
        "request": result.exchanges.to_dict("records"),
        "cost": result.cost,
        "promised_cost": flex.offer.cost(point),
        "optimized": result.optimized,
        **tap_summary(result),
        "power_flow": flow_summary(flow) | {"exchanges": found.to_dict("records")},
    }
    folder.finish(_head(flex) | figures | grid.record, summary)
    return exit_status(flow, "ac", float(np.hypot(*mismatches.T[:2]).max()))


def _head(flex: PortFlexibility) -> dict[str, Any]:
    return {"buses": flex.buses} | promise("ac")


def read_setpoints(path: Path) -> tuple[Table, list[str | None]]:
    """The table, and each row's point. A row without one is a feeder's."""
    keys = ("bus", *PORT_COLUMNS)
    expected = "the columns bus, p_mw, q_mvar and vm_pu"
    table = read_table(path, lambda header: column_key(header) in keys, expected, "setpoints")
    if table.find("table") and table.find("index"):
        raise InputError(f"{table.source} lists devices, not exchanges. Give the parent's setpoints.csv.")
    return table, table.texts(header) if (header := table.find("point")) else [None] * len(table)


def column_of(table: Table, key: str) -> Floats:
    return table.numbers(header) if (header := table.find(key)) else np.full(len(table), np.nan)


def _read_point(path: Path, bus: int | tuple[int, ...] | None, offer: PortOffer) -> Floats:
    """The point alone decides. The other columns are compared with it, as they are what the operators have read."""
    table, texts = read_setpoints(path)
    buses = column_of(table, "bus")
    groups = [[k for k, own in enumerate(texts) if own == text] for text in dict.fromkeys(filter(None, texts))]
    if not groups:
        raise InputError(f"{path} has no rows with a point. Give the setpoints.csv that dispatch wrote for this offer.")
    chosen = [rows for rows in groups if bus is None or np.isin(bus, buses[rows]).all()]
    if len(chosen) != 1:
        choices = ", ".join("+".join(f"{one:.0f}" for one in buses[rows]) for rows in groups)
        raise InputError(f"{path} has set-points at buses {choices}. Choose exactly one of these with --bus.")
    [rows] = chosen
    stated = np.column_stack([column_of(table, key)[rows] for key in PORT_COLUMNS])
    point = parsed_point(str(texts[rows[0]]))
    if point is None or (len(point), len(rows)) != (offer.dimension, offer.interconnections):
        raise InputError(f"{table.where(rows[0])}: the point is damaged, a row is missing, or it is for another offer.")
    for row, column in np.argwhere(np.abs(stated - offer.exchanges(point).to_numpy()) > _ROUNDED):
        raise InputError(
            f"{table.where(rows[row])}: {PORT_COLUMNS[column]} is not what the point stands for in this offer. The "
            "rows have been changed or sorted, or are for another offer. Ask the parent for them again."
        )
    return admitted(offer, point)
