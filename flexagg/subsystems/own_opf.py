"""The optimal power flow of one subsystem, with its children's offers in place of their grids."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from flexagg.adp.embedding import add_region, add_value, new_block
from flexagg.adp.pinned import Pinned
from flexagg.arrays import Complexes, Floats
from flexagg.errors import NoSolutionError
from flexagg.network.controls import ChildOffer
from flexagg.network.model import Holders, Network
from flexagg.network.ports import PortChild, PortGrid
from flexagg.offers.coupling import from_model, level
from flexagg.opf.base import Opf, Solution
from flexagg.opf.build import build
from flexagg.opf.powers import Powers
from flexagg.opf.terms import Expression, assign, bound, new_vars, values
from flexagg.sets.polytope import Polytope
from flexagg.solvers.nlp import Nlp
from flexagg.solvers.verdict import Verdict
from flexagg.subsystems.ports.embedding import add_offer, beyond_offer, confine, price_of
from flexagg.subsystems.rounding import Rounding, Tried
from flexagg.subsystems.ties import add_levelled, cost_range, distance, plateau_of
from flexagg.wording import first_lines, listing

_TIE_BREAK = 1e-6  # the weight of the distance from the present set-points, against the scaled cost
# One step of a tap against that distance. A feeder's exchange is given, so there the tap comes first.
_STEP_WEIGHT, _STEP_WEIGHT_FEEDER = 1e-3, 10.0
# Each row of an offer pushes the solution inwards, against the tie-break, until the barrier is this small.
_FINE = {"compl_inf_tol": 1e-10}
_SCALE = 1e3  # of the objective
_LISTED = 8


class Problem(NamedTuple):
    network: Network
    children: Sequence[ChildOffer] = ()
    model: str = "ac"
    vm_range: tuple[float, float] | None = None  # of a feeder's interface; None for a root
    branch_limit: str = "current"
    meshed: Sequence[PortChild] = ()  # the children with several interconnections
    fed: int = 0  # the number of its own interconnections, if it has several
    sources: Holders | None = None  # their ext_grids, whose limits apply
    states: tuple[Floats, Floats] | None = None  # the least and the largest state of those

    @classmethod
    def of_ports(cls, grid: PortGrid) -> "Problem":
        return cls(grid.network, grid.children, fed=grid.count, sources=grid.sources)

    @property
    def ties_at_prices(self) -> bool:
        """Whether the exchange that some child prefers depends on the price at its bus."""
        return any(child.rest is not None and len(child.rest.steps) > 1 for child in self.children)

    def opf(self, elastic: bool = False, offers: bool = True) -> Opf:
        nodes = [child.node for child in self.children]
        opf = build(
            self.network,
            self.model,
            feeder=self.vm_range is not None,
            children=nodes,
            branch_limit=self.branch_limit,
            elastic=elastic,
            fed=self.fed,
            meshed=[child.nodes for child in self.meshed],
        )
        if self.vm_range is not None and self.model != "dc":
            opf.exchange[2].bounds = tuple(level(vm, self.model) for vm in self.vm_range)
        for child, variables in zip(self.children, opf.children, strict=True):
            assign(variables, child.polytope.vertices.mean(axis=0))
            if offers:
                confine_child(opf, variables, child)
        if self.fed:
            self._limit_ports(opf)
        for ports, meshed in zip(opf.ports, self.meshed if offers else (), strict=False):
            confine(opf, ports, meshed)
        return opf

    def _limit_ports(self, opf: Opf) -> None:
        [ports] = opf.ports
        for var, least, most in zip(ports.state, *self.states, strict=True) if self.states else ():
            bound(var, least, most)
        if self.sources is not None and len(self.sources):
            limited, rows = Powers(new_block(ports.block, "sources"), self.sources, "circle"), ports.links
            for var, same in zip(ports.powers, [*limited.p, *limited.q], strict=True):
                rows.add(var == same)

    def requests(self, solution: Solution) -> dict[str, Floats]:
        """(P, Q, V) for each child, moved into its offer where the solver's tolerance has left it outside.

        A child with several interconnections gets the point of its offer.
        """
        found = {child.name: point for child, point in zip(self.meshed, solution.points, strict=False)}
        for child, point in zip(self.children, solution.children, strict=True):
            if child.ellipsoid is not None or self.model != "ac":
                point = (child.ellipsoid or child.polytope).nearest(point, weights=1 / widths_of(child))
            found[child.name] = from_model(point, self.model)
        return found


def allow_only(opf: Opf, allowed: Polytope | None) -> None:
    """Keep a feeder's exchange within its ext_grid's limits on P and Q. A model without Q takes it as zero."""
    if allowed is not None:
        add_region(opf.model, opf.exchange, Polytope(allowed.A[:, : len(opf.exchange)], allowed.b))


class Cheapest:
    """Minimise the units' costs plus the children's promised costs.

    Among dispatches of equal cost it takes the one nearest to the present set-points and tap positions.
    `exchange` is what a linear feeder will be asked for, on which the ties in its children depend.
    """

    def __init__(self, problem: Problem, exchange: Floats | None = None) -> None:
        self.problem, self.opf = problem, problem.opf()
        opf = self.opf
        cost, self._deviation = opf.cost, opf.deviation
        self._plateaus = [plateau_of(child, problem.model) for child in problem.children]
        self.indifference = sum(plateau.depth for plateau in self._plateaus)  # the promised saving that it may forgo
        prices = _marginal_prices(problem, exchange)
        for child, variables, plateau, price in zip(
            problem.children, opf.children, self._plateaus, prices, strict=True
        ):
            cost = cost + add_levelled(opf.model, variables, child, plateau)
            self._deviation = self._deviation + distance(variables, child, problem.model, price) / opf.base
        for meshed, ports in zip(problem.meshed, opf.ports, strict=False):
            cost = cost + add_value(opf.model, ports.point, meshed.cost)
            self._deviation = self._deviation + sum(var**2 for var in ports.point)
        self._unit = typical_price(problem) * opf.base
        self._step_weight = _STEP_WEIGHT if problem.vm_range is None else _STEP_WEIGHT_FEEDER
        deviation = self._deviation + self._step_weight * sum(tap.travel**2 for tap in opf.taps)
        opf.model.objective = pyo.Objective(expr=scaled_objective(cost, deviation, self._unit))

    @cached_property
    def nlp(self) -> Nlp:
        return Nlp(self.opf.model, options=_FINE if self.problem.children and self._unit else None)

    def is_no_dearer(self, cost: float, other: float) -> bool:
        """Up to the solver's tolerance, and to the saving that it may forgo."""
        return bool(cost <= other + 1e-7 * (1 + abs(other)) + self.indifference)

    def port_prices(self) -> list[Complexes]:
        """What one more MW and Mvar would cost at each port of each child that has several, at the last solution."""
        found = (self.nlp.multipliers(ports.links.values()) for ports in self.opf.ports)
        return [np.array([1, 1j]) @ duals.reshape(2, -1) * self._unit / (_SCALE * self.opf.base) for duals in found]

    def attempt(
        self, known: Sequence[int] | None = None, accept: Callable[[Solution], bool] | None = None
    ) -> Solution | None:
        """From the Vars' values. `known` tap positions are tried beside the rounded ones, which must pass `accept`."""

        def tried() -> Tried | None:
            self.verdict = self.nlp.solve()
            solution = self.opf.read()
            pinned = all(tap.is_pinned for tap in self.opf.taps)
            if not self.verdict.ok or (accept and pinned and not accept(solution)):
                return None
            triples = zip(self.problem.children, solution.children, self._plateaus, strict=True)
            cost = solution.cost + sum(max(child.cost(point), plateau.level) for child, point, plateau in triples)
            cost += sum(child.cost(point) for child, point in zip(self.problem.meshed, solution.points, strict=False))
            steps = sum(abs(tap.position - tap.changer.present) for tap in self.opf.taps)
            apart = pyo.value(self._deviation) + self._step_weight * steps
            return Tried(solution, cost / (_TIE_BREAK * self._unit) if self._unit else 0.0, apart)

        return Rounding(self.opf, tried).best(known)

    def solve(self) -> Solution:
        """Raises `NoSolutionError` with the limits, and the interfaces, that are in the way."""
        if (solution := self.attempt()) is None:
            point = feasible_point(self.problem, self.verdict)
            self.opf.start_at(point.voltages, point.powers, point.positions)
            solution = self.attempt()
        if solution is None and self.opf.taps:
            raise no_whole_positions(self.problem.network)
        if solution is None:
            raise NoSolutionError(
                f"The limits can be met, but the solver found no cheapest dispatch ({self.verdict.message}). "
                "Check that every priced ext_grid and gen has limits on its power."
            )
        if self.opf.taps:  # so that the OPF tells which limits bind
            for tap, position in zip(self.opf.taps, solution.positions, strict=True):
                tap.pin(round(position))
            self.opf.start_at(solution.voltages, solution.powers)
            solution = self.opf.read() if self.nlp.solve().ok else solution
        return solution


def no_whole_positions(network: Network) -> NoSolutionError:
    return NoSolutionError(
        f"The limits can be met with continuous taps, but no whole positions of {listing(network.changers, 4)} were "
        "found that keep them and let every relay rest. Widen the limits, or move the relays' bands."
    )


def scaled_objective(cost: Expression, deviation: Expression, unit: float) -> Expression:
    """`unit` is a typical cost, or 0 where nothing has a price."""
    return _SCALE * (cost / unit + _TIE_BREAK * deviation if unit else deviation)


def least_violation(penalty: Expression, deviation: Expression) -> Expression:
    """The objective of an elastic model."""
    return 100 * penalty + 1e-4 * deviation


def feasible_point(problem: Problem, failure: Verdict | None = None, margins: Sequence[float] = ()) -> Solution:
    """A point within all limits, with the first of the `margins` that can be kept, or else a diagnosis."""
    elastic = problem.opf(elastic=True)
    elastic.model.objective = pyo.Objective(expr=least_violation(elastic.penalty, elastic.deviation))
    nlp = Nlp(elastic.model)
    for margin in (*margins, 0.0):
        elastic.tighten(margin, 10 * margin)
        verdict = nlp.solve()
        if verdict.ok and not elastic.violations(1e-7):
            return elastic.read()
    if not verdict.ok:
        if remedy := _blame_interfaces(problem):  # such as a voltage that no offer spans
            raise NoSolutionError(f"No power flow was found within the offers.{remedy}")
        raise NoSolutionError(
            f"No power flow was found, even without the network limits ({(failure or verdict).message}). "
            "The loads may be too large for the grid: check their units, and whether runpp converges."
        )
    lines = [
        "No dispatch was found within the limits. At the closest one:",
        *first_lines(elastic.violations(1e-7), _LISTED),
    ]
    hopeless = "\nNo other exchange at the interfaces was found to help." * bool(problem.children or problem.meshed)
    raise NoSolutionError("\n  ".join(lines) + (_blame_interfaces(problem) or hopeless))


def _blame_interfaces(problem: Problem) -> str:
    """The least that the children would have to do beyond their offers for all other limits to hold, if any helps."""
    if not problem.children and not problem.meshed:
        return ""
    opf = problem.opf(offers=False)
    opf.model.inside, opf.model.beyond = pyo.VarList(), pyo.VarList(bounds=(0, None), initialize=0.0)
    opf.model.links = pyo.ConstraintList()
    penalty, inside = 0.0, []

    def apart(variable: Expression, within: Expression, weight: float) -> Expression:
        more, less = opf.model.beyond.add(), opf.model.beyond.add()
        opf.model.links.add(variable == within + more - less)
        return weight * (more + less)

    for child, variables in zip(problem.children, opf.children, strict=True):
        inside.append([opf.model.inside.add() for _ in variables])
        assign(inside[-1], values(variables))
        confine_child(opf, inside[-1], child)
        penalty += sum(map(apart, variables, inside[-1], (1 / opf.base, 1 / opf.base, 10.0)))
    for meshed, ports in zip(problem.meshed, opf.ports, strict=False):
        powers, state = add_offer(ports, meshed)
        penalty += sum(map(apart, ports.powers, powers, repeat(1 / opf.base)))
        penalty += sum(map(apart, ports.state, state, repeat(5.0)))
    opf.model.objective = pyo.Objective(expr=100 * penalty)
    if not Nlp(opf.model).solve().ok:
        return ""
    lines = []
    for child, variables, within in zip(problem.children, opf.children, inside, strict=True):
        needed, offered = (from_model(values(point), problem.model) for point in (variables, within))
        beyond = zip(needed - offered, ("MW", "Mvar", "p.u."), strict=True)
        if steps := [f"{step:+.3g} {unit}" for step, unit in beyond if abs(step) > 1e-6]:
            lines.append(f"the interface at {child.name} by {' and '.join(steps)}")
    for meshed, ports in zip(problem.meshed, opf.ports, strict=False):
        lines += beyond_offer(ports, meshed)
    if not lines:
        return ""
    return "\n  ".join(
        ["\nThe limits would hold if these went beyond their offers (import is +):", *first_lines(lines, _LISTED)]
    )


def confine_child(opf: Opf, variables: Sequence[Expression], child: ChildOffer) -> None:
    region, widths = child.ellipsoid or child.polytope, widths_of(child)
    if len(variables) == 3 and (vm := held_level(opf, child)) is not None:
        region, variables, widths = region.slice(2, vm), variables[:2], widths[:2]
    add_region(opf.model, variables, region, scales=widths)


def held_level(opf: Opf, child: ChildOffer) -> float | None:
    """The offer's one voltage, if that is held. A second equation for it would stall Ipopt."""
    levels = child.polytope.vertices[:, 2]
    held = opf.held[child.node] ** (1 if opf.coupling[2] == "vm_pu" else 2)
    if opf.exchange and child.node == 0 and opf.exchange[2].lb == opf.exchange[2].ub:
        held = opf.exchange[2].lb
    return float(levels[0]) if abs(levels - held).max() < 1e-9 else None


def widths_of(child: ChildOffer) -> Floats:
    return np.maximum(np.ptp(child.polytope.vertices, axis=0), 1e-3)


def _marginal_prices(problem: Problem, exchange: Floats | None) -> list[float]:
    """What one more MW is worth at each child's bus at the optimum; zeros unless that matters to a tie."""
    zeros = [0.0] * len(problem.children)
    if not problem.ties_at_prices:
        return zeros
    opf = problem.opf(offers=False)
    gifts, cost = new_vars(opf.model, "gift", len(zeros)), opf.cost
    for child, (p, *others), gift in zip(problem.children, opf.children, gifts, strict=True):
        confine_child(opf, [p + gift, *others], child)
        cost = cost + add_value(opf.model, [p + gift, *others], child.cost)
    opf.model.objective = pyo.Objective(expr=cost)
    pinned = Pinned(opf.model, [*gifts, *(() if exchange is None else opf.exchange)])
    solved = pinned.solve([*zeros, *(() if exchange is None else exchange)]).ok
    return (-pinned.gradient[: len(zeros)]).tolist() if solved else zeros


def typical_price(problem: Problem) -> float:
    """The median marginal cost of the priced powers, or 0 if there are none."""
    prices = []
    for units in (problem.network.devices, problem.network.holders):
        for poly, pieces, high in (
            (units.cost_p, units.pieces_p, units.max_p),
            (units.cost_q, units.pieces_q, units.max_q),
        ):
            reach = np.clip(abs(high), 1e-3, 100.0)
            prices.append(abs(poly[:, 0]) + poly[:, 1] * reach + abs(pieces[..., 0]).max(axis=1))
    for child in problem.children:
        prices.append([cost_range(child) / widths_of(child)[:2].max()])
    found = np.concatenate(prices)
    if not found.any():
        found = np.array([price_of(child) for child in problem.meshed])
    return float(np.median(found[found > 0])) if found.any() else 0.0
