"""What a feeder tells its parent: the exchanges that it can deliver, and their cost. No grid data."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexagg.adp.values import ValueFunction, Zero
from flexagg.arrays import Floats
from flexagg.errors import InputError, NoSolutionError, OutsideOfferError, require_choice
from flexagg.flexibility import display
from flexagg.flexibility.controls import Port, halfspaces
from flexagg.flexibility.offers import offer_format, shapes
from flexagg.flexibility.offers.costs import least_cost
from flexagg.flexibility.offers.coupling import COLUMNS, DC_Q_MVAR, DC_VM_PU, from_model, level, to_model
from flexagg.flexibility.offers.shapes import Convex
from flexagg.flexibility.settings import INNER_SHAPES, voltage_range
from flexagg.output import PathLike, write_text
from flexagg.sets.ellipsoid import Ellipsoid
from flexagg.sets.polytope import Polytope

if TYPE_CHECKING:
    import pandas as pd

_ROUNDED_MVA, _ROUNDED_PU = 2e-6, 1e-7  # a set-point this near the offer was inside before someone rounded it


class Exchange(NamedTuple):
    """At the parent's bus. P and Q are positive from the parent into the feeder."""

    p_mw: float
    q_mvar: float
    vm_pu: float

    def __str__(self) -> str:
        return f"P = {self.p_mw:.7g} MW, Q = {self.q_mvar:.7g} Mvar at {self.vm_pu:.7g} p.u."


def _frame(points: Floats, columns: Iterable[str] = COLUMNS) -> "pd.DataFrame":
    import pandas as pd  # worker processes need no pandas

    return pd.DataFrame(np.array(points), columns=list(columns))


@dataclass(frozen=True, eq=False, repr=False)
class Offer:
    """A convex set of exchanges (P, Q, V) with a cost. Get one from `aggregate`, or with `Offer.load`.

    A DC offer is an interval of P. It ignores the q_mvar and vm_pu that it is given, and reports them as 0 and 1.

    Attributes:
        model: The grid model that it was made with. Only "ac" offers are certified.
        tolerance_mw, tolerance_mvar: How far delivery may be from the request. Zero unless the offer is flat.
        operating_point: The feeder's exchange at its present set-points, or None if that is unknown.
        provenance: The versions and options that made it.
    """

    _region: Convex  # over the model's shared variables, and so is the cost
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
    def _polytope(self) -> Polytope:
        return shapes.inner_polytope(self._region)

    @cached_property
    def _corners(self) -> Floats:
        """Counter-clockwise at one voltage. Voltages that differ from a bound by rounding alone are put on it."""
        corners = self._polytope.vertices.copy()
        if self._is_dc:
            return from_model(corners, self.model)
        normals, bounds = halfspaces(self._polytope)
        upright = ~normals[:, :2].any(axis=1) & (normals[:, 2] != 0)
        for height in bounds[upright] / normals[upright, 2]:
            corners[np.abs(corners[:, 2] - height) < 1e-11, 2] = height
        corners = from_model(corners, self.model)
        away = corners[:, :2] - corners[:, :2].mean(axis=0)
        return corners[np.lexsort([np.arctan2(away[:, 1], away[:, 0]), corners[:, 2]])]

    @property
    def vertices(self) -> "pd.DataFrame":
        """The corners, or points on the boundary of a round offer: p_mw, q_mvar, vm_pu."""
        return _frame(self._corners)

    @property
    def halfspaces(self) -> "pd.DataFrame":
        """Rows with a_p·p_mw + a_q·q_mvar + a_vm·vm_pu ≤ b. An equality is two rows.

        LinDistFlow is linear in vm_pu², so its third column is a_vm_squared. For a round offer, these are the rows of
        the hull of its `vertices`, which lies inside it.
        """
        normals, bounds = halfspaces(self._polytope)
        rows = np.column_stack([np.pad(normals, ((0, 0), (0, 3 - normals.shape[1]))), bounds])
        return _frame(rows, ("a_p", "a_q", "a_vm_squared" if self.model == "lindistflow" else "a_vm", "b"))

    @property
    def facets(self) -> int:
        """The number of inequalities that a parent needs: one for a round offer."""
        return len(self._region.b) if isinstance(self._region, Polytope) else 1

    @cached_property
    def vm_range(self) -> tuple[float, float]:
        return float(self._corners[:, 2].min()), float(self._corners[:, 2].max())

    @property
    def _is_dc(self) -> bool:
        return self.model == "dc"

    @property
    def is_flat(self) -> bool:
        """Whether it has no area in the P-Q plane."""
        return self.size == 0

    @cached_property
    def size(self) -> float:
        """The area in MW·Mvar at one voltage, or the volume in MW·Mvar·p.u. over a range."""
        low, high = self.vm_range
        if high == low:
            return 0.0 if self._is_dc else self._section(low).volume
        if self.model != "lindistflow" or not self._region.volume:
            return self._region.volume
        # The set's own volume is ∫ area·2V dV, so it is divided by twice the mean of V.
        places, weights = np.polynomial.legendre.leggauss(5)
        voltages = low + (places + 1) / 2 * (high - low)
        areas = [self._section(vm).volume for vm in voltages]
        return float(self._region.volume / (2 * np.average(voltages, weights=weights * areas)))

    @cached_property
    def min_cost(self) -> float:
        """The least cost in the offer."""
        return least_cost(self._region, self._cost)

    def cost(self, p_mw: ArrayLike, q_mvar: ArrayLike | None = None, vm_pu: ArrayLike | None = None) -> Any:
        """The promised cost, an approximation that holds inside the offer. Takes numbers or arrays."""
        return self._cost(to_model(self._points(p_mw, q_mvar, vm_pu), self.model))

    def contains(self, p_mw: ArrayLike, q_mvar: ArrayLike | None = None, vm_pu: ArrayLike | None = None) -> Any:
        """Takes numbers or arrays."""
        return self._region.contains(to_model(self._points(p_mw, q_mvar, vm_pu), self.model))

    def nearest(self, p_mw: float, q_mvar: float | None = None, vm_pu: float | None = None) -> Exchange:
        """The closest point inside: first in voltage, and at that voltage in MVA."""
        point = self._points(p_mw, q_mvar, vm_pu)
        if self._is_dc:
            return Exchange(float(np.clip(point[0], *self._corners[[0, -1], 0])), DC_Q_MVAR, DC_VM_PU)
        vm = float(np.clip(point[2], *self.vm_range))
        p, q = self._section(vm).nearest(point[:2]).tolist()
        return Exchange(p, q, vm)

    def _section(self, vm: float) -> Convex:
        """The set of (P, Q) at a voltage of its range."""
        low, high = self.vm_range
        section = self._region.slice(2, level(vm, self.model))
        at_pole = isinstance(self._region, Ellipsoid) and low < high and vm in (low, high)
        if at_pole or section.is_empty:  # the voltage is that of a single corner, and rounding has lost it
            corner = self._corners[np.abs(self._corners[:, 2] - vm).argmin(), :2]
            return Polytope.box(corner, corner)
        return section

    def _admitted(self, p_mw: float, q_mvar: float | None, vm_pu: float | None) -> Floats:
        """The set-point, moved inside if only rounding put it outside."""
        point = self._points(p_mw, q_mvar, vm_pu)
        if point.shape != (3,):
            raise InputError("A set-point is one number each for p_mw, q_mvar and vm_pu.")
        if self._region.contains(to_model(point, self.model), tol=1e-11):
            return np.append(point[:2], np.clip(point[2], *self.vm_range))
        nearest = self.nearest(*point)
        mva, pu = np.hypot(*(point - nearest)[:2]), abs(point[2] - nearest.vm_pu)
        if mva > _ROUNDED_MVA or pu > _ROUNDED_PU:
            slight = mva < 2e-3 * np.ptp(self._corners[:, :2], axis=0).max() and pu < 1e-3
            hint = " Was it rounded? Set-points often lie on the edge, so use all their digits." * bool(slight)
            raise OutsideOfferError(
                f"The set-point {Exchange(*point)} is outside the offer. The nearest point inside is "
                f"p_mw={nearest.p_mw:.10g}, q_mvar={nearest.q_mvar:.10g}, vm_pu={nearest.vm_pu:.12g}.{hint}",
                nearest,
            )
        return np.array(nearest)

    def _inside(self, point: Floats) -> Floats:
        """What a parent's solver has chosen, moved in by as much as its tolerance has left it outside."""
        try:
            return self._admitted(*point)
        except OutsideOfferError as error:
            return np.array(error.nearest)

    def _points(self, p_mw: ArrayLike, q_mvar: ArrayLike | None, vm_pu: ArrayLike | None) -> Floats:
        low, high = self.vm_range
        if self._is_dc:
            q_mvar, vm_pu = DC_Q_MVAR, DC_VM_PU
        if q_mvar is None:
            raise InputError("Give q_mvar as well. Only a DC offer does without it.")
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
        rng, (low, high), points = np.random.default_rng(seed), self.vm_range, np.empty((0, 3))
        while len(points) < n:
            drawn = from_model(self._region.sample(n, rng), self.model)
            if self.model == "lindistflow":  # uniform in V² favours the higher voltages
                drawn = drawn[rng.random(n) * drawn[:, 2] <= low]
            points = np.vstack([points, drawn])[:n]
        points[:, 2] = np.clip(points[:, 2], low, high)
        return _frame(points)

    def slice(self, vm_pu: float) -> "Offer":
        """The P-Q offer at one voltage."""
        if self._is_dc:
            return self
        self._require_voltage(vm_pu)
        section = self._section(vm_pu)
        section = section.minimal() if isinstance(section, Polytope) else section
        return replace(self, _region=shapes.at_level(section, level(vm_pu, self.model)))

    def _require_voltage(self, vm: float) -> None:
        low, high = self.vm_range
        if not low <= vm <= high:
            raise NoSolutionError(f"The offer has no point at {vm:g} p.u.; it spans {low:.6g} to {high:.6g} p.u.")

    def reduced(self, shape: str, *, vm_pu: float | tuple[float, float] | None = None) -> "Offer":
        """The largest "box", "ball" or "ellipsoid" inside, with the same cost. The certificate covers it too.

        A box has its edges along P, Q and V. A ball is round in MVA, and counts the offer's whole voltage range as
        much as the narrower of its P and Q ranges. A DC offer is an interval, and stays as it is.

        Args:
            vm_pu: The one voltage, or for a box the (lowest, highest), at which all of the shape must hold. By
                default the voltages are chosen for the largest volume, and may be fewer than the offer's.

        Raises:
            InputError: A flat offer is slanted, so that no box fits.
            NoSolutionError: No exchange is offered at all of the voltages.
        """
        require_choice("shape", shape, INNER_SHAPES)
        if self._is_dc:
            return self
        low, high = self.vm_range if vm_pu is None else voltage_range(vm_pu)
        if vm_pu is None and low < high:
            return replace(self, _region=shapes.largest(shape, self._polytope))
        if low < high and shape != "box":
            raise InputError(f"Only a box can keep a whole voltage range. For a {shape}, give one vm_pu or none.")
        # The offer is convex, so what it holds at both ends of the range it holds in between.
        ends = [self.slice(vm)._polytope.slice(2, level(vm, self.model)) for vm in {low, high}]
        common = ends[0].intersect(ends[1]) if low < high else ends[0]
        if common.is_empty:
            raise NoSolutionError(f"No exchange is offered at both {low:g} and {high:g} p.u. Narrow the range.")
        found, levels = shapes.largest(shape, common), (level(low, self.model), level(high, self.model))
        placed = shapes.extruded(found, *levels) if isinstance(found, Polytope) else shapes.at_level(found, levels[0])
        return replace(self, _region=placed)

    def save(self, path: PathLike) -> None:
        """Write the offer as JSON, for the parent."""
        write_text(offer_format.text(self), path)

    @staticmethod
    def load(path: PathLike) -> "Offer":
        """Read an offer.json. Raises `InputError` if it is not a whole, valid offer."""
        return Offer._from_data(offer_format.read(path), path)

    @staticmethod
    def _from_data(data: Any, source: object) -> "Offer":
        offer = Offer(**offer_format.decode(data, source))
        return replace(offer, operating_point=offer.operating_point and Exchange(*offer.operating_point))

    def _port(self, node: int, name: str) -> Port:
        ellipsoid = self._region if isinstance(self._region, Ellipsoid) else None
        return Port(node, name, self._polytope, self._cost, self.operating_point, ellipsoid)

    def _kind(self) -> str:
        guarantee = "Certified" if self.certified else f"No AC guarantee: {self.model}"
        if len(self._corners) == 1:
            return f"{guarantee} offer of one point, with no flexibility"
        return f"{guarantee} {'flat ' * (self.is_flat and not self._is_dc)}offer"

    def _facts(self) -> dict[str, str]:
        p, q, vm = map(display.span, self._corners.min(axis=0), self._corners.max(axis=0), ("MW", "Mvar", "p.u."))
        if self._is_dc:
            return {"P": p}
        shape = f"{self.facets} facets" if isinstance(self._region, Polytope) else "round"
        within = f"within {self.tolerance_mw:.2g} MW and {self.tolerance_mvar:.2g} Mvar"
        return {
            "P": p,
            "Q": q,
            "Voltage": vm,
            "Shape": shape if self.facets else "",
            "Delivered": within if self.tolerance_mw or self.tolerance_mvar else "",
        }

    def _all_facts(self) -> dict[str, str]:
        size = f"{self.size:.4g} MW·Mvar" + "·p.u." * (self.vm_range[0] < self.vm_range[1])
        return self._facts() | {
            "Size": size if self.size else "",
            "Operating point": str(self.operating_point or ""),
            "Signs": display.SIGNS,
        }

    def __repr__(self) -> str:
        words = {"P": "P ", "Q": "Q ", "Voltage": "at ", "Shape": "", "Delivered": "delivered "}
        return f"{self._kind()}: " + ", ".join(words[label] + text for label, text in self._facts().items() if text)

    def _repr_html_(self) -> str:
        return display.facts(self._kind(), self._all_facts())
