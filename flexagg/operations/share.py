"""How much of the true region an offer covers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely

from flexagg.arrays import Floats
from flexagg.errors import NoSolutionError
from flexagg.network.model import Units
from flexagg.offers.offer import Offer, terms_of

if TYPE_CHECKING:
    from flexagg.subsystems.outline import Slice

# A region is a line if its mean width is below the first share of its length. If the devices move along that line
# alone, only their losses widen it, and the second holds.
_LINE, _LINE_WITH_LOSSES = 0.01, 0.05
_POINT_MVA = 1e-6  # what a solver leaves of no length


class Share(NamedTuple):
    value: float
    measure: str  # "volume", "area", "range", or "point" for a region that has none of them

    def __str__(self) -> str:
        return f"{100 * self.value:.1f} % of the outline's {self.measure}"


def share(offer: Offer, slices: Sequence["Slice"], devices: Units) -> Share:
    """By area. Only a flat offer in a region that is itself a line is measured by its range."""
    reach = np.max([np.ptp(one.points, axis=0) for one in slices], axis=0)
    axis, length = int(reach.argmax()), float(reach.max())
    if length <= _POINT_MVA:
        return Share(_ratio(offer, slices, lambda _: 1.0), "point")
    if offer.is_flat and _is_line(slices, devices, axis, length):
        return Share(_ratio(offer, slices, partial(_length, axis)), "range")
    return Share(_ratio(offer, slices, area), "volume" if len(slices) > 1 else "area")


def _is_line(slices: Sequence["Slice"], devices: Units, axis: int, length: float) -> bool:
    across = (devices.max_q - devices.min_q, devices.max_p - devices.min_p)[axis].sum()
    width = max(area(one.points) for one in slices) / length
    return width <= length * (_LINE_WITH_LOSSES if across <= _LINE * length else _LINE)


def _ratio(offer: Offer, slices: Sequence["Slice"], size: Callable[[Floats], float]) -> float:
    sizes = [(_offered(offer, one.vm, size), size(one.points)) for one in slices]
    offered, whole = (np.trapezoid(column) if len(column) > 1 else column[0] for column in zip(*sizes, strict=True))
    return float(offered / max(whole, offered)) if offered else 0.0


def _offered(offer: Offer, vm: float, size: Callable[[Floats], float]) -> float:
    try:
        section = offer.slice(vm)
    except NoSolutionError:
        return 0.0
    return section.size if size is area else size(terms_of(section).corners)  # a round offer is more than its corners


def area(points: Floats) -> float:
    return float(shapely.Polygon(points).area) if len(points) > 2 else 0.0


def _length(axis: int, points: Floats) -> float:
    return float(np.ptp(points[:, axis]))
