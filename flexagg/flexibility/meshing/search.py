"""Many small optimal power flows on one feeder, solved together by a primal-dual interior-point method.

The variables are the units' powers and the interface voltage; a batched power flow supplies the rest. Gradients are
exact, by an adjoint. The Newton matrix is not: it takes first-order sensitivities, and a diagonal damping for the
curvature of the losses. Each unit's own constraints are eliminated, which leaves one small dense system per problem.

The results need only be feasible and near the optimum. Arrays here have one *column* for each problem.
"""

from dataclasses import dataclass, fields
from functools import cached_property, reduce

import numpy as np

from flexagg.arrays import Bools, Complexes, Floats
from flexagg.flexibility.meshing.newton import Linearisation, newton_step
from flexagg.flexibility.meshing.rows import PAIRS, LocalRows, P, Q, T, Y, smooth_costs
from flexagg.flexibility.meshing.watch import Watch
from flexagg.flexibility.system import System
from flexagg.grid.feeder import Flows

CENTRE = 1.0  # the accuracy that asks for the analytic centre
_MAX_ITERATIONS = 50
_NETWORK_WEIGHT = 0.1  # of a network limit in the barrier; all units together weigh 4
_DAMPING = 1.2
_CHUNK_ENTRIES = 400_000  # in the Jacobians of the problems that are solved together
STATS = {"it": 0, "pit": 0, "n": 0, "fail": 0, "calls": 0}


@dataclass(frozen=True)
class Goals:
    """Minimise price·x + Σ stiffness/2·(x - target)² + cost_weight·cost over x = (P, Q, V), one problem in each row.

    The objective should vary by about 1. A problem ends with its barrier weight at `accuracy`.
    """

    price: Floats
    target: Floats
    stiffness: Floats
    vm_free: Bools  # elsewhere V is held at its target
    cost_weight: float = 0.0
    accuracy: float = 1e-4


@dataclass
class _Iterate:
    problem: np.ndarray
    x: Floats  # (4, units, problems)
    currents: Complexes  # (active nodes, problems)
    adjoint: Complexes
    slack: Floats  # local rows, circles, watched rows
    dual: Floats
    multiplier: Floats  # of the outputs: P, Q, the ports' voltages, the watched rows
    barrier: Floats
    last_move: Floats  # of P and Q, as shares of their ranges
    caution: Floats  # extra damping, which grows while the steps swing back and forth

    def kept(self, columns: Bools) -> "_Iterate":
        return _Iterate(*(getattr(self, field.name)[..., columns] for field in fields(self)))


class Search:
    def __init__(self, system: System, vm_range: tuple[float, float]) -> None:
        self.system, self.vm_range = system, vm_range
        self.watch = Watch(system, vm_range[0] == vm_range[1])
        controls, feeder = system.controls, system.feeder
        devices, ranges = controls.devices, controls.ranges
        self.ports = np.arange(len(devices), len(controls))
        self.facet_margin = np.zeros(len(system.limits.unit))
        corner = np.hypot(
            *(np.maximum(abs(part(controls.low)), abs(part(controls.high))) for part in (np.real, np.imag))
        )
        both = (ranges.real > 0) & (ranges.imag > 0)
        self.circles = np.flatnonzero(both[: len(devices)] & (corner[: len(devices)] > devices.max_s))
        self.free = np.array([np.append(ranges.real > 0, True), np.append(ranges.imag > 0, False)])
        self.per_range = np.append(np.sqrt(1 / np.maximum(np.abs(ranges), 1e-12)), 0.0)[:, None]
        # Row sums of the losses' Hessian, per unit of range, bound it by a diagonal.
        spread = np.zeros((1, len(feeder.active)), dtype=complex)
        np.add.at(spread[0], feeder.unit_columns, np.abs(ranges))
        turn = feeder.w[feeder.active] / np.abs(feeder.w[feeder.active])
        reach = (feeder.z.own_voltages(spread * turn)[0] / turn)[feeder.unit_columns]
        self.curvature = _DAMPING * reach / np.maximum(np.abs(ranges), 1e-12)

    @cached_property
    def _plain_rows(self) -> LocalRows:
        return LocalRows.of(self.system, priced=False)

    @cached_property
    def _priced_rows(self) -> LocalRows:
        return LocalRows.of(self.system, priced=True)

    @cached_property
    def costs(self) -> tuple[Floats, Floats]:
        return smooth_costs(self.system.controls)

    def solve(self, goals: Goals, start: Flows, barrier: float = 0.2) -> tuple[Flows, Floats, Bools]:
        """The operating points, the slope of the cost over (P, Q, V) at each, and which problems converged."""
        count, controls = len(start), self.system.controls
        powers, vm, currents = start.powers.copy(), start.vm.copy(), start.currents.copy()
        slopes, converged = np.zeros((count, 3)), np.zeros(count, dtype=bool)
        rows = self._priced_rows if goals.cost_weight else self._plain_rows
        entries = (len(self.watch.c_w) + 8) * (len(controls) + 1) + len(rows.bound)
        STATS["n"] += count
        STATS["calls"] += 1
        with np.errstate(all="ignore"):
            for chunk in np.array_split(np.arange(count), min(count, 1 + count * entries // _CHUNK_ENTRIES)):
                run = _Run(self, rows, goals, start, chunk, barrier)
                for state, slope, good in run.finished():
                    done = state.problem
                    powers[done] = (state.x[P, :-1] + 1j * state.x[Q, :-1]).T
                    vm[done], currents[done] = state.x[P, -1], state.currents.T
                    slopes[done], converged[done] = slope, good
        STATS["fail"] += (~converged).sum()
        flows = self.system.feeder.power_flow(controls.clipped(powers), np.clip(vm, *self.vm_range), currents)
        if goals.accuracy < CENTRE:
            self.watch.prune(flows.voltages[np.isfinite(flows.exchange)])
        return flows, slopes, converged & np.isfinite(flows.exchange)


class _Run:
    """One batch of problems on its way to the optimum."""

    def __init__(
        self, search: Search, rows: LocalRows, goals: Goals, start: Flows, chunk: np.ndarray, barrier: float
    ) -> None:
        self.search, self.rows, self.goals = search, rows, goals
        self.feeder, self.watch = search.system.feeder, search.watch
        self.bound = rows.bound.copy()
        self.bound[:2] = search.vm_range[1], -search.vm_range[0]
        self.bound[2 : 2 + len(search.facet_margin)] -= search.facet_margin
        self.radius = search.system.controls.devices.max_s[search.circles, None]
        x = np.zeros((4, len(search.system.controls) + 1, len(chunk)))
        x[P, :-1], x[Q, :-1] = start.powers[chunk].real.T, start.powers[chunk].imag.T
        x[P, -1] = np.where(goals.vm_free[chunk], start.vm[chunk], goals.target[chunk, 2])
        x[Y, search.ports] = np.abs(start.voltages[chunk][:, search.system.controls.nodes[search.ports]]).T
        self._lift_epigraphs(x, barrier)
        currents, none = start.currents[chunk].T, np.empty((0, len(chunk)))
        multiplier = np.vstack([goals.price[chunk, :2].T, np.zeros((len(search.ports), len(chunk)))])
        self.state = _Iterate(
            chunk,
            x,
            currents,
            0 * currents,
            none,
            none,
            multiplier,
            np.full(len(chunk), barrier),
            0 * x[:2],
            np.zeros(len(chunk)),
        )

    def _lift_epigraphs(self, x: Floats, barrier: float) -> None:
        pieces = slice(self.rows.first_cost_row, None)
        unit = self.rows.unit[pieces]
        if len(unit):
            values = (self.rows.matrix @ x.reshape(-1, x.shape[2]) - self.bound[:, None])[pieces]
            x[T, unit] = -np.inf
            np.maximum.at(x[T], unit, values)
            x[T] += barrier / self.goals.cost_weight * np.bincount(unit, self.rows.barrier[pieces], x.shape[1])[:, None]

    def finished(self):  # type: ignore[no-untyped-def]
        """Iterate, and hand out the problems as they end: their state, their cost's slope, whether they converged."""
        for iteration in range(_MAX_ITERATIONS):
            STATS["it"] += 1
            STATS["pit"] += len(self.state.problem)
            slope, settled = self._advance(iteration)
            broken = ~np.isfinite(self.state.x.sum(axis=(0, 1)))
            over = settled | broken | (iteration == _MAX_ITERATIONS - 1)
            if over.any():
                yield self.state.kept(over), slope[over], settled[over]
                self.state = self.state.kept(~over)
            if over.all():
                return

    def _advance(self, iteration: int) -> tuple[Floats, Bools]:
        state, goals, search = self.state, self.goals, self.search
        x, vm_free = state.x, goals.vm_free[state.problem]
        linear = self._linearise(iteration)
        x[Y, search.ports] = linear.values[2 : 2 + len(search.ports)]
        room, weights, span = self._room(linear, vm_free)
        self._admit(room, weights, span, linear)

        slack, dual, residual = state.slack, state.dual, state.slack - room
        stiffness = dual / slack
        pull = weights[:, None] * state.barrier / slack + stiffness * residual
        gradient, hessian, output_gradient, output_stiffness = self._quadratic_model(linear, pull, stiffness)
        step, output_step, multiplier = newton_step(
            linear, gradient, hessian, output_gradient, output_stiffness, search.ports, search.free, vm_free
        )

        change = self._row_changes(step, output_step, vm_free)
        slack_step = -residual - change
        length = 1 / np.maximum((-slack_step / slack).max(axis=0) / 0.95, 1.0)
        length = np.minimum(length, 0.5 / np.maximum(np.abs(output_step[2:]).max(axis=0, initial=0.0), 1e-9))
        new_dual = pull + stiffness * change
        x += length * step
        move = length * step[:2] * search.per_range
        swing = -(move * state.last_move).sum(axis=(0, 1)) > 0.4 * (state.last_move**2).sum(axis=(0, 1))
        state.caution, state.last_move = np.where(swing, 2 * state.caution + 0.5, state.caution), move
        state.slack = slack + length * slack_step
        dual_length = np.maximum(length, 0.5)
        state.dual = np.maximum(dual + dual_length * (new_dual - dual), 0.1 * dual)
        state.multiplier = state.multiplier + dual_length * (multiplier[: len(state.multiplier)] - state.multiplier)

        gap = (state.slack * state.dual).sum(axis=0) / weights.sum()
        moved = (np.abs(change) / span[:, None])[len(span) - len(self.watch.rows) :].max(axis=0, initial=0.0)
        worth = np.abs(multiplier[:2] * output_step[:2]).sum(axis=0) if goals.accuracy < 0.1 else 0.0
        wrong = (residual / span[:, None]).max(axis=0)
        loose = max(goals.accuracy, 1e-4)
        self.dbg = (length, gap, wrong, moved, worth + 0 * gap, linear.values[0], linear.values[1], x[P, -1])
        settled = (gap < 2 * goals.accuracy) & (length > 0.5) & (wrong < np.minimum(10 * loose, 0.002))
        settled &= (moved < 100 * loose) & (worth < 30 * loose)
        if goals.accuracy >= 0.1:
            settled &= (length == 1) & (np.abs(slack_step / slack).max(axis=0) < 0.1)
        state.barrier = np.maximum(gap * np.clip((1 - length) ** 2, 0.15, 0.8), goals.accuracy)
        if goals.accuracy >= 0.1:
            state.barrier[:] = goals.accuracy
        return self._slope(linear, multiplier), settled

    def _linearise(self, iteration: int) -> Linearisation:
        state, feeder = self.state, self.feeder
        powers, vm = (state.x[P, :-1] + 1j * state.x[Q, :-1]).T, state.x[P, -1]
        injections = feeder.injections(powers)
        currents = feeder.relax(injections, vm, feeder.relax(injections, vm, state.currents.T))
        voltages = vm[:, None] * feeder.w + feeder.z.voltages(currents)
        currents = np.conj(injections / voltages[:, feeder.active])
        state.currents = currents.T
        self.watch.notice(voltages, within=0.3 if self.goals.accuracy >= 0.1 else 0.0)
        missing = len(self.watch.c_w) - len(state.multiplier)
        state.multiplier = np.vstack([state.multiplier, np.zeros((missing, len(vm)))])
        circular = (
            len(self.watch.c_w)
            - len(self.watch.rows)
            + np.flatnonzero(self.watch.output[self.watch.rows] >= len(feeder.w))
        )
        linear = Linearisation(feeder, self.watch.c_w, self.watch.c_z, circular, vm, currents, voltages)
        state.adjoint = linear.correct(state.multiplier, state.adjoint)
        return linear

    def _room(self, linear: Linearisation, vm_free: Bools) -> tuple[Floats, Floats, Floats]:
        """The true slack of every row, its weight in the barrier, and its span."""
        x, watch, rows, circles = self.state.x, self.watch, self.rows, self.search.circles
        local = self.bound[:, None] - rows.matrix @ x.reshape(-1, x.shape[2])
        local[:2] = np.where(vm_free, local[:2], 1.0)
        circle = (self.radius**2 - x[P, circles] ** 2 - x[Q, circles] ** 2) / (2 * self.radius)
        watched = (watch.bound - watch.margin)[watch.rows, None]
        watched = watched - watch.sign[watch.rows, None] * linear.values[2 + len(self.search.ports) :]
        size = np.abs(self.search.system.controls.ranges)
        weights = [rows.barrier, size[circles] / (size.sum() or 1.0), np.full(len(watched), _NETWORK_WEIGHT)]
        span = [rows.span, self.radius[:, 0], watch.span[watch.rows]]
        weight = np.concatenate(weights)
        weight[:2] = 0.3 if self.goals.accuracy >= 0.1 else 0.02
        return np.vstack([local, circle, watched]), weight, np.concatenate(span)

    def _admit(self, room: Floats, weights: Floats, span: Floats, linear: Linearisation) -> None:
        """Give slacks and duals to the rows that have none yet."""
        state = self.state
        new = slice(len(state.slack), None)
        if len(room[new]):
            floor = span[new, None] * np.where(room[new] > 0, 1e-3, 0.1 * np.sqrt(state.barrier))
            slack = np.maximum(np.abs(room[new]), floor)
            state.slack = np.vstack([state.slack, slack])
            state.dual = np.vstack([state.dual, weights[new, None] * state.barrier / slack])

    def _quadratic_model(
        self, linear: Linearisation, pull: Floats, stiffness: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Gradient and Hessian of the barrier problem: in each unit's own variables, and in the outputs."""
        state, goals, search, rows, watch = self.state, self.goals, self.search, self.rows, self.watch
        x, circles, problem = state.x, search.circles, state.problem
        local, round_ = slice(len(rows.bound)), slice(len(rows.bound), len(rows.bound) + len(circles))
        gradient = (rows.transposed @ pull[local]).reshape(x.shape)
        hessian = (rows.squares @ stiffness[local]).reshape(-1, *x.shape[1:])
        if goals.cost_weight:
            constant, curvature = search.costs
            gradient += goals.cost_weight * (constant[:, :, None] + np.einsum("abk,bkn->akn", curvature, x))
            for entry, pair in zip(hessian, PAIRS, strict=False):
                entry += goals.cost_weight * curvature[pair][:, None]
        if len(circles):
            p, q = x[P, circles] / self.radius, x[Q, circles] / self.radius
            gradient[P, circles] += pull[round_] * p
            gradient[Q, circles] += pull[round_] * q
            hessian[0, circles] += stiffness[round_] * p * p + state.dual[round_] / self.radius
            hessian[1, circles] += stiffness[round_] * p * q
            hessian[2, circles] += stiffness[round_] * q * q + state.dual[round_] / self.radius
        worth = linear.unit_prices
        damping = np.abs(worth.real * search.curvature.real[:, None]) + np.abs(
            worth.imag * search.curvature.imag[:, None]
        )
        damping += state.caution * np.abs(state.multiplier[:2]).sum(axis=0) * np.abs(search.curvature)[:, None]
        hessian[0, :-1] += damping
        hessian[2, :-1] += damping
        gradient[:2] += linear.correction

        here = np.vstack([linear.values[:2], x[P, -1:]])
        firm = goals.stiffness[problem].T
        wish = goals.price[problem].T + firm * (here - goals.target[problem].T)
        gradient[P, -1] += wish[2]
        hessian[0, -1] += firm[2] + 4 * np.abs(linear.vm_price)
        watched, none = slice(round_.stop, None), np.zeros((len(search.ports), len(problem)))
        bent = linear.circular
        across = state.dual[watched][bent - 2 - len(search.ports)] / np.maximum(linear.values[bent], 0.3)
        output_gradient = np.vstack([wish[:2], none, watch.sign[watch.rows, None] * pull[watched], 0 * across])
        return gradient, hessian, output_gradient, np.vstack([firm[:2], none, stiffness[watched], across])

    def _row_changes(self, step: Floats, output_step: Floats, vm_free: Bools) -> Floats:
        x, circles, watch = self.state.x, self.search.circles, self.watch
        first = 2 + len(self.search.ports)
        return np.vstack(
            [
                self.rows.matrix @ step.reshape(-1, step.shape[2]),
                (x[P, circles] * step[P, circles] + x[Q, circles] * step[Q, circles]) / self.radius,
                watch.sign[watch.rows, None] * output_step[first : first + len(watch.rows)],
            ]
        )

    def _slope(self, linear: Linearisation, multiplier: Floats) -> Floats:
        """By the envelope theorem, from the multipliers."""
        if not self.goals.cost_weight:
            return np.zeros((multiplier.shape[1], 3))
        in_vm = np.einsum("nm,mn->n", linear.jacobian[:, :, -2], multiplier) + linear.correction[P, -1]
        return np.column_stack([-multiplier[0], -multiplier[1], in_vm]) / self.goals.cost_weight
