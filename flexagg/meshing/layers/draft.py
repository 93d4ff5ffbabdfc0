"""The layers of a mesh while it is being made."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexagg.arrays import Ints
from flexagg.meshing.anchors import Anchors
from flexagg.network.limits import System
from flexagg.network.modes import Modes
from flexagg.proof import chain
from flexagg.proof.layers import Layered, Pile, Prisms, Tiers, piled
from flexagg.proof.mesh import Mesh
from flexagg.proof.modal import Feeding
from flexagg.proof.relays import Sags
from flexagg.search.solver import Search


class Draft(NamedTuple):
    """Each layer has its anchors. In `system` the storage is free."""

    feeding: Feeding
    system: System
    prisms: Prisms
    anchors: Sequence[Anchors]
    meshes: Sequence[Mesh]

    @classmethod
    def of(cls, feeding: Feeding, tiers: Tiers, anchors: Sequence[Anchors], meshes: Sequence[Mesh]) -> "Draft":
        first = meshes[0]
        system = feeding.free_system(tiers.modes, first.system.setting)
        return cls(feeding, system, Prisms(tiers, first.cells, len(first.flows)), anchors, meshes)

    @property
    def tiers(self) -> Tiers:
        return self.prisms.tiers

    @property
    def mesh(self) -> Layered:
        return Layered.of(self.system, self.meshes, self.prisms)

    @property
    def homes(self) -> Ints:
        pairs, count = zip(self.anchors, self.meshes, strict=True), self.prisms.count
        return np.concatenate([layer * count + own.homes(mesh.flows.vm) for layer, (own, mesh) in enumerate(pairs)])

    def sags_of(self, edges: Ints) -> Sags:
        """As in `mesh`, for these edges alone and with one enclosure. Raises `NotEnclosed`."""
        pile = Pile(self.system, piled(self.meshes), edges, self.meshes[0].axes, layers=tuple(self.meshes))
        rows, slack, sag = pile.sags
        return rows, slack, sag[chain.edges_of(edges)[1].ravel()]

    def without(self, way: int) -> "Draft":
        modes, kept = self.tiers.modes, np.delete(np.arange(len(self.tiers)), [2 * way + 1, 2 * way + 2]).tolist()
        tiers = Tiers(Modes(modes.levels[kept], modes.used))
        return Draft.of(self.feeding, tiers, [self.anchors[k] for k in kept], [self.meshes[k] for k in kept])

    def halved(self, pair: Ints) -> "Draft | None":
        """None if the anchors halfway break a limit. Other vertices there may, until they get their margins."""
        tiers, (first, second) = self.tiers.with_halved(pair), (self.meshes[layer].flows for layer in pair)
        system = self.feeding.system(tiers.weights[-1] @ tiers.modes.levels, self.system.setting)
        low, high = (np.add(*(self.anchors[layer].search.vm_range for layer in pair)) / 2).tolist()
        blank = Anchors(Search(system, (low, high)), first[:0])
        flows = blank.between(first, second, np.full(len(first), 0.5))
        anchors = replace(blank, flows=flows[: len(self.anchors[0].flows)])
        if not ((anchors.slack(anchors.flows) > 0).all() and np.isfinite(flows.exchange).all()):
            return None
        return self._replace(
            prisms=replace(self.prisms, tiers=tiers),
            anchors=[*self.anchors, anchors],
            meshes=[*self.meshes, replace(self.meshes[0], system=system, flows=flows)],
        )
