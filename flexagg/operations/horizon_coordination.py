"""`HorizonCoordination`: the result of `coordinate` for a horizon."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flexagg.arrays import Floats
from flexagg.grid.names import Names
from flexagg.network.storage import Batteries, Fleet
from flexagg.offers.horizon_offer import HorizonOffer, horizon_offer
from flexagg.offers.offer import Offer
from flexagg.offers.settings import promise
from flexagg.operations.coordination import (
    Coordination,
    cost_text,
    gap_percent,
    mismatch_figures,
    mismatch_text,
    relay_notes,
)
from flexagg.operations.schedules import ClosingFlows, Schedule, flows_summary, horizon_summary, judged, with_batteries
from flexagg.subsystems.sweeps import Effort
from flexagg.subsystems.tree import Part, Summary
from flexagg.wording import first_lines

_LISTED = 5


@dataclass(frozen=True, eq=False, repr=False)
class HorizonCoordination(Schedule[Coordination]):
    """The result of `coordinate` for a horizon. `central_cost` is the central optimum, if it was asked for."""

    central_cost: float | None
    _roots: Sequence[Part]
    _summaries: Sequence[Mapping[str, Summary]]  # whose offers move with the batteries
    _fleets: Mapping[str, Fleet]  # by the name of a topmost feeder
    _levels: Mapping[str, Floats]  # likewise: the powers of its batteries
    _effort: Effort
    _seconds: float

    @property
    def gap_percent(self) -> float | None:
        """How much more the schedule costs than the central optimum. None if only the optimum is free of cost."""
        return gap_percent(self.cost, self.central_cost)

    @cached_property
    def power_flow(self) -> ClosingFlows:
        """What `runpp` makes of the whole dispatched grid in each step."""
        return judged(self, [step.power_flow for step in self._steps])

    @property
    def interfaces(self) -> pd.DataFrame:
        """A row for each step and offer. Those of the topmost feeders hold the powers of their virtual batteries."""
        tables = (with_batteries(step.interfaces, "name", self._levels, k) for k, step in enumerate(self._steps))
        return self._over_time(tables)

    @property
    def kept(self) -> pd.DataFrame:
        """A row for each step and part that stayed inside its parent, with the reason."""
        return self._over_time(step.kept for step in self._steps)

    @cached_property
    def offers(self) -> dict[int, HorizonOffer]:
        """By their buses, the offers of the topmost feeders that made one in every step."""
        found, none = {}, Batteries(self.hours, *np.zeros((2, len(self._steps), 0)), *np.zeros((2, 2, 0)))
        for top in self._roots[0].children:
            steps = [own[top.name].region for own in self._summaries if top.name in own]
            if len(offers := [region.offer for region in steps if region]) == len(self._steps):
                batteries = self._fleets[top.name].batteries() if top.name in self._fleets else none
                found[top.subsystem.buses[0]] = horizon_offer(self.times, batteries, offers)
        return found

    @property
    def summary(self) -> dict[str, Any]:
        """The main figures, in JSON's types."""
        interfaces = self.interfaces
        kept = self.kept.groupby(["name", "parent", "reason"], sort=False).size().rename("steps").reset_index()
        steps = zip(self.times, self._steps, strict=True)
        relays = [f"{time}: {note}" for time, step in steps for note in relay_notes(step)]
        return {
            **promise(self.model),
            **horizon_summary(self),
            "central_cost": self.central_cost,
            "gap_percent": self.gap_percent,
            "interfaces": interfaces["name"].nunique(),
            "kept_in_parent": kept.to_dict("records"),
            **({"relays": relays} if relays else {}),
            "power_flow": flows_summary(self.power_flow) | mismatch_figures(interfaces),
            "root_opf": vars(self._effort).copy(),
            "seconds": self._seconds,
        }

    def _headline(self) -> str:
        return f"One-shot schedule for {self._span()} {cost_text(self.interfaces, 'ac', self.cost, self.central_cost)}"

    def _lines(self) -> list[str]:
        summary, names = self.summary, Names(self._horizon.base)
        kept = [
            "{name} stays inside {parent} in {steps} of the steps: {reason}".format(**one)
            for one in summary["kept_in_parent"]
        ]
        relays = summary.get("relays", [])
        verdict = repr(self.power_flow) + mismatch_text(summary["power_flow"])
        return [*super()._lines(), *map(names, first_lines(kept, _LISTED) + first_lines(relays, _LISTED)), verdict]

    def _shown(self) -> pd.DataFrame:
        return self.interfaces


def unpinned_offer(result: HorizonCoordination, step: int, name: str) -> Offer:
    """What the subsystem of this name offered in one step, before the powers of its batteries were chosen."""
    region = result._summaries[step][name].region  # noqa: SLF001
    assert region is not None and isinstance(region.offer, Offer)
    return region.offer
