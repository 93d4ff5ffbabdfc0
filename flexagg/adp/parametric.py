"""The exact value function of a convex quadratic program in one parameter, z = x[0].

Once it is known which inequalities are tight, the optimality conditions are linear. Two LPs over them give the whole
interval of z on which that choice holds, however degenerate the program is. Between the solutions at its ends the
minimiser moves in a straight line, so the cost is quadratic. An interior-point solve only guesses the tight
inequalities; a wrong guess makes the LPs infeasible, and never gives a wrong piece.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from flexagg.adp.values import PiecewiseQuadratic
from flexagg.arrays import Bools, Floats
from flexagg.errors import NoSolutionError
from flexagg.sets.projection import sparse_unit_rows
from flexagg.solvers.conic import Cone, solve_conic
from flexagg.solvers.lp import Lp
from flexagg.solvers.matrices import LinearSystem, QuadraticCost

_PLACES = (0.4871, 0.2793, 0.7309, 0.0917, 0.9133)  # where in a gap to look; not round, to miss breakpoints
_ODDS = (1.0, 1e-3, 1e3)  # a row is guessed tight if its slack is below its multiplier times this
_NO_WIDTH = 1e-9  # as a share of the size of z
_NARROW = 1e-5  # as a share of the range of z


def piecewise_quadratic(system: LinearSystem, cost: QuadraticCost, low: float, high: float) -> PiecewiseQuadratic:
    """The least cost for each z from `low` to `high`, which must be the range of z over the constraints."""
    conditions = _Conditions(system, cost)
    no_width = _NO_WIDTH * max(1.0, abs(low), abs(high))
    if high - low <= no_width:
        return PiecewiseQuadratic(np.array([low]), np.array([cost(conditions.minimiser())]), np.empty(0), np.empty(0))
    minimisers: list[Floats] = []
    gaps = [(low, high)]
    while gaps:
        a, b = gaps.pop()
        if b - a <= no_width:
            continue
        if ends := conditions.piece(a, b, no_width):
            gaps += [(a, ends[0][0]), (ends[1][0], b)]
        else:
            ends = conditions.bridge(a, b, _NARROW * (high - low))
        minimisers += ends
    return _through(sorted(minimisers, key=lambda x: x[0]), cost, no_width)


class _Conditions:
    """The LP over (x, slacks s, multipliers λ, μ, slope): A x + s = b, E x = f, H x + c + Aᵀλ + Eᵀμ = slope·e₀."""

    def __init__(self, system: LinearSystem, cost: QuadraticCost) -> None:
        (A, b), (E, f) = sparse_unit_rows(system.A, system.b), sparse_unit_rows(system.E, system.f)
        sizes = np.abs(np.append(cost.c, cost.H.data))
        size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self.H, self.c, self.A, self.b = cost.H / size, cost.c / size, A, b
        self.cones = [("nonnegative", A, b), ("zero", E, f)]
        (self.m, self.n), self.first = A.shape, sparse.eye_array(1, A.shape[1], format="csr")
        blocks = [
            [A, sparse.eye_array(self.m), None, None, None],
            [E, None, None, None, None],
            [self.H, None, A.T, E.T, -self.first.T],
        ]
        matrix = sparse.block_array(blocks, format="csr")
        self.lp = Lp(matrix.shape[1], A_eq=matrix, b_eq=np.concatenate([b, f, -self.c]))
        self.along_z = np.eye(1, matrix.shape[1])[0]

    def minimiser(self, *limits: Cone) -> Floats:
        result = solve_conic(self.c, [*self.cones, *limits], hessian=self.H)
        if not result.ok:
            raise NoSolutionError(f"No least cost was found ({result.message}).")
        return result.x

    def bridge(self, a: float, b: float, widest: float) -> list[Floats]:
        """Minimisers at both ends of a gap whose pieces are too narrow to tell apart."""
        ends = [self.minimiser(("zero", self.first, np.array([z]))) for z in (a, b)]
        if b - a > widest:
            raise NoSolutionError(f"The exact cost from {a:.9g} to {b:.9g} was not found. Check the model's scaling.")
        ends[0][0], ends[1][0] = a, b
        return ends

    def piece(self, a: float, b: float, no_width: float) -> list[Floats]:
        """The two ends of some piece between a and b; nothing if none is found."""
        self.lp.set_bounds(0, a, b)
        for place in _PLACES:
            pin = ("zero", self.first, np.array([a + place * (b - a)]))
            guess = solve_conic(self.c, [*self.cones, pin], hessian=self.H, tolerance=1e-11)
            for odds in _ODDS if guess.ok else ():
                ends = self._ends(self.b - self.A @ guess.x < odds * guess.duals[: self.m])
                if ends and ends[1][0] - ends[0][0] > no_width / 2:
                    return ends
        return []

    def _ends(self, tight: Bools) -> list[Floats]:
        upper = np.where(np.concatenate([tight, ~tight]), 0.0, np.inf)  # either the slack or the multiplier is zero
        self.lp.set_bounds(self.n + np.arange(2 * self.m), 0.0, upper)
        results = [self.lp.solve(sign * self.along_z) for sign in (1, -1)]
        return [result.x[: self.n] for result in results] if all(result.ok for result in results) else []


def _through(points: list[Floats], cost: QuadraticCost, no_width: float) -> PiecewiseQuadratic:
    """The cost along straight lines between the minimisers, with equal neighbours merged."""
    breakpoints, values = [points[0][0]], [cost(points[0])]
    slopes: list[float] = []
    curvatures: list[float] = []
    for start, end in pairwise(points):
        if end[0] - start[0] <= no_width / 2:
            continue
        step = (end - start) / (end[0] - start[0])
        slope, curvature = (cost.H @ start + cost.c) @ step, max(0.0, step @ cost.H @ step)
        carried_on = (
            (slopes[-1] + curvatures[-1] * (breakpoints[-1] - breakpoints[-2]), curvatures[-1]) if slopes else ()
        )
        if carried_on and np.allclose(carried_on, (slope, curvature), rtol=1e-10, atol=1e-13):
            del breakpoints[-1], values[-1]
        else:
            slopes.append(slope)
            curvatures.append(curvature)
        breakpoints.append(end[0])
        values.append(cost(end))
    return PiecewiseQuadratic(*map(np.array, (breakpoints, values, slopes, curvatures)))
