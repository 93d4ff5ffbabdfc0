"""A closed surface that is known only to lie in the convex hulls of some discs."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from flexagg.arrays import Bools, Complexes, Floats, Ints

PLANE: Complexes = np.array([1, 1j, 0])  # takes (P, Q, V) to P + jQ
_DIRECTIONS = 96
COMPASS = np.exp(2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)  # in the P-Q plane


@dataclass(frozen=True)
class Blur:
    """How far forecast errors move each disc. Between two directions of the `COMPASS`, that is sublinear."""

    retreats: Floats  # (discs, directions): at least the move against each direction
    plane: Complexes  # `PLANE` for the surface's axes

    def _between(self, normals: Floats) -> tuple[Ints, Complexes, Complexes]:
        """The direction before each normal, and the vectors whose products with it are its shares of both."""
        before = np.floor(np.angle(normals @ self.plane) / (2 * np.pi) * _DIRECTIONS).astype(int)
        turn = 1j / COMPASS[1].imag
        return before, -turn * COMPASS[(before + 1) % _DIRECTIONS], turn * COMPASS[before]

    def retreat(self, normals: Floats, discs: Ints | slice = slice(None)) -> Floats:
        """For each of these discs and each normal n, at least how far n·x falls."""
        (before, *duals), retreats = self._between(normals), self.retreats[discs]
        first, second = ((dual.conj() * (normals @ self.plane)).real for dual in duals)
        return np.asarray(retreats[:, before] * first + retreats[:, (before + 1) % _DIRECTIONS] * second)

    def slopes(self, discs: Ints, normals: Floats) -> Floats:
        """Its gradient by the normal, for each of these discs with the normal in its row."""
        before, first, second = self._between(normals)
        found = self.retreats[discs, before] * first + self.retreats[discs, (before + 1) % _DIRECTIONS] * second
        return np.asarray((found[:, None] * self.plane.conj()).real)


@dataclass(frozen=True)
class Surface:
    """`faces` are rows of indices into `points`. The first d of a row are the face's corners."""

    points: Floats
    radii: Floats  # each point is the centre of a disc,
    round_axes: Bools  # which extends along these axes
    faces: Ints
    blur: Blur | None = None

    @property
    def corners(self) -> Ints:
        return self.faces[:, : self.points.shape[1]]

    def lowest(self, normals: Floats, discs: Ints | slice = slice(None)) -> Floats:
        """For each of these discs and each normal n, the least n·x."""
        reach = np.sqrt(normals**2 @ self.round_axes)
        values = self.points[discs] @ normals.T - self.radii[discs, None] * reach
        return values - self.blur.retreat(normals, discs) if self.blur else values

    def nearest(self, normals: Floats, faces: Ints | slice = slice(None)) -> Floats:
        """For each face and each normal n, the least n·x on the face."""
        values = self.lowest(normals)
        return reduce(np.minimum, (values.take(column, axis=0) for column in self.faces[faces].T))
