"""One voltage slice of an offer, in the form that the charts draw."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from flexagg.arrays import Floats
from flexagg.errors import InputError
from flexagg.grid.names import Names
from flexagg.offers.horizon_offer import HorizonOffer
from flexagg.offers.offer import Offer
from flexagg.offers.port_offer import PortOffer
from flexagg.offers.potential import present_powers
from flexagg.operations.flexibility import Flexibility, names_of
from flexagg.operations.horizon_flexibility import HorizonFlexibility
from flexagg.operations.port_flexibility import PortFlexibility, port_names
from flexagg.operations.present import broken_limits
from flexagg.operations.share import area
from flexagg.report import canvas
from flexagg.wording import first_lines, shortened

Source = Flexibility | Offer
PortSource = PortFlexibility | PortOffer
MODEL_NAMES = {"ac": "AC", "dc": "DC", "lindistflow": "LinDistFlow"}
_LISTED_LIMITS = 4


def offer_of(source: Source) -> Offer:
    if isinstance(source, PortSource):
        raise InputError("This is for an offer at one interconnection. With several, use plot_region or export.")
    if isinstance(source, HorizonFlexibility | HorizonOffer):
        raise InputError(
            "This is for a single time, so give one step of the horizon, as in `.step(0)`. All steps are in "
            '`plot_schedule`, in the offer\'s `band`, and in `export` with table="redispatch".'
        )
    if not isinstance(source, Flexibility | Offer):
        raise InputError(f"Expected the result of aggregate, or an Offer, not a {type(source).__name__}.")
    return source.offer if isinstance(source, Flexibility) else source


def offer_name(offer: Offer) -> str:
    if offer.robust:
        return "Certified robust offer"
    return "Certified offer" if offer.certified else f"{MODEL_NAMES[offer.model]} offer, no AC guarantee"


def names(source: Source | PortSource) -> Names:
    """An offer alone has none."""
    if isinstance(source, PortFlexibility):
        return port_names(source)
    return names_of(source) if isinstance(source, Flexibility) else Names()


def of_grid(title: str, known: Names) -> str:
    return f"{shortened(known.grid, 36)}: {title}" if known.grid else title


def place(source: Source) -> str:
    known = names(source)
    return of_grid(known(f"Flexibility at bus {source.bus}"), known) if isinstance(source, Flexibility) else "Offer"


def at_voltage(offer: Offer, vm: float) -> str:
    return "" if offer.model == "dc" else f", {vm:.3f} p.u."


def spans_voltages(offer: Offer) -> bool:
    return offer.model != "dc" and offer.vm_range[1] > offer.vm_range[0]


def corners_at(offer: Offer, vm: float) -> Floats:
    """(P, Q), counter-clockwise. The two ends of a DC offer lie on the P axis."""
    return np.array(offer.slice(vm).vertices[["p_mw", "q_mvar"]], dtype=float)


def origin_of(offer: Offer, deviation: bool) -> Floats:
    """The (P, Q) that values are measured from."""
    if not deviation:
        return np.zeros(2)
    if offer.operating_point is None:
        raise InputError("This offer has no operating point, so a deviation cannot be given. Use absolute values.")
    return present_powers(offer)


def draw_corners(ax: Axes, corners: Floats, colour: Any, *, fill: float = 0.2, width: float = 1.0) -> Artist:
    """A polygon, a segment or a point, whichever the corners make."""
    if area(corners) > 0:
        return ax.fill(*corners.T, facecolor=(colour, fill), edgecolor=colour, linewidth=width)[0]
    if np.ptp(corners, axis=0).max() < 1e-9:
        return ax.plot(*corners[0], "o", color=colour, alpha=0.6, markersize=13 if fill else 6)[0]
    return ax.plot(*corners.T, color=colour, alpha=0.6, linewidth=7 if fill else 2, solid_capstyle="butt")[0]


def warn_of_present_state(ax: Axes, source: Source) -> None:
    """An offer alone does not tell, since it names no element of its feeder."""
    state = source.present_state if isinstance(source, Flexibility) else None
    if state is not None and not state.ok:
        limits = first_lines(broken_limits(state), _LISTED_LIMITS)
        lines = (
            [f"The present state breaks {limits[0]}", *limits[1:]]
            if limits
            else ["runpp finds no power flow for the present state"]
        )
        canvas.warning(ax, lines)


def frame_view(ax: Axes, offer: Offer, deviation: bool = False) -> None:
    """Leave a margin, and label the axes. Across a flat offer show a tenth of its length, not magnified rounding."""
    low, high = ax.dataLim.get_points()
    middle, longest = (low + high) / 2, float((high - low).max())
    least = 0.1 * longest if longest > 1e-6 else 0.2 * max(float(np.abs(middle).max()), 0.01)
    half = 0.56 * np.maximum(high - low, least)
    ax.set(xlim=(middle[0] - half[0], middle[0] + half[0]), ylim=(middle[1] - half[1], middle[1] + half[1]))
    ax.ticklabel_format(useOffset=False)
    canvas.label_powers(ax, deviation)
    if offer.model == "dc":
        ax.set(yticks=[], ylabel="")
        ax.spines["left"].set_visible(False)
        ax.set_box_aspect(0.2)
