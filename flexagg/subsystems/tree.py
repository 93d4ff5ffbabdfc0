"""The tree that the sweeps run on: each subsystem with the arrays that a worker process needs for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexagg.adp.tree import walk
from flexagg.adp.values import ValueFunction
from flexagg.arrays import Floats, Ints
from flexagg.errors import NoSolutionError
from flexagg.grid.subsystem import FeederTree, Subsystem
from flexagg.network.controls import ChildOffer
from flexagg.network.model import Holders, Network
from flexagg.network.ports import PortChild, PortGrid, PortSet
from flexagg.network.storage import Sharing
from flexagg.offers.offer import as_child
from flexagg.offers.port_offer import port_terms
from flexagg.sets.polytope import Polytope
from flexagg.subsystems.region import Region
from flexagg.subsystems.regrouping import regrouped
from flexagg.subsystems.robust import voltage_allowances

_SIDES = 64
_AROUND_HELD = 0.005  # p.u.: a certified parent needs some slack in a child's offer, even at a voltage that is held
_UNLIMITED = (0.9, 1.1)  # the voltages that an offer spans where its bus has no limits


class Summary(NamedTuple):
    """A subsystem's message to its parent: its offer, or else its whole grid and the reason for that."""

    region: Region | None
    reason: str
    nodes: Ints  # numbered as in the whole network
    offers: tuple[ChildOffer, ...]  # likewise


@dataclass(frozen=True, eq=False)
class Part:
    subsystem: Subsystem
    network: Network  # of its whole subtree
    numbers: Ints  # of that network's nodes in the whole network
    vm_range: tuple[float, float] | None  # None for a root that has no parent
    children: tuple["Part", ...]
    allowed: Polytope | None = None
    sources: Holders | None = None  # the ext_grids of a root with several interconnections
    sharing: Sharing | None = None  # in a step of a horizon, if there is storage in its subtree

    @classmethod
    def of(cls, whole: Network, subsystem: Subsystem, vm_range: tuple[float, float] | None = None) -> "Part":
        return _allowing(cls._grown(whole, regrouped(whole, subsystem), vm_range), 0.0)

    def over(self, whole: Network) -> "Part":
        """The same tree, in a network that differs from its own in the forecast errors alone."""

        def alike(new: Part, old: Part) -> Part:
            children = tuple(map(alike, new.children, old.children))
            return replace(new, children=children, allowed=old.allowed, sharing=old.sharing)

        return alike(_allowing(self._grown(whole, self.subsystem, self.vm_range), 0.0), self)

    @classmethod
    def _grown(cls, whole: Network, subsystem: Subsystem, vm_range: tuple[float, float] | None) -> "Part":
        room = _AROUND_HELD * (subsystem.interface is not None)
        children = tuple(
            cls._grown(whole, child, vm_range if _is_inner(child, subsystem) else _voltages(whole, child, room))
            for child in subsystem.children
        )
        if subsystem.interface is None:
            return cls(subsystem, whole, np.arange(len(whole.nodes)), None, children)
        below = subsystem.all_nodes()
        network = whole.part(below, subsystem.interfaces, owns_interface=subsystem.owns_interface)
        if subsystem.owns_interface and len(network.nodes) == len(whole.nodes):
            network = replace(network, fixed_cost=whole.fixed_cost)
        if vm_range and not subsystem.ports:
            network = _permitting(network, vm_range)
        return cls(subsystem, network, np.append(subsystem.interfaces, below), vm_range, children)

    def shared(self, sharing: Sharing) -> "Part":
        """With all storage in its subtree following these virtual batteries."""
        if not len(sharing.places(self.network)[0]):
            return self
        return replace(self, sharing=sharing, children=tuple(child.shared(sharing) for child in self.children))

    def pinned(self, levels: Floats) -> "Part":
        """With its own network's storage at these powers of the batteries."""
        return replace(self, network=self.sharing.pinned(self.network, levels)) if self.sharing else self

    @property
    def name(self) -> str:
        return self.subsystem.name

    @property
    def inner(self) -> tuple["Part", ...]:
        """The children that share its interface."""
        return tuple(child for child in self.children if _is_inner(child.subsystem, self.subsystem))

    def contents(self, below: Mapping[str, Summary]) -> tuple[Ints, tuple[ChildOffer, ...]]:
        """Its own nodes with those of the children that made no offer, and the offers that hang on them.

        Offers at several interconnections are not among these; see `meshed`.
        """
        nodes, offers = [self.subsystem.nodes], list[ChildOffer]()
        for child in self.children:
            summary = below[child.name]
            if summary.region is None:
                nodes.append(summary.nodes)
                offers += summary.offers
            elif not child.subsystem.ports:
                offer = as_child(summary.region.offer, int(child.numbers[0]), child.name)
                offers.append(replace(offer, drift=summary.region.drift) if self.allowed is not None else offer)
        return np.sort(np.concatenate(nodes)), tuple(offers)

    def assembled(self, nodes: Ints, offers: tuple[ChildOffer, ...]) -> tuple[Network, tuple[ChildOffer, ...]]:
        """The network of these nodes, and the offers numbered for it."""
        fed = len(self.subsystem.interfaces)
        if fed and not offers and np.array_equal(self.numbers[fed:], nodes):
            return self.network, ()
        own = fed + np.searchsorted(self.numbers[fed:], nodes)
        network = self.network.part(own, range(fed) or None, owns_interface=self.subsystem.owns_interface)
        numbers = [*self.subsystem.interfaces, *nodes.tolist()]
        placed = tuple(replace(offer, node=numbers.index(offer.node)) for offer in offers)
        return replace(network, fixed_cost=self.network.fixed_cost, vm_error=self.network.vm_error), placed

    def meshed(self, below: Mapping[str, Summary], nodes: Ints) -> tuple[PortChild, ...]:
        """A root's offers at several interconnections, numbered for the network of these nodes."""
        regions = ((child, below[child.name].region) for child in self.children if child.subsystem.ports)
        return tuple(child.placed(nodes, *port_terms(region.offer)) for child, region in regions if region)

    def placed(self, nodes: Ints, region: PortSet, cost: ValueFunction) -> PortChild:
        """With these terms, as the child of a root that has these nodes."""
        return PortChild(tuple(np.searchsorted(nodes, self.subsystem.interfaces).tolist()), self.name, region, cost)

    def port_grid(self, below: Mapping[str, Summary]) -> PortGrid:
        """Of a part with several interconnections."""
        network, children = self.assembled(*self.contents(below))
        sources = network.holders.take(np.zeros(0, dtype=int)) if self.sources is None else self.sources
        return PortGrid(network, len(self.subsystem.ports), children, sources)


def _allowing(part: Part, vm_error: float) -> Part:
    """With room in each lower grid's offer for how far the errors move its voltage. A root promises them nothing."""
    if not (part.network.uncertain or vm_error):
        return part
    network, errors = replace(part.network, vm_error=vm_error), [0.0] * len(part.children)
    if part.vm_range and part.children and not part.subsystem.ports:
        numbers = part.numbers.tolist()
        errors = voltage_allowances(network, [numbers.index(child.numbers[0]) for child in part.children])
    return replace(part, network=network, children=tuple(map(_allowing, part.children, errors)))


def _is_inner(child: Subsystem, parent: Subsystem) -> bool:
    return child.interface == parent.interface and not parent.ports


def limits_of(summaries: Mapping[str, Summary]) -> Iterator[str]:
    """The network limits that bound any of the offers."""
    for summary in summaries.values():
        yield from summary.region.limited_by() if summary.region else ()


def left_out(root: Part, summaries: Mapping[str, Summary]) -> list[str]:
    """What the offers at and below `root` leave out, with the reasons."""
    regions = ((part.name, summaries[part.name].region) for part in walk(root))
    found = ((name, text) for name, region in regions if region for text in region.shrunk)
    return [text if name == root.name else f"at {name}, {text}" for name, text in found]


def _permitting(feeder: Network, vm_range: tuple[float, float]) -> Network:
    """The room around a held voltage may reach beyond the limits of its bus, which are the parent's to keep."""
    low, high = feeder.nodes.min_vm.copy(), feeder.nodes.max_vm.copy()
    low[0], high[0] = min(low[0], vm_range[0]), max(high[0], vm_range[1])
    return replace(feeder, nodes=replace(feeder.nodes, min_vm=low, max_vm=high))


def _voltages(whole: Network, subsystem: Subsystem, room: float) -> tuple[float, float]:
    """All that the parent could ask for at this interface."""
    node, holders = subsystem.interface, whole.holders
    held = holders.vm[(holders.node == node) & ~np.isnan(holders.vm)]
    if len(held):
        return float(held[0] - room), float(held[0] + room)
    low, high = float(whole.nodes.min_vm[node]), float(whole.nodes.max_vm[node])
    low = low if low > 0 else min(_UNLIMITED[0], high - 0.1)
    return low, high if np.isfinite(high) else max(_UNLIMITED[1], low + 0.1)


def feeder_part(whole: Network, feeder: FeederTree, asked: tuple[float, float]) -> Part:
    """The root for a feeder on its own, over those of the voltages asked for that its interface bus permits."""
    if feeder.root.ports:  # their ranges are in the offer, whose proof holds them against the limits
        return replace(Part.of(whole, feeder.root, asked), sources=feeder.ext_grid)
    node = feeder.root.interface
    lowest, highest = float(whole.nodes.min_vm[node]), float(whole.nodes.max_vm[node])
    low, high = max(asked[0], lowest), min(asked[1], highest)
    if low > high:
        raise NoSolutionError(
            f"{feeder.root.name} has min_vm_pu {lowest:g} and max_vm_pu {highest:g}, which rule out "
            f"{' to '.join(f'{vm:g}' for vm in sorted(set(asked)))} p.u. Ask for another voltage, or widen them."
        )
    return replace(Part.of(whole, feeder.root, (low, high)), allowed=_allowed(feeder.ext_grid))


def _allowed(source: Holders) -> Polytope | None:
    """The exchanges within an ext_grid's own limits, with a polygon inside its circle."""
    if not len(source):
        return None
    angles = (np.arange(_SIDES) + 0.5) * 2 * np.pi / _SIDES
    normals = [(1, 0), (-1, 0), (0, 1), (0, -1), *zip(np.cos(angles), np.sin(angles), strict=True)]
    bounds = [source.max_p[0], -source.min_p[0], source.max_q[0], -source.min_q[0]]
    bounds += [source.max_s[0] * np.cos(np.pi / _SIDES)] * _SIDES
    if cos_phi := source.min_cos_phi[0]:
        along = -np.sqrt(1 - cos_phi**2) * (1 if source.max_p[0] > 0 else -1)
        normals += [(along, cos_phi), (along, -cos_phi)]
        bounds += [0.0, 0.0]
    finite = np.isfinite(bounds)
    rows = np.column_stack([normals, np.zeros(len(bounds))])
    return Polytope(rows[finite], np.array(bounds)[finite]) if finite.any() else None
