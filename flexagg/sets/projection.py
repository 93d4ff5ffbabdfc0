"""Exact projection of polyhedra, the paper's section V-A. Unbounded shadows are reduced to bounded ones."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from flexagg.arrays import Floats
from flexagg.errors import InputError
from flexagg.sets.frame import Farthest, Unbounded, checked, farthest_of
from flexagg.sets.hull import unit_rows
from flexagg.sets.polytope import Polytope
from flexagg.sets.shadow import ON_FACET, Rows, bounded_shadow


def project(polytope: Polytope, axes: Sequence[int], *, max_vertices: int = 10_000) -> Polytope:
    """The values that x[axes] takes over the polytope, in the order of `axes`, without redundant rows.

    A shadow can have exponentially many vertices; beyond `max_vertices` the search stops with an error.
    """
    return project_rows(polytope.A, polytope.b, polytope.E, polytope.f, axes, max_vertices=max_vertices)


def project_rows(
    A: Any,
    b: Floats,
    E: Any,
    f: Floats,
    axes: Sequence[int],
    *,
    max_vertices: int = 10_000,
    tolerance: float = ON_FACET,
) -> Polytope:
    """`project` for {x: A x <= b, E x = f} with dense or sparse matrices.

    A bounded result with over 500 vertices may lie inside the exact one by `tolerance`, as a share of its width.
    """
    n, axes = A.shape[1], list(axes)
    if not axes or len(set(axes)) < len(axes) or not set(axes) <= set(range(n)):
        raise InputError(f"Expected one or more different axes from 0 to {n - 1}, got {axes}.")
    rows = Rows(*sparse_unit_rows(A, b), *sparse_unit_rows(E, f))
    select = np.vstack([np.eye(1, n, axis) for axis in axes])
    start = checked(rows.lp().solve(np.zeros(n)))
    if not start.ok:
        return Polytope.empty(len(axes))
    try:
        return bounded_shadow(rows, select, max_vertices, tolerance)
    except Unbounded:
        return _unbounded_shadow(rows, select, start.x[axes], max_vertices)


def sparse_unit_rows(matrix: Any, right: Floats) -> tuple[Any, Floats]:
    """The same constraints, sparse and with normals of length one."""
    rows = sparse.csr_array(matrix, dtype=float, copy=True)
    rows.eliminate_zeros()
    norms = np.sqrt(rows.multiply(rows).sum(axis=1))
    rows.data /= np.repeat(norms, np.diff(rows.indptr))
    return rows, right / np.where(norms > 0, norms, 1.0)


def _unbounded_shadow(rows: Rows, select: Floats, z0: Floats, max_vertices: int) -> Polytope:
    """Project a bounded image instead, in which the shadow's rays become points.

    Write a point of the shadow as z0 + y/t. Let g·y be nowhere negative, and grow along every ray. Then the points
    with t + g·y = 1 have a bounded y, once the directions of whole lines are left out.
    """
    farthest = farthest_of(rows.lp(), select)
    reach = _typical_reach(farthest, z0)
    across, g = _recession(rows, select / reach[:, None], max_vertices)
    across, g = across / reach, g / reach
    if len(across) == 0:
        return Polytope(across, [])
    if g.any():
        z0 = farthest(-g)
    to_y = np.column_stack([select, -z0])
    cut = rows.cone(g @ to_y + np.eye(1, to_y.shape[1], select.shape[1]), np.ones(1))
    image = bounded_shadow(cut, across @ to_y, max_vertices)
    finite = 1 - image.vertices @ np.linalg.lstsq(across.T, g)[0] > 1e-11  # t > 0
    real = np.any(image.b[:, None] - 1e-8 <= image.A @ image.vertices[finite].T, axis=1)  # all facets but t >= 0

    def undo(normals: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        matrix = normals @ across - np.outer(offsets, g)
        matrix[np.abs(matrix * reach) < 1e-12] = 0.0
        return unit_rows(matrix, offsets + matrix @ z0)

    return Polytope(*undo(image.A[real], image.b[real]), *undo(image.E, image.f))


def _recession(rows: Rows, M: Floats, max_vertices: int) -> tuple[Floats, Floats]:
    """Rows that span the directions across the image's whole lines, and a g that grows along all its other rays."""
    A = sparse.vstack([rows.A, sparse.csr_array(np.vstack([M, -M]))])
    in_a_box = Rows(*sparse_unit_rows(A, np.append(0 * rows.b, np.ones(2 * len(M)))), rows.E, 0 * rows.f)
    rays = bounded_shadow(in_a_box, M, max_vertices)
    sides = rays.A[np.abs(rays.b) < 1e-8]  # the other facets are the box's
    across = orth(np.vstack([sides, rays.E, np.zeros(len(M))]).T, rcond=1e-9).T
    across[np.abs(across) < 1e-12] = 0.0
    return across, -sides.sum(axis=0) / max(len(sides), 1)


def _typical_reach(farthest: Farthest, origin: Floats) -> Floats:
    """For each axis, how far the extreme points that exist are from the origin, and at least one."""
    reach = np.ones(len(origin))
    for direction in (*np.eye(len(origin)), *-np.eye(len(origin))):
        with suppress(Unbounded):
            reach = np.maximum(reach, np.abs(farthest(direction) - origin))
    return reach
