"""Judge a dispatched net with `runpp` alone. Nothing here uses flexagg."""

import copy
import math

import pandapower as pp
import pandas as pd

UNITS = ("sgen", "gen", "load", "storage", "ext_grid")


def run_pandapower(net, vm_pu=None):
    """A solved copy. `vm_pu` sets the ext_grids' voltage."""
    solved = copy.deepcopy(net)
    if vm_pu is not None:
        solved.ext_grid["vm_pu"] = vm_pu
    pp.runpp(solved, numba=False, tolerance_mva=1e-9, max_iteration=30)
    return solved


def exchange(solved):
    """P and Q imported through all ext_grids."""
    return float(solved.res_ext_grid.p_mw.sum()), float(solved.res_ext_grid.q_mvar.sum())


def limit_violations(solved, *, vm_pu=1e-6, percent=1e-3, mw=1e-5):
    """A line for each limit that is broken by more than the given tolerance."""
    found = []

    def hold(label, row, name, value, tolerance):
        low, high = _number(row, f"min_{name}", -math.inf), _number(row, f"max_{name}", math.inf)
        if value < low - tolerance or value > high + tolerance:
            found.append(f"{label}: {name} = {value:.8g}, limits {low:g} to {high:g}")

    for label, row, result in _rows(solved, "bus"):
        hold(label, row, "vm_pu", result["vm_pu"], vm_pu)
    for table in ("line", "trafo", "trafo3w"):
        for label, row, result in _rows(solved, table):
            if _number(row, "max_loading_percent", 0):
                hold(label, row, "loading_percent", result["loading_percent"], percent)
    for table in UNITS:
        for label, row, result in _rows(solved, table):
            if (table == "ext_grid" or _is_free(table, row)) and pd.notna(solved.res_bus.vm_pu[row["bus"]]):
                p, q = result["p_mw"], result["q_mvar"]
                for name, value in (("p_mw", p), ("q_mvar", q), ("s_mva", math.hypot(p, q))):
                    hold(label, row, name, value, mw)
                if abs(p) + mw < _number(row, "min_cos_phi", 0) * math.hypot(p, q):
                    found.append(f"{label}: cos_phi = {abs(p) / math.hypot(p, q):.6g}, below min_cos_phi")
    return found


def cost(solved):
    """Polynomial and piecewise-linear costs, each in its element's own sign."""
    total = 0.0
    for row in solved.poly_cost.itertuples():
        result = solved[f"res_{row.et}"].loc[row.element]
        total += row.cp0_eur + (row.cp1_eur_per_mw + row.cp2_eur_per_mw2 * result.p_mw) * result.p_mw
        total += row.cq0_eur + (row.cq1_eur_per_mvar + row.cq2_eur_per_mvar2 * result.q_mvar) * result.q_mvar
    for row in solved.pwl_cost.itertuples():
        power = solved[f"res_{row.et}"].at[row.element, "p_mw" if row.power_type == "p" else "q_mvar"]
        total += row.points[0][2] * power
        for before, after in zip(row.points, row.points[1:], strict=False):
            total += (after[2] - before[2]) * max(power - after[0], 0.0)
    return float(total)


def tampering(original, dispatched):
    """The columns that differ in more than the set-points of controllable elements and the ext_grids' voltages."""
    found = []
    for table, frame in original.items():
        if not isinstance(frame, pd.DataFrame) or table.startswith(("res_", "_")) or frame.empty:
            continue
        free = [table == "ext_grid" or _is_free(table, row) for row in frame.to_dict("records")]
        for column in frame:
            settable = table in UNITS and column in ("p_mw", "q_mvar", "vm_pu", "scaling")
            rows = frame.index[[not (settable and is_free) for is_free in free]]
            before, after = frame.loc[rows, column], dispatched[table].loc[rows, column]
            if table != "controller" and before.map(repr).tolist() != after.map(repr).tolist():
                found.append(f"{table}.{column}")
    return found


def _rows(solved, table):
    results = solved[f"res_{table}"].to_dict("index")
    for index, row in solved[table].to_dict("index").items():
        if row["in_service"]:
            yield f"{table} {index}", row, results[index]


def _is_free(table, row):
    return table in UNITS and bool(_number(row, "controllable", table == "gen"))


def _number(row, column, default):
    return default if pd.isna(row.get(column)) else float(row[column])
