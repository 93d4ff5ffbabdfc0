"""The P-Q chart of one interface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from flexagg.arrays import Floats
from flexagg.errors import InputError
from flexagg.grid.names import Names
from flexagg.offers.offer import Offer
from flexagg.offers.potential import usual_voltage
from flexagg.operations.flexibility import Flexibility, share_of
from flexagg.operations.port_flexibility import PortDispatch, PortFlexibility
from flexagg.operations.results import Dispatch
from flexagg.operations.share import Share, area
from flexagg.report import canvas, section
from flexagg.report.limits import stretches
from flexagg.report.ports import plot_ports
from flexagg.report.section import PortSource, Source


def plot_region(
    source: Source | PortSource,
    *,
    ax: Axes | None = None,
    vm_pu: float | None = None,
    setpoint: Dispatch | PortDispatch | Sequence[float] | None = None,
    deviation: bool = False,
    outline: bool = True,
    nominal: bool = True,
    title: str | None = None,
) -> Axes:
    """The offer at one voltage, with the operating point, and the outline coloured by the limit that binds.

    For several interconnections it shows the total P and Q, and each one's share. `setpoint` is then a dispatch or a
    point of the offer.

    Args:
        source: The result of `aggregate`, or an offer, which has no outline.
        vm_pu: The slice to show. By default that of the set-point, or else of the operating point.
        setpoint: A dispatch, or (p_mw, q_mvar), or (p_mw, q_mvar, vm_pu), in absolute values.
        deviation: Measure P and Q from the operating point.
        outline: False saves the time that tracing takes.
        nominal: Around a robust result of `aggregate`, draw the offer that it would make without forecast errors.
    """
    if isinstance(source, PortSource):
        if vm_pu is not None or deviation:
            raise InputError("vm_pu and deviation are for an offer at one interconnection. Leave them out.")
        return _plot_ports(source, ax, setpoint, title)
    offer, point = section.offer_of(source), _as_point(setpoint)
    if vm_pu is None:
        given = point is not None and len(point) == 3 and np.isfinite(point[2])
        vm_pu = float(np.clip(point[2], *offer.vm_range)) if point and given else usual_voltage(offer)
    origin, corners = section.origin_of(offer, deviation), section.corners_at(offer, vm_pu)
    traced, share = None, None
    if outline and isinstance(source, Flexibility) and offer.model != "dc":
        traced, share = source.trace_outline(vm_pu=vm_pu), share_of(source, vm_pu)

    ax = canvas.axes_or_new(ax)
    entries = [(section.draw_corners(ax, corners - origin, canvas.BLUE), _offer_label(offer, share))]
    if nominal and isinstance(source, Flexibility) and offer.robust:
        entries += _draw_nominal(ax, source.nominal_offer, corners, origin, vm_pu)
    entries += _draw_tolerance(ax, offer, corners - origin)
    entries += _draw_points(ax, offer, point, origin, vm_pu)
    entries += [] if traced is None else _draw_outline(ax, traced, origin, section.names(source))
    canvas.tidy_axes(ax)
    section.frame_view(ax, offer, deviation)
    canvas.zero_lines(ax)
    canvas.heading(
        ax, f"{title or section.place(source)}{section.at_voltage(offer, vm_pu)}", canvas.metering(deviation)
    )
    canvas.legend_below(ax, entries)
    section.warn_of_present_state(ax, source)
    return ax


def _plot_ports(source: PortSource, ax: Axes | None, setpoint: Any, title: str | None) -> Axes:
    offer, buses = (source.offer, source.buses) if isinstance(source, PortFlexibility) else (source, None)
    if setpoint is not None:
        setpoint = setpoint.exchanges if isinstance(setpoint, PortDispatch) else offer.exchanges(setpoint)
    return plot_ports(offer, ax=ax, buses=buses, setpoint=setpoint, title=title, names=section.names(source))


def _as_point(setpoint: Any) -> list[float] | None:
    if setpoint is None:
        return None
    if isinstance(setpoint, Dispatch):
        return [setpoint.p_mw, setpoint.q_mvar, setpoint.vm_pu]
    try:
        point = [float(value) for value in setpoint]
    except (TypeError, ValueError):
        point = []
    if len(point) not in (2, 3):
        raise InputError(f"setpoint must be a dispatch, (p_mw, q_mvar) or (p_mw, q_mvar, vm_pu), not {setpoint!r}.")
    return point


def _offer_label(offer: Offer, share: Share | None) -> str:
    name = section.offer_name(offer)
    return name if share is None or share.measure == "point" else f"{name}, {share}"


def _draw_nominal(ax: Axes, nominal: Offer, robust: Floats, origin: Floats, vm: float) -> canvas.Entries:
    corners = section.corners_at(nominal, float(np.clip(vm, *nominal.vm_range)))
    drawn = section.draw_corners(ax, corners - origin, canvas.BLUE, fill=0.0)
    drawn.set(linestyle="--", zorder=3.2)
    kept = f", of which {100 * area(robust) / whole:.0f} % is kept" if (whole := area(corners)) else ""
    return [(drawn, f"Offer without forecast errors{kept}")]


def _draw_tolerance(ax: Axes, offer: Offer, corners: Floats) -> canvas.Entries:
    """Where a flat offer may in fact deliver."""
    tolerances = {"MW": offer.tolerance_mw, "Mvar": offer.tolerance_mvar}
    if not (within := [f"±{value:.2g} {unit}" for unit, value in tolerances.items() if value]):
        return []
    box = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * list(tolerances.values())
    hull = shapely.get_coordinates(shapely.MultiPoint((corners[:, None] + box).reshape(-1, 2)).convex_hull)
    return [(ax.fill(*hull.T, facecolor=(canvas.BLUE, 0.13))[0], f"Delivered within {' and '.join(within)}")]


def _draw_points(ax: Axes, offer: Offer, setpoint: list[float] | None, origin: Floats, vm: float) -> canvas.Entries:
    entries: canvas.Entries = []
    styles = (
        ("Operating point", offer.operating_point, "o", "white", canvas.INK, 8),
        ("Set-point", setpoint, "*", canvas.RED, "white", 16),
    )
    for name, point, marker, face, edge, size in styles:
        if point is None:
            continue
        p, q = point[0], 0.0 if offer.model == "dc" else point[1]
        (handle,) = ax.plot(p - origin[0], q - origin[1], marker, mfc=face, mec=edge, markersize=size, zorder=5)
        label = f"{name}: {p:.4g} MW" + f", {q:.4g} Mvar" * (offer.model != "dc")
        elsewhere = len(point) == 3 and abs(point[2] - vm) > 5e-4
        entries.append((handle, label + (section.at_voltage(offer, point[2]) if elsewhere else "")))
    return entries


def _draw_outline(ax: Axes, traced: pd.DataFrame, origin: Floats, names: Names) -> canvas.Entries:
    points = traced[["p_mw", "q_mvar"]].to_numpy(dtype=float) - origin
    entries: canvas.Entries = []
    if len(points) < 2:
        return entries
    for one in stretches(points, traced.limited_by.tolist()):
        ax.add_collection(LineCollection(one.first, colors=one.colour, linewidths=2.2, capstyle="round", zorder=3))
        ax.add_collection(LineCollection(one.shared, colors=one.colour, linewidths=2.2, linestyles=":", zorder=3.1))
        entries.append((Line2D([], [], color=one.colour, linewidth=2.2), one.named(names)))
    return entries
