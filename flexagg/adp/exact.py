"""Exact value functions, where they are tractable (the paper's section III-B)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from flexagg.adp.parametric import piecewise_quadratic
from flexagg.adp.values import MaxAffine, PiecewiseQuadratic, Quadratic
from flexagg.errors import InputError, NoSolutionError
from flexagg.sets.projection import project_rows, sparse_unit_rows
from flexagg.solvers.matrices import LinearSystem, QuadraticCost, linear_system, quadratic_cost, scalars

_UNBOUNDED = "The cost has no lower bound. Add bounds, or a cost on the variables that run away."
_INFEASIBLE = "The constraints have no solution."


def exact_value(model: Any, variables: Any) -> Quadratic | PiecewiseQuadratic | MaxAffine:
    """The least cost of a Pyomo model with linear constraints, as a function of `variables`.

    - A quadratic cost without inequalities or bounds gives a `Quadratic`.
    - A convex quadratic or linear cost gives a `PiecewiseQuadratic`, if there is one variable with a finite range.
    - Otherwise a linear cost gives a `MaxAffine`.

    The function holds where the model is feasible, which `project_model` tells.
    """
    pins = scalars(variables)
    system = linear_system(model, pins)
    cost = quadratic_cost(model, system.variables)
    if len(system.b) == 0:
        return _eliminate(system, cost, len(pins))
    if len(pins) == 1 and cost.is_convex:
        domain = project_rows(system.A, system.b, system.E, system.f, [0])
        if domain.is_empty:
            raise NoSolutionError(_INFEASIBLE)
        if domain.is_bounded:
            return piecewise_quadratic(system, cost, -domain.support([-1.0]), domain.support([1.0]))
    if cost.H.count_nonzero() == 0:
        return _epigraph(system, cost, len(pins))
    raise InputError(
        "With inequalities and a quadratic cost, an exact value function needs a convex cost and one shared variable "
        "with a finite range. Use 'piecewise_affine' or 'quadratic'."
    )


def _eliminate(system: LinearSystem, cost: QuadraticCost, k: int) -> Quadratic:
    """The minimiser is affine in z: x = X·(z, 1)."""
    E, f = sparse_unit_rows(system.E, system.f)
    E, H, n = E.toarray(), cost.H.toarray(), len(cost.c)
    if not np.allclose(E @ np.linalg.lstsq(E, f)[0], f, rtol=1e-8, atol=1e-8):
        raise NoSolutionError(_INFEASIBLE)
    X = np.vstack([np.eye(k, k + 1), np.linalg.lstsq(E[:, k:], np.column_stack([-E[:, :k], f]), rcond=1e-12)[0]])
    free = null_space(np.vstack([np.eye(k, n), E]), rcond=1e-12)  # the moves that keep z and the equalities
    curvatures, axes = np.linalg.eigh(free.T @ H @ free)
    free = free @ axes
    pull = free.T @ (H @ X + np.outer(cost.c, np.eye(k + 1)[k]))
    size = np.abs(H).max(initial=0.0)
    bent = curvatures > 1e-13 * size
    if np.any(curvatures < -1e-10 * size) or np.any(np.abs(pull[~bent]) > 1e-9 * max(size, np.abs(cost.c).max())):
        raise NoSolutionError(_UNBOUNDED)
    X -= free[:, bent] @ (pull[bent] / curvatures[bent, None])
    linear, offset = X[:, :k], X[:, k]
    return Quadratic(linear.T @ H @ linear, linear.T @ (H @ offset + cost.c), cost(offset))


def _epigraph(system: LinearSystem, cost: QuadraticCost, k: int) -> MaxAffine:
    """The pieces are the lower facets of the shadow of {(x, t): c·x <= size·t} on (z, t)."""
    n, size = len(cost.c), np.abs(cost.c).max() or 1.0
    A = sparse.block_array([[system.A, None], [sparse.csr_array(cost.c[None] / size), -sparse.eye_array(1)]])
    E = sparse.hstack([system.E, sparse.csr_array((len(system.f), 1))])
    shadow = project_rows(A, np.append(system.b, 0.0), E, system.f, [*range(k), n])
    if shadow.is_empty:
        raise NoSolutionError(_INFEASIBLE)
    lower = shadow.A[:, k] < -1e-9
    if not lower.any():
        raise NoSolutionError(_UNBOUNDED)
    factors = -size / shadow.A[lower, k]
    return MaxAffine(shadow.A[lower, :k] * factors[:, None], cost.constant - shadow.b[lower] * factors)
