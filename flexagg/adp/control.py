"""The optimal control problem (15) of the paper's section VI-A, as a tree problem with a subproblem per time step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from flexagg.adp.embedding import add_region, add_value
from flexagg.adp.problem import TreeProblem, TreeSolution
from flexagg.adp.regions import project_model
from flexagg.adp.subproblem import Subproblem
from flexagg.adp.values import Quadratic
from flexagg.arrays import Floats
from flexagg.errors import InputError
from flexagg.sets.polytope import Polytope


@dataclass(frozen=True, kw_only=True)
class ControlProblem:
    """Steer z' = dynamics·z + input_gain·u from `start` into a box in `steps` steps. The defaults are the paper's.

    Each step costs |z|² + input_weight·u², and the last state z·terminal_weight·z. The subproblems are named "t0",
    "t1" and so on; each shares its state with the one before.
    """

    dynamics: Sequence[Sequence[float]] = ((1.5, 1.0), (0.0, 1.5))
    input_gain: Sequence[float] = (0.0, 0.8)
    start: Sequence[float] = (-0.3, -0.2)
    steps: int = 3
    max_input: float = 1.0
    input_weight: float = 0.1
    max_terminal_state: float = 0.19
    terminal_weight: Sequence[Sequence[float]] = ((7.80, 4.87), (4.87, 4.82))

    def __post_init__(self) -> None:
        n = len(self.start)
        shapes = [np.shape(part) for part in (self.dynamics, self.terminal_weight, self.input_gain)]
        if shapes != [(n, n), (n, n), (n,)] or self.steps < 1:
            raise InputError(f"Expected steps >= 1, {n} x {n} dynamics and terminal_weight, and {n} input gains.")

    def tree(self) -> TreeProblem:
        models = [*(self._stage() for _ in range(self.steps)), self._terminal()]
        for var, value in zip(models[0].z.values(), self.start, strict=True):
            var.fix(float(value))
        shared: list[dict[str, Any]] = [{} for _ in models]
        for t in range(1, len(models)):
            shared[t - 1][f"z{t}"], shared[t][f"z{t}"] = models[t - 1].next, models[t].z
        return TreeProblem(Subproblem(f"t{t}", model, shared[t]) for t, model in enumerate(models))

    def reachable_sets(self) -> list[Polytope]:
        """Entry k holds the states from which the terminal box can be reached in k steps."""
        terminal = self._terminal()
        sets = [project_model(terminal, terminal.z)]
        for _ in range(self.steps):
            stage = self._stage()
            add_region(stage, stage.next, sets[-1])
            sets.append(project_model(stage, stage.z))
        return sets

    def states(self, solution: TreeSolution) -> Floats:
        """A row per time step, from the start to the end."""
        rows = (solution.variables[f"t{t}"] for t in range(self.steps + 1))
        return np.array([[row[f"z[{i}]"] for i in range(len(self.start))] for row in rows])

    def inputs(self, solution: TreeSolution) -> Floats:
        return np.array([solution.variables[f"t{t}"]["u"] for t in range(self.steps)])

    def _stage(self) -> Any:
        m, axes = pyo.ConcreteModel(), range(len(self.start))
        m.z, m.next, m.u = pyo.Var(axes), pyo.Var(axes), pyo.Var(bounds=(-self.max_input, self.max_input))
        m.dynamics = pyo.ConstraintList()
        for i, row in enumerate(self.dynamics):
            m.dynamics.add(m.next[i] == sum(float(row[j]) * m.z[j] for j in axes) + float(self.input_gain[i]) * m.u)
        m.cost = pyo.Objective(expr=sum(m.z[i] ** 2 for i in axes) + self.input_weight * m.u**2)
        return m

    def _terminal(self) -> Any:
        m, n = pyo.ConcreteModel(), len(self.start)
        m.z = pyo.Var(range(n), bounds=(-self.max_terminal_state, self.max_terminal_state))
        m.cost = pyo.Objective(expr=add_value(m, m.z, Quadratic(2 * np.array(self.terminal_weight), np.zeros(n), 0.0)))
        return m
