"""A subsystem's DC or LinDistFlow constraints as matrices: their projection, their value function and their duals."""

from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from flexagg.adp.embedding import add_value
from flexagg.adp.fitting import CORNER_SLACK, ValueOracle, cost_spread, fit_max_affine, with_tangents
from flexagg.adp.parametric import piecewise_quadratic
from flexagg.adp.values import MaxAffine, Quadratic, ValueFunction, Zero
from flexagg.arrays import Floats
from flexagg.errors import InputError, NoSolutionError
from flexagg.network.controls import Controls
from flexagg.offers.coupling import level
from flexagg.offers.shapes import extruded
from flexagg.sets.hull import principal_axes, unit_rows
from flexagg.sets.polytope import Polytope
from flexagg.sets.projection import project_rows, sparse_unit_rows
from flexagg.sets.simplify import fewer_facets
from flexagg.solvers.conic import solve_conic
from flexagg.solvers.lp import Lp
from flexagg.solvers.matrices import LinearSystem, QuadraticCost, linear_system, quadratic_cost
from flexagg.subsystems.linear.pruning import pruned
from flexagg.subsystems.own_opf import Problem, allow_only, feasible_point
from flexagg.subsystems.ties import cost_range

_TOLERANCE = 1e-4  # of the region's width; it applies only to a projection with very many corners
_INSET = 0.004  # at the very boundary the cost has no one slope
_CORNER_INSET = 1e-6  # the last bit of Q can take the whole range of P, since the shunts follow the voltage
_MAX_PIECES, _STARTS = 100, 30


class LinearModel:
    def __init__(self, problem: Problem, allowed: Polytope | None) -> None:
        self.problem, self.allowed, self.opf = problem, allowed, problem.opf()
        allow_only(self.opf, allowed)
        self.system = self._matrices()

    def _matrices(self) -> LinearSystem:
        system = linear_system(self.opf.model, self.opf.exchange)
        return system if self.problem.model == "dc" else pruned(system, self.opf, self.problem.children)

    def region(self, tolerance: float | None = None) -> Polytope:
        """The projection (8) onto the shared variables."""
        system, problem = self.system, self.problem
        assert problem.vm_range is not None
        low, high = (level(vm, problem.model) for vm in problem.vm_range)
        axes = range(1 if problem.model == "dc" else 2 if low == high else 3)
        shadow = project_rows(system.A, system.b, system.E, system.f, axes, tolerance=tolerance or _TOLERANCE)
        if shadow.is_empty:
            feasible_point(problem)
            raise NoSolutionError(
                "No exchange is within the ext_grid's min_p_mw, max_p_mw, min_q_mvar, max_q_mvar and max_s_mva."
                if self.allowed is not None
                else "Its limits are missed by no more than a solver's tolerance. Widen them a little."
            )
        return extruded(_tidy(shadow), low, low) if len(axes) == 2 else _tidy(shadow)

    @staticmethod
    def capped(region: Polytope, max_facets: int | None) -> Polytope:
        """A polytope inside it, which keeps the planes of its lowest and highest voltage where it can."""
        if max_facets is None or len(region.b) <= max_facets:
            return region
        centre, to_local, _ = principal_axes(region.vertices)
        if max_facets <= len(to_local):
            raise InputError(f"A P-Q-V polytope has at least 4 facets, but max_facets is {max_facets}.")
        level_rows = ~region.A[:, :2].any(axis=1) & (len(to_local) == 3)
        ends = region.A[level_rows] @ np.linalg.pinv(to_local), (region.b - region.A @ centre)[level_rows]
        hull = fewer_facets((region.vertices - centre) @ to_local.T, max_facets, Polytope(*ends))
        A = hull.A @ to_local
        return _tidy(Polytope(*unit_rows(A, hull.b + A @ centre), region.E, region.f))

    def value_function(self, region: Polytope, kind: str, tolerance: float) -> ValueFunction:
        """Over one variable it is exact. `tolerance` is a share of the cost's range."""
        if kind == "zero":
            return Zero()
        opf, corners, network = self.opf, region.vertices, self.problem.network
        promised = [
            add_value(opf.model, z, child.cost) for z, child in zip(opf.children, self.problem.children, strict=True)
        ]
        opf.model.objective = pyo.Objective(expr=opf.cost + sum(promised))
        centre, local = corners.mean(axis=0), _local(corners)
        priced = local.size > 0 and (Controls(network.devices).has_costs or any(map(cost_range, self.problem.children)))
        system = self._matrices() if promised else self.system
        cost = quadratic_cost(opf.model, system.variables)
        if priced and region.dimension == 1 and kind != "quadratic":
            return piecewise_quadratic(system, cost, *corners[:, 0])
        oracle = _oracle(system, cost, region)
        if not priced:
            constant = fit_max_affine(oracle, centre[None], 0.0, max_samples=1)(centre)
            return MaxAffine(np.zeros((1, region.dimension)), np.array([constant])) if constant else Zero()
        chosen = corners[_far_apart(local, _STARTS)]
        starts = np.vstack([chosen + _INSET * (centre - chosen), centre])
        if kind == "quadratic":
            return Quadratic.fit(*oracle(np.vstack([starts, region.sample(60, 0)]))[:2])
        gap = tolerance * cost_spread(oracle, starts[[0, 1, -1]]) / 5  # at two far ends and in the middle
        fit = fit_max_affine(oracle, starts, gap, max_pieces=_MAX_PIECES, max_samples=_STARTS + 40 * local.shape[1])
        return with_tangents(fit, oracle(chosen + _CORNER_INSET * (centre - chosen)), starts, CORNER_SLACK * gap)

    @cached_property
    def _lp(self) -> Lp:
        system = self.system
        return Lp(len(system.variables), *sparse_unit_rows(system.A, system.b), *sparse_unit_rows(system.E, system.f))

    def limits(self, direction: Floats, vm: float) -> list[str]:
        """The limits that keep (P, Q) from going farther in a direction: those whose multiplier is not zero."""
        powers = min(len(self.opf.exchange), 2)
        if not (reach := np.abs(direction[:powers]).max()) > 1e-9 * np.abs(direction).max():
            return []
        if powers == 2:
            self._lp.set_bounds(2, *[level(vm, self.problem.model)] * 2)
        result = self._lp.solve(np.pad(-direction[:powers] / reach, (0, len(self.system.variables) - powers)))
        rows = np.flatnonzero(np.abs(result.duals[: len(self.system.b)]) > 1e-7)
        return [name for name in dict.fromkeys(map(self._limit_name, rows.tolist())) if name]

    def _limit_name(self, row: int) -> str:
        """A row's first variable tells what it limits. A device's limit has no name."""
        A, network = self.system.A, self.problem.network
        variable, upper = self.system.variables[A.indices[A.indptr[row]]], A.data[A.indptr[row]] > 0
        kind, k = variable.parent_component().local_name, variable.index()
        if kind == "vm_squared":
            return f"{'max' if upper else 'min'}_vm_pu at {network.nodes.element(k)}"
        if kind.startswith("flow"):
            return network.branches.limit_name(k)
        if kind == "child":
            return f"offer of {self.problem.children[k // len(self.opf.coupling)].name}"
        return "limits of the ext_grid" if kind == "exchange" and k < 2 else ""


def _oracle(system: LinearSystem, cost: QuadraticCost, region: Polytope) -> ValueOracle:
    """Only the directions along the region are pinned, because across a flat one a slope means nothing."""
    along = np.linalg.qr((region.vertices - region.vertices[0]).T @ _local(region.vertices))[0].T
    pins = sparse.hstack([sparse.csr_array(along), sparse.csr_array((len(along), len(cost.c) - region.dimension))])
    cones = [("zero", *sparse_unit_rows(system.E, system.f)), ("nonnegative", *sparse_unit_rows(system.A, system.b))]

    def oracle(points: Floats) -> tuple[Floats, Floats, Floats]:
        costs, slopes = np.full(len(points), np.nan), np.zeros(points.shape)
        for k, point in enumerate(points):
            if (result := solve_conic(cost.c, [("zero", pins, along @ point), *cones], hessian=cost.H)).ok:
                costs[k], slopes[k] = cost(result.x), -result.duals[: len(along)] @ along
        return points, costs, slopes

    return oracle


def _local(corners: Floats) -> Floats:
    """In coordinates where they are about 1 wide, and only as many as they span."""
    centre, to_local, _ = principal_axes(corners)
    return (corners - centre) @ to_local.T


def _tidy(polytope: Polytope) -> Polytope:
    """Facets that are parallel to an axis but for rounding become exactly so."""
    corners, A = polytope.vertices, polytope.A
    sizes = np.abs(A) * np.maximum(np.ptp(corners, axis=0), 1e-3)
    A = np.where(sizes > 1e-10 * sizes.sum(axis=1, keepdims=True), A, 0.0)
    return Polytope(A, polytope.b + (A - polytope.A) @ corners.mean(axis=0), polytope.E, polytope.f)


def _far_apart(points: Floats, count: int) -> list[int]:
    """Up to `count` of the points, each the farthest from the origin and from those before it."""
    distances, chosen = np.linalg.norm(points, axis=1), list[int]()
    while len(chosen) < count and distances.max() > 0.05:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen
