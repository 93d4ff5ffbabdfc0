"""Subproblems, and the interaction graph that their shared variables make (the paper's section II)."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import networkx as nx
import pyomo.environ as pyo

from flexagg.errors import InputError, inside
from flexagg.solvers.matrices import cost_of


class Subproblem:
    """A Pyomo ConcreteModel that minimises its own cost, and the variables that it shares with others.

    `shared` lists Vars or their names, or maps a shared name to each. Subproblems that give the same name share
    that variable; an indexed Var shares all its entries. `decisions` are the Vars that the set method "samples"
    draws. The model is never changed.
    """

    def __init__(self, name: str, model: Any, shared: Any = (), *, decisions: Any = ()) -> None:
        if not isinstance(model, pyo.Block) or not model.is_constructed():
            raise InputError(f"Subproblem {name!r} needs a Pyomo ConcreteModel, got {type(model).__name__}.")
        self.name, self.model = name, model
        self.shared: dict[str, Any] = self._named(shared)
        self.decisions: list[Any] = list(self._named(decisions).values())
        with inside(f"Subproblem {name!r}"):
            cost_of(model)

    def __repr__(self) -> str:
        return f"Subproblem({self.name!r}, shared={list(self.shared)})"

    def _named(self, variables: Any) -> dict[str, Any]:
        """Scalar variables by name."""
        if isinstance(variables, str) or hasattr(variables, "is_indexed"):
            variables = [variables]
        pairs = variables.items() if isinstance(variables, Mapping) else ((None, item) for item in variables)
        named = {}
        for alias, item in pairs:
            var = self.model.find_component(item) if isinstance(item, str) else item
            if getattr(var, "ctype", None) is not pyo.Var or var.model() is not self.model.model():
                raise InputError(f"Subproblem {self.name!r} has no variable {item!s}. Name a Var of its own model.")
            name = alias or var.getname(fully_qualified=True, relative_to=self.model)
            for entry in var.values() if var.is_indexed() else [var]:
                named[name + entry.local_name.removeprefix(var.local_name)] = entry
        return named


@dataclass(eq=False, repr=False)
class TreeNode:
    """A subproblem in its tree. `coupling` names the variables that it shares with its parent."""

    subproblem: Subproblem
    coupling: tuple[str, ...] = ()
    children: list["TreeNode"] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.subproblem.name


def interaction_graph(subproblems: Sequence[Subproblem]) -> nx.Graph:
    """A node per subproblem, and an edge wherever two share variables, whose names are the edge's "shared"."""
    graph, holders = nx.Graph(), defaultdict(list)
    for subproblem in subproblems:
        if subproblem.name in graph:
            raise InputError(f"Two subproblems are named {subproblem.name!r}. Give each its own name.")
        graph.add_node(subproblem.name)
        for variable in subproblem.shared:
            holders[variable].append(subproblem.name)
    if lonely := [f"{variable} (in {names[0]!r})" for variable, names in holders.items() if len(names) == 1]:
        raise InputError(f"No other subproblem shares {', '.join(lonely)}. Check the spelling and the indices.")
    for variable, names in holders.items():
        for a, b in combinations(names, 2):
            graph.add_edge(a, b, shared=(*graph.get_edge_data(a, b, {}).get("shared", ()), variable))
    return graph


def rooted_tree(subproblems: Iterable[Subproblem], graph: nx.Graph, root: str) -> TreeNode:
    """Hang the graph from `root`, if it is a tree (Assumption 1)."""
    if root not in graph:
        raise InputError(f"The root {root!r} is not one of the subproblems: {', '.join(graph)}.")
    if cycles := nx.cycle_basis(graph):
        raise InputError(_describe_cycle(graph, min(cycles, key=len)))
    if apart := sorted(set(graph) - nx.node_connected_component(graph, root)):
        raise InputError(f"No shared variable links {', '.join(apart)} to {root!r}. Solve them as a separate problem.")
    nodes = {subproblem.name: TreeNode(subproblem) for subproblem in subproblems}
    for parent, child in nx.bfs_edges(graph, root):
        nodes[child].coupling = graph.edges[parent, child]["shared"]
        nodes[parent].children.append(nodes[child])
    return nodes[root]


def _describe_cycle(graph: nx.Graph, cycle: list[str]) -> str:
    links = list(nx.utils.pairwise(cycle, cyclic=True))
    shared = "; ".join(f"{a} and {b} share {', '.join(graph.edges[a, b]['shared'])}" for a, b in links)
    return (
        f"The subproblems form a cycle, {' - '.join([*cycle, cycle[0]])}: {shared}. Merge some of them, or pass a "
        "variable along the tree under a different shared name for each pair."
    )
