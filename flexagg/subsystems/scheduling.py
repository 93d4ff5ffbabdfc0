"""The root's schedule. One OPF over the horizon decides the batteries' powers; then each step is an ordinary OPF."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple, NoReturn

import numpy as np
import pyomo.environ as pyo

from flexagg.arrays import Floats
from flexagg.errors import NoSolutionError
from flexagg.opf.base import Solution
from flexagg.pools.steps import during
from flexagg.solvers.nlp import Nlp
from flexagg.subsystems.horizon_opf import Group, HorizonOpf, StepOpf, pinned
from flexagg.subsystems.own_opf import Cheapest, Problem, feasible_point, least_violation, no_whole_positions
from flexagg.subsystems.region import Delivery
from flexagg.subsystems.rounding import Rounding, Tried
from flexagg.subsystems.sweeps import Effort
from flexagg.wording import first_lines, listing

_MISSED = 1e-7
_LISTED = 4

Blame = Callable[[int, Problem], AbstractContextManager[object]]
"""For a step's number and its problem, what adds further causes to a `NoSolutionError`."""


class Planned(NamedTuple):
    """One step of the schedule."""

    problem: Problem  # with the batteries' powers given
    levels: list[Floats]  # those powers, for each group
    solution: Solution
    binding: list[str]

    @property
    def delivery(self) -> Delivery:
        solution = self.solution
        return Delivery(solution.setpoints, np.full(3, np.nan), self.problem.requests(solution), solution.cost, True)


def schedule(
    times: Sequence[str], hours: Floats, problems: Sequence[Problem], groups: Sequence[Group], blame: Blame
) -> tuple[list[Planned], Effort]:
    """The cheapest schedule. Raises `NoSolutionError` with the first step that fails, and the cause."""
    started, planner = time.perf_counter(), _Planner(times, hours, problems, groups, blame)
    steps = planner.plan()
    return steps, Effort(*planner.whole.nlp.size, time.perf_counter() - started)


class _Planner:
    def __init__(
        self, times: Sequence[str], hours: Floats, problems: Sequence[Problem], groups: Sequence[Group], blame: Blame
    ) -> None:
        self._times, self._hours, self._problems, self._groups, self._blame = times, hours, problems, groups, blame
        self._steps = range(len(times))
        self.whole = HorizonOpf(problems, hours, groups)

    def plan(self) -> list[Planned]:
        solved = self.whole.solve() or self._solve_from_feasible()
        found = [self._alone(step) if solved else None for step in self._steps]
        if not all(found) and any(one.opf.taps for one in self.whole.steps):
            self._pin_taps(found)
            if not self.whole.solve():
                raise NoSolutionError(
                    "Each step can keep its limits, but no whole tap positions were found at which the storage's "
                    "energy lasts for all of them. Widen the limits, or move the relays' bands."
                )
            found = [self._alone(step) for step in self._steps]
        elif not solved:
            raise NoSolutionError(
                f"The limits can be met, but the solver found no cheapest schedule ({self.whole.verdict.message}). "
                "Check that every priced ext_grid and gen has limits on its power."
            )
        return [one or self._as_in_whole(step) for step, one in enumerate(found)]

    def _as_in_whole(self, step: int) -> Planned:
        """Where the batteries do just enough to keep a limit, the step alone has no interior."""
        own = self.whole.steps[step]
        return Planned(
            pinned(own.problem, step, self._groups, own.levels), own.levels, own.opf.read(), own.opf.binding()
        )

    def _alone(self, step: int) -> Planned | None:
        """With whole taps, and with ties broken as they are without a horizon."""
        rough = self._as_in_whole(step)
        with suppress(NoSolutionError):
            cheapest = Cheapest(rough.problem)
            cheapest.opf.start_at(rough.solution.voltages, rough.solution.powers, rough.solution.positions)
            return rough._replace(solution=cheapest.solve(), binding=cheapest.opf.binding())
        return None

    def _pin_taps(self, found: list[Planned | None]) -> None:
        for step, (own, planned) in enumerate(zip(self.whole.steps, found, strict=True)):
            solution = planned.solution if planned else self._with_whole_taps(step, own.levels)
            for tap, position in zip(own.opf.taps, solution.positions, strict=True):
                tap.pin(round(position))
            own.opf.start_at(solution.voltages, solution.powers)

    def _with_whole_taps(self, step: int, wanted: list[Floats]) -> Solution:
        """At the positions that let the batteries come nearest to the powers wanted."""
        own = StepOpf(self._problems[step], step, self._groups)
        pairs = (
            pair
            for powers, levels in zip(own.powers, wanted, strict=True)
            for pair in zip(powers, levels.tolist(), strict=True)
        )
        apart = sum((var - level) ** 2 for var, level in pairs) / own.opf.base**2
        unit = abs(pyo.value(own.cost)) + 1  # the cost only keeps its own Vars bounded
        own.opf.model.objective = pyo.Objective(expr=1e3 * apart + 1e-3 * (own.deviation + own.cost / unit))
        nlp = Nlp(own.opf.model)

        def tried() -> Tried | None:
            return Tried(own.opf.read(), 1e6 * pyo.value(apart), pyo.value(own.deviation)) if nlp.solve().ok else None

        if solution := Rounding(own.opf, tried).best():
            return solution
        with during(self._times[step]):
            raise no_whole_positions(own.problem.network)

    def _solve_from_feasible(self) -> bool:
        """Raises `NoSolutionError` unless the limits can be met with continuous taps."""
        elastic = HorizonOpf(self._problems, self._hours, self._groups, elastic=True)
        solved = elastic.solve()
        failing = [step for step in self._steps if not solved or elastic.steps[step].opf.violations(_MISSED)]
        for step in failing:
            self._require_feasible(step)
        if not solved:
            raise NoSolutionError(
                "Each step can keep its limits, but no schedule was found that keeps the storage within its energy "
                f"({elastic.verdict.message}). Lower end_soc_percent or min_e_mwh."
            )
        if failing:
            self._blame_energy(elastic, failing)
        self.whole.start_from(elastic)
        return self.whole.solve()

    def _require_feasible(self, step: int) -> None:
        """With any powers of the batteries, whatever they hold."""
        own = StepOpf(self._problems[step], step, self._groups, elastic=True)
        own.opf.model.objective = pyo.Objective(expr=least_violation(own.opf.penalty, own.deviation))
        if not Nlp(own.opf.model).solve().ok or own.opf.violations(_MISSED):
            problem = pinned(own.problem, step, self._groups, own.levels)
            with during(self._times[step]), self._blame(step, problem):
                feasible_point(problem)

    def _blame_energy(self, elastic: HorizonOpf, failing: list[int]) -> NoReturn:
        times = [self._times[step] for step in failing]
        lines = [
            "The limits need more from the storage than its energy allows. At the closest schedule:",
            *first_lines(elastic.steps[failing[0]].opf.violations(_MISSED), _LISTED),
        ]
        others = f"\nLimits are missed at {listing(times[1:], _LISTED)} too." * (len(times) > 1)
        remedy = "\nEach step could keep them on its own. Check soc_percent, end_soc_percent, min_e_mwh and max_e_mwh."
        with during(times[0]):
            raise NoSolutionError("\n  ".join(lines) + others + remedy)
