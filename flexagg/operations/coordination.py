"""`Coordination`: the result of `coordinate`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flexagg import display
from flexagg.adp.tree import walk
from flexagg.arrays import Floats
from flexagg.errors import InputError
from flexagg.grid import writeback
from flexagg.grid.closing import ClosingFlow
from flexagg.grid.columns import Net
from flexagg.grid.convert import to_network
from flexagg.grid.gens import with_sound_start
from flexagg.grid.names import Names
from flexagg.grid.relay_states import Elsewhere
from flexagg.offers.coupling import COLUMNS
from flexagg.offers.offer import Offer
from flexagg.offers.port_offer import PortOffer
from flexagg.offers.settings import Settings, promise
from flexagg.operations.flexibility import Flexibility
from flexagg.operations.identity import identity
from flexagg.operations.outcome import Forecast, within_available
from flexagg.operations.results import (
    Dispatched,
    flow_summary,
    flow_verdict,
    merged,
    require_same,
    rounding_notes,
    tap_names,
    tap_summary,
    with_deviations,
)
from flexagg.subsystems.ports.rounds import meshed_parts
from flexagg.subsystems.region import Delivery, FeederRegion
from flexagg.subsystems.sweeps import Effort
from flexagg.subsystems.tree import Part, Summary, left_out
from flexagg.wording import first_lines, plural

_INTERFACE_COLUMNS = ("name", "bus", "parent", "level", *COLUMNS, "promised_cost", "actual_cost", "facets")
_ANGLE_COLUMNS = ("va_degree", "mismatch_degree")
_LISTED = 5
_NO_COST = 1e-6  # what a solver leaves of a cost of zero


@dataclass(frozen=True, eq=False, repr=False)
class Coordination(Dispatched):
    """The result of `coordinate`.

    Attributes:
        cost: Of all units in the grid.
        central_cost: The central optimum, if it was asked for.
        binding: The root's own limits that bind.
        power_flow: What `runpp` makes of the whole dispatched grid.
    """

    central_cost: float | None
    binding: tuple[str, ...]
    power_flow: ClosingFlow
    _root: Part
    _summaries: Mapping[str, Summary]
    _deliveries: Mapping[str, Delivery]
    _settings: Settings
    _effort: Effort
    _seconds: float
    _elsewhere: Elsewhere
    _forecast_net: Net | None  # if it has forecast errors

    def apply(self, net: Net) -> Net:
        """A new net with the set-points. Raises `InputError` if `net` is not the grid that was coordinated.

        With forecast errors, it may be any grid within them.
        """
        outcome, restored = self._forecast.read(net) if self._forecast else (None, net)
        require_same(identity(self._root.network, feeder=False), identity(to_network(restored), feeder=False))
        new = writeback.apply(net, within_available(self._setpoints, outcome))
        if outcome and outcome.injected:  # the gens then have other Q than was dispatched
            return new
        return with_sound_start(new, feeder_gens(self._deliveries, self._root, self.model))

    @cached_property
    def _forecast(self) -> Forecast | None:
        return None if self._forecast_net is None else Forecast(self._forecast_net, self._root)

    @property
    def rounded_taps(self) -> list[str]:
        """The root's own transformers and shunts, whose positions come from rounding a relaxation."""
        return tap_names(self._deliveries[self._root.name].setpoints)

    @property
    def gap_percent(self) -> float | None:
        """How much more the dispatch costs than the central optimum. None if only the optimum is free of cost."""
        return gap_percent(self.cost, self.central_cost)

    @property
    def offers(self) -> dict[int | tuple[int, ...], Offer | PortOffer]:
        """By the bus of each interface, or the buses of a part with several."""
        regions = ((part.subsystem.buses, self._summaries[part.name].region) for part in meshed_parts(self._root))
        offers = [(flex.bus, flex.offer) for flex in self._flexibilities.values()]
        return dict([*offers, *((buses, region.offer) for buses, region in regions if region)])

    def flexibility(self, bus: int) -> Flexibility:
        """The subsystem at `bus`, for its outline and its charts."""
        for part, flex in self._flexibilities.items():
            if bus in part.subsystem.interface_buses:
                return flex
        buses = sorted(flex.bus for flex in self._flexibilities.values())
        if any(bus == key or bus in key for key in self.offers if isinstance(key, tuple)):
            raise InputError(f"The part at {bus!r} has several interconnections, and no outline. See `offers`.")
        raise InputError(f"No offer was made at bus {bus!r}. There are offers at: {buses}.")

    @cached_property
    def _flexibilities(self) -> dict[Part, Flexibility]:
        inner = {child for part in walk(self._root) for child in part.inner}
        return {
            part: Flexibility(
                part,
                dict(self._summaries),
                self._settings,
                part.vm_range,
                None,
                _whole=self.power_flow.net,
                _forecast_net=self._forecast_net,
            )
            for part in walk(self._root)
            if part.vm_range and isinstance(self._summaries[part.name].region, FeederRegion) and part not in inner
        }

    @property
    def interfaces(self) -> pd.DataFrame:
        """A row for each offer: its set-point, its promised and actual cost, and how far `runpp` is from it.

        An offer at several interconnections has a row for each, with its costs in the first. The table then has the
        angles to the first too: va_degree and mismatch_degree. With robust offers it has their deviation_mw and
        deviation_mvar.
        """
        return self._interfaces.copy()

    @cached_property
    def _interfaces(self) -> pd.DataFrame:
        mismatches = ("mismatch_mw", "mismatch_mvar", "mismatch_pu")
        columns = [*_INTERFACE_COLUMNS, *mismatches, *_ANGLE_COLUMNS]
        table = pd.DataFrame(self._rows(self._root, self._root.name, 1), columns=columns)
        offers = [region.offer for name in table["name"] if (region := self._summaries[name].region)]
        table = with_deviations(table, offers)
        return table if table.va_degree.notna().any() else table.drop(columns=list(_ANGLE_COLUMNS))

    @cached_property
    def _requests(self) -> dict[str, Floats]:
        return {name: point for delivery in self._deliveries.values() for name, point in delivery.requests.items()}

    def _rows(self, part: Part, parent: str, level: int) -> Iterator[tuple]:
        for child in part.children:
            region = self._summaries[child.name].region
            if region is None or (child in part.inner and part.name == parent):
                yield from self._rows(child, parent, level)
                continue
            point, offer = self._requests[child.name], region.offer
            actual = sum(self._deliveries[one.name].cost for one in walk(child) if one.name in self._deliveries)
            if ports := child.subsystem.ports:
                agreed, costs = offer.exchanges(point).to_numpy(), (offer.cost(point), actual)
            else:
                agreed, costs = np.append(point, np.nan)[None], (offer.cost(*point), actual)
            mismatches = self.power_flow.mismatches(child.subsystem, agreed)
            for port, (*asked, angle), mismatch in zip(ports or [child.subsystem], agreed, mismatches, strict=True):
                yield (
                    child.name,
                    port.bus,
                    parent,
                    level,
                    *asked,
                    *costs,
                    offer.facets,
                    *mismatch[:3],
                    angle,
                    mismatch[3],
                )
                costs = np.nan, np.nan
            yield from self._rows(child, child.name, level + 1)

    @property
    def kept(self) -> pd.DataFrame:
        """A row for each part that stayed inside its parent, with the reason."""
        rows = []
        for part in walk(self._root):
            rows += [(kept.name, part.name, kept.reason) for kept in part.subsystem.kept]
            thin = [child for child in part.children if self._summaries[child.name].region is None]
            rows += [(f"part below {child.name}", part.name, self._summaries[child.name].reason) for child in thin]
        return pd.DataFrame(rows, columns=["name", "parent", "reason"])

    @property
    def summary(self) -> dict[str, Any]:
        """The main figures, in JSON's types."""
        return {
            **promise(self.model),
            "cost": self.cost,
            "central_cost": self.central_cost,
            "gap_percent": self.gap_percent,
            "interfaces": len(self._interfaces),
            "kept_in_parent": self.kept.to_dict("records"),
            **({"left_out": self._left_out} if self._left_out else {}),
            "binding": list(self.binding),
            **tap_summary(self),
            **({"relays": notes} if (notes := relay_notes(self)) else {}),
            "power_flow": flow_summary(self.power_flow) | mismatch_figures(self._interfaces),
            "root_opf": vars(self._effort).copy(),
            "seconds": self._seconds,
        }

    def __repr__(self) -> str:
        own = ["name", "bus", *COLUMNS, "va_degree"] if "va_degree" in self._interfaces else ["name", *COLUMNS]
        shown = self._interfaces[[*own, "promised_cost", "actual_cost"]]
        shown = shown.assign(name=shown["name"].map(Names(self.power_flow.net)))
        text = shown.to_string(index=False, max_rows=12, float_format="{:.6g}".format, na_rep="")
        table = [text] if len(shown) else []
        return "\n".join([self._headline(), *table, *self._kept_lines(), *tap_notes(self), self._verdict()])

    def _repr_html_(self) -> str:
        table = display.table(self._interfaces) if len(self._interfaces) else ""
        notes = map(display.paragraph, [*self._kept_lines(), *tap_notes(self), self._verdict()])
        return "".join([display.paragraph(self._headline()), table, *notes])

    @property
    def _left_out(self) -> list[str]:
        """Only offers at several interconnections shrink here. Any other part would stay inside its parent."""
        return [
            f"at {part.name}, {text}" for part in meshed_parts(self._root) for text in left_out(part, self._summaries)
        ]

    def _kept_lines(self) -> list[str]:
        alike = list(Counter(self.kept.itertuples(index=False, name=None)).items())
        lines = [
            f"{name} stays inside {parent}: {reason}" + f" ({count} such parts)" * (count > 1)
            for (name, parent, reason), count in alike[:_LISTED]
        ]
        more = sum(count for _, count in alike[_LISTED:])
        lines += [f"{more} more parts stay inside their parents"] * bool(more)
        return [*map(Names(self.power_flow.net), lines + [f"Left out: {text}" for text in self._left_out])]

    def _headline(self) -> str:
        return f"One-shot dispatch {cost_text(self._interfaces, self.model, self.cost, self.central_cost)}"

    def _verdict(self) -> str:
        return flow_verdict(self.power_flow) + mismatch_text(self.summary["power_flow"])


def mismatch_figures(interfaces: pd.DataFrame) -> dict[str, float]:
    """For a summary's power_flow."""
    worst = interfaces.filter(like="mismatch").astype(float).abs().max()
    return {f"max_{name}": value if len(interfaces) else 0.0 for name, value in worst.items()}


def mismatch_text(figures: Mapping[str, Any]) -> str:
    """From a summary's power_flow, for the end of a verdict."""
    mismatch = np.fmax(figures["max_mismatch_mw"], figures["max_mismatch_mvar"])
    return f", interfaces within {mismatch:.1g} MVA" if figures["converged"] else ""


def gap_percent(cost: float, central: float | None) -> float | None:
    if central is None:
        return None
    if abs(central) < _NO_COST:
        return 0.0 if abs(cost) < _NO_COST else None
    return 100 * (cost - central) / abs(central)


def cost_text(interfaces: pd.DataFrame, model: str, cost: float, central: float | None) -> str:
    """The end of a headline."""
    count = interfaces["name"].nunique()
    offers = "robust " * ("deviation_mw" in interfaces) + plural(count, "offer")
    kind = f"certified {offers}" if model == "ac" else f"{model} {offers} (no AC guarantee)"
    text = f"over {count} {kind}: cost {cost:.7g}"
    if (gap := gap_percent(cost, central)) is not None:
        return f"{text}, {gap:.3f} % above the central optimum"
    return text + ", where the central optimum costs nothing" * (central is not None)


def relay_notes(result: Coordination) -> list[str]:
    violations, unsolved = result._elsewhere  # noqa: SLF001
    unchecked = [f"runpp finds no power flow with {one}, so no limit was checked there or beyond" for one in unsolved]
    return [f"If relays rest elsewhere: {text}." for text in first_lines([*unchecked, *violations], _LISTED)]


def tap_notes(result: Coordination) -> list[str]:
    """Which figures rest on rounded taps, and what a relay could still break."""
    compared = result.central_cost is not None and bool(tap_summary(result))
    notes = (
        rounding_notes(result.rounded_taps)
        + ["The central optimum has rounded taps, so it is no lower bound."] * compared
    )
    return [*map(Names(result.power_flow.net), notes + relay_notes(result))]


def feeder_gens(found: Mapping[str, Delivery], root: Part, model: str) -> pd.DataFrame:
    """The gens below an interface, on whose Q an AC exchange depends."""
    own = writeback.frame_of(found[root.name].setpoints, "gen")
    gens = writeback.frame_of(merged(found.values())[1], "gen").drop(own.index)
    return gens if model == "ac" else gens.iloc[:0]
