"""Ellipsoids as immutable values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from flexagg.arrays import Floats, frozen
from flexagg.errors import InputError
from flexagg.sets.polytope import Polytope, as_points, as_weights


@dataclass(frozen=True, eq=False, init=False)
class Ellipsoid:
    """{centre + shape·u: |u| <= 1}. With fewer independent columns than rows in `shape`, it is flat."""

    centre: Floats
    shape: Floats

    def __init__(self, centre: ArrayLike, shape: ArrayLike) -> None:
        centre, shape = frozen(centre), frozen(shape)
        if shape.ndim != 2 or centre.shape != shape.shape[:1] or not np.isfinite(np.c_[centre, shape]).all():
            raise InputError("An ellipsoid needs a finite centre, and a finite shape matrix with a row per axis.")
        object.__setattr__(self, "centre", centre)
        object.__setattr__(self, "shape", shape)

    @property
    def dimension(self) -> int:
        return len(self.centre)

    @property
    def is_empty(self) -> bool:
        return False

    @property
    def is_bounded(self) -> bool:
        return True

    @cached_property
    def semi_axes(self) -> Floats:
        """The principal semi-axes as columns, longest first, without those of length zero."""
        directions, lengths, _ = np.linalg.svd(self.shape, full_matrices=False)
        return frozen((directions * lengths)[:, lengths > 1e-13 * lengths.max(initial=0.0)])

    @property
    def volume(self) -> float:
        n = self.dimension
        if self.semi_axes.shape[1] < n:
            return 0.0
        return float(math.pi ** (n / 2) / math.gamma(n / 2 + 1) * np.linalg.norm(self.semi_axes, axis=0).prod())

    def support(self, direction: ArrayLike) -> float:
        """The largest direction·x over the set."""
        direction = as_points(direction, self.dimension)
        return float(direction @ self.centre + np.linalg.norm(direction @ self.shape))

    def contains(self, x: ArrayLike, *, tol: float = 1e-9) -> Any:
        """Whether x is at most the distance `tol` beyond the tangent plane that faces it: a bool, or one per row."""
        offset, inverse = as_points(x, self.dimension) - self.centre, np.linalg.pinv(self.semi_axes)
        u = offset @ inverse.T
        radius = np.linalg.norm(u, axis=-1)
        inside = (radius - 1) * radius <= tol * np.linalg.norm(u @ inverse, axis=-1)
        inside &= np.linalg.norm(offset @ null_space(self.semi_axes.T), axis=-1) <= tol
        return inside if inside.ndim else bool(inside)

    def nearest(self, x: ArrayLike, *, weights: ArrayLike | None = None) -> Floats:
        """The point y of the set with the smallest |weights * (y − x)|."""
        from scipy.optimize import brentq

        weights = as_weights(weights, self.dimension)
        left, s, right = np.linalg.svd(weights[:, None] * self.semi_axes, full_matrices=False)
        pull = s * (left.T @ (weights * (as_points(x, self.dimension) - self.centre)))

        def excess(multiplier: float) -> float:  # the optimality condition is (s² + multiplier)·u = pull
            return float(np.linalg.norm(pull / (s**2 + multiplier)) - 1)

        multiplier = brentq(excess, 0, 2 * np.linalg.norm(pull), xtol=1e-300, maxiter=500) if excess(0) > 0 else 0.0
        u = pull / (s**2 + multiplier)
        return self.centre + self.semi_axes @ right.T @ u / max(1.0, float(np.linalg.norm(u)))

    def sample(self, n: int, rng: np.random.Generator | int) -> Floats:
        """n points, uniform over the set. `rng` is a NumPy generator or a seed."""
        # Dropping two coordinates of a point on a sphere leaves a uniform point in the ball.
        normal = np.random.default_rng(rng).normal(size=(n, self.semi_axes.shape[1] + 2))
        return self.centre + (normal / np.linalg.norm(normal, axis=1, keepdims=True))[:, 2:] @ self.semi_axes.T

    def slice(self, axis: int, value: float) -> Ellipsoid | Polytope:
        """The cross-section at x[axis] = value, in the remaining axes; an empty polytope if the cut misses."""
        row, offset = self.shape[axis], value - self.centre[axis]
        centre, shape = np.delete(self.centre, axis), np.delete(self.shape, axis, axis=0)
        reach = np.linalg.norm(row)
        if abs(offset) > reach + 1e-9:
            return Polytope.empty(self.dimension - 1)
        if reach < 1e-12:
            return Ellipsoid(centre, shape)
        height = np.clip(offset / reach, -1, 1)
        return Ellipsoid(centre + shape @ row * height / reach, shape @ null_space(row[None]) * np.sqrt(1 - height**2))
