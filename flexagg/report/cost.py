"""The cost over an offer: as promised, and as the feeder really incurs it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from flexagg.offers.offer import Offer
from flexagg.offers.potential import usual_voltage
from flexagg.operations.flexibility import Flexibility
from flexagg.operations.share import area
from flexagg.report import canvas, section
from flexagg.report.section import Source

_STEPS = 40


def plot_cost(
    source: Source,
    *,
    ax: Axes | None = None,
    vm_pu: float | None = None,
    table: pd.DataFrame | None = None,
    unit: str | None = None,
    title: str | None = None,
) -> Axes:
    """A map of the cost at one voltage, or a curve if the offer is flat.

    Args:
        source: An offer shows its promised cost. The result of `aggregate` also shows the true cost, for which it
            disaggregates about a hundred points.
        table: A `value_table` that has been computed already. It decides the voltage.
        unit: Of the costs. By default €/h, as in pandapower's cost tables, or $/h for a MATPOWER case.
    """
    offer = section.offer_of(source)
    if table is not None:
        vm_pu = float(np.clip(table.vm_pu.iloc[0], *offer.vm_range))
    elif vm_pu is None:
        vm_pu = usual_voltage(offer)
    if table is None and isinstance(source, Flexibility):
        table = source.value_table(vm_pu=vm_pu)
    promised, ax = _promised(offer, vm_pu), canvas.axes_or_new(ax)
    unit = canvas.literal(unit or section.names(source).cost_unit)
    canvas.tidy_axes(ax)
    if area(section.corners_at(offer, vm_pu)) > 0:
        _draw_map(ax, promised, table, unit)
        section.frame_view(ax, offer)
    else:
        _draw_curve(ax, promised, table, unit)
    title = f"{title or section.place(source)}{section.at_voltage(offer, vm_pu)}: cost"
    canvas.heading(ax, title, f"{section.offer_name(offer)}. {canvas.metering()}")
    return ax


def _promised(offer: Offer, vm: float) -> pd.DataFrame:
    """The promised cost on rings from the slice's middle to its edge."""
    corners = section.corners_at(offer, vm)
    if area(corners) > 0:
        edge = np.linspace(corners, np.roll(corners, -1, axis=0), max(2, 160 // len(corners)), endpoint=False)
        middle = corners.mean(axis=0)
        rings = middle + np.linspace(0, 1, _STEPS // 2)[1:, None, None] * (edge.reshape(-1, 2) - middle)
        p, q = np.vstack([middle, rings.reshape(-1, 2)]).T
    else:
        p, q = np.linspace(corners[0], corners[-1], 5 * _STEPS).T
    return pd.DataFrame({"p_mw": p, "q_mvar": q, "cost": offer.cost(p, q, vm)})


def _triangles(table: pd.DataFrame) -> Triangulation:
    """Made where P and Q have the same width, or a narrow offer would get slivers."""
    p, q = table.p_mw.to_numpy(), table.q_mvar.to_numpy()
    return Triangulation(p, q, Triangulation((p - p.mean()) / np.ptp(p), (q - q.mean()) / np.ptp(q)).triangles)


def _draw_map(ax: Axes, promised: pd.DataFrame, true: pd.DataFrame | None, unit: str) -> None:
    shown = promised if true is None else true
    low, high = float(shown.cost.min()), float(shown.cost.max())
    if high - low <= 1e-9 * (1 + abs(high)):
        ax.tripcolor(_triangles(shown), np.zeros(len(shown)), cmap="Blues", vmin=-0.3, vmax=1, rasterized=True)
        ax.text(shown.p_mw.mean(), shown.q_mvar.mean(), f"The cost is {high + 0.0:.6g} {unit} throughout", ha="center")
        return
    levels = MaxNLocator(12).tick_values(low, high)
    filled = ax.tricontourf(_triangles(shown), shown.cost, levels=levels, cmap="YlGnBu", alpha=0.85)
    ax.figure.colorbar(filled, ax=ax, label=f"{'Promised' if true is None else 'True'} cost ({unit})", shrink=0.9)
    if true is None:
        return
    entries: canvas.Entries = [(ax.plot(true.p_mw, true.q_mvar, ".", color=canvas.INK, ms=2)[0], "Samples")]
    if np.ptp(promised.cost) > 0:
        ax.tricontour(_triangles(promised), promised.cost, levels, colors=canvas.RED, linestyles="--", linewidths=0.8)
        label = f"Promised cost at the same levels; off by up to {(true.promised_cost - true.cost).abs().max():.3g}"
        entries.append((Line2D([], [], color=canvas.RED, linestyle="--", linewidth=0.8), label))
    canvas.legend_below(ax, entries)


def _draw_curve(ax: Axes, promised: pd.DataFrame, true: pd.DataFrame | None, unit: str) -> None:
    column, quantity = ("p_mw", "P") if np.ptp(promised.p_mw) >= np.ptp(promised.q_mvar) else ("q_mvar", "Q")
    marker = "s" if np.ptp(promised[column]) < 1e-9 else ""
    entries = [(ax.plot(promised[column], promised.cost, color=canvas.BLUE, marker=marker)[0], "Promised cost")]
    if true is not None:
        entries.append((ax.plot(true[column], true.cost, "o", mfc="none", mec=canvas.INK, ms=4)[0], "True cost"))
    ax.set(xlabel=canvas.power_label(quantity, shown=ax.get_xlim()), ylabel=f"Cost ({unit})")
    canvas.legend_below(ax, entries)
