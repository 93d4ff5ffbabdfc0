"""Costs over an offer's polytope."""

from collections.abc import Sequence

import numpy as np

from flexagg.adp.fitting import fit_max_affine
from flexagg.adp.values import MaxAffine, Quadratic, ValueFunction, Zero
from flexagg.arrays import Floats
from flexagg.sets.polytope import Polytope
from flexagg.solvers.conic import solve_conic
from flexagg.solvers.lp import solve_lp


def least_cost(region: Polytope, cost: ValueFunction) -> float:
    corners = region.vertices
    count = len(corners)
    if isinstance(cost, MaxAffine):  # over the weights of the corners, which suits any scale
        pieces = cost.slopes @ corners.T + cost.intercepts[:, None]
        rows = np.column_stack([pieces, -np.ones(len(pieces))])
        total, bounds = np.append(np.ones(count), 0.0)[None], [(0, None)] * count + [(None, None)]
        best = solve_lp(np.eye(count + 1)[-1], rows, np.zeros(len(rows)), total, [1.0], bounds)
    elif isinstance(cost, Quadratic):
        offsets = corners - corners[0]
        cones = [("zero", np.ones((1, count)), np.ones(1)), ("nonnegative", -np.eye(count), np.zeros(count))]
        slope = offsets @ (cost.hessian @ corners[0] + cost.gradient)
        best = solve_conic(slope, cones, hessian=offsets @ cost.hessian @ offsets.T)
    else:
        return float(cost(corners).min())
    return float(cost(np.vstack([corners, best.x[:count] @ corners] if best.ok else [corners])).min())


def highest_cost(region: Polytope, costs: Sequence[ValueFunction]) -> ValueFunction:
    """The largest of several costs, as one piecewise-affine function."""
    if all(isinstance(cost, Zero) for cost in costs):
        return Zero()
    steps = 1e-6 * np.diag(np.maximum(np.ptp(region.vertices, axis=0), 1e-3))

    def highest(points: Floats) -> Floats:
        return np.max([cost(points) for cost in costs], axis=0)

    def oracle(points: Floats) -> tuple[Floats, Floats, Floats]:
        slopes = [(highest(points + step) - highest(points - step)) / (2 * step.sum()) for step in steps]
        return points, highest(points), np.column_stack(slopes)

    return fit_max_affine(oracle, region.vertices, 1e-3 * float(np.ptp(highest(region.vertices))))
