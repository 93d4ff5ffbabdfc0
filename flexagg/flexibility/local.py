"""The optimal power flow of one subsystem, with its children's offers in place of their grids."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from flexagg.adp.values import MaxAffine, Quadratic
from flexagg.errors import NoSolutionError
from flexagg.flexibility.controls import Port
from flexagg.grid.network import Network
from flexagg.opf.base import Opf, Solution
from flexagg.opf.build import build
from flexagg.opf.terms import Expression, Var, assign, linear, values
from flexagg.solvers.nlp import Nlp
from flexagg.solvers.verdict import Verdict

_TIE_BREAK = 1e-6  # the weight of the distance from the present set-points, against the scaled cost
_LISTED = 8


class Problem(NamedTuple):
    network: Network
    ports: Sequence[Port] = ()
    model: str = "ac"
    vm_range: tuple[float, float] | None = None  # of a feeder's interface; None for a root
    branch_limit: str = "current"

    def opf(self, elastic: bool = False, offers: bool = True) -> Opf:
        nodes = [port.node for port in self.ports]
        opf = build(
            self.network,
            self.model,
            feeder=self.vm_range is not None,
            ports=nodes,
            branch_limit=self.branch_limit,
            elastic=elastic,
        )
        if self.vm_range is not None:
            opf.exchange[2].bounds = self.vm_range
        opf.model.offers = pyo.ConstraintList()
        for port, variables in zip(self.ports, opf.ports, strict=True):
            assign(variables, port.polytope.vertices.mean(axis=0))
            if offers:
                _confine(opf.model.offers, variables, port)
        return opf


class Cheapest:
    """Minimise the units' costs plus the children's promised costs.

    Powers without a price stay as near their present set-points as the cost and the limits allow.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.opf = problem, problem.opf()
        opf = self.opf
        opf.model.promised, opf.model.pieces = pyo.VarList(), pyo.ConstraintList()
        cost, deviation = opf.cost, opf.deviation
        for port, variables in zip(problem.ports, opf.ports, strict=True):
            cost = cost + _promised(opf.model, variables, port)
            deviation = deviation + _deviation(variables, port) / opf.base
        price = _typical_price(problem)
        objective = cost / (price * opf.base) + _TIE_BREAK * deviation if price else deviation
        opf.model.objective = pyo.Objective(expr=1e3 * objective)

    @cached_property
    def nlp(self) -> Nlp:
        return Nlp(self.opf.model)

    def solve(self) -> Solution:
        """Raises `NoSolutionError` with the limits, and the interfaces, that are in the way."""
        verdict = self.nlp.solve()
        if not verdict.ok:
            point = feasible_point(self.problem, verdict)
            self.opf.start(point.voltages, point.p, point.q, point.ports[:, :2] @ [1, 1j][: point.ports.shape[1]])
            if not (verdict := self.nlp.solve()).ok:
                raise NoSolutionError(
                    f"The limits can be met, but the solver found no cheapest dispatch ({verdict.message}). "
                    "Check that every priced ext_grid and gen has limits on its power."
                )
        return self.opf.read()


def feasible_point(problem: Problem, failure: Verdict | None = None, margins: Sequence[float] = ()) -> Solution:
    """A point within all limits, with the first of the `margins` that can be kept, or else a diagnosis."""
    elastic = problem.opf(elastic=True)
    elastic.model.objective = pyo.Objective(expr=100 * elastic.penalty + 1e-4 * elastic.deviation)
    nlp = Nlp(elastic.model)
    for margin in (*margins, 0.0):
        elastic.tighten(margin, 10 * margin)
        verdict = nlp.solve()
        if verdict.ok and not elastic.violations(1e-7):
            return elastic.read()
    if not verdict.ok:
        raise NoSolutionError(
            f"No power flow was found, even without the network limits ({(failure or verdict).message}). "
            "The loads may be too large for the grid: check their units, and whether runpp converges."
        )
    lines = ["No dispatch was found within the limits. At the closest one:", *_listed(elastic.violations(1e-7))]
    raise NoSolutionError("\n  ".join(lines) + _blame_interfaces(problem))


def _blame_interfaces(problem: Problem) -> str:
    """The least that the children would have to do beyond their offers for all other limits to hold."""
    if not problem.ports:
        return ""
    opf = problem.opf(offers=False)
    opf.model.inside, opf.model.beyond = pyo.VarList(), pyo.VarList(bounds=(0, None), initialize=0.0)
    penalty, inside = 0.0, []
    for port, variables in zip(problem.ports, opf.ports, strict=True):
        inside.append([opf.model.inside.add() for _ in variables])
        assign(inside[-1], values(variables))
        _confine(opf.model.offers, inside[-1], port)
        for variable, within, weight in zip(variables, inside[-1], (1 / opf.base, 1 / opf.base, 10.0), strict=False):
            more, less = opf.model.beyond.add(), opf.model.beyond.add()
            opf.model.offers.add(variable == within + more - less)
            penalty += weight * (more + less)
    opf.model.objective = pyo.Objective(expr=100 * penalty)
    if not Nlp(opf.model).solve().ok:
        return "\nNo other exchange at the interfaces was found to help."
    lines = []
    for port, variables, within in zip(problem.ports, opf.ports, inside, strict=True):
        beyond = zip(values(variables) - values(within), ("MW", "Mvar", "p.u."), strict=False)
        if steps := [f"{step:+.3g} {unit}" for step, unit in beyond if abs(step) > 1e-6]:
            lines.append(f"the interface at {port.name} by {' and '.join(steps)}")
    return "\n  ".join(["\nThe limits would hold if these went beyond their offers (import is +):", *_listed(lines)])


def _listed(items: Sequence[object]) -> list[str]:
    return [*map(str, items[:_LISTED]), *[f"and {len(items) - _LISTED} more"] * (len(items) > _LISTED)]


def _confine(rows: pyo.ConstraintList, variables: Sequence[Var], port: Port) -> None:
    """Rows are scaled to the offer's own size, so that the solver's tolerance means the same for all."""
    polytope = port.polytope
    width = np.maximum(np.ptp(polytope.vertices, axis=0), 1e-3)
    for normals, bounds, equal in ((polytope.A, polytope.b, False), (polytope.E, polytope.f, True)):
        scale = np.abs(normals) @ width
        for normal, bound in zip((normals / scale[:, None]).tolist(), (bounds / scale).tolist(), strict=True):
            body = linear(zip(normal, variables, strict=True))
            rows.add(body == bound if equal else body <= bound)


def _promised(model: pyo.ConcreteModel, variables: Sequence[Var], port: Port) -> Expression:
    cost = port.cost
    if isinstance(cost, Quadratic):
        terms = [cost.hessian[i, j] / 2 * x * y for i, x in enumerate(variables) for j, y in enumerate(variables)]
        return sum(terms) + linear(zip(cost.gradient.tolist(), variables, strict=True), cost.constant)
    if not isinstance(cost, MaxAffine):
        return 0.0
    level = model.promised.add()
    level.value = float(cost(port.polytope.vertices).max())
    for slopes, intercept in zip(cost.slopes.tolist(), cost.intercepts.tolist(), strict=True):
        model.pieces.add(linear([*zip(slopes, variables, strict=True), (-1.0, level)]) <= -intercept)
    return level


def _deviation(variables: Sequence[Var], port: Port) -> Expression:
    """Like a device's, for an exchange that has no price."""
    corners = port.polytope.vertices
    if np.ptp(port.cost(corners)) > 0:
        return 0.0
    present = corners.mean(axis=0) if port.present is None else port.present
    triples = zip(variables[:2], present, np.ptp(corners, axis=0).tolist(), strict=False)
    return sum((variable - float(value)) ** 2 / width for variable, value, width in triples if width > 1e-9)


def _typical_price(problem: Problem) -> float:
    """The median marginal cost of the priced powers, or 0 if there are none."""
    prices = []
    for units in (problem.network.devices, problem.network.holders):
        for poly, pieces, high in (
            (units.cost_p, units.pieces_p, units.max_p),
            (units.cost_q, units.pieces_q, units.max_q),
        ):
            reach = np.clip(abs(high), 1e-3, 100.0)
            prices.append(abs(poly[:, 0]) + poly[:, 1] * reach + abs(pieces[..., 0]).max(axis=1))
    for port in problem.ports:
        corners = port.polytope.vertices
        prices.append([np.ptp(port.cost(corners)) / max(np.ptp(corners[:, :2], axis=0).max(), 1e-3)])
    found = np.concatenate(prices)
    return float(np.median(found[found > 0])) if found.any() else 0.0
