"""Pyomo expressions as CasADi expressions.

A call into CasADi costs far more than a visit to a Pyomo node. So the expressions are first written to a tape,
without recursion, and then all operations of one kind and depth are built in a single vector call.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as pe

from flexagg.errors import InputError

_FUNCTIONS = (
    *("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "ceil", "floor"),
)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "product": lambda a, b: a * b,
    "division": lambda a, b: a / b,
    "power": lambda a, b: a**b,
    "negation": lambda a: -a,
    "abs": ca.fabs,
    **{name: getattr(ca, name) for name in _FUNCTIONS},
}
_KINDS = (
    (pe.SumExpression, "sum"),
    (pe.ProductExpression, "product"),
    (pe.DivisionExpression, "division"),
    (pe.PowExpression, "power"),
    (pe.NegationExpression, "negation"),
    (pe.UnaryFunctionExpression, "function"),
)


@dataclass(frozen=True)
class Translation:
    """`outputs` in terms of the symbols `x` and `p`, which stand for Pyomo's `variables` and mutable `parameters`."""

    variables: list[Any]
    parameters: list[Any]
    x: ca.SX
    p: ca.SX
    outputs: ca.SX


def translate(expressions: Sequence[Any]) -> Translation:
    """Translate numbers and Pyomo expressions. Fixed variables stay symbols, so they can be freed later."""
    tape = _Tape()
    outputs = [tape.record(expression) for expression in expressions]
    x, p = ca.SX.sym("x", len(tape.variables)), ca.SX.sym("p", len(tape.parameters))
    slots = ca.SX.zeros(len(tape.depth))
    for where, symbols in ((tape.variables, x), (tape.parameters, p)):
        if where:
            slots[list(where)] = symbols
    if tape.constants:
        slots[list(tape.constants.values())] = ca.DM([float(number) for number in tape.constants])
    for (_, kind), (targets, arguments) in sorted(tape.steps.items()):
        slots[targets] = _build(kind, arguments, slots)
    return Translation(list(tape.variables.values()), list(tape.parameters.values()), x, p, slots[outputs])


def _build(kind: str, arguments: list[list[int]], slots: ca.SX) -> ca.SX:
    if kind != "sum":
        return _OPERATIONS[kind](*(slots[list(column)] for column in zip(*arguments, strict=True)))
    terms = [slot for row in arguments for slot in row]
    rows = [i for i, row in enumerate(arguments) for _ in row]
    adder = ca.Sparsity(len(arguments), len(terms), list(range(len(terms) + 1)), rows)
    return ca.densify(ca.mtimes(ca.SX.ones(adder), slots[terms]))


def _kind_of(node: Any) -> str:
    if node.is_named_expression_type():
        return "named"
    if node.is_variable_type():
        return "variable"
    if not node.is_expression_type():
        return "constant" if node.is_constant() else "parameter"
    for base, kind in _KINDS:
        if isinstance(node, base):
            return kind
    raise InputError(f"Cannot differentiate {node} ({type(node).__name__}). Write it with smooth functions.")


class _Tape:
    """Gives each distinct node a slot, and groups the operations by (depth, kind)."""

    def __init__(self) -> None:
        self.depth: list[int] = []
        self.variables: dict[int, Any] = {}
        self.parameters: dict[int, Any] = {}
        self.constants: dict[float, int] = {}
        self.steps: dict[tuple[int, str], tuple[list[int], list[list[int]]]] = defaultdict(lambda: ([], []))
        self._seen: dict[int, int] = {}
        self._kinds: dict[type, str] = {}

    def record(self, expression: Any) -> int:
        result: list[int] = []
        stack: list[tuple[Any, Any, list[int]]] = [(None, iter((expression,)), result)]
        while stack:
            parent, pending, done = stack[-1]
            for node in pending:
                slot = self._constant(node) if type(node) in native_numeric_types else self._known(node)
                if slot is None:
                    stack.append((node, iter(node.args), []))
                    break
                done.append(slot)
            else:
                stack.pop()
                if stack:
                    slot = self._seen[id(parent)] = self._operation(parent, done)
                    stack[-1][2].append(slot)
        return result[0]

    def _new_slot(self, depth: int) -> int:
        self.depth.append(depth)
        return len(self.depth) - 1

    def _constant(self, number: float) -> int:
        if number not in self.constants:
            self.constants[number] = self._new_slot(0)
        return self.constants[number]

    def _known(self, node: Any) -> int | None:
        """The slot of a leaf or of a node seen before; None for an operation that is still to be recorded."""
        if (slot := self._seen.get(id(node))) is not None:
            return slot
        kind = self._kinds.get(type(node)) or self._kinds.setdefault(type(node), _kind_of(node))
        if kind == "constant":
            return self._constant(node())
        if kind in ("variable", "parameter"):
            slot = self._seen[id(node)] = self._new_slot(0)
            (self.variables if kind == "variable" else self.parameters)[slot] = node
        return slot

    def _operation(self, node: Any, arguments: list[int]) -> int:
        kind = self._kinds[type(node)]
        if kind in ("named", "sum") and len(arguments) <= 1:
            return arguments[0] if arguments else self._constant(0.0)
        depth = 1 + max(map(self.depth.__getitem__, arguments))
        targets, rows = self.steps[depth, node.getname() if kind == "function" else kind]
        targets.append(self._new_slot(depth))
        rows.append(arguments)
        return targets[-1]
