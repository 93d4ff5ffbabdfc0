"""Checks of the limits of devices and of the network."""

import numpy as np
import pandas as pd

from flexagg.arrays import Bools
from flexagg.grid.checks.finding import NoDevices, Report
from flexagg.grid.columns import BRANCH_ENDS, DEVICE_SIGNS, UNIT_LIMITS, flags, numbers
from flexagg.grid.curves import FLAG, USERS
from flexagg.grid.units import is_device, unit_limits

_BOX = {"min_p_mw": "min_p", "max_p_mw": "max_p", "min_q_mvar": "min_q", "max_q_mvar": "max_q"}
_VOLTAGES = ("min_vm_pu", "max_vm_pu")


def check_unit_limits(report: Report) -> None:
    net, flexible = report.net, False
    for table in (*DEVICE_SIGNS, "ext_grid"):
        frame = net[table]
        if not len(frame.index):
            continue
        refuse_text(report, table, (*UNIT_LIMITS, FLAG) if table in USERS else UNIT_LIMITS)
        active = flags(frame, "in_service")
        devices = active & is_device(net, table) & (table != "ext_grid")
        flexible |= bool(devices.any())
        limited = active if table in ("gen", "ext_grid") else devices
        if limited.any():
            _check_box(report, table, devices, limited)
            _check_joint_limits(report, table, limited)
    if not flexible:
        remedy = "Set controllable=True with P and Q limits, or use flexibility rules."
        problem = "no sgen, gen, load or storage is controllable"
        report.findings.append(NoDevices("warning", "sgen", None, "", "controllable", problem, remedy))


def refuse_text(report: Report, table: str, columns: tuple[str, ...]) -> None:
    """Text such as "1,5" in an optional column would otherwise pass for an empty cell."""
    frame = report.net[table]
    for column in columns:
        if column in frame.columns and frame[column].dtype.kind not in "fiub":
            cells = frame[column].to_numpy()
            unread = np.isnan(numbers(frame, column)) & pd.notna(cells)
            unread[unread] = [str(cell).strip().lower() not in ("", "nan") for cell in cells[unread]]
            remedy = "Use True or False." if column in ("controllable", FLAG) else "Use a number, or leave it empty."
            report.rows(table, unread, column, f"{column} holds text", remedy)


def _check_box(report: Report, table: str, devices: Bools, limited: Bools) -> None:
    limits = unit_limits(report.net, table)
    state = "controllable (as gens are unless marked)" if table == "gen" else "controllable"
    for column, key in _BOX.items():
        absent = devices & np.isinf(limits[key])
        if "_q_" in column and table in USERS:  # a curve would stand in, and has its own checks
            absent &= ~flags(report.net[table], FLAG)
        report.rows(table, absent, column, f"{state}, but {column} is missing", "Set it, or set controllable=False.")
    moving = limited if table != "gen" else devices | (limited & flags(report.net.gen, "slack"))
    check_order(report, table, "p_mw", moving)
    check_order(report, table, "q_mvar", limited)


def check_order(report: Report, table: str, name: str, chosen: Bools) -> None:
    low, high = numbers(report.net[table], f"min_{name}"), numbers(report.net[table], f"max_{name}")
    report.rows(
        table,
        chosen & (low > high),
        f"min_{name}",
        lambda k: f"min_{name} {low[k]:g} is above max_{name} {high[k]:g}",
        "Were they swapped?",
    )


def _check_joint_limits(report: Report, table: str, limited: Bools) -> None:
    if not {"max_s_mva", "min_cos_phi"}.intersection(report.net[table].columns):
        return
    min_p, max_p, min_q, max_q, max_s, cos_phi = unit_limits(report.net, table).values()
    wrong = limited & ((cos_phi < 0) | (cos_phi > 1))
    report.rows(table, wrong, "min_cos_phi", lambda k: f"min_cos_phi is {cos_phi[k]:g}", "It must be from 0 to 1.")
    report.rows(table, limited & (max_s < 0), "max_s_mva", "max_s_mva is negative", "Correct it.")
    sound = limited & ~wrong & (max_s >= 0) & (min_p <= max_p)
    report.rows(
        table,
        sound & (cos_phi > 0) & (cos_phi < 1) & (min_p < 0) & (max_p > 0),
        "min_cos_phi",
        "min_cos_phi is not convex on a P range that spans both signs",
        "Use Q limits or max_s_mva instead, or allow P one sign only.",
    )
    sound &= ~(numbers(report.net[table], "min_q_mvar") > numbers(report.net[table], "max_q_mvar"))
    with np.errstate(all="ignore"):  # the point with the least |q|, and the least |p| that goes with it
        q = np.maximum(0.0, np.maximum(min_q, -max_q))
        needed = np.where(q > 0, q * cos_phi / np.sqrt(1 - cos_phi**2), 0.0)
    narrow = needed > np.maximum(abs(min_p), abs(max_p)) + 1e-12
    small = np.hypot(np.maximum(needed, np.maximum(min_p, -max_p)), q) > max_s + 1e-12
    for column, empty in (("min_cos_phi", narrow), ("max_s_mva", small & ~narrow)):
        report.rows(table, sound & empty, column, f"no power within its P and Q limits meets {column}", "Widen one.")


def check_network_limits(report: Report) -> None:
    net = report.net
    for table in ("bus", "gen"):
        refuse_text(report, table, _VOLTAGES)
        check_order(report, table, "vm_pu", flags(net[table], "in_service"))
    low, high = numbers(net.bus, "min_vm_pu"), numbers(net.bus, "max_vm_pu")
    absurd = flags(net.bus, "in_service") & (low >= 2)
    report.rows("bus", absurd, "min_vm_pu", lambda k: f"min_vm_pu is {low[k]:g}", "Give it in p.u., such as 0.95.")
    if not ((low > 0) | (high < 2)).any():
        report.table("bus", "max_vm_pu", "no bus has voltage limits", "Set min_vm_pu and max_vm_pu.", "warning")
    for table in BRANCH_ENDS:
        if len(net[table].index):
            _check_ratings(report, table)


def _check_ratings(report: Report, table: str) -> None:
    frame, column = report.net[table], "max_loading_percent"
    refuse_text(report, table, (column, "max_i_ka") if table == "line" else (column,))
    active, percent = flags(frame, "in_service"), numbers(frame, column)
    report.rows(table, active & (percent < 0), column, f"{column} is negative", "Correct it.")
    if table != "impedance" and not (percent > 0).any():
        report.table(table, column, f"no {table} has a loading limit", f"Set {column}, usually to 100.", "warning")
    if table == "line":
        rating, limited = numbers(frame, "max_i_ka"), active & (percent > 0)
        report.rows(table, limited & (rating <= 0), "max_i_ka", "max_i_ka is not positive", "Give the line's rating.")
        problem = "max_i_ka is missing, so its loading is not limited"
        report.rows(table, limited & np.isnan(rating), "max_i_ka", problem, "Give the line's rating.", "warning")
