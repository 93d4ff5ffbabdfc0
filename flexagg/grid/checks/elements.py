"""Checks of the physical data."""

from collections.abc import Iterable

import numpy as np

from flexagg.arrays import Bools
from flexagg.grid.checks.finding import Report
from flexagg.grid.columns import DEVICE_SIGNS, flags, numbers, pf_options
from flexagg.grid.dependence import SHARE_COLUMNS

_PHASES = tuple(f"{power}_{phase}_{unit}" for power, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc")
_WARD = ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
_LEAKAGE = ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv")
_SIDES = ("hv", "mv", "lv")
_WITH_SETPOINTS = (*DEVICE_SIGNS, "ext_grid")

# runpp fails on a NaN in these even where the row is out of service.
_ALWAYS_NEEDED = {
    "load": ("p_mw", "q_mvar", "scaling", *SHARE_COLUMNS),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": _WARD,
    "xward": _WARD,
    "motor": ("pn_mech_mw", "loading_percent", "scaling", "efficiency_percent", "cos_phi"),
    "asymmetric_load": (*_PHASES, "scaling"),
    "asymmetric_sgen": (*_PHASES, "scaling"),
}
_NEEDED = {
    "gen": ("p_mw", "scaling"),
    "ext_grid": ("va_degree",),
    "dcline": ("p_mw", "loss_percent", "loss_mw"),
    "xward": ("r_ohm", "x_ohm"),
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    "trafo": ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
    "trafo3w": (*(f"{vk}_{side}_percent" for vk in ("vk", "vkr") for side in _SIDES), "pfe_kw", "i0_percent"),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
}
_POSITIVE = {
    "bus": ("vn_kv",),
    "gen": ("vm_pu",),
    "ext_grid": ("vm_pu",),
    "xward": ("vm_pu",),
    "dcline": ("vm_from_pu", "vm_to_pu"),
    "line": ("parallel", "df"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    "trafo3w": (*(f"sn_{side}_mva" for side in _SIDES), *(f"vn_{side}_kv" for side in _SIDES)),
    "impedance": ("sn_mva",),
}
_SERIES = {
    "line": ("r_ohm_per_km", "x_ohm_per_km"),
    "trafo": ("vk_percent",),
    "impedance": ("rft_pu", "xft_pu"),
    "xward": ("r_ohm", "x_ohm"),
}


def check_numbers(report: Report) -> None:
    """Of all but the devices and the ext_grids."""
    _check_tables(report, [table for table in _POSITIVE | _NEEDED | _ALWAYS_NEEDED if table not in _WITH_SETPOINTS])
    _check_particulars(report)


def check_device_numbers(report: Report) -> None:
    _check_tables(report, _WITH_SETPOINTS)


def _check_tables(report: Report, tables: Iterable[str]) -> None:
    for table in tables:
        frame = report.net[table]
        if not len(frame.index):
            continue
        active = flags(frame, "in_service")
        for column in _ALWAYS_NEEDED.get(table, ()):
            _require(report, table, column, np.ones_like(active))
        for column in _NEEDED.get(table, ()):
            _require(report, table, column, active)
        for column in _POSITIVE.get(table, ()):
            _require(report, table, column, active, positive=True)
        if table in _SERIES:
            zero = active & np.all([numbers(frame, column) == 0 for column in _SERIES[table]], axis=0)
            report.rows(table, zero, _SERIES[table][-1], "it has no impedance", "Give it one, or use a closed switch.")


def _require(report: Report, table: str, column: str, chosen: Bools, positive: bool = False) -> None:
    values = numbers(report.net[table], column)
    finite = np.isfinite(values)
    report.rows(table, chosen & ~finite, column, f"{column} is missing or not a number", "Set it.")
    if positive:
        wrong = chosen & finite & (values <= 0)
        report.rows(table, wrong, column, lambda k: f"{column} is {values[k]:g}", "It must be positive.")


def _check_particulars(report: Report) -> None:
    net = report.net
    length = numbers(net.line, "length_km")
    report.rows(
        "line",
        flags(net.line, "in_service") & ~(np.isfinite(length) & (length > 0)),
        "length_km",
        lambda k: f"length_km is {length[k]:g}",
        "Give it a length, or replace it by a closed bus-bus switch.",
    )
    for table, side in (("trafo", ""), *(("trafo3w", f"_{side}") for side in _SIDES)):
        whole, real = f"vk{side}_percent", f"vkr{side}_percent"
        vk = abs(numbers(net[table], whole))
        swapped = flags(net[table], "in_service") & (vk > 0) & (abs(numbers(net[table], real)) > vk)
        report.rows(table, swapped, real, f"{real} is above {whole}", "Were they swapped?")
    options = pf_options(net)
    if options.get("consider_line_temperature"):
        _require(report, "line", "temperature_degree_celsius", flags(net.line, "in_service"))
    magnetised = (numbers(net.trafo, "pfe_kw") != 0) | (numbers(net.trafo, "i0_percent") != 0)
    for column in net.trafo.columns.intersection(_LEAKAGE) if options.get("trafo_model", "t") == "t" else ():
        _require(report, "trafo", column, magnetised & flags(net.trafo, "in_service"))
    for column, most in (("cos_phi", 1), ("efficiency_percent", np.inf)):
        values = numbers(net.motor, column)
        report.rows("motor", (values <= 0) | (values > most), column, f"{column} is out of range", "Correct it.")
