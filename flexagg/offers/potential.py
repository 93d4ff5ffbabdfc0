"""Redispatch potential: how far an exchange can move from its operating point, in each direction."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from flexagg.arrays import Floats
from flexagg.display import span
from flexagg.errors import NoSolutionError
from flexagg.offers.offer import Offer, terms_of

if TYPE_CHECKING:
    import pandas as pd

_SAME_PU = 1e-10
_SLIGHT = 0.01  # of the range: an offer ends a little inside the true region, and so short of a point on its edge


class Potential(NamedTuple):
    """Upward is more injection by the feeder, so less import. No figure is negative.

    Each is the furthest that the offer reaches in one power while the other is free, so they cannot all be had at once.
    What a flat offer may be off by does not count.
    """

    upward_mw: float
    downward_mw: float
    upward_mvar: float
    downward_mvar: float

    def text(self, model: str = "ac") -> str:
        active = f"{self.upward_mw:.4g} MW upward, {self.downward_mw:.4g} MW downward"
        reactive = f"{self.upward_mvar:.4g} Mvar upward, {self.downward_mvar:.4g} Mvar downward"
        return active if model == "dc" else f"{active}; {reactive}"


class Room(NamedTuple):
    """An operating point, and how far an offer reaches around it. Each array is (P, Q)."""

    present: Floats
    low: Floats
    high: Floats
    tolerances: Floats
    vm_pu: float  # NaN if it is not one voltage

    @property
    def potential(self) -> Potential:
        return Potential(*reach(self.present, self.low + self.tolerances, self.high - self.tolerances).tolist())


def reach(present: Floats, low: Floats, high: Floats) -> Floats:
    """The figures of a `Potential` along the last axis, from the operating point and the ends of (P, Q) there."""
    moves = np.stack([present - low, high - present], axis=-1).reshape(*np.shape(present)[:-1], 4)
    return np.asarray(np.maximum(moves, 0.0).round(9))


def usual_voltage(offer: Offer) -> float:
    """That of the operating point, unless the offer tapers to nothing there."""
    (low, high), present = offer.vm_range, offer.operating_point
    if present is None or low == high or not low <= present.vm_pu <= high:
        return (low + high) / 2
    tapers = present.vm_pu in (low, high) and offer.slice(present.vm_pu).is_flat and not offer.is_flat
    return (low + high) / 2 if tapers else present.vm_pu


def potential(offer: Offer, vm_pu: float | None = None) -> Potential | None:
    return None if (found := room(offer, vm_pu)) is None else found.potential


def room(offer: Offer, vm_pu: float | None = None) -> Room | None:
    """At a voltage of the offer, by default the `usual_voltage`. None if the offer has no operating point."""
    if offer.operating_point is None:
        return None
    points = _at_voltage(offer, vm := usual_voltage(offer) if vm_pu is None else vm_pu)
    tolerances = np.array([offer.tolerance_mw, offer.tolerance_mvar])
    return Room(present_powers(offer), points.min(axis=0), points.max(axis=0), tolerances, vm)


def present_powers(offer: Offer) -> Floats:
    """The P and Q of its operating point, which it must have. A DC offer lies on the P axis."""
    assert offer.operating_point is not None
    return np.array([offer.operating_point.p_mw, 0.0 if offer.model == "dc" else offer.operating_point.q_mvar])


def potentials(offers: Iterable[Offer | None]) -> "pd.DataFrame":
    """A row for each, such as the steps of a horizon. It is empty where there is no offer or no operating point."""
    import pandas as pd  # worker processes need no pandas

    found = [(offer and potential(offer)) or [np.nan] * len(Potential._fields) for offer in offers]
    return pd.DataFrame(found, columns=list(Potential._fields), dtype=float)


def spread_text(table: "pd.DataFrame") -> str:
    """The range of the `potentials` in P. Empty if there are none."""
    known = table[["upward_mw", "downward_mw"]].dropna()
    ends = (span(known[column].min(), known[column].max(), "MW") for column in known)
    return "{} upward, {} downward".format(*ends) if len(known) else ""


def _at_voltage(offer: Offer, vm: float) -> Floats:
    """(P, Q) whose hull is the slice: where the lines between corners cross it. That is far quicker than slicing."""
    corners = terms_of(offer).corners
    if offer.model == "dc":
        return corners[:, :2]
    if not offer.vm_range[0] <= vm <= offer.vm_range[1]:
        raise NoSolutionError(f"The offer has no point at {vm:g} p.u.")
    heights = corners[:, 2] ** (power := 2 if offer.model == "lindistflow" else 1) - vm**power
    below, above = heights < -_SAME_PU, heights > _SAME_PU
    shares = (heights[below, None] / (heights[below, None] - heights[above]))[..., None]
    crossings = (1 - shares) * corners[below, None, :2] + shares * corners[above, :2]
    return np.vstack([corners[~below & ~above, :2], crossings.reshape(-1, 2)])


def potential_text(offer: Offer) -> str:
    """With the voltage, if there is a choice, and any move that must be made. Empty without an operating point."""
    vm = usual_voltage(offer)
    if offer.operating_point is None or (found := potential(offer, vm)) is None:
        return ""
    text = found.text(offer.model) + f", at {vm:.4g} p.u." * (offer.vm_range[0] < offer.vm_range[1])
    moves = _at_voltage(offer, vm)[:, 0] - offer.operating_point.p_mw
    least = float(np.clip(0.0, moves.min(), moves.max()))
    if abs(least) <= _SLIGHT * np.abs(moves).max() + offer.tolerance_mw + 1e-6:
        return text
    return f"{text} (the offer begins {abs(least):.4g} MW {'downward' if least > 0 else 'upward'})"
