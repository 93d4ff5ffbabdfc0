"""The parent's OPF over a horizon, with nothing of its children but their offers."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd

from flexagg.arrays import Floats
from flexagg.errors import InputError
from flexagg.grid.columns import Net
from flexagg.grid.horizon import Horizon, Profiles
from flexagg.grid.names import naming
from flexagg.grid.partition import node_of
from flexagg.grid.ratings import watch_assumed_ratings
from flexagg.offers.horizon_offer import HorizonOffer, horizon_terms
from flexagg.offers.offer import Offer, as_child
from flexagg.offers.port_offer import PortOffer
from flexagg.operations.parent import (
    ParentDispatch,
    blaming_the_offers,
    parent_dispatch,
    place_name,
    promised_text,
    warn_of_doubles,
)
from flexagg.operations.robustness import warn_of_unguarded
from flexagg.operations.schedules import Schedule, with_batteries
from flexagg.operations.steps import root_schedule, root_steps
from flexagg.pools.steps import during
from flexagg.solvers.threads import one_thread
from flexagg.subsystems.horizon_opf import Group
from flexagg.subsystems.own_opf import Problem

Place = tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class ParentSchedule(Schedule[ParentDispatch]):
    """The result of `dispatch` for a horizon. Its cost is that of the parent's units, plus the promised ones."""

    _levels: Mapping[int, Floats]  # by bus: the powers of the offer's batteries

    @property
    def setpoints(self) -> pd.DataFrame:
        """What to send to each feeder: a row for each step and bus, with the powers of its virtual batteries."""
        tables = (with_batteries(step.setpoints, "bus", self._levels, k) for k, step in enumerate(self._steps))
        return self._over_time(tables)

    def _headline(self) -> str:
        table = self.setpoints
        return f"Schedule for {self._span()} {promised_text(table.bus.nunique(), self.cost, table)}"

    def _shown(self) -> pd.DataFrame:
        return self.setpoints


def dispatch_horizon(
    net: Net, offers: Mapping[Place, HorizonOffer | Offer | PortOffer], profiles: Profiles
) -> ParentSchedule:
    """An offer for a single time holds in every step."""
    with one_thread(), naming(net), watch_assumed_ratings(net) as limits:
        horizon, networks, stores = root_steps(net, profiles)
        steps = {place: _steps_of(place, offer, horizon) for place, offer in offers.items()}
        problems = []
        for step, network in enumerate(networks):
            with during(horizon.times[step]):
                children = [
                    as_child(own[step], node_of(network, *place), place_name(place)) for place, own in steps.items()
                ]
            problems.append(Problem(network, tuple(children)))
        warn_of_doubles(horizon.net(0), networks[0], offers)
        warn_of_unguarded(max(networks, key=lambda network: len(network.errors)), "The parent's OPF")
        tied = {place: offer for place, offer in offers.items() if isinstance(offer, HorizonOffer)}
        groups = [
            Group(horizon_terms(offer).batteries, frozenset([place_name(place)])) for place, offer in tied.items()
        ]
        with blaming_the_offers():
            planned, _ = root_schedule(horizon, problems, groups + Group.of_own(stores))
        limits += [one.binding for one in planned]
        levels = {place: np.array([one.levels[k] for one in planned]) for k, place in enumerate(tied)}
        results = []
        for step, (time, one) in enumerate(zip(horizon.times, planned, strict=True)):
            pinned = {
                place: tied[place].step(time, levels[place][step]) if place in tied else own[step]
                for place, own in steps.items()
            }
            results.append(parent_dispatch(networks[step], pinned, one.delivery, one.binding, "ac"))
    return ParentSchedule(horizon, stores, results, {place[0]: powers for place, powers in levels.items()})


def _steps_of(place: Place, offer: HorizonOffer | Offer | PortOffer, horizon: Horizon) -> Sequence[Offer]:
    name = place_name(place)
    if isinstance(offer, PortOffer):
        raise InputError(
            f"profiles cannot be combined with an offer at several interconnections, as that at {name} is."
        )
    if isinstance(offer, Offer):
        if not offer.certified:
            raise InputError(f'profiles cannot be combined with the offer at {name}, which has model="{offer.model}".')
        warnings.warn(f"The offer at {name} is for a single time. It is taken to hold in every step.", stacklevel=5)
        return [offer] * len(horizon)
    terms = horizon_terms(offer)
    for step, (theirs, ours) in enumerate(zip_longest(terms.times, horizon.times, fillvalue="missing"), 1):
        if theirs != ours:
            raise InputError(
                f"Step {step} is {theirs} in the offer at {name}, but {ours} in the profiles. Both need the same "
                "times, written alike: with an offset from UTC, or without."
            )
    return terms.steps
