"""The operating points deep inside all limits from which a mesh is grown, and towards which it can retreat."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexagg.arrays import Complexes, Floats, Ints
from flexagg.network.feeder import Flows
from flexagg.proof.bounds import usable_slack
from flexagg.search.barrier import Goals
from flexagg.search.solver import Search

# The boundary keeps a margin from each network limit. It loses region, but a vertex with no slack lets no edge sag.
_MARGIN = 0.001  # of the centre's slack
_MOST_MARGIN = 0.1  # of any anchor's slack, so that a narrow end slice keeps an inside

# Pulling a point inside the limits. Each round is a power flow, so pulling a little too far saves time.
_PULL_ROUNDS = 14  # after these, the point is replaced by its anchor
_OVERPULL, _OVERPULL_GROWTH = 1.1, 1.5  # times the share that seems needed, and its growth in each round
_BLIND_PULL = 0.3  # the share of the way home for a point that has no power flow

_ROUGH = 1e-6  # the mismatch of a power flow that only guides the search
_CENTRE_ITERATIONS = 30
_WEAK_SWING = 0.4  # p.u.: if an extreme dispatch moves a voltage this far, the search takes short and careful steps
_WEAK_START = 0.02  # and starts at this share of the way from idle to the middle of the devices' ranges


@dataclass(frozen=True)
class Anchors:
    """Row 0 is the centre of the region. The other rows are the centres of its lowest and highest voltage slice."""

    search: Search
    flows: Flows

    def slack(self, flows: Flows) -> Floats:
        """Of every limit, and then in one more column whether there is a power flow at all."""
        (low, high), reserve = self.search.vm_range, self.search.reserve
        solved = np.where(np.isfinite(flows.exchange), np.inf, np.nan)
        slack = usable_slack(self.search.system, flows, low == high)
        return np.column_stack([slack - reserve.of_limits(flows.voltages) if reserve else slack, solved])

    @cached_property
    def _own_slack(self) -> Floats:
        return self.slack(self.flows)

    def homes(self, vm: Floats) -> Ints:
        """For each voltage, the anchor that a point can move towards without leaving an end slice."""
        home = np.zeros(len(vm), dtype=int)
        for row in range(1, len(self.flows)):
            home[vm == self.flows.vm[row]] = row
        return home

    def blended(self, first: Flows, second: Flows, share: Floats) -> Flows:
        """At `share` of the way from `first` to `second`. It only nearly solves the power flow, as a start may."""
        pairs = zip(vars(first).values(), vars(second).values(), strict=True)
        return Flows(*[one + (share if one.ndim == 1 else share[:, None]) * (other - one) for one, other in pairs])

    def between(self, first: Flows, second: Flows, share: Floats) -> Flows:
        """The power flows of the dispatches at `share` of the way from `first` to `second`."""
        system, blend = self.search.system, self.blended(first, second, share)
        return system.feeder.power_flow(system.controls.clipped(blend.powers), blend.vm, np.nan_to_num(blend.currents))

    def pulled(self, flows: Flows, share: Floats) -> Flows:
        return self.between(flows, self.flows[self.homes(flows.vm)], share)

    def starts(self, vm: Floats) -> Flows:
        """Points inside the limits, or nearly so, at these voltages."""
        centre = self.flows[np.zeros(len(vm), dtype=int)]
        nearest, share = np.zeros(len(vm), dtype=int), np.zeros(len(vm))
        for row in range(1, len(self.flows)):
            towards = (vm - centre.vm) / (self.flows.vm[row] - centre.vm)
            nearest[towards > 0], share[towards > 0] = row, towards[towards > 0]
        return self.between(centre, self.flows[nearest], share) if share.any() else centre

    def within_limits(self, flows: Flows) -> Flows:
        """These points, each pulled home just far enough to keep every limit."""
        for attempt in range(_PULL_ROUNDS):
            slack = self.slack(flows)
            broken = np.flatnonzero(~(slack >= 0).all(axis=1))
            if not len(broken):
                return flows
            short, home = slack[broken], self._own_slack[self.homes(flows.vm[broken])]
            with np.errstate(invalid="ignore", divide="ignore"):
                share = np.where(short < 0, -short / (home - short), 0.0).max(axis=1)
            share = _OVERPULL * _OVERPULL_GROWTH**attempt * share + _MARGIN / 10
            share = np.where(np.isnan(short).any(axis=1), _BLIND_PULL, share)
            flows = flows.replaced(broken, self.pulled(flows[broken], np.minimum(share, 1.0)))
        broken = np.flatnonzero(~(self.slack(flows) >= 0).all(axis=1))
        return flows.replaced(broken, self.flows[self.homes(flows.vm[broken])])


def find_anchors(search: Search, guess: tuple[Complexes, float] | None = None) -> Anchors | None:
    """None if no point strictly inside the limits was found. `guess` is a dispatch and voltage to start from."""
    system, (low, high) = search.system, search.vm_range
    _watch_extremes(search)
    powers, middle = guess or (system.controls.middle, (low + high) / 2)
    if guess is None and search.watch.weak:
        idle = system.controls.clipped(0 * powers[None])[0]
        powers = idle + _WEAK_START * (powers - idle)
    vm = np.array([middle] if low == high else [middle, low, high])
    start = system.feeder.power_flow(np.tile(powers, (len(vm), 1)), vm)
    known = guess is None and np.isfinite(start.exchange).all() and search.middle_is_centre(start)
    start = system.feeder.flows(start.powers, vm, np.nan_to_num(start.currents))
    nothing = np.zeros((len(vm), 3))
    goals = Goals(
        price=nothing,
        target=nothing + vm[:, None],
        stiffness=nothing,
        vm_free=(np.arange(len(vm)) == 0) & (low < high),
        first_barrier=1.0,
        last_barrier=1.0,
        iterations=_CENTRE_ITERATIONS,
    )
    found = Anchors(search, start if known else search.solve(goals, start).flows)
    if guess is not None and not (found.slack(found.flows[:1]) > 0).all():
        found = Anchors(search, found.flows.replaced(np.array([0]), start[:1]))
    slack = found.slack(found.flows)
    inside = slack.min(axis=1) > 0
    if not inside[0]:
        return None
    _set_margins(search, found.flows[inside], slack[inside])
    return Anchors(search, found.flows[inside])


def _watch_extremes(search: Search) -> None:
    """Start the watch with the limits that the extreme dispatches break."""
    controls, feeder = search.system.controls, search.system.feeder
    most = np.where(controls.signs > 0, controls.high, controls.low)
    least = controls.high + controls.low - most
    corners, vm = [p.real + 1j * q.imag for p in (least, most) for q in (least, most)], sorted({*search.vm_range})
    powers = controls.clipped(np.array(corners * len(vm)).reshape(4 * len(vm), len(controls)))
    flows = feeder.power_flow(powers, np.repeat(vm, 4), mismatch=_ROUGH)
    search.watch.weak = not (np.abs(flows.voltages - flows.vm[:, None] * feeder.w) < _WEAK_SWING).all()
    search.watch.notice(flows.voltages[np.isfinite(flows.exchange)])


def _set_margins(search: Search, anchors: Flows, slack: Floats) -> None:
    def margin(room: Floats) -> Floats:
        return np.minimum(_MARGIN * room[0], _MOST_MARGIN * room.min(axis=0))

    watch = search.watch
    watch.margin = margin(np.minimum(watch.slack(anchors.voltages), watch.span))
    search.units.facet_margin += margin(slack[:, search.system.limits.network_rows : -1])
