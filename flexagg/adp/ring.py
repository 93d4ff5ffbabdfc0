"""Plane geometry of a closed chain of points, in which edge i runs from point i to the next."""

import numpy as np

from flexagg.arrays import Floats, Ints

_STEEPEST = np.radians(80)


def edges(ring: Floats) -> Floats:
    return np.roll(ring, -1, axis=0) - ring


def cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def turns(ring: Floats) -> Floats:
    """The angle by which the chain turns left at each point."""
    after = edges(ring)
    before = np.roll(after, 1, axis=0)
    return np.arctan2(cross(before, after), np.sum(before * after, axis=1))


def possible_bulges(ring: Floats) -> Floats:
    """How far a curve through the points can leave each edge, if it bends one way only around there.

    It then stays in the triangle between the edge and the extensions of its two neighbours.
    """
    slopes = np.tan(np.clip(np.abs(turns(ring)), 1e-12, _STEEPEST))
    return np.linalg.norm(edges(ring), axis=1) / (1 / slopes + 1 / np.roll(slopes, -1))


def crossings(ring: Floats) -> Ints:
    """The pairs (i, j), i < j, of edges that cross."""
    along = edges(ring)
    side = cross(along[:, None], ring[None] - ring[:, None])  # of point j, seen from edge i
    straddles = side * np.roll(side, -1, axis=1) < 0
    return np.argwhere(np.triu(straddles & straddles.T))


def untangled(ring: Floats) -> Ints:
    """A counter-clockwise order without crossings. Reversing the part between two crossing edges shortens the chain."""
    order = np.arange(len(ring))
    for _ in range(4 * len(ring)):
        if len(pairs := crossings(ring[order])) == 0:
            break
        i, j = pairs[0]
        order[i + 1 : j + 1] = order[j:i:-1]
    return order if cross(ring[order] - ring[0], edges(ring[order])).sum() >= 0 else order[::-1]
