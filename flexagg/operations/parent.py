"""Offers at a parent's buses, and `ParentDispatch`, the result of its OPF over them."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flexagg import display
from flexagg.arrays import Floats
from flexagg.errors import NoSolutionError
from flexagg.grid.columns import Net, flags
from flexagg.grid.convert import to_network
from flexagg.grid.dependence import add_loads
from flexagg.grid.meshed import label, require_distinct
from flexagg.grid.partition import node_of, split
from flexagg.network.controls import ChildOffer
from flexagg.network.model import Network
from flexagg.network.ports import PortChild
from flexagg.offers.coupling import COLUMNS
from flexagg.offers.either import AnyOffer
from flexagg.offers.offer import Offer, as_child, terms_of
from flexagg.offers.port_offer import point_text, port_terms
from flexagg.operations.identity import Identity, identity
from flexagg.operations.results import Dispatched, require_same, rounding_notes, with_deviations
from flexagg.subsystems.region import Delivery
from flexagg.wording import count, plural

_LOAD = "exchange at bus {}"  # the name of the load that stands for a feeder
_COLUMNS = ["bus", *COLUMNS, "promised_cost", "tolerance_mw", "tolerance_mvar"]
_PORT_COLUMNS = ["va_degree", "point"]


def place_name(buses: tuple[int, ...]) -> str:
    return f"{plural(len(buses), 'bus')} {label(buses)}"


def placed_child(network: Network, buses: tuple[int, ...], offer: AnyOffer) -> ChildOffer | PortChild:
    nodes = tuple(node_of(network, bus) for bus in buses)
    if isinstance(offer, Offer):
        return as_child(offer, nodes[0], place_name(buses))
    require_distinct(buses, nodes)
    return PortChild(nodes, place_name(buses), *port_terms(offer))


def _rows(buses: tuple[int, ...], offer: AnyOffer, request: Floats) -> Iterator[tuple]:
    if isinstance(offer, Offer):
        point = terms_of(offer).inside(request)
        yield *buses, *point, offer.cost(*point), offer.tolerance_mw, offer.tolerance_mvar, np.nan, ""
        return
    for bus, (*exchange, angle) in zip(buses, offer.exchanges(request).to_numpy(), strict=True):
        cost = offer.cost(request) if bus == buses[0] else np.nan
        yield bus, *exchange, cost, 0.0, 0.0, angle, point_text(request)


def warn_of_doubles(net: Net, network: Network, places: Iterable[tuple[int, ...]]) -> None:
    """A feeder that is in the net as well as in an offer counts twice."""
    root = split(network)
    cut = {frozenset(subsystem.interfaces) for subsystem in root.walk()}
    cut |= {frozenset(node_of(network, bus) for bus in kept.buses) for kept in root.kept if len(kept.buses) > 1}
    names = set(net.load["name"][flags(net.load, "in_service")]) if "name" in net.load else set()
    for buses in places:
        if _LOAD.format(bus := buses[0]) in names:
            problem = (
                f'The load "{_LOAD.format(bus)}" of an earlier dispatch is still in the grid, so that feeder counts'
            )
            warnings.warn(f"{problem} twice. Use the grid from before that dispatch.", stacklevel=3)
        elif {node_of(network, bus) for bus in buses} in cut:
            problem = f"A flexible lower grid hangs on {place_name(buses)}. If the offer stands for it, it counts twice"
            warnings.warn(f"{problem}: use partition(net).parent_net().", stacklevel=3)


@dataclass(frozen=True, eq=False, repr=False)
class ParentDispatch(Dispatched):
    """The result of `dispatch`.

    Attributes:
        cost: Of the parent's own units, plus the offers' promised costs.
        binding: The parent's limits that bind.
    """

    binding: tuple[str, ...]
    _table: pd.DataFrame
    _identity: Identity
    _points: dict[tuple[int, ...], Floats]

    @property
    def points(self) -> dict[tuple[int, ...], Floats]:
        """For each offer at several interconnections, by its buses: what its `disaggregate` takes."""
        return {buses: point.copy() for buses, point in self._points.items()}

    @property
    def setpoints(self) -> pd.DataFrame:
        """What to send to each feeder: bus, p_mw, q_mvar, vm_pu, with its promised cost and its tolerances.

        An offer at several interconnections has a row for each, with its cost in the first. The table then also has
        va_degree, the angle to the first of them, and the offer's point as text. With robust offers it has their
        deviation_mw and deviation_mvar.
        """
        return self._table.copy()

    def apply(self, net: Net) -> Net:
        """A new net with the parent's set-points, and a fixed load for each exchange."""
        require_same(self._identity, identity(to_network(net), feeder=False))
        new = super().apply(net)
        table = self._table.fillna({"q_mvar": 0.0, "vm_pu": 1.0})
        powers, buses = (table.p_mw + 1j * table.q_mvar).to_numpy(dtype=complex), table.bus.tolist()
        add_loads(new, buses, powers, table.vm_pu.to_numpy(dtype=float), [*map(_LOAD.format, buses)])
        return new

    def __repr__(self) -> str:
        shown = self._table.filter(["bus", *COLUMNS, "va_degree", "promised_cost"])
        table = shown.to_string(index=False, max_rows=20, na_rep="" if self._points else "NaN")
        return "\n".join([self._headline(), table, *rounding_notes(self.rounded_taps)])

    def _repr_html_(self) -> str:
        notes = map(display.paragraph, rounding_notes(self.rounded_taps))
        return "".join([display.paragraph(self._headline()), display.table(self._table), *notes])

    def _headline(self) -> str:
        offers = len(self._table) - sum(len(buses) - 1 for buses in self._points)
        return f"Dispatch {promised_text(offers, self.cost, self._table)}{display.caveat(self.model)}"


def promised_text(offers: int, cost: float, setpoints: pd.DataFrame) -> str:
    """The end of a headline."""
    text = f"over {count(offers, 'offer')}: cost {cost:.7g}, as promised"
    if setpoints[["tolerance_mw", "tolerance_mvar"]].to_numpy().any():
        text += ". Flat offers may deliver off by their tolerances, and no margin has been kept for that"
    if "deviation_mw" in setpoints:
        text += ". Robust offers may deviate at fixed set-points, and no margin has been kept for that"
    return text


@contextmanager
def blaming_the_offers() -> Iterator[None]:
    try:
        yield
    except NoSolutionError as error:
        raise NoSolutionError(f"The OPF has no solution over the offers. {error}") from None


def parent_dispatch(
    network: Network, offers: Mapping[tuple[int, ...], AnyOffer], own: Delivery, binding: Sequence[str], model: str
) -> ParentDispatch:
    """From the answer of the parent's OPF."""
    requests = {buses: own.requests[place_name(buses)] for buses in offers}
    rows = [row for buses, offer in offers.items() for row in _rows(buses, offer, requests[buses])]
    meshed = any(len(buses) > 1 for buses in offers)
    table = pd.DataFrame(rows, columns=_COLUMNS + _PORT_COLUMNS).drop(columns=[] if meshed else _PORT_COLUMNS)
    table = with_deviations(table, [offer for buses, offer in offers.items() for _ in buses])
    cost, points = own.cost + float(table.promised_cost.sum()), {key: requests[key] for key in offers if len(key) > 1}
    return ParentDispatch(cost, model, own.setpoints, tuple(binding), table, identity(network, feeder=False), points)
