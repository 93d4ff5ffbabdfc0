"""Coordinates in which a convex set is solid and round, found from a few of its extreme points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexagg.arrays import Floats, Ints
from flexagg.errors import NoSolutionError
from flexagg.sets.hull import FLAT, axis_scales, unit_rows
from flexagg.solvers.lp import Lp, LpResult
from flexagg.solvers.verdict import Status

_CLEARLY_WIDE = 0.1

Farthest = Callable[[Floats], Floats]
"""Gives a point of the set that lies farthest in a direction."""


class Unbounded(Exception):
    """The set has no farthest point in a direction."""


@dataclass(frozen=True)
class Frame:
    """The set lies in {centre + basis·t} = {x: E x = f}, and t = 0 is inside it. `points` span it."""

    centre: Floats
    basis: Floats
    E: Floats
    f: Floats
    scales: Floats
    points: Floats

    def restrict(self, A: Floats, b: Floats) -> tuple[Floats, Floats, Ints]:
        """A x <= b as G t <= h with h > 0, and which rows these are: those that vary over the set."""
        G, size = A @ self.basis, np.linalg.norm(A * self.scales, axis=1)
        rows = np.flatnonzero(np.linalg.norm(G, axis=1) > (FLAT * size if len(self.E) else 0.0))
        normals, h = unit_rows(G[rows], (b - A @ self.centre)[rows])
        return normals, np.maximum(h, FLAT), rows


def checked(result: LpResult) -> LpResult:
    """Pass on a result that is an answer: solved, infeasible or unbounded."""
    if result.status is Status.FAILED:
        raise NoSolutionError(f"HiGHS failed on a polytope ({result.message}). Check the scaling of its constraints.")
    return result


def farthest_of(lp: Lp, M: Floats) -> Farthest:
    """Extreme points of the image M·x of an LP's feasible set, which is not empty."""

    def farthest(direction: Floats) -> Floats:
        cost = -direction @ M
        result = checked(lp.solve(cost / (np.abs(cost).max() or 1.0)))
        if result.status is Status.UNBOUNDED:
            raise Unbounded
        if not result.ok:
            raise NoSolutionError("A polytope is empty but for rounding errors. Widen its constraints a little.")
        return M @ result.x

    return farthest


def find_frame(farthest: Farthest, n: int) -> Frame:
    """Take one direction after another, each orthogonal to those before, and see if the set is wide or flat in it."""
    points = np.array([farthest(direction) for direction in (*np.eye(n), *-np.eye(n))])
    scales = axis_scales(points)
    edges: list[Floats] = []
    normals: list[Floats] = []
    for known in range(n):
        direction = np.linalg.svd([*edges, *normals])[2][known] if known else np.eye(n)[np.argmax(_widths(points))]
        heights = points / scales @ direction
        high, low = points[heights.argmax()], points[heights.argmin()]
        if np.ptp(heights) < _CLEARLY_WIDE:
            high, low = farthest(direction / scales), farthest(-direction / scales)
            points = np.vstack([points, high, low])
        edge = (high - low) / scales
        if edge @ direction > FLAT:
            edges.append(edge)
        else:
            normals.append(direction)
    centre = points.mean(axis=0)
    span = np.reshape(edges, (-1, n))
    E = np.linalg.svd(span)[2][len(span) :] / scales if len(span) else np.eye(n)
    return Frame(centre, (span * scales).T, *unit_rows(E, E @ centre), scales, points)


def _widths(points: Floats) -> Floats:
    return np.ptp(points, axis=0) / axis_scales(points)
