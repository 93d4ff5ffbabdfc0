"""What a part with several interconnections tells its parent. No grid data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flexagg import display
from flexagg.adp.values import ValueFunction
from flexagg.arrays import Complexes, Floats
from flexagg.errors import InputError, OutsideOfferError, takes
from flexagg.network.ports import PortSet
from flexagg.offers import offer_format, port_format
from flexagg.offers.coupling import PORT_COLUMNS, PORT_UNITS
from flexagg.offers.port_sets import corners, exchanges, inner_points, rims
from flexagg.output import PathLike, write_text

if TYPE_CHECKING:
    import pandas as pd

ONE_POINT = "one point of the offer, as `dispatch` or `sample` gives it, and no p_mw, q_mvar or vm_pu"
_STEPS = 16  # along each edge of an outline, which the losses bend


@dataclass(frozen=True, eq=False, repr=False)
class PortOffer:
    """A polytope of *points*, each of which stands for a P, Q, voltage and angle at every interconnection.

    A point has `dimension` coordinates from −1 to 1. Get an offer from `aggregate`, or with `PortOffer.load`.

    Attributes:
        provenance: The versions and options that made it.
    """

    _region: PortSet
    _cost: ValueFunction
    provenance: dict[str, Any] = field(default_factory=dict)
    model: ClassVar[str] = "ac"
    certified: ClassVar[bool] = True

    @property
    def interconnections(self) -> int:
        return self._region.count

    @property
    def dimension(self) -> int:
        return self._region.dimension

    @property
    def facets(self) -> int:
        """The number of inequalities, beside the coordinates' own bounds."""
        return len(self._region.b)

    @takes(ONE_POINT)
    def exchanges(self, point: ArrayLike) -> "pd.DataFrame":
        """A row for each interconnection: p_mw, q_mvar, vm_pu, and va_degree from the first."""
        import pandas as pd  # worker processes need no pandas

        return pd.DataFrame(exchanges(self._region, self._point(point)), columns=list(PORT_COLUMNS))

    @takes(ONE_POINT)
    def cost(self, point: ArrayLike) -> float:
        """The promised cost, an approximation that holds inside the offer."""
        return float(self._cost(self._point(point)))

    @takes(ONE_POINT)
    def contains(self, point: ArrayLike) -> bool:
        return self._region.contains(self._point(point))

    def sample(self, n: int, *, seed: int = 0, corners_only: bool = False) -> Floats:
        """n random points, one in each row."""
        rng = np.random.default_rng(seed)
        if corners_only:
            return corners(self._region, rng.normal(size=(n, self.dimension)))
        return inner_points(self._region, n, rng)

    @cached_property
    def _rims(self) -> Floats:
        return rims(self._region)

    def _point(self, point: ArrayLike) -> Floats:
        try:
            found = np.array(point, dtype=float)
        except (TypeError, ValueError):
            found = np.zeros(0)
        if found.shape != (self.dimension,) or not np.isfinite(found).all():
            raise InputError(f"A point of this offer is {self.dimension} finite numbers, as `dispatch` gives them.")
        return found

    def save(self, path: PathLike) -> None:
        """Write the offer as JSON, for the parent."""
        write_text(offer_format.text(encoded(self)), path)

    @staticmethod
    def load(path: PathLike) -> "PortOffer":
        """Read an offer.json. Raises `InputError` if it is not a whole, valid offer at several interconnections."""
        return decoded(offer_format.read(path), path)

    def __repr__(self) -> str:
        shown = (f"{label[0].lower()}{label[1:]} {text}" for label, text in facts(self).items())
        return f"{headline(self)}: {', '.join(shown)}"

    def _repr_html_(self) -> str:
        return display.facts(headline(self), facts(self) | {"Signs": display.SIGNS})


def port_terms(offer: PortOffer) -> tuple[PortSet, ValueFunction]:
    """The package's own way in to an offer."""
    return offer._region, offer._cost  # noqa: SLF001


def extremes(offer: PortOffer) -> Floats:
    """For points that reach far in each exchange and in the totals, and each interconnection: the `PORT_COLUMNS`."""
    region = port_terms(offer)[0]
    states = np.eye(region.dimension)[-len(region.low) :]
    return exchanges(region, np.vstack([*offer._rims, corners(region, np.vstack([states, -states]))]))  # noqa: SLF001


def outlines(offer: PortOffer) -> list[Complexes]:
    """Loops of P + jQ at each interconnection, and last of their total.

    Each follows a loop inside the offer, which is convex. So all that it encloses is offered too.
    """
    starts, shares = offer._rims[:, :, None], np.linspace(0, 1, _STEPS, endpoint=False)[:, None]  # noqa: SLF001
    points = starts + shares * (np.roll(starts, -1, axis=1) - starts)
    *own, total = port_terms(offer)[0].powers(points.reshape(len(points), -1, offer.dimension))
    return [*(powers[:, k] for k, powers in enumerate(own)), total.sum(axis=1)]


def spans(offer: PortOffer) -> dict[str, float]:
    """The least and the largest total P and Q, voltage, and angle to the first interconnection."""
    found = extremes(offer)
    values = found[..., 0].sum(axis=1), found[..., 1].sum(axis=1), found[..., 2], found[:, 1:, 3]
    return {
        f"{end.__name__}_{column}": float(end(own.flat))
        for column, own in zip(PORT_COLUMNS, values, strict=True)
        for end in (min, max)
    }


def admitted(offer: PortOffer, point: ArrayLike) -> Floats:
    found = offer._point(point)  # noqa: SLF001
    if not offer.contains(found):
        raise OutsideOfferError(
            "The point is outside the offer. Was it rounded, or dispatched over another offer? Points often lie on "
            "the edge, so use all their digits."
        )
    return found


def point_text(point: Floats) -> str:
    """For one cell of a table, with all digits, and with nothing that a spreadsheet would split at or compute."""
    return f"[{' '.join(map(repr, point.tolist()))}]"


def parsed_point(text: str) -> Floats | None:
    try:
        return np.array(text.strip("[] ").split(), dtype=float)
    except ValueError:
        return None


def encoded(offer: PortOffer) -> dict[str, Any]:
    return port_format.encode(*port_terms(offer), offer.provenance)


def decoded(data: Any, source: object) -> PortOffer:
    return PortOffer(*port_format.decode(data, source), data["provenance"])


def headline(offer: PortOffer) -> str:
    return f"Certified offer at {offer.interconnections} interconnections"


def facts(offer: PortOffer) -> dict[str, str]:
    ends = spans(offer)
    rows = zip(("Total P", "Total Q", "Voltages", "Angles"), PORT_COLUMNS, PORT_UNITS, strict=True)
    shown = {label: display.span(ends[f"min_{column}"], ends[f"max_{column}"], unit) for label, column, unit in rows}
    return shown | {"Shape": f"{offer.facets} facets over {offer.dimension} coordinates"}
