"""Tree-structured problems, the paper's (1): solved in one backward and one forward sweep, or centrally."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import pyomo.environ as pyo

from flexagg.adp.embedding import new_block, replace_objective
from flexagg.adp.messages import SET_METHODS, VALUE_METHODS, Decision, Instance, Message, Methods, decide, summarise
from flexagg.adp.pinned import Pinned
from flexagg.adp.subproblem import Subproblem, interaction_graph, rooted_tree
from flexagg.adp.sweeps import backward, forward
from flexagg.adp.tree import parents, walk
from flexagg.errors import InputError, NoSolutionError
from flexagg.solvers.matrices import cost_of


@dataclass(frozen=True, eq=False)
class TreeSolution:
    """A feasible point and its true cost.

    `costs`, `variables` (by Pyomo name, as in `variables["plant"]["x[0]"]`) and `messages` are keyed by subproblem,
    and `shared` by shared name. `mismatch` is the largest difference between two copies of a shared variable.
    """

    cost: float
    mismatch: float
    costs: dict[str, float] = field(repr=False)
    variables: dict[str, dict[str, float]] = field(repr=False)
    shared: dict[str, float] = field(repr=False)
    messages: dict[str, Message] = field(repr=False)


class TreeProblem:
    """Minimise the sum of the subproblems' costs. `root` is a subproblem's name, by default the first one's.

    `graph` is the interaction graph, as a NetworkX graph whose edges list their "shared" variables.
    """

    def __init__(self, subproblems: Iterable[Subproblem], *, root: str | None = None) -> None:
        parts = list(subproblems)
        if not parts:
            raise InputError("A tree problem needs at least one subproblem.")
        self.graph = interaction_graph(parts)
        self._root = rooted_tree(parts, self.graph, parts[0].name if root is None else root)

    def solve(
        self,
        *,
        sets: str | Mapping[str, str] = "exact",
        values: str | Mapping[str, str] = "zero",
        tolerance: float = 1e-3,
        samples: int = 200,
        seed: int = 0,
        workers: int = 1,
    ) -> TreeSolution:
        """Algorithm 2. Give one method for all subproblems, or methods by name, which leaves the rest at the default.

        `sets`: "exact", or its largest inner "ellipsoid", "box" or "ball", which all guarantee feasibility; or the
        hull of "boundary" points or of decision "samples", which do not.
        `values`: "zero", "quadratic", "piecewise_affine" or "exact".
        `tolerance` is a share of a set's extents or of a cost's spread; `samples` is the number per subproblem.
        """
        if not tolerance > 0 or samples < 1:
            raise InputError(f"tolerance and samples must be positive, got {tolerance} and {samples}.")
        chosen = self._choose("sets", sets, SET_METHODS), self._choose("values", values, VALUE_METHODS)
        messages = backward(self._root, partial(summarise, Methods(*chosen, tolerance, samples, seed)), workers=workers)
        return self._solution(forward(self._root, messages, decide, workers=workers), messages)

    def solve_exact(self, *, workers: int = 1) -> TreeSolution:
        """Algorithm 1, classic dynamic programming. It is optimal, and works where `exact_value` does."""
        return self.solve(sets="exact", values="exact", workers=workers)

    def solve_central(self) -> TreeSolution:
        """All subproblems as one model: the yardstick. For a non-convex problem the optimum is local."""
        model, instances = pyo.ConcreteModel(), {node.name: Instance(node, {}) for node in walk(self._root)}
        total = sum(cost_of(instance.model) for instance in instances.values())
        for instance in instances.values():
            new_block(model, "part").subproblem = instance.model
        model.links = pyo.ConstraintList()
        for a, b, names in self.graph.edges(data="shared"):
            for name in names:
                model.links.add(instances[a].shared[name] == instances[b].shared[name])
        replace_objective(model, total)
        verdict = Pinned(model).solve()
        if not verdict.ok:
            raise NoSolutionError(f"The central problem was not solved ({verdict.status.value}: {verdict.message}).")
        return self._solution({name: instance.decision() for name, instance in instances.items()}, {})

    def _choose(self, argument: str, choice: str | Mapping[str, str], known: tuple[str, ...]) -> dict[str, str]:
        """A method for each subproblem that has a parent. The first known method is the default."""
        senders = parents(self._root)
        given = dict.fromkeys(self.graph, choice) if isinstance(choice, str) else choice
        for name, method in given.items():
            if name not in self.graph:
                raise InputError(f"{argument} names {name!r}, which is not a subproblem: {', '.join(self.graph)}.")
            if method not in known:
                raise InputError(f"Unknown method {method!r} in {argument}. Choose from: {', '.join(known)}.")
        return {name: given.get(name, known[0]) for name in senders}

    def _solution(self, decisions: dict[str, Decision], messages: dict[str, Message]) -> TreeSolution:
        shared: dict[str, float] = {}
        mismatch = 0.0
        for decision in decisions.values():
            for name, value in decision.shared.items():
                mismatch = max(mismatch, abs(shared.setdefault(name, value) - value))
        costs = {name: decision.cost for name, decision in decisions.items()}
        variables = {name: decision.variables for name, decision in decisions.items()}
        return TreeSolution(sum(costs.values()), mismatch, costs, variables, shared, messages)
