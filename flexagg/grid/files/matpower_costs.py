"""MATPOWER's `gencost` as pandapower's cost tables."""

import numpy as np
import pandapower as pp
import pandas as pd

from flexagg.arrays import Floats
from flexagg.errors import InputError
from flexagg.grid.columns import Net
from flexagg.grid.costs import POLY_COLUMNS, Key

_PIECEWISE, _POLYNOMIAL = 1, 2


def add_costs(net: Net, gencost: Floats, units: list[Key], source: object) -> None:
    """A row for each generator's P, and optionally a second block of rows for Q."""
    if len(gencost) not in (len(units), 2 * len(units)) or gencost.shape[1] < 4:
        raise InputError(f"{source}: mpc.gencost needs {len(units)} rows, one for each generator, or twice as many.")
    polynomials: dict[Key, dict[str, float]] = {}
    offset = 0.0
    for number, row in enumerate(gencost):
        table, index = unit = units[number % len(units)]
        if not net[table]["in_service"].at[index]:
            continue
        power, where = "pq"[number // len(units)], f"{source}: mpc.gencost row {number + 1}"
        values = _values(row, where)
        if row[0] == _PIECEWISE:
            offset += _add_segments(net, unit, power, values, where)
        elif values[:-3].any():
            raise InputError(f"{where} is a polynomial of degree {len(values) - 1}; the highest supported is 2.")
        else:
            polynomials.setdefault(unit, {}).update(zip(POLY_COLUMNS[power], values[::-1], strict=False))
    if offset:  # pandapower's first segment passes through the origin, so the constants need an element of their own
        holder = pp.create_sgen(net, net.ext_grid["bus"].iloc[0], 0.0, name="constant costs", controllable=False)
        polynomials["sgen", holder] = {"cp0_eur": offset}
    rows = [{"et": table, "element": index, **terms} for (table, index), terms in polynomials.items()]
    empty = net.poly_cost
    net.poly_cost = pd.DataFrame(rows).reindex(columns=empty.columns).fillna(0.0).astype(empty.dtypes)


def _values(row: Floats, where: str) -> Floats:
    count = row[3] * (2 if row[0] == _PIECEWISE else 1)
    if row[0] not in (_PIECEWISE, _POLYNOMIAL) or not 0 <= count <= len(row) - 4 or row[3] % 1:
        raise InputError(f"{where} must start with model 1 or 2, and hold as many terms as its fourth column says.")
    return row[4 : 4 + int(count)]


def _add_segments(net: Net, unit: Key, power: str, values: Floats, where: str) -> float:
    """Returns the cost of the first segment's line at zero power."""
    x, y = values[::2], values[1::2]
    if len(x) < 2 or not (np.diff(x) > 0).all():
        raise InputError(f"{where} needs two or more points, in rising order of power.")
    slopes = np.diff(y) / np.diff(x)
    points = np.column_stack([x[:-1], x[1:], slopes]).tolist()
    pp.create_pwl_cost(net, unit[1], unit[0], points, power_type=power, check=False)
    return float(y[0] - slopes[0] * x[0])
