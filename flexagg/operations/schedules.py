"""Set-points for every step of a horizon, as users see them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from flexagg import display
from flexagg.arrays import Floats
from flexagg.errors import takes
from flexagg.grid.closing import ClosingFlow
from flexagg.grid.columns import Net
from flexagg.grid.horizon import Horizon
from flexagg.grid.names import Names
from flexagg.grid.stores import Gauge, energy_difference, gauge_of
from flexagg.network.storage import Stores
from flexagg.offers.coupling import COLUMNS
from flexagg.offers.horizon_offer import battery_columns
from flexagg.operations.results import (
    Dispatch,
    Dispatched,
    flow_summary,
    flow_verdict,
    refuse_other_grid,
    rounding_notes,
)
from flexagg.times import step_of
from flexagg.wording import count

Step = TypeVar("Step", bound=Dispatched)

_TOLERANCE_MWH = 1e-5  # as for powers in the closing power flow
_ROUNDING_MWH = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class ClosingFlows:
    """What `runpp` makes of each step of a schedule, and the energy that its powers leave in each storage."""

    flows: dict[str, ClosingFlow]  # by time
    energy_violations: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return all(flow.converged for flow in self.flows.values())

    @property
    def ok(self) -> bool:
        return self.converged and not self.violations

    @property
    def violations(self) -> tuple[str, ...]:
        """Each begins with its time."""
        broken = (f"{time}: {one}" for time, flow in self.flows.items() for one in flow.violations)
        return (*broken, *self.energy_violations)

    @property
    def steps(self) -> pd.DataFrame:
        """A row for each step: its time, whether it is `ok`, and its worst values."""
        rows = [{"time": time} | flow_summary(flow) for time, flow in self.flows.items()]
        return pd.DataFrame(row | {"violations": "; ".join(row["violations"])} for row in rows)

    def __repr__(self) -> str:
        if failed := [time for time, flow in self.flows.items() if not flow.ok]:
            tally = f"{len(failed)} of {count(len(self.flows), 'step')}"
            return f"At {failed[0]}, {flow_verdict(self.flows[failed[0]])}; {tally} fail"
        if self.energy_violations:
            names = Names(next(iter(self.flows.values())).net)
            return f"A storage leaves its energy limits at {names(self.energy_violations[0])}"
        table = self.steps
        loading = table.max_loading_percent.astype(float).max()
        return (
            f"runpp: no limit broken in {count(len(table), 'step')}, voltages {table.min_vm_pu.min():.4f} to "
            f"{table.max_vm_pu.max():.4f} p.u.{f', loading up to {loading:.1f} %' * bool(pd.notna(loading))}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Generic[Step]):
    """What all results for a horizon share. Its tables are those of a single step's result, with a column `time`."""

    _horizon: Horizon
    _stores: Stores  # of the grid, or the part of it, that is dispatched
    _steps: Sequence[Step]

    @property
    def times(self) -> list[str]:
        return list(self._horizon.times)

    @property
    def hours(self) -> Floats:
        """The length of each step."""
        return self._horizon.hours.copy()

    @property
    def model(self) -> str:
        return self._steps[0].model

    @property
    def cost(self) -> float:
        """The sum of each step's cost times its hours."""
        return float(self._horizon.hours @ [step.cost for step in self._steps])

    @property
    def costs(self) -> pd.DataFrame:
        """A row for each step: time, hours, and the cost of one hour of it."""
        return pd.DataFrame({"time": self.times, "hours": self.hours, "cost": [step.cost for step in self._steps]})

    def step(self, time: Any) -> Step:
        """The result for one step, by its time or its number, with the `res_*` tables."""
        return self._steps[step_of(self._horizon.times, time)]

    @takes("the net and the time or number of one step, as it gives the grid in that step")
    def apply(self, net: Net, time: Any) -> Net:
        """A new net as it is in one step, with that step's set-points. `net` is the grid without the profiles."""
        step = step_of(self._horizon.times, time)
        return self._steps[step].apply(self._horizon.net(step, net))

    def check(self, net: Net) -> ClosingFlows:
        """What `runpp` makes of each step, and whether every storage stays within its energy."""
        flows = [one.check(self._horizon.net(step, net)) for step, one in enumerate(self._steps)]
        refuse_other_grid(energy_difference(self._horizon, replace(self._horizon, base=net), self._stores.index))
        return self._judged(flows)

    def _judged(self, flows: Iterable[ClosingFlow]) -> ClosingFlows:
        stores, held, broken = self._stores, self._gauge.start + self._gained, []
        limits = np.clip(self._gained, stores.least, stores.most) + self._gauge.start
        for step, unit in np.argwhere(np.abs(held - limits) > _TOLERANCE_MWH).tolist():
            amounts = f"holds {held[step, unit]:.7g} MWh, but its limit is {limits[step, unit]:.7g} MWh"
            broken.append(f"{self._horizon.times[step]}: storage {stores.index[unit]} {amounts}")
        return ClosingFlows(dict(zip(self._horizon.times, flows, strict=True)), tuple(broken))

    @cached_property
    def _gauge(self) -> Gauge:
        return gauge_of(self._horizon, self._stores.index)

    @cached_property
    def _powers(self) -> Floats:
        """In a step where a unit is not dispatched, both its limits are the power that it draws."""
        set_to = np.array([step.res_storage.p_mw.reindex(self._stores.index) for step in self._steps], dtype=float)
        return np.where(np.isnan(set_to), self._stores.min_p, set_to)

    @cached_property
    def _gained(self) -> Floats:
        gained = self._stores.energy(self._powers)
        within = np.clip(gained, self._stores.least, self._stores.most)
        return np.where(np.abs(gained - within) < _ROUNDING_MWH, within, gained)

    @property
    def storage(self) -> pd.DataFrame:
        """A row for each step and flexible storage: time, index, p_mw, and after that step e_mwh and soc_percent."""
        index, gauge = self._stores.index, self._gauge
        columns = {
            "p_mw": self._powers,
            "e_mwh": gauge.start + self._gained,
            "soc_percent": gauge.soc_percent(self._gained),
        }
        keys = {"time": np.repeat(self.times, len(index)), "index": np.tile(index, len(self._steps))}
        return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})

    @property
    def devices(self) -> pd.DataFrame:
        """All set-points of all steps. Storage rows have the soc_percent after their step."""
        states = self.storage[["time", "index", "soc_percent"]].assign(table="storage")
        return self._over_time(step.devices for step in self._steps).merge(states, "left", ["time", "table", "index"])

    def _over_time(self, tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        timed = [table.assign(time=time)[["time", *table]] for time, table in zip(self.times, tables, strict=True)]
        return pd.concat([table for table in timed if len(table)] or timed[:1], ignore_index=True)

    @property
    def rounded_taps(self) -> list[str]:
        """The transformers and shunts whose positions come from rounding a relaxation. Cheaper ones may exist."""
        return list(dict.fromkeys(name for step in self._steps for name in step.rounded_taps))

    def _headline(self) -> str:
        raise NotImplementedError

    def _span(self) -> str:
        return f"{count(len(self._steps), 'step')} from {self._horizon.times[0]}"

    def _lines(self) -> list[str]:
        lines = [self._headline()]
        if len(self._stores):
            moved = self._horizon.hours @ np.column_stack([self._powers.clip(min=0), -self._powers.clip(max=0)])
            charged, discharged = moved.reshape(2, -1).sum(axis=1).round(6) + 0.0
            lines.append(
                f"{count(len(self._stores), 'storage')}: {charged:.4g} MWh charged, {discharged:.4g} MWh discharged"
            )
        return [*lines, *map(Names(self._horizon.base), rounding_notes(self.rounded_taps))]

    def _shown(self) -> pd.DataFrame:
        """The table that a notebook shows."""
        return self.devices

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return "".join(map(display.paragraph, self._lines())) + display.table(self._shown())


@dataclass(frozen=True, eq=False, repr=False)
class HorizonDispatch(Schedule[Dispatch]):
    """A feeder's answer to a schedule: `HorizonDispatch(horizon, its stores, a Dispatch for each step)`."""

    @property
    def exchanges(self) -> pd.DataFrame:
        """What it delivers: time, p_mw, q_mvar, vm_pu; and deviation_mw and deviation_mvar if errors may move it."""
        off = any(one.deviation_mw or one.deviation_mvar for one in self._steps)
        names = [*COLUMNS, *("deviation_mw", "deviation_mvar") * off]
        return pd.DataFrame(
            {"time": self.times} | {name: [getattr(one, name) for one in self._steps] for name in names}
        )

    @property
    def optimized(self) -> bool:
        """False if any part of any step is the certified policy's dispatch rather than the optimiser's."""
        return all(step.optimized for step in self._steps)

    def _headline(self) -> str:
        p, off = self.exchanges.p_mw.round(9), self.exchanges.filter(like="deviation_").max()
        line = f"Dispatch for {self._span()}: P {display.span(p.min(), p.max(), 'MW')}, cost {self.cost:.7g}"
        return f"{line}, {display.deviation(*off)}" if len(off) else line


def horizon_behind(schedule: Schedule) -> tuple[Horizon, Stores]:
    """The package's own way in to a schedule."""
    return schedule._horizon, schedule._stores  # noqa: SLF001


def judged(schedule: Schedule, flows: Iterable[ClosingFlow]) -> ClosingFlows:
    """Like `check`, from power flows that have been run already."""
    return schedule._judged(flows)  # noqa: SLF001


def with_batteries(table: pd.DataFrame, key: str, levels: Mapping[Any, Floats], step: int) -> pd.DataFrame:
    """With the powers of the virtual batteries in the rows whose `key` has any."""
    own = {name: dict(zip(battery_columns(powers[step]), powers[step], strict=True)) for name, powers in levels.items()}
    return table.join(pd.DataFrame([own.get(name, {}) for name in table[key]]))


def horizon_summary(schedule: Schedule) -> dict[str, Any]:
    """For summary.json."""
    times, taps = schedule.times, schedule.rounded_taps
    span = {"steps": len(times), "first": times[0], "last": times[-1], "hours": float(schedule.hours.sum())}
    return {"horizon": span, "cost": schedule.cost} | ({"rounded_taps": taps} if taps else {})


def flows_summary(flows: ClosingFlows) -> dict[str, Any]:
    """Like `flow_summary`, with the worst values over all steps and their times."""
    summary: dict[str, Any] = {"converged": flows.converged, "ok": flows.ok, "violations": list(flows.violations)}
    steps = [{"time": time} | flow_summary(flow) for time, flow in flows.flows.items()]
    for name, extreme in (("min_vm_pu", min), ("max_vm_pu", max), ("max_loading_percent", max)):
        worst = extreme(
            (step for step in steps if step[name] is not None), key=itemgetter(name), default=dict[str, Any]()
        )
        summary |= {name: worst.get(name), f"{name}_at": worst.get(f"{name}_at"), f"{name}_time": worst.get("time")}
    return summary


def soc_at_start(schedule: Schedule) -> Floats:
    gauge = schedule._gauge  # noqa: SLF001
    return gauge.soc_percent(np.zeros(gauge.capacity.shape))[0]
