"""What a feeder tells its parent: the exchanges that it can deliver, and their cost. No grid data."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexagg.adp.values import ValueFunction, Zero
from flexagg.arrays import Floats
from flexagg.errors import InputError, NoSolutionError, OutsideOfferError
from flexagg.flexibility import offer_format
from flexagg.flexibility.controls import Port, halfspaces
from flexagg.flexibility.offer_cost import least_cost
from flexagg.output import PathLike, write_text
from flexagg.sets.polytope import Polytope

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("p_mw", "q_mvar", "vm_pu")
_ROUNDED_MVA, _ROUNDED_PU = 2e-6, 1e-7  # a set-point this near the offer was inside before someone rounded it


class Exchange(NamedTuple):
    """At the parent's bus. P and Q are positive from the parent into the feeder."""

    p_mw: float
    q_mvar: float
    vm_pu: float

    def __str__(self) -> str:
        return f"P = {self.p_mw:.7g} MW, Q = {self.q_mvar:.7g} Mvar at {self.vm_pu:.7g} p.u."


def frame(points: Floats, columns: Iterable[str] = COLUMNS) -> "pd.DataFrame":
    import pandas as pd  # worker processes need no pandas

    return pd.DataFrame(np.array(points), columns=list(columns))


@dataclass(frozen=True, eq=False, repr=False)
class Offer:
    """A convex set of exchanges (P, Q, V) with a cost. Get one from `aggregate`, or with `Offer.load`.

    Attributes:
        model: The grid model that it was made with. Only "ac" offers are certified.
        tolerance_mw, tolerance_mvar: How far delivery may be from the request. Zero unless the offer is flat.
        operating_point: The feeder's exchange at its present set-points, or None if that is unknown.
        provenance: The versions and options that made it.
    """

    _region: Polytope
    _cost: ValueFunction = field(default_factory=Zero)
    model: str = "ac"
    tolerance_mw: float = 0.0
    tolerance_mvar: float = 0.0
    operating_point: Exchange | None = None
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def certified(self) -> bool:
        """Whether a certificate proved that every point has an AC power flow within all limits."""
        return self.model == "ac"

    @cached_property
    def _corners(self) -> Floats:
        """Counter-clockwise at one voltage. Voltages that differ from a bound by rounding alone are put on it."""
        corners = self._region.vertices.copy()
        normals, bounds = halfspaces(self._region)
        upright = ~normals[:, :2].any(axis=1) & (normals[:, 2] != 0)
        for level in bounds[upright] / normals[upright, 2]:
            corners[np.abs(corners[:, 2] - level) < 1e-11, 2] = level
        away = corners[:, :2] - corners[:, :2].mean(axis=0)
        return corners[np.lexsort([np.arctan2(away[:, 1], away[:, 0]), corners[:, 2]])]

    @property
    def vertices(self) -> "pd.DataFrame":
        """The corners: p_mw, q_mvar, vm_pu."""
        return frame(self._corners)

    @property
    def halfspaces(self) -> "pd.DataFrame":
        """Rows with a_p·p_mw + a_q·q_mvar + a_vm·vm_pu ≤ b. An equality is two rows."""
        return frame(np.column_stack(halfspaces(self._region)), ("a_p", "a_q", "a_vm", "b"))

    @property
    def facets(self) -> int:
        return len(self._region.b)

    @property
    def vm_range(self) -> tuple[float, float]:
        return float(self._corners[:, 2].min()), float(self._corners[:, 2].max())

    @property
    def is_flat(self) -> bool:
        """Whether it has no area in the P-Q plane."""
        return self.size == 0

    @cached_property
    def size(self) -> float:
        """The area in MW·Mvar at one voltage, or the volume in MW·Mvar·p.u. over a range."""
        low, high = self.vm_range
        return self._region.volume if high > low else self._region.slice(2, low).volume

    @cached_property
    def min_cost(self) -> float:
        """The least cost in the offer."""
        return least_cost(self._region, self._cost)

    def cost(self, p_mw: ArrayLike, q_mvar: ArrayLike, vm_pu: ArrayLike | None = None) -> Any:
        """The promised cost, an approximation that holds inside the offer. Takes numbers or arrays."""
        return self._cost(self._points(p_mw, q_mvar, vm_pu))

    def contains(self, p_mw: ArrayLike, q_mvar: ArrayLike, vm_pu: ArrayLike | None = None) -> Any:
        """Takes numbers or arrays."""
        return self._region.contains(self._points(p_mw, q_mvar, vm_pu))

    def nearest(self, p_mw: float, q_mvar: float, vm_pu: float | None = None) -> Exchange:
        """The closest point inside: first in voltage, and at that voltage in MVA."""
        point = self._points(p_mw, q_mvar, vm_pu)
        vm = float(np.clip(point[2], *self.vm_range))
        section = self._region.slice(2, vm)
        if section.is_empty:  # the voltage is that of a single corner, and rounding has lost it
            return Exchange(*self._corners[np.abs(self._corners[:, 2] - vm).argmin()].tolist())
        p, q = section.nearest(point[:2]).tolist()
        return Exchange(p, q, vm)

    def _admitted(self, p_mw: float, q_mvar: float, vm_pu: float | None) -> Floats:
        """The set-point, moved inside if only rounding put it outside."""
        point = self._points(p_mw, q_mvar, vm_pu)
        if point.shape != (3,):
            raise InputError("A set-point is one number each for p_mw, q_mvar and vm_pu.")
        if self._region.contains(point, 1e-11):
            return np.append(point[:2], np.clip(point[2], *self.vm_range))
        nearest = self.nearest(*point)
        if np.hypot(*(point - nearest)[:2]) > _ROUNDED_MVA or abs(point[2] - nearest.vm_pu) > _ROUNDED_PU:
            raise OutsideOfferError(
                f"The set-point {Exchange(*point)} is outside the offer. The nearest point inside is "
                f"p_mw={nearest.p_mw:.10g}, q_mvar={nearest.q_mvar:.10g}, vm_pu={nearest.vm_pu:.12g}.",
                nearest,
            )
        return np.array(nearest)

    def _points(self, p_mw: ArrayLike, q_mvar: ArrayLike, vm_pu: ArrayLike | None) -> Floats:
        low, high = self.vm_range
        if vm_pu is None and high > low:
            raise InputError(f"This offer spans {low:.4g} to {high:.4g} p.u., so give vm_pu as well.")
        try:
            given = [np.asarray(values, dtype=float) for values in (p_mw, q_mvar, low if vm_pu is None else vm_pu)]
            points = np.stack(np.broadcast_arrays(*given), axis=-1)
        except (TypeError, ValueError) as error:
            raise InputError(f"p_mw, q_mvar and vm_pu must be numbers, or arrays of one shape: {error}") from None
        if not np.isfinite(points).all():
            raise InputError("p_mw, q_mvar and vm_pu must be finite numbers.")
        return points

    def sample(self, n: int, *, seed: int = 0) -> "pd.DataFrame":
        """n points, uniform over the offer."""
        points = self._region.sample(n, seed)
        points[:, 2] = np.clip(points[:, 2], *self.vm_range)
        return frame(points)

    def slice(self, vm_pu: float) -> "Offer":
        """The P-Q offer at one voltage."""
        low, high = self.vm_range
        section = self._region.slice(2, vm_pu)
        if not low <= vm_pu <= high or section.is_empty:
            raise NoSolutionError(f"The offer has no point at {vm_pu:g} p.u.; it spans {low:.6g} to {high:.6g} p.u.")
        return replace(self, _region=at_voltage(section.minimal(), vm_pu))

    def save(self, path: PathLike) -> None:
        """Write the offer as JSON, for the parent."""
        write_text(offer_format.text(offer_format.encode(self)), path)

    @staticmethod
    def load(path: PathLike) -> "Offer":
        """Read an offer.json. Raises `InputError` if it is not a whole, valid offer."""
        return Offer._from_data(offer_format.read(path), path)

    @staticmethod
    def _from_data(data: Any, source: object) -> "Offer":
        offer = Offer(**offer_format.decode(data, source))
        return replace(offer, operating_point=offer.operating_point and Exchange(*offer.operating_point))

    def _port(self, node: int, name: str) -> Port:
        return Port(node, name, self._region, self._cost, self.operating_point)

    def __repr__(self) -> str:
        (min_p, min_q, low), (max_p, max_q, high) = self._corners.min(axis=0), self._corners.max(axis=0)
        kind = "Certified" if self.certified else f"No AC guarantee: {self.model}"
        text = (
            f"{kind} {'flat ' * self.is_flat}offer: P {min_p:.4g} to {max_p:.4g} MW, Q {min_q:.4g} to {max_q:.4g} Mvar"
        )
        text += f", at {low:.4g}" + (f" to {high:.4g}" if high > low else "") + f" p.u., {self.facets} facets"
        if self.tolerance_mw or self.tolerance_mvar:
            text += f", delivered within {self.tolerance_mw:.2g} MW and {self.tolerance_mvar:.2g} Mvar"
        return text


def at_voltage(section: Polytope, vm: float) -> Polytope:
    """A set in the P-Q plane, placed at one voltage."""
    A, E = (np.column_stack([rows, np.zeros(len(rows))]) for rows in (section.A, section.E))
    return Polytope(A, section.b, np.vstack([E, [0.0, 0.0, 1.0]]), np.append(section.f, vm))
