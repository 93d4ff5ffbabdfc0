"""Charts of many scenarios: the flexibility band, and the offers overlaid."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from flexagg.arrays import Bools, Floats
from flexagg.errors import InputError
from flexagg.offers.offer import Offer
from flexagg.offers.potential import usual_voltage
from flexagg.report import canvas, section
from flexagg.report.canvas import QUANTITIES, Entries
from flexagg.report.section import Source
from flexagg.report.timeline import Timeline, timeline
from flexagg.wording import shortened

BAND_SIZE = (9.0, 4.6)
_NAMED_TICKS, _NAMED_OFFERS = 30, 8


def plot_band(
    results: pd.DataFrame,
    *,
    ax: Axes | None = None,
    column: str = "p_mw",
    firm: Offer | None = None,
    title: str | None = None,
) -> Axes:
    """The range of each scenario's offer: a band over time, or a bar for each scenario that is no time step.

    A step starts at its time, and lasts for the shortest interval between two rows. Other times stay blank.

    Args:
        results: What `run_batch` returns, or its results.csv read with pandas.
        column: "p_mw" or "q_mvar".
        firm: The firm offer, whose range is marked.
    """
    if column not in QUANTITIES:
        raise InputError(f"column must be 'p_mw' or 'q_mvar', not {column!r}.")
    needed = ["scenario", f"min_{column}", f"max_{column}"]
    if not isinstance(results, pd.DataFrame) or results.empty or not set(needed) <= set(results):
        raise InputError(f"plot_band takes the table of a batch, with the columns {', '.join(needed)}.")
    ax, times = canvas.axes_or_new(ax, BAND_SIZE), timeline(results)
    steps = _Steps.named(len(results)) if times is None else _Steps.timed(times)
    low, high = (_offered(results, f"{end}_{column}") for end in ("min", "max"))
    as_bars = times is None and len(results) <= _NAMED_TICKS
    entries = _draw_band(
        ax, steps, low, high, as_bars, "Sum of the offers" if column in results else "Range of the offer"
    )
    entries += _draw_points(ax, steps, results, column, as_bars)
    entries += _draw_marks(ax, steps, results, np.isnan(low))
    if firm is not None:
        entries.append(_draw_firm(ax, steps, results, firm.vertices[column], np.isnan(low)))
    if times is None:
        _name_ticks(ax, results.scenario.astype(str).tolist())
    else:
        times.mark(ax)
    ax.set_ylabel(canvas.power_label(QUANTITIES[column], shown=ax.get_ylim()))
    canvas.tidy_axes(ax)
    canvas.heading(ax, title or f"Flexibility in {QUANTITIES[column]}", canvas.metering())
    canvas.legend_beside(ax, entries)
    return ax


class _Steps(NamedTuple):
    """The stretch of the x axis that each row covers."""

    starts: Floats
    ends: Floats

    @classmethod
    def timed(cls, times: Timeline) -> "_Steps":
        return cls(times.x(times.starts), times.x(times.starts + times.length))

    @classmethod
    def named(cls, rows: int) -> "_Steps":
        return cls(np.arange(rows) - 0.5, np.arange(rows) + 0.5)

    @property
    def middles(self) -> Floats:
        return (self.starts + self.ends) / 2

    def stairs(self, values: Floats) -> tuple[Floats, Floats]:
        """A line that holds each value through its step. NaN breaks it where the next step does not follow at once."""
        order = self.starts.argsort()
        starts, ends, values = self.starts[order], self.ends[order], values[order]
        gaps = 2 * (1 + np.flatnonzero(ends[:-1] < starts[1:]))
        x = np.column_stack([starts, ends]).ravel()
        return np.insert(x, gaps, x[gaps]), np.insert(values.repeat(2), gaps, np.nan)


def _offered(results: pd.DataFrame, column: str) -> Floats:
    """A scenario that failed its closing check has figures, but they promise nothing."""
    values = results[column].to_numpy(dtype=float)
    return np.where(results["status"] == "ok", values, np.nan) if "status" in results else values


def _draw_band(ax: Axes, steps: _Steps, low: Floats, high: Floats, as_bars: bool, label: str) -> Entries:
    style: dict[str, Any] = {"facecolor": (canvas.BLUE, 0.25), "edgecolor": canvas.BLUE, "linewidth": 0.9}
    if as_bars:
        ax.use_sticky_edges = False
        ax.set_xlim(-0.6, len(low) - 0.4)
        return [(ax.bar(steps.middles, high - low, 0.6, low, **style)[0], label)]
    ax.set_xlim(steps.starts.min(), steps.ends.max())
    return [(ax.fill_between(*steps.stairs(low), steps.stairs(high)[1], rasterized=len(low) > 2000, **style), label)]


def _draw_points(ax: Axes, steps: _Steps, results: pd.DataFrame, column: str, as_bars: bool) -> Entries:
    entries: Entries = []
    for name, label in ((f"present_{column}", "Operating point"), (column, "Sum of the set-points")):
        if name in results and not np.isnan(values := _offered(results, name)).all():
            if as_bars:
                (line,) = ax.plot(steps.middles, values, "o", color=canvas.INK, mfc="white")
            else:
                (line,) = ax.plot(*steps.stairs(values), color=canvas.INK, linewidth=1.1, solid_capstyle="butt")
            entries.append((line, label))
    return entries


def _draw_marks(ax: Axes, steps: _Steps, results: pd.DataFrame, missing: Bools) -> Entries:
    unsound = results.get("present_state", pd.Series("", results.index)).fillna("").to_numpy() != ""
    entries: Entries = []
    for rows, marker, label in ((missing, "x", "No offer"), (unsound & ~missing, "^", "Present state beyond a limit")):
        if rows.any():
            bottom, place = np.full(rows.sum(), 0.02), ax.get_xaxis_transform()
            entries.append(
                (
                    ax.plot(steps.middles[rows], bottom, marker, color=canvas.RED, markersize=5, transform=place)[0],
                    label,
                )
            )
    return entries


def _draw_firm(
    ax: Axes, steps: _Steps, results: pd.DataFrame, corners: pd.Series, missing: Bools
) -> tuple[Artist, str]:
    low, high = corners.agg(["min", "max"])
    for value in (low, high):
        (line,) = ax.plot(*steps.stairs(np.where(missing, np.nan, value)), "--", color=canvas.RED, linewidth=1.2)
    chosen = results.attrs.get("firm", {}).get("scenarios", len(results))
    scope = f"\nin {chosen} of {len(results)} scenarios" * (0 < chosen < len(results))
    return line, f"Firm offer: {low:.4g} to {high:.4g}{scope}"


def _name_ticks(ax: Axes, names: list[str]) -> None:
    shown = range(0, len(names), -(-len(names) // _NAMED_TICKS))
    labels = [canvas.literal(shortened(names[k], 30)) for k in shown]
    ax.set_xticks(shown, labels, rotation=40, ha="right", rotation_mode="anchor")


def plot_overlay(
    offers: Mapping[str, Source] | Iterable[Source],
    *,
    ax: Axes | None = None,
    firm: Offer | None = None,
    vm_pu: float | None = None,
    title: str | None = None,
) -> Axes:
    """Several offers in one P-Q chart.

    Args:
        offers: By name, or in a list.
        firm: Their intersection, from `firm_offer` or a batch's firm_offer.json. It is drawn filled.
        vm_pu: The slice to show. By default that of the firm offer, or else of the first. An offer that does not
            reach it is drawn at its nearest voltage, and the subtitle says so.
    """
    pairs = offers.items() if isinstance(offers, Mapping) else ((f"offer {k}", one) for k, one in enumerate(offers, 1))
    named = {str(name): section.offer_of(one) for name, one in pairs}
    if not named:
        raise InputError("plot_overlay needs at least one offer.")
    first = firm or next(iter(named.values()))
    vm = usual_voltage(first) if vm_pu is None else vm_pu
    ax = canvas.axes_or_new(ax)
    entries = _draw_offers(ax, named, vm)
    if firm is not None:
        corners = section.corners_at(firm, float(np.clip(vm, *firm.vm_range)))
        entries.append((section.draw_corners(ax, corners, canvas.RED, fill=0.3, width=1.8), "Firm offer"))
    canvas.tidy_axes(ax)
    section.frame_view(ax, first)
    canvas.zero_lines(ax)
    kinds = " and ".join(sorted({section.offer_name(offer) for offer in named.values()})).replace("offer", "offers")
    away = sum(offer.model != "dc" and not offer.vm_range[0] <= vm <= offer.vm_range[1] for offer in named.values())
    subtitle = f"{kinds}{f', {away} at another voltage' * bool(away)}. {canvas.metering()}"
    canvas.heading(ax, f"{title or 'Offers overlaid'}{section.at_voltage(first, vm)}", subtitle)
    if entries:
        canvas.legend_below(ax, entries, columns=3)
    return ax


def _draw_offers(ax: Axes, named: dict[str, Offer], vm: float) -> Entries:
    """A few offers get a legend, and many a colour bar in their order."""
    names, few = [shortened(name, 30) for name in named], len(named) <= _NAMED_OFFERS
    scale = ScalarMappable(Normalize(0, max(len(named) - 1, 1)), colormaps["viridis"])
    entries = []
    for k, offer in enumerate(named.values()):
        corners = section.corners_at(offer, float(np.clip(vm, *offer.vm_range)))
        colour = colormaps["Dark2"](k) if few else scale.cmap(k / (len(named) - 1))
        entries.append((section.draw_corners(ax, corners, colour[:3], fill=0, width=1.5 if few else 0.8), names[k]))
    if few:
        return entries
    ticks = np.linspace(0, len(names) - 1, 7).round().astype(int).tolist()
    bar = ax.figure.colorbar(scale, ax=ax, shrink=0.9)
    bar.set_ticks(ticks, labels=[canvas.literal(names[k]) for k in ticks], fontsize=8)
    return []
