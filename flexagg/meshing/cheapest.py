"""The cheapest way to deliver an exchange, for many exchanges at once. Each search starts from those before it."""

from dataclasses import replace

import numpy as np

from flexagg.adp.fitting import Samples, Wanted
from flexagg.arrays import Bools, Floats
from flexagg.meshing.anchors import Anchors
from flexagg.network.feeder import Flows
from flexagg.network.limits import System
from flexagg.proof.mesh import VM_AXIS
from flexagg.proof.patch import Patch
from flexagg.search.barrier import Goals
from flexagg.search.solver import Found

_STIFFNESS = 1e5  # holds the exchange at its target, in cost ranges per width²: more is nearer, but worse conditioned
_LAST_BARRIER = 1 / 60  # of the tolerance: a sample's cost is too high by about twice the barrier
_WARM_BARRIER = 0.2  # of the most by which a start can be too dear. Less is quicker, or jams.
_ITERATIONS = 12
_COLD_BARRIER, _COLD_ITERATIONS = 3e-5, 30
_NEARLY_KEPT = 1e-4  # by how much an unfinished search may break a limit, in p.u., MVA or shares of a rating
_IN_PLANE = np.arange(3) != VM_AXIS


def costs_of(system: System, flows: Flows) -> Floats:
    return system.cost(flows) + system.network.fixed_cost


def cost_goals(anchors: Anchors, points: Floats, extent: Floats, spread: float, vm_free: bool) -> Goals:
    """For searches that know nothing of their answers."""
    return Goals(
        price=0 * points,
        target=np.column_stack([points[:, :VM_AXIS], np.clip(points[:, VM_AXIS], *anchors.search.vm_range)]),
        stiffness=np.tile(_STIFFNESS / extent**2 * _IN_PLANE, (len(points), 1)),
        vm_free=np.full(len(points), vm_free),
        cost_weight=1 / spread,
        last_barrier=_COLD_BARRIER,
        iterations=_COLD_ITERATIONS,
    )


def least_costs(anchors: Anchors, goals: Goals, start: Flows, extent: Floats) -> tuple[Found, Samples]:
    system, found = anchors.search.system, anchors.search.solve(goals, start)
    flows, usable = found.flows, found.converged
    if not usable.all():  # an unfinished search that keeps the limits costs no less than the cheapest
        usable = usable | (system.slack(flows) > -_NEARLY_KEPT).all(axis=1) | (2 * usable.sum() < len(usable))
    costs, spanned = np.where(usable, costs_of(system, flows), np.nan), np.isfinite(extent)
    return found, (np.where(spanned, flows.points, goals.target), costs, found.slopes * spanned)


class CostSampler:
    """In one patch. `extent` is inf along the axes that it does not span, and `tolerance` a share of `spread`."""

    def __init__(self, anchors: Anchors, patch: Patch, extent: Floats, spread: float, tolerance: float) -> None:
        self.patch, self._anchors, self._extent, self._spread = patch, anchors, extent, spread
        self._barrier = _LAST_BARRIER * tolerance
        # Which of all points so far were solved here, and their answers.
        self._solved: Bools = np.empty(0, dtype=bool)
        self._flows, self._slopes = anchors.flows[:0], np.empty((0, 3))

    def __call__(self, wanted: Wanted, held: Bools) -> Samples:
        """The points reached, their least costs and the slopes there. Those that are not `held` get no cost."""
        points, blend = wanted.points[held], wanted.blend[held][:, self._solved]
        reached, costs, slopes = wanted.points.copy(), np.full(len(held), np.nan), np.zeros((len(held), 3))
        if len(points):
            if stacked := self.patch.stacked is not None:
                points = np.column_stack([points[:, :2], np.full(len(points), self._anchors.flows.vm[0])])
            flows, found = self._search(points, blend, wanted.gaps[held], vm_free=stacked)
            usable = np.isfinite(found[1])
            self._flows, self._slopes = self._flows.joined(flows[usable]), np.vstack([self._slopes, found[2][usable]])
            reached[held], costs[held], slopes[held] = self._stopped(wanted.points[held], found) if stacked else found
            held = held.copy()
            held[held] = usable
        self._solved = np.append(self._solved, held)
        return reached, costs, slopes

    def _search(self, points: Floats, blend: Floats, gaps: Floats, vm_free: bool = False) -> tuple[Flows, Samples]:
        too_dear = np.maximum(gaps / self._spread, 1 - blend.sum(axis=1))
        barrier = np.clip(_WARM_BARRIER * too_dear, self._barrier, Goals.first_barrier)
        goals = replace(
            cost_goals(self._anchors, points, self._extent, self._spread, vm_free),
            price=-blend @ self._slopes * _IN_PLANE / self._spread,
            first_barrier=barrier,
            last_barrier=self._barrier,
            iterations=_ITERATIONS,
        )
        start = self._start(blend * (1 - barrier[:, None]), goals.target[:, VM_AXIS])
        found, samples = least_costs(self._anchors, goals, start, self._extent)
        return found.flows, samples

    def _start(self, blend: Floats, vm: Floats) -> Flows:
        """The blend of earlier dispatches, and the centre for the share that it leaves."""
        left, anchors = 1 - blend.sum(axis=1), self._anchors
        home = anchors.starts(vm) if left.max() > Goals.first_barrier else anchors.flows[np.zeros(len(vm), dtype=int)]
        pairs = zip(vars(self._flows).values(), vars(home).values(), strict=True)
        return Flows(*(blend @ earlier + (left * centre.T).T for earlier, centre in pairs))

    def _stopped(self, points: Floats, free: Samples) -> Samples:
        """A stack's tap counts as continuous, so that V matters only where it meets an end stop."""
        system, vm = self._anchors.search.system, points[:, VM_AXIS]
        factors = system.setting.served(system.whole).values()
        reached, costs, slopes = free
        factor = np.clip(vm / reached[:, VM_AXIS], min(factors), max(factors))
        slopes[:, VM_AXIS] = 0.0
        if len(rows := np.flatnonzero(np.isin(factor, [min(factors), max(factors)]))):
            stopped = np.column_stack([points[rows, :2], vm[rows] / factor[rows]])
            unknown = np.zeros((len(rows), len(self._flows)))
            reached[rows], costs[rows], slopes[rows] = self._search(stopped, unknown, np.zeros(len(rows)))[1]
            slopes[rows, VM_AXIS] /= factor[rows]
        reached[:, VM_AXIS] = vm
        return reached, costs, slopes
