"""Charts of an offer over its range of voltages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from flexagg.arrays import Floats
from flexagg.errors import InputError
from flexagg.offers.offer import Offer
from flexagg.operations.flexibility import Flexibility
from flexagg.operations.share import area
from flexagg.report import canvas, section
from flexagg.report.section import Source

_SLICES, _PLATES = 5, 9
_NEAR_PU = 1e-4
_OUTLINE = "#d55e00"


def plot_slices(
    source: Source,
    *,
    ax: Axes | None = None,
    vm_pu: Sequence[float] | None = None,
    deviation: bool = False,
    title: str | None = None,
) -> Axes:
    """The offer at several voltages, by default five across its range."""
    offer = section.offer_of(source)
    if vm_pu is None:
        vm_pu = _spread(offer)
    origin = section.origin_of(offer, deviation)
    slices = {vm: section.corners_at(offer, vm) - origin for vm in np.atleast_1d(vm_pu).tolist()}
    if not slices:
        raise InputError("vm_pu must hold at least one voltage.")
    ax, colours = canvas.axes_or_new(ax), colormaps["viridis"](np.linspace(0.05, 0.85, len(slices)))
    entries = [
        (section.draw_corners(ax, corners, tuple(colour), fill=0.04, width=1.7), f"{vm:.3f} p.u.")
        for (vm, corners), colour in zip(slices.items(), colours, strict=True)
    ]
    canvas.tidy_axes(ax)
    section.frame_view(ax, offer, deviation)
    canvas.zero_lines(ax)
    subtitle = f"{section.offer_name(offer)}. {canvas.metering(deviation)}"
    canvas.heading(ax, f"{title or section.place(source)}, by interface voltage", subtitle)
    if offer.model != "dc":
        canvas.legend_below(ax, entries, columns=_SLICES)
    return ax


def _spread(offer: Offer, slices: int = _SLICES) -> list[float]:
    """Where the offer tapers to nothing, the last slice is taken a little inside."""
    low, high = offer.vm_range
    if not section.spans_voltages(offer):
        return [low]
    tapers = [0.05 * (high - low) * (offer.slice(vm).is_flat and not offer.is_flat) for vm in (low, high)]
    return list(np.linspace(low + tapers[0], high - tapers[1], slices).tolist())


def plot_3d(source: Source, *, ax: Axes | None = None, outline: bool = False, title: str | None = None) -> Axes:
    """The offer in P, Q and voltage, as a stack of opaque slices.

    Args:
        ax: Axes made with `projection="3d"`.
        outline: Also draw the slices of `source.outline`, which are traced on first use.
    """
    offer = section.offer_of(source)
    if offer.model == "dc":
        raise InputError("A DC offer is an interval in P, with no Q or voltage to show. Use plot_region.")
    if ax is not None and ax.name != "3d":
        raise InputError("plot_3d needs axes made with projection='3d'.")
    space: Any = canvas.axes_or_new(ax, projection="3d")
    space.computed_zorder = False
    rings = {}
    if outline and isinstance(source, Flexibility):
        rings = {vm: ring[["p_mw", "q_mvar"]].to_numpy() for vm, ring in source.outline.groupby("vm_pu")}
    voltages = sorted(rings) or _spread(offer, _PLATES)
    # Each slice is drawn over those below it, which hides what the eye could not see.
    for layer, (vm, shade) in enumerate(zip(voltages, np.linspace(0.8, 0.25, len(voltages)), strict=True), start=2):
        if offer.vm_range[0] - _NEAR_PU <= vm <= offer.vm_range[1] + _NEAR_PU:
            corners = section.corners_at(offer, float(np.clip(vm, *offer.vm_range)))
            _draw_plate(space, corners, vm, colormaps["Blues"](shade), layer)
        if vm in rings:
            space.plot(*np.vstack([rings[vm], rings[vm][:1]]).T, vm, color=_OUTLINE, linewidth=1, zorder=layer + 0.5)
    entries: canvas.Entries = [(Patch(facecolor=colormaps["Blues"](0.5)), section.offer_name(offer))]
    entries += [(Line2D([], [], color=_OUTLINE), "Outline")] * bool(rings)
    if present := offer.operating_point:
        marker = space.plot(*present, "o", mfc="white", mec=canvas.INK, zorder=len(voltages) + 3)[0]
        entries.append((marker, f"Operating point, at {present.vm_pu:.3f} p.u."))
    canvas.label_powers(space)
    space.set_zlabel("Voltage (p.u.)", labelpad=10)
    space.set_box_aspect((1.15, 1.0, 1.15), zoom=0.95)
    space.view_init(elev=17, azim=-62)
    space.tick_params(labelsize=8)
    for axis in (space.xaxis, space.yaxis, space.zaxis):
        axis.set_pane_color("white")
        axis.get_major_locator().set_params(nbins=5)
    canvas.heading(space, f"{title or section.place(source)}, in P, Q and voltage", canvas.metering())
    canvas.legend_below(space, entries, columns=3, points=8)
    section.warn_of_present_state(space, source)
    return space


def _draw_plate(space: Any, corners: Floats, vm: float, colour: Any, layer: int) -> None:
    solid, marker = area(corners) > 0, "o" if len(corners) == 1 else ""
    style = {"color": canvas.BLUE if solid else colour, "linewidth": 0.7 if solid else 4, "marker": marker}
    space.plot(*np.vstack([corners, corners[:1]]).T, vm, zorder=layer + 0.2, **style)
    if solid:
        plate = np.column_stack([corners, np.full(len(corners), vm)])
        space.add_collection3d(Poly3DCollection([plate], facecolors=[colour], linewidths=0, zorder=layer))
