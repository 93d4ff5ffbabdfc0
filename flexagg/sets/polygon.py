"""The corners of an ordinary polygon, straight from its sides. That takes a tenth of the time of a linear programme."""

import numpy as np

from flexagg.arrays import Floats
from flexagg.sets.hull import axis_scales, unit_rows

_MOST_SIDES = 200  # the work grows with the square
_PARALLEL = 1e-12  # the sine between two sides
_CLEAR = 1e-6  # of the polygon's size: a side this short, or a width, leaves the answer to the general method


def polygon_corners(A: Floats, b: Floats, E: Floats, f: Floats) -> Floats | None:
    """Of {x: A x <= b, E x = f}, counter-clockwise, if E pins all axes but two and the set is clearly a polygon."""
    free = np.count_nonzero(E, axis=0) == 0
    if free.sum() != 2 or not np.count_nonzero(E) == len(E) == len(free) - 2 or not 3 <= len(b) <= _MOST_SIDES:
        return None
    row, axis = E.nonzero()
    origin = np.zeros(len(free))
    origin[axis] = f[row] / E[row, axis]
    if len(set(row.tolist())) < len(E) or (found := _corners(*unit_rows(A[:, free], b - A @ origin))) is None:
        return None
    corners = np.tile(origin, (len(found), 1))
    corners[:, free] = found
    return corners


def area(corners: Floats) -> float:
    """Within these corners in the plane, which go counter-clockwise."""
    x, y = (corners - corners[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _corners(normals: Floats, bounds: Floats) -> Floats | None:
    """Each line is cut down by all the others. Those of which something is left are the sides."""
    order = np.argsort(np.arctan2(normals[:, 1], normals[:, 0]))
    normals, bounds = normals[order], bounds[order]
    feet, along = normals * bounds[:, None], normals[:, ::-1] * [-1.0, 1.0]
    rise, room = along @ normals.T, bounds - feet @ normals.T  # [line, other]
    ahead, behind = rise > _PARALLEL, rise < -_PARALLEL
    if not (ahead.any(axis=1) & behind.any(axis=1)).all():
        return None
    reach = room / np.where(ahead | behind, rise, 1.0)
    first, last = np.where(behind, reach, -np.inf).max(axis=1), np.where(ahead, reach, np.inf).min(axis=1)
    np.fill_diagonal(room, np.inf)
    # What is left of each line, or by how much a parallel one shuts it out.
    left = np.minimum(last - first, np.where(ahead | behind, np.inf, room).min(axis=1))
    corners = (feet + last[:, None] * along)[left > 0]
    if len(corners) < 3:
        return None
    least = _CLEAR * (size := axis_scales(corners).max())
    return corners if np.abs(left).min() > least and area(corners) > least * size else None
