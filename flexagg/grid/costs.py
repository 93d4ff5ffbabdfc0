"""Read `poly_cost` and `pwl_cost`. Every cost is a function of its element's power in that element's own sign."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from flexagg.arrays import Floats
from flexagg.grid.columns import Net, numbers

POLY_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
Key = tuple[str, int]  # table and index


@dataclass
class Cost:
    """Of one power of one element."""

    poly: Sequence[float] = (0.0, 0.0, 0.0)  # constant, linear, quadratic
    segments: Sequence[Sequence[float]] = ()  # from, to, slope

    def lines(self) -> list[tuple[float, float]]:
        """Slope and intercept for each segment. The first passes through the origin, raised by the constant."""
        lines = [(self.segments[0][2] if len(self.segments) else 0.0, self.poly[0])]
        for start, _, slope in self.segments[1:]:
            lines.append((slope, lines[-1][1] + (lines[-1][0] - slope) * start))
        return lines

    def at(self, power: float) -> float:
        """Holds for costs that are not convex too, as those of fixed elements may be."""
        slope, intercept = self.lines()[sum(power > start for start, _, _ in self.segments[1:])]
        return intercept + power * (slope + self.poly[1] + self.poly[2] * power)


def cost_keys(net: Net, table: str) -> list[Key]:
    """The element that each row of a cost table prices."""
    frame = net[table]
    if not len(frame.index):
        return []
    return list(zip(map(str, frame["et"].tolist()), numbers(frame, "element", -1).astype(int).tolist(), strict=True))


def read_costs(net: Net, power: str) -> dict[Key, Cost]:
    """The costs of `power`, which is "p" or "q"."""
    costs: dict[Key, Cost] = defaultdict(Cost)
    coefficients = np.column_stack([numbers(net.poly_cost, column, 0.0) for column in POLY_COLUMNS[power]])
    for key, poly in zip(cost_keys(net, "poly_cost"), coefficients.tolist(), strict=True):
        if any(poly):
            costs[key].poly = poly
    if len(net.pwl_cost.index):
        for key, kind, points in zip(
            cost_keys(net, "pwl_cost"), net.pwl_cost["power_type"], net.pwl_cost["points"], strict=True
        ):
            if kind == power:
                costs[key].segments = np.asarray(points, dtype=float).tolist()
    return dict(costs)


def cost_arrays(costs: dict[Key, Cost], keys: Iterable[Key]) -> tuple[Floats, Floats]:
    """The polynomial and the pieces, in the shapes that `Units` holds."""
    free = Cost()
    chosen = [costs.get(key, free) for key in keys]
    lines = [cost.lines() for cost in chosen]
    width = max(map(len, lines), default=1)
    pieces = np.array([row + row[-1:] * (width - len(row)) for row in lines], dtype=float)
    return np.array([cost.poly[1:] for cost in chosen], dtype=float).reshape(-1, 2), pieces.reshape(-1, width, 2)
