"""Bounds on the exact power flow between the vertices of a mesh; docs/certificate.md derives them.

In a cell with barycentric coordinates λ, the dispatch is interpolated linearly. The exact currents are then

    i = Σ λa·i_a + Σ_{a<b} λa·λb·(k_ab + η_ab) + η_0,    |η_ab| ≤ H_ab,  |η_0| ≤ H_0.

The bend k and the doubt H depend on the edge (a, b) alone, so every test below is a test of edges.
"""

import copy
from functools import cached_property

import numpy as np

from flexagg.arrays import Bools, Complexes, Floats, Ints
from flexagg.errors import CertificateError
from flexagg.network.feeder import Flows
from flexagg.network.limits import System
from flexagg.proof.chain import Cells
from flexagg.proof.effects import Effects
from flexagg.proof.enclosure import ROUNDING, blocks
from flexagg.proof.local import enclose_locally
from flexagg.proof.whole import enclose_whole

ON_LIMIT = 1e-7  # a constant this close to its limit is on it: runpp does not know it any better
_NEAR = 2.0  # a slack of this many times the errors' crude bound is judged by that, which saves time


class Bounds:
    """Proves that every cell has a power flow near the interpolation, or raises `NotEnclosed`.

    With `leaders` each cell is enclosed on its own, and otherwise all are at once. With forecast errors, the limits'
    bounds hold for every error. That of the exchange is for the forecast, and `effects` says how far it moves.
    """

    def __init__(self, system: System, flows: Flows, cells: Cells, leaders: Ints | None = None) -> None:
        self.system, self.flows, self.edges = system, flows, cells.edges
        if leaders is None:
            self.flow = enclose_whole(system.feeder, flows, cells.edges)
        else:
            self.flow = enclose_locally(system.feeder, flows, cells, leaders)
        self._cells, self._leaders = cells, leaders

    @cached_property
    def effects(self) -> Effects | None:
        feeder = self.system.feeder
        return Effects(feeder, self.flows, self._cells, self.flow, self._leaders) if feeder.errors else None

    def forecast_only(self) -> "Bounds":
        """Bounds that leave no room for the errors. They are quicker, and prove nothing about a robust offer."""
        plain = copy.copy(self)
        plain.effects = None
        return plain

    def magnitude_bends(self, outputs: Ints) -> tuple[Floats, Floats, Floats]:
        """(low, high, rest) with |output| in Σ λa·|output_a| + Σ λa·λb·[low_ab, high_ab] ± rest.

        `low` is given for voltages only, which come first among the ascending `outputs`. With forecast errors, `rest`
        has a row for each vertex and is interpolated.
        """
        nodes = outputs[outputs < len(self.system.feeder.w)]
        sags = self._sags(np.append(nodes, outputs), np.append(-np.ones(len(nodes)), np.ones(len(outputs))))
        rest = self._rest(outputs, np.ones((len(self.flows), len(outputs)), dtype=bool))
        return -sags[:, : len(nodes)], sags[:, len(nodes) :], rest

    def _sags(self, of_outputs: Ints, weight: Floats) -> Floats:
        """Of -weight·|output| on each edge. Only a voltage has a negative weight."""
        feeder, flow, (outputs, position) = self.system.feeder, self.flow, np.unique(of_outputs, return_inverse=True)
        functionals, nodes = feeder.outputs[outputs], outputs[outputs < len(feeder.w)]
        values = np.ascontiguousarray((functionals @ self.flows.voltages.T).T)
        sizes, count, near = np.abs(values), len(nodes), flow.enclosure.at(nodes)
        found, columns = np.empty((len(self.edges), len(weight))), position + len(outputs) * (weight < 0)
        unit, slant, floor = (
            np.broadcast_to(one, (len(found), count))
            for one in (near.unit.conj(), near.radius / near.floor, near.floor)
        )
        for block in blocks(len(found), len(outputs)):
            doubt = feeder.z.output_bound(flow.doubt[block], outputs)
            bends = np.ascontiguousarray((functionals @ flow.bend_v[block].T).T)
            (value_a, value_b), (size_a, size_b) = (one.take(self.edges[block].T, axis=0) for one in (values, sizes))
            # The norm is convex, so it lies below its values at the quadratic's Bézier control points.
            high = np.abs(value_a + value_b + bends) + doubt - size_a - size_b
            if self.effects:  # an error turns a current, so the side to which its edges bend is not known
                high[:, count:] = np.abs(bends[:, count:]) + doubt[:, count:]
            chord = (np.abs(value_a - value_b) ** 2 - (size_a - size_b) ** 2)[:, :count]
            along = (bends[:, :count] * unit[block]).real - slant[block] * np.abs(bends[:, :count])
            low = along - chord / (2 * floor[block]) - doubt[:, :count]
            np.multiply(np.hstack([high, low]).take(columns, axis=1), weight, out=found[block])
        return found

    def _rest(self, outputs: Ints, wanted: Bools) -> Floats:
        """With forecast errors, it is sharp where it is `wanted`."""
        feeder = self.system.feeder
        rest = feeder.z.output_bound(self.flow.doubt[-1:], outputs)[0]
        if not self.effects:
            return rest
        values = np.ascontiguousarray((feeder.outputs[outputs] @ self.flows.voltages.T).T)
        return rest + self.effects.margins(outputs, wanted, values)

    def limit_sags(self, slack: Floats) -> tuple[Ints, Floats, Floats]:
        """The limits that come near to binding, with slack ≥ Σ λa·slack_a - Σ λa·λb·sag_ab - rest for each.

        Every other limit is proven to hold throughout the mesh.
        """
        limits, feeder, near = self.system.limits, self.system.feeder, self.flow.enclosure
        # Σ λa·λb ≤ 1/2 in any simplex, and the lower bound on a voltage loses at most its chord's sag.
        most = (np.abs(self.flow.bend) + self.flow.doubt[:-1]).max(axis=0, initial=0.0) / 2 + self.flow.doubt[-1]
        every = np.arange(feeder.outputs.shape[0])
        reach, offset = feeder.z.output_bound(np.array([most, self.flow.doubt[-1]]), every)[:, limits.output]
        held, trim = limits.held_rows, self.flow.trim[:, limits.holder]
        offset[held] = trim[-1]
        self._check_constants(np.flatnonzero(np.isinf(slack[0])), offset)
        falling = limits.weight < 0
        reach[falling] += (near.radius**2 / (2 * near.floor)).max(axis=0, initial=0.0)[limits.output[falling]]
        reach *= np.abs(limits.weight)
        reach[held] = trim[:-1].max(axis=0, initial=0.0) / 2 + trim[-1]
        crude = self._crude_margins()
        rows = np.flatnonzero(~(slack.min(axis=0) > reach + crude + ROUNDING))
        if not (len(rows) or self.effects):
            return rows, np.empty((len(self.edges), 0)), np.empty(0)

        outputs, position = np.unique(limits.output[rows], return_inverse=True)
        wanted = np.zeros((len(slack), len(outputs)), dtype=bool)
        if self.effects:
            vertex, row = np.nonzero(slack[:, rows] < _NEAR * crude[rows])
            wanted[vertex, position[row]] = True
        weight, own = limits.weight[rows], np.isin(rows, held)
        sag, rest = self._sags(limits.output[rows], weight), np.abs(weight) * self._rest(outputs, wanted)[..., position]
        sag[:, own], rest[..., own] = trim[:-1, np.isin(held, rows)], trim[-1, np.isin(held, rows)]
        if self.effects and own.any():
            rest[:, own] += self.effects.held_q()[:, limits.holder[np.isin(held, rows)]]
        return rows, sag, rest - self.system.leeway[rows] if self.effects else rest

    def _crude_margins(self) -> Floats:
        """At least what the errors take of each limit's slack."""
        limits = self.system.limits
        if not self.effects:
            return np.zeros(len(limits.output))
        margins = np.abs(limits.weight) * self.effects.crude[limits.output]
        margins[limits.held_rows] = self.effects.crude_q[limits.holder]
        return margins

    def check_children(self) -> None:
        """Each child's offer must allow for as much as the errors move its voltage."""
        children = self.system.controls.children
        if not (self.effects and children):
            return
        nodes, position = np.unique([child.node for child in children], return_inverse=True)
        allowed = np.array([child.deviation.vm_pu if child.deviation else 0.0 for child in children])
        wanted, values = np.zeros((len(self.flows), len(nodes)), dtype=bool), self.flows.voltages[:, nodes]
        wanted[:, position[self.effects.crude[nodes][position] > allowed]] = True
        moved = self.effects.margins(nodes, wanted, values).max(axis=0)
        if (beyond := ~(np.minimum(moved, self.effects.crude[nodes])[position] <= allowed)).any():
            name = children[beyond.argmax()].name
            raise CertificateError(f"the forecast errors move the voltage at {name} further than its offer allows for")

    def _check_constants(self, rows: Ints, offset: Floats) -> None:
        """`usable_slack` judged these limits at the vertices, whose outputs may be off by `offset`."""
        if not len(rows):
            return
        broken = ~(self.system.slack(self.flows[:1])[0, rows] - offset[rows] >= -ON_LIMIT)
        if broken.any():
            name = self.system.limit_name(rows[broken.argmax()])
            raise CertificateError(f"the mesh's power flows are too inexact to prove the {name}")

    def exchange_bends(self) -> tuple[Complexes, Floats, float]:
        """(bend, doubt, rest): the exchange is Σ λa·exchange_a + Σ λa·λb·bend_ab, within Σ λa·λb·doubt_ab + rest."""
        feeder, vm = self.system.feeder, self.flows.vm
        (a, b), head = self.edges.T, feeder.head_current(vm, self.flows.currents)
        middle, half_range = (vm.max() + vm.min()) / 2, np.ptp(vm) / 2
        head_bend = self.flow.bend @ feeder.head_z
        bend = middle * head_bend.conj() - (vm[a] - vm[b]) * (head[a] - head[b]).conj()
        doubt = vm.max() * (self.flow.doubt @ np.abs(feeder.head_z))
        return bend, doubt[:-1] + half_range * np.abs(head_bend), float(doubt[-1]) + ROUNDING


def tolerated_sag(slack_a: Floats, slack_b: Floats, dimension: float) -> Floats:
    """If no edge sags by more than this, Σ λa·slack_a - Σ λa·λb·sag_ab ≥ 0 in a simplex. The slacks must be ≥ 0."""
    return slack_a + slack_b + 2 / max(dimension, 1) * np.sqrt(slack_a * slack_b)


def sags_too_much(sag: Floats, slack_a: Floats, slack_b: Floats, dimension: int) -> Bools:
    """Than is tolerated, or where anything is NaN. Most pass without the square root."""
    with np.errstate(invalid="ignore"):
        found = ~(sag <= slack_a + slack_b)
        found[found] = ~(sag[found] <= tolerated_sag(slack_a[found], slack_b[found], dimension))
    return found


def usable_slack(system: System, flows: Flows, vm_fixed: bool, still: bool = False) -> Floats:
    """The slack less the allowance for rounding.

    At a fixed interface voltage, a limit that no control can influence has one value in the whole mesh. It needs no
    slack, and is either kept (inf) or broken (negative). In a mesh that is `still`, a single point, that is so of all
    that no error moves.
    """
    still = still and not system.feeder.errors
    slack = system.slack(flows) - ROUNDING
    if vm_fixed:
        constant = np.flatnonzero(still | system.unaffected[system.limits.output[: system.limits.network_rows]])
        slack[:, constant] = np.where(slack[:, constant] >= -ON_LIMIT, np.inf, slack[:, constant])
    return slack
