"""Algorithm 4: trace the outline of a region by optimising towards its boundary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexagg.adp import ring
from flexagg.arrays import Floats
from flexagg.errors import InputError

_COMPASS = np.array([(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)], dtype=float)
_NOISE = 1e-8  # what a solver's coordinates may be off by
_SAME_POINT = 1e-5  # as a share of the extents


@dataclass(frozen=True, eq=False)
class BoundaryPoint:
    """A point with all its coordinates, and whatever the oracle wants to keep with it."""

    point: Floats
    tag: Any = None


Extreme = Callable[[Floats, dict[int, float]], BoundaryPoint | None]
"""Problem (12): MAXIMISE direction·z with some coordinates fixed. None if no solution was found."""


def trace_outline(
    extreme: Extreme,
    *,
    tolerance: float | None = 0.005,
    grid_points: int = 3,
    fixed: Mapping[int, float] | None = None,
    axes: tuple[int, int] = (0, 1),
    dimension: int | None = None,
    aspect: float = 0.0,
) -> list[BoundaryPoint]:
    """Points on the outline in the plane of `axes`, counter-clockwise; none if there is no solution.

    It optimises in eight directions, then both ways along `grid_points` inner lines across each axis. Then it splits
    chords until the boundary seems within `tolerance` (a share of the extents) of them; None skips that.
    A point gives one point, a segment its two ends, and a curve without area is followed there and back.
    `dimension` is the length of a direction, by default just enough for `axes` and `fixed`.
    For axes of one unit, `aspect` keeps a thin region cheap: no extent counts as less than this share of the other.
    """
    if grid_points < 0 or not (tolerance is None or tolerance > 0):
        raise InputError(f"Expected grid_points >= 0 and a positive tolerance, got {grid_points} and {tolerance}.")
    held = dict(fixed or {})
    tracer = _Tracer(extreme, held, list(axes), dimension or max(*axes, *held) + 1)
    tracer.box_in()
    if len(tracer.points) < 2:
        return tracer.points
    if ends := tracer.segment_ends():
        return ends
    for axis in (0, 1):
        tracer.grid(axis, grid_points)
    if tolerance is not None:
        tracer.scales = np.maximum(tracer.scales, aspect * tracer.scales.max())
        tracer.refine(max(tolerance, _SAME_POINT))
    tracer.separate_sides()
    return [tracer.points[i] for i in ring.untangled(tracer.ring)]


class _Tracer:
    """The points found so far, in boundary order. All geometry is in units of the region's extents."""

    def __init__(self, extreme: Extreme, fixed: dict[int, float], axes: list[int], dimension: int) -> None:
        self.extreme, self.fixed, self.axes, self.dimension = extreme, fixed, axes, dimension
        self.scales: Floats = np.ones(2)
        self.points: list[BoundaryPoint] = []

    @property
    def ring(self) -> Floats:
        return np.array([found.point for found in self.points])[:, self.axes] / self.scales

    def place(self, found: BoundaryPoint) -> Floats:
        return np.asarray(found.point)[self.axes] / self.scales

    def same(self, a: BoundaryPoint, b: BoundaryPoint) -> bool:
        return bool(np.all(np.abs(self.place(a) - self.place(b)) <= np.maximum(_SAME_POINT, _NOISE / self.scales)))

    def solve(self, towards: Floats, line: tuple[int, float] | None = None) -> BoundaryPoint | None:
        """Go as far as possible, if asked on the line where one axis has a given value."""
        direction = np.zeros(self.dimension)
        direction[self.axes] = towards / self.scales
        held = {} if line is None else {self.axes[line[0]]: float(line[1] * self.scales[line[0]])}
        return self.extreme(direction / np.abs(direction).max(), self.fixed | held)

    def box_in(self) -> None:
        """The eight directions: first along the axes, which gives the extents, then along their diagonals."""
        found = {k: self.solve(_COMPASS[k]) for k in (0, 4, 2, 6)}
        self.points = [point for point in found.values() if point]
        if not self.points:
            return
        complete = len(self.points) == 4
        self.measure()
        if not complete or np.all(self.scales > _NOISE):
            for k in [k for k, point in found.items() if point is None]:
                found[k] = self.solve(_COMPASS[k] + 1e-3 * _COMPASS[(k + 2) % 8])  # try again, slightly turned
            found |= {k: self.solve(_COMPASS[k]) for k in (1, 3, 5, 7)}
        self.points = ordered = [point for k in sorted(found) if (point := found[k])]
        self.measure()
        self.points = [a for i, a in enumerate(ordered) if not any(self.same(a, b) for b in ordered[:i])]

    def measure(self) -> None:
        self.scales = np.maximum(np.ptp(self.ring, axis=0) * self.scales, _NOISE)

    def segment_ends(self) -> list[BoundaryPoint]:
        """The two ends if all points lie on one line, and otherwise nothing."""
        xy, long = self.ring, int(self.scales.argmax())
        first, last = xy[:, long].argmin(), xy[:, long].argmax()
        off_line = np.abs(ring.cross(xy - xy[first], xy[last] - xy[first])).max()
        return [self.points[first], self.points[last]] if off_line <= _NOISE / self.scales.min() else []

    def grid(self, axis: int, count: int) -> None:
        span = self.ring[:, axis]
        for value in np.linspace(span.min(), span.max(), count + 2)[1:-1]:
            for towards in (np.eye(2)[1 - axis], -np.eye(2)[1 - axis]):
                if found := self.solve(towards, (axis, value)):
                    self.insert(self.edge_for(found, towards, axis), found)

    def edge_for(self, found: BoundaryPoint, towards: Floats, axis: int) -> int:
        """Of the edges that meet the point's grid line and face its way, the one that needs the least detour."""
        offsets, along = self.ring - self.place(found), ring.edges(self.ring)
        distances = np.linalg.norm(offsets, axis=1)
        detours = distances + np.roll(distances, -1) - np.linalg.norm(along, axis=1)
        meets = offsets[:, axis] * np.roll(offsets[:, axis], -1) <= 1e-12
        return int(np.lexsort((detours, ~meets, ring.cross(towards, along) <= 0))[0])

    def ends(self, edge: int) -> tuple[BoundaryPoint, BoundaryPoint]:
        return self.points[edge], self.points[(edge + 1) % len(self.points)]

    def insert(self, edge: int, found: BoundaryPoint) -> bool:
        is_new = not any(self.same(found, end) for end in self.ends(edge))
        if is_new:
            self.points.insert(edge + 1, found)
        return is_new

    def refine(self, tolerance: float) -> None:
        settled: set[tuple[BoundaryPoint, BoundaryPoint]] = set()
        # A smooth outline takes about 2/√tolerance solves. The noise of local optima would take any number.
        for _ in range(int(10 / tolerance**0.5)):
            bulges = ring.possible_bulges(self.ring)
            edge = next((i for i in np.argsort(-bulges, kind="stable") if self.ends(i) not in settled), None)
            if edge is None or bulges[edge] <= tolerance:
                return
            a, b = self.ends(edge)
            settled.add((a, b))
            is_convex = np.roll(ring.turns(self.ring), -edge)[:2].min() > 0
            bulge = self.push_out(edge) if is_convex else None
            if bulge is None:
                self.probe(edge, (self.place(a) + self.place(b)) / 2)
            elif bulge <= tolerance:
                settled |= {self.ends(edge), self.ends(edge + 1)}

    def push_out(self, edge: int) -> float | None:
        """Add the point farthest beyond the edge, which finds a corner exactly. Gives its distance, if there is one."""
        a, b = map(self.place, self.ends(edge))
        length = np.linalg.norm(b - a)
        tangent = (b - a) / length
        normal = np.array([tangent[1], -tangent[0]])
        if (found := self.solve(normal)) is None:
            return None
        along, beyond = np.array([tangent, normal]) @ (self.place(found) - a)
        belongs_here = 0 < along < length and _SAME_POINT < beyond < length
        return float(beyond) if belongs_here and self.insert(edge, found) else None

    def probe(self, edge: int, through: Floats) -> bool:
        """Add the boundary point on a grid line across the edge. Unlike `push_out`, this also finds dents."""
        a, b = map(self.place, self.ends(edge))
        length = float(np.linalg.norm(b - a))
        hits: dict[BoundaryPoint, float] = {}  # how far outwards each lies
        for axis in np.argsort(-np.abs(b - a), kind="stable").tolist():
            if not min(a[axis], b[axis]) + _SAME_POINT < through[axis] < max(a[axis], b[axis]) - _SAME_POINT:
                break
            towards = np.eye(2)[1 - axis] * np.sign(ring.cross(np.eye(2)[1 - axis], b - a))
            nearby = 0.9 * through[axis] + 0.1 * a[axis]
            if found := self.solve(towards, (axis, through[axis])) or self.solve(towards, (axis, nearby)):
                hits[found] = float((self.place(found) - through) @ towards)
                if hits[found] < 0.1 * length:
                    break  # otherwise the line may have crossed a dent and met its far side: try the other axis
        best = min(hits, key=hits.__getitem__, default=None)
        return best is not None and hits[best] < length and self.insert(edge, best)

    def separate_sides(self) -> None:
        """In a thin, bent region the chords of one side can cut the other. Sample both at the same places."""
        tried: set[tuple[BoundaryPoint, ...]] = set()
        for _ in range(4 * len(self.points)):
            pairs = ring.crossings(self.ring)
            for edge, corner in ((i, end) for i, j in (*pairs, *pairs[:, ::-1]) for end in self.ends(j)):
                if (attempt := (*self.ends(edge), corner)) not in tried:
                    tried.add(attempt)
                    if self.probe(edge, self.place(corner)):
                        break
            else:
                return
