"""One subsystem's offer, with the means to deliver any point of it."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from flexagg.adp.sweeps import Progress
from flexagg.arrays import Complexes, Floats, Ints
from flexagg.errors import CertificateError
from flexagg.network.controls import ChildOffer
from flexagg.network.feeder import Flows
from flexagg.network.forecast import Deviation, Outcome
from flexagg.network.model import Network
from flexagg.network.setpoints import SetPoints
from flexagg.offers.offer import Offer, terms_of
from flexagg.opf.limits import DEVICE_LIMITS
from flexagg.proof.certificate import Certificate
from flexagg.proof.deviation import Effect
from flexagg.proof.enclosure import ROUNDING
from flexagg.proof.mesh import VM_AXIS
from flexagg.search.reserve import Reserve
from flexagg.sets.polytope import Polytope
from flexagg.subsystems.direct import DirectTest
from flexagg.subsystems.policy import Policy
from flexagg.subsystems.robust import needed_room, single, tightened, turned_out

if TYPE_CHECKING:
    from flexagg.opf.base import Solution
    from flexagg.subsystems.outline import Slice
    from flexagg.subsystems.own_opf import Cheapest

_SOLVER_SLACK = 2e-8  # by how much an optimiser's answer may miss a limit, and in MVA ten times that the exchange
_BACKED = 1.2  # times the search's reserve: about the room that a vertex on a limit ends up with
_ROBUST_ROUNDS = 4  # of optimising with the room that the last answer needs for forecast errors,
_MORE_ROOM = 1.01  # times this, and again for each round that has passed
Offered = TypeVar("Offered")


class Delivery(NamedTuple):
    """What one subsystem does."""

    setpoints: SetPoints
    exchange: Floats  # (P, Q, V) at its own interface; NaN for a root; with several, a row of `PORT_COLUMNS` for each
    requests: dict[str, Floats]  # (P, Q, V) for each child, or the point of an offer at several interconnections
    cost: float  # of its own units
    optimized: bool
    deviation: Deviation | None = None  # how far forecast errors may move the exchange at these set-points


def shared_out(
    network: Network,
    children: Sequence[ChildOffer],
    powers: Complexes,
    held_q: Floats,
    vm: Floats,
    positions: Sequence[int] = (),
) -> tuple[SetPoints, dict[str, Floats], float]:
    """One power flow as the `setpoints`, `requests` and `cost` of a delivery. `vm` is at each node."""
    own, held = powers[: len(network.devices)], (network.holders.min_p, held_q)
    requests = {
        child.name: np.array([power.real, power.imag, vm[child.node]])
        for child, power in zip(children, powers[len(own) :], strict=True)
    }
    cost = network.devices.cost(own.real, own.imag).sum() + network.holders.cost(*held).sum() + network.fixed_cost
    return SetPoints.of(network, vm, own.real, own.imag, *held, positions), requests, float(cost)


class _Dispatch(NamedTuple):
    positions: tuple[int, ...]
    flows: Flows  # in one row


@dataclass(frozen=True, eq=False)
class Region(ABC, Generic[Offered]):
    """What the sweeps and the results need of a subsystem, whatever its model."""

    offer: Offered
    shrunk: tuple[str, ...] = field(default=(), kw_only=True)  # what the offer leaves out for the proof's sake

    def __getstate__(self) -> dict[str, Any]:
        """Cached models and solvers stay in their process."""
        return {name: value for name, value in self.__dict__.items() if not name.startswith("_")}

    @property
    def drift(self) -> float:
        """At least the MVA by which the exchange changes if its relays rest elsewhere."""
        return 0.0

    def given(self, outcome: Outcome) -> Self:
        """The same offer, to be delivered on the grid as it turned out."""
        return self

    @abstractmethod
    def inside(self, request: Floats) -> Floats:
        """What a parent's solver has chosen, as a point that can be delivered."""

    @abstractmethod
    def deliver(self, point: Floats, optimize: bool) -> Delivery: ...

    @abstractmethod
    def limited_by(self) -> list[str]: ...


@dataclass(frozen=True, eq=False)
class FeederRegion(Region[Offer]):
    """At one interconnection."""

    def inside(self, request: Floats) -> Floats:
        return terms_of(self.offer).inside(request)

    @abstractmethod
    def outline(
        self, vm_range: tuple[float, float], tolerance: float, grid_points: int, progress: Progress
    ) -> list["Slice"]: ...


@dataclass(frozen=True, eq=False)
class CertifiedRegion(FeederRegion):
    certificate: Certificate
    allowed: Polytope | None = None  # the exchanges that its ext_grid permits

    @property
    def network(self) -> Network:
        return self.certificate.patches[0].network

    @property
    def children(self) -> Sequence[ChildOffer]:
        return self.certificate.patches[0].children

    @property
    def drift(self) -> float:
        return self.certificate.drift

    @cached_property
    def _direct(self) -> DirectTest:
        return DirectTest(self.network, self.children, VM_AXIS not in self.certificate.axes)

    @cached_property
    def _policies(self) -> list[Policy]:
        return [Policy(patch.mesh) for patch in self.certificate.patches]

    @cached_property
    def _cheapest(self) -> "Cheapest":
        return self._cheapest_of(self.network, self.children)

    def _cheapest_of(self, network: Network, children: Sequence[ChildOffer]) -> "Cheapest":
        from flexagg.subsystems.own_opf import Cheapest, Problem  # Pyomo takes a while to import

        return Cheapest(Problem(network, children, vm_range=self.offer.vm_range))

    def given(self, outcome: Outcome) -> Self:
        return replace(self, certificate=turned_out(self.certificate, outcome))

    def deliver(self, point: Floats, optimize: bool) -> Delivery:
        """The policy's dispatch, or the optimiser's if a power flow confirms it."""
        start = _Dispatch(*next(self.by_policy(point[None]))[1:])
        movable = self._direct.system(start.positions).controls.ranges.any() or self.network.changers
        uncertain, better = bool(self._direct.system(start.positions).feeder.errors), None
        if optimize and movable:
            better = (
                self._optimised_robustly(point, start)
                if uncertain
                else self._optimised(point, start, self._cheapest)[0]
            )
        positions, flows = better or start
        held_q, vm = self._direct.system(positions).feeder.held_q(flows)[0], np.abs(flows.voltages[0])
        setpoints, requests, cost = shared_out(self.network, self.children, flows.powers[0], held_q, vm, positions)
        deviation = self._deviation(better or start) if uncertain else None
        return Delivery(setpoints, flows.points[0], requests, cost, better is not None, deviation)

    def _deviation(self, dispatch: _Dispatch) -> Deviation:
        """Its own bound is usually sharper than the offer's, which holds as well."""
        promised = np.array([self.offer.deviation_mw, self.offer.deviation_mvar])
        return Deviation(*np.minimum(self._moved(dispatch, np.eye(2, 3)), promised).tolist())

    def _moved(self, dispatch: _Dispatch, directions: Floats) -> Floats:
        try:
            return Effect([single(self._direct.system(dispatch.positions), dispatch.flows)]).along(directions)
        except CertificateError:
            return np.full(len(directions), np.inf)

    def _keeps_promises(self, dispatch: _Dispatch) -> bool:
        """Of a robust offer: the bounds on the deviation, and the ext_grid's limits in spite of it."""
        rows, bounds = np.eye(2, 3), np.array([self.offer.deviation_mw, self.offer.deviation_mvar])
        if (allowed := self.allowed) is not None:
            room = allowed.b - allowed.A @ dispatch.flows.points[0] - np.linalg.norm(allowed.A, axis=1) * self.drift
            rows, bounds = np.vstack([rows, allowed.A]), np.concatenate([bounds, room + 10 * _SOLVER_SLACK])
        return bool((self._moved(dispatch, rows) <= bounds).all())

    def by_policy(self, points: Floats) -> Iterator[tuple[Ints, tuple[int, ...], Flows]]:
        """Gives the rows of `points` that get the same positions, with those and their flows.

        Each point gets the positions nearest to the present ones that are certified for it.
        """
        present = [changer.present for changer in self.network.changers]
        options = [
            (positions, np.array([1.0, 1.0, factor]), patch, policy)
            for patch, policy in zip(self.certificate.patches, self._policies, strict=True)
            for positions, factor in patch.setting.served(self.network).items()
        ]
        options.sort(key=lambda option: np.abs(np.subtract(option[0], present)).sum())
        beyond = [
            ((points / scale)[:, list(patch.axes)] @ patch.fence[0].T - patch.fence[1]).max(axis=1, initial=ROUNDING)
            for _, scale, patch, _ in options
        ]
        chosen = np.argmin(beyond, axis=0)
        for option in np.unique(chosen).tolist():
            rows, (positions, scale, _, policy) = np.flatnonzero(chosen == option), options[option]
            accepted = partial(self._accepted, positions, points[rows, VM_AXIS])
            yield rows, positions, policy.dispatch(points[rows] / scale, accepted)

    def _accepted(self, positions: tuple[int, ...], vm: Floats, rows: Ints, found: Flows) -> tuple[Ints, Flows]:
        flows = self._direct.flows(positions, found.powers, vm[rows], found.currents)
        passed = self._direct.passes(positions, flows, ROUNDING)
        return rows[passed], flows[passed]

    def _optimised_robustly(self, point: Floats, start: _Dispatch) -> _Dispatch | None:
        """The room that the errors need depends a little on the dispatch, so the limits are moved in by turns."""
        last: _Dispatch | None = start
        for round_ in range(_ROBUST_ROUNDS):
            if last is None:
                break
            system = self._direct.system(last.positions)
            try:
                room = needed_room(single(system, last.flows))
            except CertificateError:
                break
            tight = tightened(system, *(part * _MORE_ROOM ** (2**round_) for part in room))
            better, last = self._optimised(point, start, self._cheapest_of(*tight))
            if better is not None:
                return better if self._keeps_promises(better) else None
        return None

    def _optimised(
        self, point: Floats, start: _Dispatch, cheapest: "Cheapest"
    ) -> tuple[_Dispatch | None, _Dispatch | None]:
        """The optimiser's answer, if it is confirmed and no dearer; and if none is confirmed, its first."""
        opf, flows = cheapest.opf, start.flows
        leeway = np.array([self.offer.tolerance_mw, self.offer.tolerance_mvar, 0.0])
        for variable, value, room in zip(opf.exchange, point.tolist(), leeway.tolist(), strict=True):
            variable.bounds = value - room, value + room
        for tap in opf.taps:
            tap.pin(None)
        opf.start_at(flows.voltages[0], flows.powers[0], start.positions)
        confirmed: dict[tuple[float, ...], _Dispatch] = {}

        def confirms(solution: "Solution") -> bool:
            positions = tuple(map(round, solution.positions))
            found = self._direct.flows(positions, solution.powers[None], flows.vm, flows.currents)
            confirmed[solution.positions] = _Dispatch(positions, found)
            exact = (np.abs(found.points[0] - point) <= leeway + 10 * _SOLVER_SLACK).all()
            return bool(exact and self._direct.passes(positions, found, _SOLVER_SLACK)[0])

        if (solution := cheapest.attempt(start.positions, confirms)) is None:
            return None, next((one for one in confirmed.values() if np.isfinite(one.flows.exchange[0])), None)
        better = confirmed[solution.positions]
        new, old = (self._direct.system(one.positions).cost(one.flows)[0] for one in (better, start))
        return better if cheapest.is_no_dearer(new, old) else None, None

    def limited_by(self) -> list[str]:
        """The network limits at the meshes' boundaries, the most frequent first."""
        counts: Counter[str] = Counter()
        for mesh in (patch.mesh for patch in self.certificate.patches):
            rows, slack = mesh.system.limits.network_rows, mesh.slack
            if mesh.system.feeder.errors:
                slack = np.vstack(
                    [slack[:1], slack[1:] - _BACKED * Reserve(mesh.system).of_limits(mesh.flows.voltages[1:])]
                )
            with np.errstate(invalid="ignore"):
                shares = np.nan_to_num(slack[1:, :rows] / slack[0, :rows], nan=1.0)
            tightest = shares.argmin(axis=1)[shares.min(axis=1) < 0.03] if rows else np.empty(0, dtype=int)
            for row, count in zip(*np.unique(tightest, return_counts=True), strict=True):
                name = mesh.system.limit_name(row)
                counts[name] = max(counts[name], count)
        return [name for name, _ in counts.most_common()] or [DEVICE_LIMITS]

    def outline(
        self, vm_range: tuple[float, float], tolerance: float, grid_points: int, progress: Progress
    ) -> list["Slice"]:
        from flexagg.subsystems.outline import trace  # Pyomo takes a while to import

        return trace(self.certificate.patches, vm_range, self.allowed, tolerance, grid_points, progress)
