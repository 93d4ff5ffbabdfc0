"""Trees of subsystems. A node is anything with a name and children."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

from flexagg.errors import InputError


class Node(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def children(self) -> Sequence[Any]: ...


N = TypeVar("N", bound=Node)


def walk(root: N) -> list[N]:
    """All nodes, level by level from the root. Names must be unique, since results are keyed by them."""
    nodes, names = [root], Counter([root.name])
    for node in nodes:
        names.update(child.name for child in node.children)
        if repeated := [child.name for child in node.children if names[child.name] > 1]:
            raise InputError(f"The name {repeated[0]!r} occurs twice in the tree. Give each subsystem its own.")
        nodes.extend(node.children)
    return nodes


def parents(root: N) -> dict[str, N]:
    """The parent of every node but the root, by the child's name."""
    return {child.name: node for node in walk(root) for child in node.children}
