"""Charts of a horizon: the band of powers with the chosen schedule, and the energy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flexagg.arrays import Floats
from flexagg.errors import InputError, require_choice
from flexagg.grid.names import Names, with_name
from flexagg.offers.horizon_offer import HorizonOffer, battery_columns, horizon_terms
from flexagg.operations.schedules import HorizonDispatch, Schedule, horizon_behind, soc_at_start
from flexagg.report import canvas
from flexagg.report.canvas import QUANTITIES, Entries
from flexagg.wording import count

SIZE = (9.0, 4.2)
_TICKS, _NAMED = 9, 10


def plot_schedule(
    source: Any,
    schedule: pd.DataFrame | HorizonDispatch | None = None,
    *,
    ax: Axes | None = None,
    column: str = "p_mw",
    title: str | None = None,
) -> Axes:
    """The range of each step of an offer for a horizon, with a schedule in it.

    Not every path through the band is offered, as the storage's energy ties the steps together.

    Args:
        source: A `HorizonOffer`, or the result of `aggregate` that holds one.
        schedule: This offer's rows of the parent's `setpoints`, or the result of `disaggregate`.
        column: "p_mw" or "q_mvar".
    """
    require_choice("column", column, tuple(QUANTITIES))
    offer, ax = _offer_of(source), canvas.axes_or_new(ax, SIZE)
    terms, band = horizon_terms(offer), offer.band
    edges = _edges(terms.batteries.hours)
    low, high = (band[f"{end}_{column}"].to_numpy() for end in ("min", "max"))
    ax.use_sticky_edges = False
    style: dict[str, Any] = {"facecolor": (canvas.BLUE, 0.2), "edgecolor": canvas.BLUE, "linewidth": 0.9}
    entries: Entries = [(ax.stairs(high, edges, baseline=low, fill=True, **style), "Range of each step")]
    if schedule is not None:
        chosen = _rows(schedule, terms.times, [column])[:, 0]
        entries.append((ax.stairs(chosen, edges, baseline=None, color=canvas.INK, linewidth=1.8), "Schedule"))
    ax.set_ylabel(canvas.power_label(QUANTITIES[column], shown=ax.get_ylim()))
    _finish(
        ax, terms.times, edges, entries, title or f"Certified flexibility in {QUANTITIES[column]}", canvas.metering()
    )
    return ax


def plot_energy(
    source: Any, schedule: pd.DataFrame | None = None, *, ax: Axes | None = None, title: str | None = None
) -> Axes:
    """The state of charge of each storage in a result, or the limits on the energy of an offer's virtual batteries.

    Args:
        source: The result of `coordinate`, `dispatch`, `disaggregate` or `solve_central` for a horizon. Or a
            `HorizonOffer`, or the result of `aggregate` that holds one.
        schedule: For an offer, its rows of the parent's `setpoints`.
    """
    if isinstance(source, Schedule):
        return _states_of_charge(source, canvas.axes_or_new(ax, SIZE), title)
    terms, ax = horizon_terms(_offer_of(source)), canvas.axes_or_new(ax, SIZE)
    batteries, entries = terms.batteries, Entries()
    edges, columns = _edges(batteries.hours), battery_columns(batteries)
    held = None if schedule is None else batteries.energy(_rows(schedule, terms.times, columns))[0]
    for k in range(len(batteries)):
        least, most = (np.append(limit[0, k], limit[:, k]) for limit in (batteries.least, batteries.most))
        limits = ax.fill_between(edges, least, most, facecolor=(f"C{k}", 0.08), edgecolor=f"C{k}", linestyle="--")
        entries.append((limits, f"Limits of battery {k + 1}"))
        if held is not None:
            entries.append(
                (ax.plot(edges, np.append(0.0, held[:, k]), color=f"C{k}", linewidth=1.8)[0], f"Battery {k + 1}")
            )
    ax.set_ylabel("Energy (MWh)")
    subtitle = "Counted from the start of the horizon" if len(batteries) else "This offer has no storage"
    _finish(ax, terms.times, edges, entries, title or "Energy of the virtual batteries", subtitle)
    return ax


def stacked(panels: int) -> list[Axes]:
    """Axes above each other, in a figure that needs no display."""
    figure = Figure(figsize=(SIZE[0], 0.9 * SIZE[1] * panels), layout="constrained")
    return [*figure.subplots(panels, squeeze=False)[:, 0]]


def _states_of_charge(result: Schedule, ax: Axes, title: str | None) -> Axes:
    (horizon, stores), edges = horizon_behind(result), _edges(result.hours)
    after = result.storage.soc_percent.to_numpy().reshape(len(horizon), len(stores))
    states, names, entries = np.vstack([soc_at_start(result), after]), Names(horizon.base), Entries()
    if len(stores) <= _NAMED:
        for index, state in zip(stores.index.tolist(), states.T, strict=True):
            entries.append(
                (ax.plot(edges, state, linewidth=1.4)[0], with_name(f"storage {index}", names.of("storage", index)))
            )
    else:
        entries.append(
            (ax.plot(edges, states, color=canvas.BLUE, alpha=0.35, linewidth=0.8)[0], count(len(stores), "storage"))
        )
    ax.set(ylabel="State of charge (%)", ylim=(-3, 103))
    subtitle = "In per cent of max_e_mwh" if len(stores) else "There is no flexible storage"
    _finish(ax, result.times, edges, entries, title or "Energy in each storage", subtitle)
    return ax


def _offer_of(source: Any) -> HorizonOffer:
    offer = getattr(source, "offer", source)
    if not isinstance(offer, HorizonOffer):
        raise InputError(
            f"This chart is for a horizon, as `profiles=` gives it, and not for a {type(source).__name__}."
        )
    return offer


def _rows(schedule: pd.DataFrame | HorizonDispatch, times: Sequence[str], columns: list[str]) -> Floats:
    table = schedule.exchanges if isinstance(schedule, HorizonDispatch) else schedule
    if not isinstance(table, pd.DataFrame) or len(table) != len(times) or not {*columns} <= {*table}:
        raise InputError(
            f"The schedule needs one row for each of the {len(times)} steps, with {', '.join(columns)}. From a table "
            "for several buses, take this offer's rows."
        )
    if "time" in table and set(table.time) == set(times):
        table = table.set_index("time").loc[list(times)]
    return table[columns].to_numpy(dtype=float)


def _edges(hours: Floats) -> Floats:
    return np.append(0.0, np.cumsum(hours))


def _finish(ax: Axes, times: Sequence[str], edges: Floats, entries: Entries, title: str, subtitle: str) -> None:
    """The axis counts the hours that pass, and bears the steps' own labels. So a clock change leaves no gap."""
    marked = np.unique(
        np.searchsorted(edges[:-1], np.linspace(0, edges[-1], _TICKS)[:-1] - 1e-9).clip(max=len(times) - 1)
    )
    days = list(dict.fromkeys(time[:10] for time in times if time[4:5] == "-"))
    labels = [times[k][11:] if len(days) == 1 else times[k].replace(" ", "\n", 1) for k in marked]
    ax.set_xticks(edges[marked], [*map(canvas.literal, labels)] if not days else labels)
    ax.set(xlim=edges[[0, -1]], xlabel=f"{count(len(times), 'step')}{f' on {days[0]}' if len(days) == 1 else ''}")
    canvas.tidy_axes(ax)
    canvas.heading(ax, title, subtitle)
    if entries:
        canvas.legend_beside(ax, entries)
