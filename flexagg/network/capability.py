"""What a unit's `max_s` and `min_cos_phi` leave of one power, given the other. All take numbers or arrays."""

import numpy as np

from flexagg.arrays import Floats
from flexagg.network.model import Units


def tan_phi(min_cos_phi: Floats) -> Floats:
    """The slope of the cone |Q| ≤ tan(φ)·|P|; inf where the power factor is not limited."""
    with np.errstate(divide="ignore"):
        return np.sqrt(1 - min_cos_phi**2) / min_cos_phi


def q_reach(p: Floats, max_s: Floats, tangent: Floats) -> Floats:
    """The largest |Q| at this P."""
    cone = np.where(finite := np.isfinite(tangent), np.where(finite, tangent, 0.0) * np.abs(p), np.inf)
    return np.minimum(cone, np.sqrt(np.maximum(max_s**2 - p**2, 0.0)))


def held_range(units: Units) -> tuple[Floats, Floats]:
    """The least and the largest Q of units whose P is given."""
    reach = q_reach(units.min_p, units.max_s, tan_phi(units.min_cos_phi))
    return np.maximum(units.min_q, -reach), np.minimum(units.max_q, reach)


def p_reach(q: Floats, max_s: Floats, tangent: Floats) -> tuple[Floats, Floats]:
    """The least and the largest |P| at this Q."""
    least = np.divide(np.abs(q), tangent, out=np.zeros(np.shape(q)), where=tangent > 0)
    return least, np.sqrt(np.maximum(max_s**2 - q**2, 0.0))
