"""Exact projection of polyhedra (the paper's section V-A) by the convex-hull method.

Take the hull of some points of the shadow, and push each of its facets outwards with one LP. A facet that does not
move is a facet of the shadow; otherwise there is a new point. So the number of LPs follows the size of the result,
and not the number of variables eliminated.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from flexagg.arrays import Floats
from flexagg.errors import InputError, NoSolutionError
from flexagg.sets.frame import Farthest, Unbounded, checked, farthest_of, find_frame
from flexagg.sets.hull import convex_hull, distinct, principal_axes
from flexagg.sets.polytope import Polytope
from flexagg.solvers.lp import Lp

_ON_FACET = 1e-9  # as a share of the shadow's width


def project(polytope: Polytope, axes: Sequence[int], *, max_vertices: int = 10_000) -> Polytope:
    """The values that x[axes] takes over the polytope, in the order of `axes`, without redundant rows.

    A shadow can have exponentially many vertices; beyond `max_vertices` the search stops with an error.
    """
    return project_rows(polytope.A, polytope.b, polytope.E, polytope.f, axes, max_vertices=max_vertices)


def project_rows(A: Any, b: Floats, E: Any, f: Floats, axes: Sequence[int], *, max_vertices: int = 10_000) -> Polytope:
    """`project` for {x: A x <= b, E x = f} with dense or sparse matrices."""
    n, axes = A.shape[1], list(axes)
    if not axes or len(set(axes)) < len(axes) or not set(axes) <= set(range(n)):
        raise InputError(f"Expected one or more different axes from 0 to {n - 1}, got {axes}.")
    (A, b), (E, f) = sparse_unit_rows(A, b), sparse_unit_rows(E, f)
    lp = _lp(A, b, E, f)
    start = checked(lp.solve(np.zeros(n)))
    if not start.ok:
        return Polytope.empty(len(axes))
    try:
        return _bounded_shadow(farthest_of(lp, n, axes), len(axes), max_vertices)
    except Unbounded:
        return _unbounded_shadow(A, b, E, f, axes, start.x, max_vertices)


def sparse_unit_rows(matrix: Any, right: Floats) -> tuple[Any, Floats]:
    """The same constraints, sparse and with normals of length one."""
    rows = sparse.csr_array(matrix, dtype=float, copy=True)
    rows.eliminate_zeros()
    norms = np.sqrt(rows.multiply(rows).sum(axis=1))
    rows.data /= np.repeat(norms, np.diff(rows.indptr))
    return rows, right / np.where(norms > 0, norms, 1.0)


def _lp(A: Any, b: Floats, E: Any, f: Floats) -> Lp:
    """Rows with one entry become bounds, which keeps the simplex basis small."""
    single = np.diff(A.indptr) == 1
    entries = A[single]
    columns, limits, is_upper = entries.indices, b[single] / entries.data, entries.data > 0
    bounds = np.tile([-np.inf, np.inf], (A.shape[1], 1))
    np.maximum.at(bounds[:, 0], columns[~is_upper], limits[~is_upper])
    np.minimum.at(bounds[:, 1], columns[is_upper], limits[is_upper])
    if np.any(bounds[:, 0] > bounds[:, 1]):
        return Lp(A.shape[1], A, b, E, f)  # as rows, HiGHS judges them with its tolerance
    return Lp(A.shape[1], A[~single], b[~single], E, f, bounds)


def _bounded_shadow(farthest: Farthest, n: int, max_vertices: int) -> Polytope:
    points = find_frame(farthest, n).points
    centre, to_local, _ = principal_axes(points)
    if len(to_local) == 0:
        return Polytope.box(centre, centre)
    proven = np.empty((0, len(to_local) + 1))
    while len(points) <= max_vertices:
        hull = convex_hull((points - centre) @ to_local.T)
        points, facets = points[hull.corners], np.column_stack([hull.A, hull.b])
        facets = facets[KDTree(proven).query(facets, distance_upper_bound=_ON_FACET)[0] > _ON_FACET]
        new, settled = _push(farthest, facets, centre, to_local)
        if len(new) == 0:
            return Polytope.from_vertices(points)
        points, proven = np.vstack([points, new]), np.vstack([proven, settled])
        points = points[distinct((points - centre) @ to_local.T, _ON_FACET / 10)]
    raise NoSolutionError(
        f"The projection has more than {max_vertices} vertices. Raise max_vertices, or use an approximation."
    )


def _push(farthest: Farthest, facets: Floats, centre: Floats, to_local: Floats) -> tuple[Floats, Floats]:
    """New points beyond the facets, and the facets that have none. A facet beyond which a point is known is skipped."""
    normals, offsets = facets[:, :-1] @ to_local, facets[:, -1] + _ON_FACET
    pending, settled, new = np.ones(len(facets), dtype=bool), np.zeros(len(facets), dtype=bool), []
    for i in _tour(facets[:, :-1]):
        if pending[i]:
            point = farthest(normals[i])
            if normals[i] @ (point - centre) <= offsets[i]:
                settled[i] = True
            else:
                new.append(point)
                pending &= normals @ (point - centre) <= offsets
    return np.array(new), facets[settled]


def _tour(normals: Floats) -> list[int]:
    """An order in which neighbours point in similar directions, so that each LP starts near its solution."""
    return KDTree(normals, leafsize=1).indices.tolist() if len(normals) else []


def _unbounded_shadow(A: Any, b: Floats, E: Any, f: Floats, axes: list[int], x0: Floats, max_vertices: int) -> Polytope:
    """Project the cone {(y, t): A y <= t (b − A x0), t >= 0} instead, cut off by a box.

    The shadow's facets are those through the cone's tip, read at t = 1 with x = x0 + y.
    """
    n, k = A.shape[1], len(axes)
    reach = _typical_reach(farthest_of(_lp(A, b, E, f), n, axes), x0[axes])
    bounds = np.tile([-np.inf, np.inf], (n + 1, 1))
    bounds[axes], bounds[n] = np.column_stack([-reach, reach]), (0.0, 1.0)
    cone_A = sparse.hstack([A, sparse.csr_array(np.minimum(A @ x0 - b, 0.0)[:, None])])
    cone_E = sparse.hstack([E, sparse.csr_array((len(f), 1))])
    lp = Lp(n + 1, cone_A, np.zeros(len(b)), cone_E, np.zeros(len(f)), bounds)
    farthest, units = farthest_of(lp, n + 1, [*axes, n]), np.append(reach, 1.0)
    cone = _bounded_shadow(lambda direction: farthest(direction / units) / units, k + 1, max_vertices)

    def at_one(rows: Floats) -> tuple[Floats, Floats]:
        rows = np.where(np.abs(rows) > 1e-11, rows, 0.0)
        rows = rows[rows[:, :k].any(axis=1)]
        return rows[:, :k] / reach, rows[:, :k] / reach @ x0[axes] - rows[:, k]

    return Polytope(*at_one(cone.A[np.abs(cone.b) < 1e-8]), *at_one(cone.E)).minimal()


def _typical_reach(farthest: Farthest, origin: Floats) -> Floats:
    """For each axis, how far the extreme points that exist are from the origin, and at least one."""
    reach = np.ones(len(origin))
    for direction in (*np.eye(len(origin)), *-np.eye(len(origin))):
        with suppress(Unbounded):
            reach = np.maximum(reach, np.abs(farthest(direction) - origin))
    return reach
