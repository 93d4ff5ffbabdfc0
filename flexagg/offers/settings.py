"""The choices that shape an offer."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from flexagg.errors import InputError, require_choice

MODELS = ("ac", "dc", "lindistflow")
VALUE_FUNCTIONS = ("piecewise_affine", "quadratic", "zero")
INNER_SHAPES = ("box", "ball", "ellipsoid")
SHAPES = ("polytope", *INNER_SHAPES)


@dataclass(frozen=True)
class Settings:
    model: str = "ac"
    value_function: str = "piecewise_affine"
    max_facets: int | None = None
    tolerance: float | None = None
    shape: str = "polytope"

    def __post_init__(self) -> None:
        for name, choices in (("model", MODELS), ("value_function", VALUE_FUNCTIONS), ("shape", SHAPES)):
            require_choice(name, getattr(self, name), choices)
        if self.max_facets is not None and not (isinstance(self.max_facets, Integral) and self.max_facets >= 3):
            raise InputError(f"max_facets must be a whole number of at least 3, not {self.max_facets!r}.")
        if self.tolerance is not None and not (isinstance(self.tolerance, Real) and 1e-5 <= self.tolerance <= 0.2):
            raise InputError(
                f"tolerance is a share of the region's width between 1e-5 and 0.2, not {self.tolerance!r}. "
                "For 0.5 %, give 0.005."
            )

    def boundary_tolerance(self, over_voltage: bool) -> float:
        return self.tolerance or (0.004 if over_voltage else 0.002)


def voltage_range(vm_pu: Any) -> tuple[float, float]:
    """One voltage, or a pair of them, as (lowest, highest)."""
    try:
        low, high = (vm_pu, vm_pu) if isinstance(vm_pu, Real) else vm_pu
        bounds = float(low), float(high)
    except (TypeError, ValueError):
        raise InputError(f"vm_pu must be a number or a pair (lowest, highest), not {vm_pu!r}.") from None
    if not 0.5 <= bounds[0] <= bounds[1] <= 1.5:
        raise InputError(f"vm_pu must be in p.u., between 0.5 and 1.5, and the lowest first; got {vm_pu!r}.")
    return bounds


def guarantee(model: str) -> str:
    """The word for a model's results in every stored format."""
    return "certified" if model == "ac" else "none"


def promise(model: str) -> dict[str, str]:
    """How each summary begins."""
    return {"model": model, "guarantee": guarantee(model)}
