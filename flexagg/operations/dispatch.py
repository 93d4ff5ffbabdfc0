"""`dispatch`: the parent's OPF, with nothing of its children but their offers."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeAlias, overload

from flexagg.errors import InputError
from flexagg.grid.columns import Net
from flexagg.grid.convert import to_network
from flexagg.grid.horizon import Profiles
from flexagg.grid.names import naming
from flexagg.grid.ratings import watch_assumed_ratings
from flexagg.network.controls import ChildOffer
from flexagg.network.ports import PortChild
from flexagg.offers.either import AnyOffer, opened
from flexagg.offers.horizon_offer import HorizonOffer
from flexagg.offers.port_offer import PortOffer
from flexagg.operations.fixed_taps import blaming_fixed_taps
from flexagg.operations.horizon_parent import ParentSchedule, dispatch_horizon
from flexagg.operations.parent import (
    ParentDispatch,
    blaming_the_offers,
    parent_dispatch,
    place_name,
    placed_child,
    warn_of_doubles,
)
from flexagg.operations.robustness import warn_of_unguarded
from flexagg.output import PathLike
from flexagg.solvers.threads import one_thread
from flexagg.subsystems.sweeps import root_delivery
from flexagg.wording import count

Given: TypeAlias = AnyOffer | HorizonOffer | PathLike


@overload
def dispatch(net: Net, offers: Mapping[Any, Given], *, profiles: None = ...) -> ParentDispatch: ...
@overload
def dispatch(net: Net, offers: Mapping[Any, Given], *, profiles: Profiles) -> ParentSchedule: ...
def dispatch(
    net: Net, offers: Mapping[Any, Given], *, profiles: Profiles | None = None
) -> ParentDispatch | ParentSchedule:
    """Solve the parent's OPF with each offer as a constraint at its bus. The model is that of the offers.

    Args:
        net: The parent's grid, without the feeders and without loads that stand for them. It is not changed.
        offers: For each bus, an offer or the path of its offer.json. An offer at several interconnections has a
            tuple of buses, in the order of the offer.
        profiles: For offers over a horizon: the parent's own table, with the same times. One OPF then spans them all.

    Raises:
        InputError: The net or an offer has problems.
        NoSolutionError: There is no dispatch; the message names the limits and interfaces that are the cause.
    """
    if not isinstance(offers, Mapping) or not all(isinstance(bus, Integral) for key in offers for bus in _buses(key)):
        raise InputError("offers must map bus indices to offers, as in {7: 'offer.json', (2, 3): 'other.json'}.")
    given = {tuple(map(int, _buses(key))): offer for key, offer in offers.items()}
    placed_offers = {buses: _offer(buses, given[buses]) for buses in sorted(given)}
    if profiles is not None:
        return dispatch_horizon(net, placed_offers, profiles)
    loaded = {buses: _for_one_time(buses, offer) for buses, offer in placed_offers.items()}
    models = {offer.model for offer in loaded.values()} or {"ac"}
    if len(models) > 1:
        raise InputError(f"The offers come from different models ({', '.join(sorted(models))}). Use one model for all.")
    with one_thread(), naming(net), watch_assumed_ratings(net) as limits:
        network, model = to_network(net), models.pop()
        placed = [placed_child(network, buses, offer) for buses, offer in loaded.items()]
        children = tuple(child for child in placed if isinstance(child, ChildOffer))
        meshed = tuple(child for child in placed if isinstance(child, PortChild))
        warn_of_doubles(net, network, loaded)
        warn_of_unguarded(network, "The parent's OPF")
        with blaming_the_offers(), blaming_fixed_taps(net, model, children=children, meshed=meshed):
            own, _, binding, _ = root_delivery(network, children, model, meshed)
        limits.append(binding)
    return parent_dispatch(network, loaded, own, binding, model)


def _for_one_time(buses: tuple[int, ...], offer: AnyOffer | HorizonOffer) -> AnyOffer:
    if isinstance(offer, HorizonOffer):
        raise InputError(
            f"The offer at {place_name(buses)} is for a horizon. Give the parent's profiles (--profiles) for the same "
            "times. If nothing changes there, a table with only the column time will do."
        )
    return offer


def _buses(key: Any) -> tuple:
    return key if isinstance(key, tuple) and key else (key,)


def _offer(buses: tuple[int, ...], given: object) -> AnyOffer | HorizonOffer:
    offer, name = opened(given), place_name(buses)
    if not isinstance(offer, AnyOffer | HorizonOffer):
        raise InputError(f"At {name}, give an Offer or a path, not a {type(given).__name__}. Did you mean .offer?")
    if (needed := offer.interconnections if isinstance(offer, PortOffer) else 1) != len(buses):
        raise InputError(
            f"The offer at {name} has {count(needed, 'interconnection')}. Name one bus for each, in the offer's order."
        )
    return offer
