"""Algorithm 3: sample the decisions, and keep the coupling values of those that are feasible."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexagg.arrays import Bools, Floats
from flexagg.errors import InputError


@dataclass(frozen=True, eq=False)
class Samples:
    """A row per sample. Each feasible point can be reached; points between them need not be."""

    decisions: Floats
    points: Floats
    feasible: Bools


def sample_decisions(
    evaluate: Callable[[Floats], tuple[Floats, Bools]],
    draw: Callable[[int, np.random.Generator], Floats],
    count: int,
    *,
    seed: int = 0,
    batch_size: int = 1000,
) -> Samples:
    """Draw `count` decisions y, solve g(z, y) = 0 for each, and mark those with h(z, y) <= 0.

    `draw(count, rng)` gives a row per decision, as a set's `sample` does. `evaluate(decisions)` gets up to
    `batch_size` rows, and gives their points z and whether each is feasible. A point with NaN is infeasible.
    """
    if count < 1 or batch_size < 1:
        raise InputError(f"count and batch_size must be at least 1, got {count} and {batch_size}.")
    decisions = np.asarray(draw(count, np.random.default_rng(seed)))
    batches = [evaluate(decisions[start : start + batch_size]) for start in range(0, count, batch_size)]
    points, feasible = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    points = points.reshape(count, -1)
    return Samples(decisions, points, feasible.astype(bool) & np.isfinite(points).all(axis=1))
