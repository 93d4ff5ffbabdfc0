"""The few network limits that a search has to look at. Most can never bind, or only after a neighbour has."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from flexagg.arrays import Complexes, Floats, Ints
from flexagg.network.limits import System
from flexagg.network.passive import Passive
from flexagg.network.taps import zone
from flexagg.search.reserve import Reserve, eased
from flexagg.search.rows import VOLTAGE_SPAN
from flexagg.search.sensitivity import Outputs, Row

GUARDS = (0.75, 1.3)  # p.u.: where the grid sets no voltage limit, the search still stays clear of collapse
_LOADING_SPAN = 0.5  # of the rating: the scale on which a loading's slack is judged

# Each watched row slows every step, and each one that is missing costs steps when it is found broken.
_BINDING = 0.005  # in spans: a row that has come this near in any solution stays watched
_MISSED = 0.005  # in spans: a solution that breaks an unwatched row by more is sought again
_NEW_ROWS, _ROWS_PER_NEW = 2, 4  # a case may add two rows at once, and one more for every four that are watched

# Weights in the barrier. More keeps the search further from the network's limits, against the units'.
_KIND_WEIGHT, _KIND_WEIGHT_CENTRE = 0.7, 2.0  # of all rows of one kind together
_MOST_WEIGHT = 0.1  # of one row, except in the search for a centre


@lru_cache(4)
def _neighbours(passive: Passive) -> sp.csr_array:
    """Voltage rows of one kind across a branch, and branch ends that meet at a node."""
    count = len(passive.w)
    buses, ends = abs(passive.admittance) + sp.eye_array(count), passive.output_nodes[:, count:]
    touching = sp.csr_array(
        (np.ones(ends.size), (np.tile(np.arange(ends.shape[1]), 2), ends.ravel())), shape=(ends.shape[1], count)
    )
    return sp.csr_array(sp.block_diag([buses, buses, touching @ touching.T], format="csr"))


class Watch:
    """Rows sign·|output| ≤ bound: every node's upper voltage limit, every lower one, then the rated branch ends."""

    def __init__(self, system: System, vm_fixed: bool, reserve: Reserve | None = None) -> None:
        self._system, self._reserve = system, reserve
        self._last_reserved: tuple[Complexes, Floats] | None = None
        nodes, feeder = system.network.nodes, system.feeder
        count, ends = len(nodes), len(feeder.rated_ends)
        self.output = np.concatenate([np.arange(count), np.arange(count + ends)])
        self.sign = np.concatenate([np.ones(count), -np.ones(count), np.ones(ends)])
        lowest = np.where(nodes.min_vm > 0, nodes.min_vm, GUARDS[0] * np.abs(feeder.w))
        highest = np.where(np.isfinite(nodes.max_vm), nodes.max_vm, GUARDS[1] * np.abs(feeder.w))
        self.bound = np.concatenate([highest, -lowest, np.ones(ends)])
        self._follow_relays()
        self.bound[[0, count]] = np.inf
        if vm_fixed:
            self.bound[system.unaffected[self.output]] = np.inf
        self.span = np.concatenate([np.full(2 * count, VOLTAGE_SPAN), np.full(ends, _LOADING_SPAN)])
        self.is_loading = self.output >= count
        self.weak = False  # whether the devices can drive the feeder towards collapse
        self.margin: Floats = np.zeros(len(self.bound))
        self._has_bound = np.zeros(len(self.bound), dtype=bool)
        self._neighbours = _neighbours(feeder.passive)
        self._tie_break = np.arange(len(self.bound)) * 1e-13

        self.rows: Ints = np.empty(0, dtype=int)
        # The current from the parent for P and for Q, the children's voltages, the watched rows.
        children = self._coefficients(system.controls.nodes[len(system.network.devices) :])
        self.outputs = Outputs.of_exchange(feeder).joined(Outputs.of(feeder, children))

    def _follow_relays(self) -> None:
        """A voltage that follows a relay is judged as if that were at the end of its band. Loadings keep a margin.

        A row's `_share` of its `_leader`'s voltage is taken off its own, and that of the band's end off its bound.
        """
        system, whole = self._system, self._system.whole
        count, w, stack = len(whole.nodes), system.feeder.w, system.setting.stack(whole)
        self._leader, self._share = np.zeros(len(self.bound), dtype=int), np.zeros(len(self.bound), dtype=complex)
        for number, (changer, position) in enumerate(zip(whole.changers, system.setting.positions, strict=True)):
            if (relay := changer.relay) is None:
                continue
            below = zone(whole, changer)
            self.bound[2 * count :][below[system.output_nodes()[1, count:]]] *= (relay.lower / relay.upper) ** 0.5
            below[relay.node] = False
            stacked = stack is not None and number == stack.changer
            for first, end, step in ((0, relay.upper, relay.raising), (count, -relay.lower, -relay.raising)):
                if stacked or position + step in changer.positions:
                    rows = first + np.flatnonzero(below)
                    self._leader[rows], self._share[rows] = relay.node, w[below] / w[relay.node]
                    self.bound[rows] -= np.abs(self._share[rows]) * end

    def _coefficients(self, outputs: Ints) -> Row:
        feeder = self._system.feeder
        functionals = feeder.outputs[outputs].toarray() if len(outputs) else feeder.w[None][:0]
        return functionals @ feeder.w, feeder.z.rows(functionals)

    def _outputs_of(self, rows: Ints) -> Outputs:
        own, moved, share = self._coefficients(self.output[rows]), None, self._share[rows]
        if share.any():
            leader = self._coefficients(self._leader[rows])
            moved = own[0] - share * leader[0], own[1] - share[:, None] * leader[1]
        return Outputs.of(self._system.feeder, own, moved)

    def room(self, rows: Ints | slice, sizes: Floats, voltages: Complexes) -> Floats:
        """The slack of these rows, given their outputs' moduli: (cases, rows)."""
        room = (self.bound - self.margin)[rows] - self.sign[rows] * sizes
        if self._system.whole.changers:
            room += self.sign[rows] * np.abs(self._share[rows] * voltages[:, self._leader[rows]])
        return room - self._reserved(self._reserve, voltages)[:, rows] if self._reserve else room

    def _reserved(self, reserve: Reserve, voltages: Complexes) -> Floats:
        """For forecast errors: (cases, rows). Each step asks twice."""
        if self._last_reserved is None or self._last_reserved[0] is not voltages:
            found = reserve.of_outputs(voltages)
            own, band = found[:, self.output], np.flatnonzero(leeway := reserve.leeway)
            own[:, band] = eased(own[:, band], leeway[band])
            self._last_reserved = voltages, own + np.abs(self._share) * found[:, self._leader]
        return self._last_reserved[1]

    def slack(self, voltages: Complexes) -> Floats:
        """Of every row, watched or not: (cases, rows)."""
        sizes = self._system.feeder.passive.sizes(voltages)
        return self.room(slice(None), sizes.take(self.output, axis=1), voltages)

    def limit_slack(self, voltages: Complexes) -> Floats:
        """Without the margins, for the network's rows of `System.limits`: (cases, rows)."""
        return (self.slack(voltages) + self.margin)[:, self.limit_rows]

    @property
    def limit_rows(self) -> Ints:
        """Its own row for each of the network's rows of `System.limits`."""
        limits, count = self._system.limits, len(self._system.network.nodes)
        output, falling = limits.output[: limits.network_rows], limits.weight[: limits.network_rows] < 0
        return output + count * (falling | (output >= count))

    def notice(self, voltages: Complexes, within: float = 0.0, spare: Floats | float = 0.0) -> None:
        """Watch the rows that are worse than their neighbours and have less than `within` spans beyond `spare`."""
        slack, near = self.slack(voltages) - spare, within * self.span - 0.5 * self.margin
        near[self.rows] = -np.inf
        if (wanted := slack < near).any():
            cases, graph = wanted.any(axis=1), self._neighbours
            slack = slack[cases] / self.span + self._tie_break
            least = np.minimum.reduceat(slack.T.take(graph.indices, axis=0), graph.indptr[:-1], axis=0).T
            rank = np.where(wanted[cases] & (slack <= least), slack, np.inf)
            # Mending the worst often mends the rest.
            most = min(_NEW_ROWS + len(self.rows) // _ROWS_PER_NEW, len(near) - 1)
            self._add(np.flatnonzero((rank < np.partition(rank, most, axis=1)[:, most, None]).any(axis=0)))

    def _add(self, rows: Ints) -> None:
        if len(rows):
            self.rows, self.outputs = np.concatenate([self.rows, rows]), self.outputs.joined(self._outputs_of(rows))

    def weights(self, centre: bool) -> Floats:
        """In the barrier, where all units together weigh 4. Each kind of limit weighs the same, however many rows."""
        kind = np.where(self.is_loading, 2, self.sign < 0)[self.rows]
        share = 1 / np.bincount(kind)[kind]
        return _KIND_WEIGHT_CENTRE * share if centre else np.minimum(_MOST_WEIGHT, _KIND_WEIGHT * share)

    def review(self, voltages: Complexes) -> Ints:
        """Given some solutions, stop watching the rows that have been far from binding in all solutions so far.

        Returns the solutions that break a row which was not watched. It is now.
        """
        slack = self.slack(voltages) / self.span
        self._has_bound |= (slack < _BINDING).any(axis=0)
        worst = slack.argmin(axis=1)
        slack[:, self.rows] = 0.0
        missed = (slack[np.arange(len(worst)), worst] < -_MISSED).nonzero()[0]
        if not (kept := self._has_bound[self.rows]).all():
            outputs = np.concatenate([np.ones(len(self.outputs.c_w) - len(kept), dtype=bool), kept])
            self.rows, self.outputs = self.rows[kept], self.outputs.picked(outputs)
        if len(missed):
            self._add(np.unique(worst[missed]))
        return missed
