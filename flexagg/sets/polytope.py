"""Convex polyhedra as immutable values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexagg.arrays import Floats, Ints, frozen
from flexagg.errors import InputError
from flexagg.sets.frame import Frame, Unbounded, checked, farthest_of, find_frame
from flexagg.sets.hull import Hull, axis_scales, convex_hull, unit_rows
from flexagg.sets.polygon import area, polygon_corners
from flexagg.solvers.lp import Lp
from flexagg.solvers.verdict import Status


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Polytope:
    """{x: A x <= b, E x = f} in any dimension. It may be empty, flat or unbounded."""

    A: Floats
    b: Floats
    E: Floats
    f: Floats

    def __init__(self, A: ArrayLike, b: ArrayLike, E: ArrayLike | None = None, f: ArrayLike | None = None) -> None:
        n = next((np.shape(M)[1] for M in (A, E) if M is not None and np.ndim(M) == 2), 0)
        if n == 0:
            raise InputError("A polytope needs a matrix with a column per axis; for no rows, give np.empty((0, n)).")
        for name, array in zip("AbEf", (*_rows(A, b, n, "A and b"), *_rows(E, f, n, "E and f")), strict=True):
            object.__setattr__(self, name, array)

    @classmethod
    def from_vertices(cls, points: ArrayLike) -> Polytope:
        """The convex hull of the rows of `points`, with unit normals and no redundant rows."""
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or not np.isfinite(points).all():
            raise InputError(f"Expected a row of finite numbers per point, got an array of shape {points.shape}.")
        if len(points) == 0:
            return cls.empty(points.shape[1])
        hull = convex_hull(points)
        polytope = cls(hull.A, hull.b, hull.E, hull.f)
        polytope.__dict__.update(
            vertices=_ordered(points[hull.corners]), is_empty=False, is_bounded=True, _is_minimal=True
        )
        return polytope

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """lower <= x <= upper. Bounds may be infinite, and equal ones become equalities."""
        low, high = np.broadcast_arrays(*np.atleast_1d(np.asarray(lower, float), np.asarray(upper, float)))
        eye, pinned = np.eye(len(low)), low == high
        b = np.concatenate([high, -low])
        rows = (b != np.inf) & ~np.tile(pinned, 2)
        return cls(np.vstack([eye, -eye])[rows], b[rows], eye[pinned], low[pinned])

    @classmethod
    def empty(cls, dimension: int) -> Polytope:
        return cls(np.zeros((1, dimension)), [-1.0])

    def __repr__(self) -> str:
        return f"Polytope(dimension={self.dimension}, inequalities={len(self.b)}, equalities={len(self.f)})"

    @property
    def dimension(self) -> int:
        """The number of axes, also of a flat set."""
        return self.A.shape[1]

    @cached_property
    def is_empty(self) -> bool:
        return self._polygon is None and self._survey[0] is None

    @cached_property
    def is_bounded(self) -> bool:
        return self._polygon is not None or self._survey[1]

    @cached_property
    def vertices(self) -> Floats:
        """A row per corner, counter-clockwise in 2-D. An unbounded set is more than the hull of its corners."""
        if self._polygon is not None:
            return _ordered(self._polygon)
        if self.is_empty:
            return frozen(np.empty((0, self.dimension)))
        frame = frame_of(self)
        if frame.basis.size == 0:
            return frozen(frame.centre[None])
        polar = self._polar[0]
        # A facet y·t <= 1 of the polar is the corner t = y; one through the origin is a ray, and a flat polar a line.
        corner = (polar.b > 1e-11) & (len(polar.E) == 0)
        return _ordered(frame.centre + polar.A[corner] / polar.b[corner, None] @ frame.basis.T)

    @cached_property
    def volume(self) -> float:
        """Length in 1-D, area in 2-D, and so on. Zero for a flat set."""
        if self._polygon is not None:
            return area(self._polygon) if self.dimension == 2 else 0.0
        if self.is_empty:
            return 0.0
        if not self.is_bounded:
            return 0.0 if len(frame_of(self).E) else math.inf
        edges = self._cells[1]
        if edges.shape[1] < self.dimension:
            return 0.0
        return float(np.abs(np.linalg.det(edges)).sum() / math.factorial(self.dimension))

    def contains(self, x: ArrayLike, *, tol: float = 1e-9) -> Any:
        """Whether x is at most the distance `tol` beyond every facet: a bool, or one per row of x."""
        points = as_points(x, self.dimension)
        (A, b), (E, f) = unit_rows(self.A, self.b), unit_rows(self.E, self.f)
        inside = (points @ A.T <= b + tol).all(axis=-1) & (np.abs(points @ E.T - f) <= tol).all(axis=-1)
        return inside if inside.ndim else bool(inside)

    def support(self, direction: ArrayLike) -> float:
        """The largest direction·x over the set: inf if there is none, and −inf if the set is empty."""
        direction = as_points(direction, self.dimension)
        if "vertices" in self.__dict__ and self.is_bounded:
            return float(np.max(self.vertices @ direction, initial=-np.inf))
        result = checked(self._lp().solve(-direction / (np.abs(direction).max() or 1.0)))
        if result.ok:
            return float(direction @ result.x)
        return math.inf if result.status is Status.UNBOUNDED else -math.inf

    def intersect(self, other: Polytope) -> Polytope:
        if other.dimension != self.dimension:
            raise InputError(f"Cannot intersect sets with {self.dimension} and {other.dimension} axes.")
        A, b, E, f = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in "AbEf")
        return Polytope(A, b, E, f)

    def slice(self, axis: int, value: float) -> Polytope:
        """The cross-section at x[axis] = value, in the remaining axes."""
        return Polytope(*_substitute(self.A, self.b, axis, value), *_substitute(self.E, self.f, axis, value))

    def minimal(self) -> Polytope:
        """The same set with unit normals, no redundant rows, and hidden equalities moved to E."""
        if self.__dict__.get("_is_minimal"):
            return self
        if self.is_empty:
            return Polytope.empty(self.dimension)
        frame = frame_of(self)
        rows = self._polar[1] if frame.basis.size else np.empty(0, dtype=int)
        return Polytope(*unit_rows(self.A[rows], self.b[rows]), frame.E, frame.f)

    def nearest(self, x: ArrayLike, *, weights: ArrayLike | None = None) -> Floats:
        """The point y of the set with the smallest |weights * (y − x)|."""
        x, weights = as_points(x, self.dimension), as_weights(weights, self.dimension)
        if self.contains(x, tol=0.0):
            return x.copy()
        frame = frame_of(self)
        if frame.basis.size == 0:
            return frame.centre.copy()
        G, h, _ = frame.restrict(self.A, self.b)
        Q, R = np.linalg.qr(weights[:, None] * frame.basis)
        inverse = np.linalg.inv(R)
        t = inverse @ Q.T @ (weights * (x - frame.centre))  # nearest in the affine hull
        t += inverse @ _shortest(*unit_rows(G @ inverse, h - G @ t))
        return frame.centre + frame.basis @ t / np.max(G @ t / h, initial=1.0)

    def sample(self, n: int, rng: np.random.Generator | int) -> Floats:
        """n points, uniform over the set. `rng` is a NumPy generator or a seed."""
        if self.is_empty or not self.is_bounded:
            raise InputError("Only a bounded set that is not empty can be sampled.")
        rng = np.random.default_rng(rng)
        apex, edges = self._cells
        sizes = np.linalg.svd(edges / axis_scales(self.vertices), compute_uv=False).prod(axis=1)
        cells = rng.choice(len(edges), size=n, p=sizes / sizes.sum())
        shares = rng.dirichlet(np.ones(edges.shape[1] + 1), size=n)[:, 1:]
        return apex + np.einsum("pk,pkn->pn", shares, edges[cells])

    def _lp(self, bounds: Any = None) -> Lp:
        return Lp(self.dimension, *unit_rows(self.A, self.b), *unit_rows(self.E, self.f), bounds)

    @cached_property
    def _polygon(self) -> Floats | None:
        return polygon_corners(self.A, self.b, self.E, self.f)

    @cached_property
    def _survey(self) -> tuple[Frame | None, bool]:
        """The frame (None if empty), and whether the set is bounded. If not, the frame is that of a bounded part."""
        n, lp = self.dimension, self._lp()
        start = checked(lp.solve(np.zeros(n)))
        if not start.ok:
            return None, True
        try:
            return find_frame(farthest_of(lp, np.eye(n)), n), True
        except Unbounded:
            reach = np.maximum(1.0, np.abs(start.x))
            part = self._lp(np.column_stack([start.x - reach, start.x + reach]))
            return find_frame(farthest_of(part, np.eye(n)), n), False

    @cached_property
    def _polar(self) -> tuple[Hull, Ints]:
        """The polar set in the frame's coordinates, and the rows of A that are its corners: the true facets."""
        G, h, rows = frame_of(self).restrict(self.A, self.b)
        hull = convex_hull(np.vstack([G / h[:, None], np.zeros(G.shape[1])]))
        return hull, rows[np.sort(hull.corners[hull.corners < len(rows)])]

    @cached_property
    def _cells(self) -> tuple[Floats, Floats]:
        """Simplices that fill the set: their shared apex, and each one's edges from it."""
        apex = self.vertices.mean(axis=0)
        return apex, self.vertices[convex_hull(self.vertices).simplices] - apex


def frame_of(polytope: Polytope) -> Frame:
    """The coordinates in which the set is solid and round."""
    if (frame := polytope._survey[0]) is None:  # noqa: SLF001
        raise InputError("The set is empty.")
    return frame


def as_points(x: ArrayLike, n: int) -> Floats:
    """One point or rows of points, with n coordinates each."""
    points = np.atleast_1d(np.asarray(x, dtype=float))
    if points.shape[-1] != n:
        raise InputError(f"Expected {n} coordinates per point, got an array of shape {points.shape}.")
    return points


def as_weights(weights: ArrayLike | None, n: int) -> Floats:
    """A positive number per axis; ones by default."""
    numbers = np.ones(n) if weights is None else as_points(weights, n)
    if not np.all((numbers > 0) & np.isfinite(numbers)):
        raise InputError(f"Expected a positive, finite number per axis, got {numbers}.")
    return numbers


def _rows(matrix: Any, right: Any, n: int, names: str) -> tuple[Floats, Floats]:
    right = np.ravel([] if right is None else right)
    matrix = np.empty((0, n)) if matrix is None or np.size(matrix) == 0 else matrix
    if np.shape(matrix) != (len(right), n):
        raise InputError(f"{names} do not match: expected shape {(len(right), n)}, got {np.shape(matrix)}.")
    if not (np.isfinite(matrix).all() and np.isfinite(right).all()):
        raise InputError(f"{names} must be finite. Leave out the rows that bound nothing.")
    return frozen(matrix), frozen(right)


def _ordered(points: Floats) -> Floats:
    """Counter-clockwise in 2-D, and otherwise sorted."""
    if points.shape[1] != 2 or len(points) < 3:
        return frozen(points[np.lexsort(points.T[::-1])])
    x, y = ((points - points.mean(axis=0)) / axis_scales(points)).T
    return frozen(points[np.argsort(np.arctan2(y, x))])


def _substitute(A: Floats, b: Floats, axis: int, value: float) -> tuple[Floats, Floats]:
    A, b = unit_rows(A, b)
    rest = np.delete(A, axis, axis=1)
    rest[np.linalg.norm(rest, axis=1) < 1e-12] = 0.0  # parallel to the cut, but for rounding
    return rest, b - A[:, axis] * value


def _shortest(G: Floats, h: Floats) -> Floats:
    """The shortest u with G u <= h, by Lawson and Hanson's reduction to non-negative least squares."""
    from scipy.optimize import nnls

    size = -np.min(h, initial=0.0)
    if size == 0:
        return np.zeros(G.shape[1])
    matrix, target = -np.vstack([G.T, h / size]), np.eye(G.shape[1] + 1)[-1]
    active = nnls(matrix, target, maxiter=30 * len(h) + 100)[0] > 0
    return np.linalg.lstsq(G[active], h[active])[0]
