"""Convex hulls of points that may be flat or badly scaled, neither of which Qhull accepts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from flexagg.arrays import Floats, Ints

FLAT = 1e-8
"""A set is flat in a direction in which it is thinner than this, measured in `axis_scales`."""


@dataclass(frozen=True)
class Hull:
    """{x: A x <= b, E x = f} with unit rows. `corners` and `simplices` (of the boundary) index the given points."""

    A: Floats
    b: Floats
    E: Floats
    f: Floats
    corners: Ints
    simplices: Ints


def axis_scales(points: Floats) -> Floats:
    """The extent along each axis, but never so small that rounding errors would look like extent."""
    return np.maximum(np.ptp(points, axis=0), 1e-2 * np.maximum(1.0, np.abs(points).max(axis=0)))


def unit_rows(A: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The same constraints with normals of length one. Zero rows stay as they are."""
    norms = np.linalg.norm(A, axis=1)
    norms[norms == 0] = 1.0
    return A / norms[:, None], b / norms


def distinct(rows: Floats, tolerance: float) -> Ints:
    """Indices of the rows that are not within `tolerance` of an earlier one."""
    first = np.sort(np.unique(rows, axis=0, return_index=True)[1])
    pairs = KDTree(rows[first]).query_pairs(tolerance, output_type="ndarray")
    return np.delete(first, pairs[:, 1])


def principal_axes(points: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, a map of (x − mean) to coordinates in which the points have width one, and the flat directions."""
    centre, scales = points.mean(axis=0), axis_scales(points)
    scaled = (points - centre) / scales
    axes = np.linalg.svd(scaled, full_matrices=len(points) < points.shape[1])[2]
    widths = np.ptp(scaled @ axes.T, axis=0)
    wide = widths > FLAT
    return centre, axes[wide] / widths[wide, None] / scales, axes[~wide] / scales


def convex_hull(points: Floats) -> Hull:
    """The hull of one or more points."""
    centre, to_local, E = principal_axes(points)
    equations, corners, simplices = _solid_hull((points - centre) @ to_local.T)
    A = equations[:, :-1] @ to_local
    return Hull(*unit_rows(A, A @ centre - equations[:, -1]), *unit_rows(E, E @ centre), corners, simplices)


def _solid_hull(points: Floats) -> tuple[Floats, Ints, Ints]:
    """Rows (normal, −offset), corners and boundary simplices, for points that span their space."""
    if points.shape[1] == 0:
        return np.empty((0, 1)), np.array([0]), np.empty((1, 0), dtype=int)
    if points.shape[1] == 1:
        ends = np.array([points.argmin(), points.argmax()])
        return np.array([[-1.0, points.min()], [1.0, -points.max()]]), ends, ends[:, None]
    hull = _qhull(points)
    return hull.equations[distinct(hull.equations, 1e-9)], hull.vertices, hull.simplices


def _qhull(points: Floats) -> Any:
    """Merge facets that are coplanar but for rounding; where that fails, merge more boldly."""
    for options in ("Qt C-1e-12", "Qt Qx", "Qt Q12 C-1e-10"):
        try:
            return ConvexHull(points, qhull_options=options)
        except QhullError:
            continue
    return ConvexHull(points, qhull_options="QJ")
