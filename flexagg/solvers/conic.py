"""Convex quadratic and conic programs with Clarabel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from flexagg.arrays import Floats
from flexagg.solvers.verdict import Status, Verdict

_STATUS = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.SOLVED,  # to the reduced tolerances set below
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}
_CONES = {
    "zero": clarabel.ZeroConeT,
    "nonnegative": clarabel.NonnegativeConeT,
    "second_order": clarabel.SecondOrderConeT,
    "exponential": lambda _: clarabel.ExponentialConeT(),
    "semidefinite": lambda rows: clarabel.PSDTriangleConeT(math.isqrt(2 * rows)),
}

Cone = tuple[str, Any, Any]
"""(kind, A, b) asks that b − A x lies in a cone of that kind. For "semidefinite" see `symmetric_basis`."""


@dataclass(frozen=True)
class ConicResult(Verdict):
    """A verdict with the minimiser `x` and the cones' dual variables, in the order of their rows."""

    x: Floats = field(default_factory=lambda: np.empty(0))
    duals: Floats = field(default_factory=lambda: np.empty(0))


def solve_conic(c: Floats, cones: Sequence[Cone], *, hessian: Any = None, tolerance: float = 1e-9) -> ConicResult:
    """Minimise ½ x·hessian·x + c·x over the cones."""
    n, cones = len(c), [cone for cone in cones if len(cone[2])]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e3 * tolerance
    solution = clarabel.DefaultSolver(
        sparse.csc_array((n, n)) if hessian is None else sparse.triu(hessian, format="csc"),
        np.asarray(c, dtype=float),
        _stack([matrix for _, matrix, _ in cones], n),
        np.concatenate([np.empty(0), *(right for _, _, right in cones)]),
        [_CONES[kind](len(right)) for kind, _, right in cones],
        settings,
    ).solve()
    message = str(solution.status)
    status = _STATUS.get(message, Status.FAILED)
    if status is not Status.SOLVED:
        return ConicResult(status, message, iterations=solution.iterations)
    x, duals = np.array(solution.x), np.array(solution.z)
    return ConicResult(status, message, solution.obj_val, solution.iterations, x, duals)


def symmetric_basis(n: int) -> Floats:
    """An orthonormal basis of the symmetric n x n matrices. The semidefinite cone holds coordinates in it."""
    rows, columns = np.tril_indices(n)
    basis, k = np.zeros((len(rows), n, n)), np.arange(len(rows))
    basis[k, rows, columns] = basis[k, columns, rows] = np.where(rows == columns, 1.0, np.sqrt(0.5))
    return basis


def _stack(blocks: list[Any], n: int) -> Any:
    if any(sparse.issparse(block) for block in blocks):
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csc")
    return sparse.csc_array(np.vstack([np.empty((0, n)), *blocks]))
