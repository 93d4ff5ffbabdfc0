"""Group a feeder's storage into a few virtual batteries. Any grouping is sound; a good one loses little value.

A battery has a *shape*: the hours for which it can charge, and discharge, from where it starts. A unit follows it with
as much power as its own power and energy allow.
"""

import numpy as np

from flexagg.arrays import Floats, Ints
from flexagg.errors import NoSolutionError
from flexagg.network.feeder import Feeder
from flexagg.network.model import Network
from flexagg.network.storage import Fleet, Stores
from flexagg.proof.enclosure import ROUNDING

# Each battery costs time, and region too, the more so the further the storage moves the voltages. So another one must
# win this share of the units' worth, or the second number for each p.u. if that is more.
_LEAST_GAIN, _GAIN_PER_PU = 0.025, 0.5
_MOST_BATTERIES = 3
# About how long prices stay high or low, so that a longer-lasting battery gains little more.
_SPELL_HOURS, _SPELL_SHARE = 3.0, 1 / 8  # at most, and as a share of the horizon
_SHAPES = 24  # the most values that are tried for each of a shape's two numbers
_SWAPS = 3


def fleet_of(stores: Stores, feeder: Network) -> Fleet:
    """`feeder` is any one step's. Raises `NoSolutionError` if a unit cannot keep within its energy by itself."""
    idle = np.clip(0.0, stores.min_p, stores.max_p)
    power, own = _steady_power(stores.max_p - idle, idle - stores.min_p), stores.energy(idle)
    above, below = np.maximum(stores.most - own, 0.0).min(axis=0), np.maximum(own - stores.least, 0.0)
    below = below[: max(len(below) - 1, 1)].min(axis=0)
    lasting = np.minimum(power, (above + below) / (stores.gains[0] * stores.hours.min()))  # for one whole step
    gain = max(_LEAST_GAIN, _GAIN_PER_PU * _swing(feeder, stores.index, lasting))
    spell = min(_SPELL_HOURS, _SPELL_SHARE * stores.hours.sum())
    battery, size = _grouped(lasting, above / spell, below / spell, gain)
    if size.any():  # so that a step which needs more power than lasts is blamed on the energy
        size *= (power[size > 0] / size[size > 0]).min()
    sizes = np.bincount(battery, size).astype(float)[: len(np.unique(battery[size > 0]))]
    share = size / np.append(sizes, 1.0)[battery]
    fleet = Fleet(stores, battery, share, idle + _top_up(stores, idle, battery, share), sizes)
    if len(stuck := fleet.stuck(ROUNDING)):
        raise NoSolutionError(
            f"storage {stores.index[stuck[0]]} cannot stay within its energy and reach its end within its min_p_mw and "
            "max_p_mw. Check those, and its soc_percent and end_soc_percent."
        )
    return fleet


def _steady_power(up: Floats, down: Floats) -> Floats:
    """What each unit can give whenever most of the fleet can: those that cannot would hold the others back."""
    rooms = np.vstack([up, down])
    largest = rooms.max(axis=0)
    if not largest.any():
        return largest
    shares = rooms[:, largest > 0] / largest[largest > 0]
    usual = np.quantile(shares, 0.5, axis=1, weights=largest[largest > 0], method="inverted_cdf")
    return (rooms[usual > 0] / usual[usual > 0, None]).min(axis=0, initial=np.inf).clip(max=largest)


def _swing(feeder: Network, index: Ints, power: Floats) -> float:
    """About how far these powers together move any voltage phasor."""
    devices = feeder.devices
    own = np.flatnonzero((devices.table == "storage") & np.isin(devices.index, index))
    if not len(own):
        return 0.0
    model = Feeder(feeder.frozen, devices.node, devices.sign)
    currents = np.bincount(
        model.unit_columns[own], power[np.searchsorted(index, devices.index[own])], len(model.active)
    )
    return float(np.abs(model.z.voltages((currents / model.active_w.conj())[None])).max())


def _grouped(power: Floats, above: Floats, below: Floats, gain: float) -> tuple[Ints, Floats]:
    """Each unit's battery, the longest-lasting first, and the MW with which it follows that. Time is in spells."""
    able = (power > 0) & (above + below > 0)
    if not able.any():
        return np.zeros(len(power), dtype=int), np.zeros(len(power))
    hours = [_some(room[able] / power[able]) for room in (above, below)]
    shapes = np.array([(up, down) for up in hours[0] for down in hours[1] if up + down])
    fits = np.divide(
        np.array([above, below]).T[:, None], shapes, out=np.full((len(power), *shapes.shape), np.inf), where=shapes > 0
    )
    sizes = np.minimum(power[:, None], fits.min(axis=2))
    worth = sizes * _worth(shapes.sum(axis=1))
    chosen = _best_shapes(worth, gain * float(power[able] @ _worth((above + below)[able] / power[able])))
    best = chosen[worth[:, chosen].argmax(axis=1)]
    size = sizes[np.arange(len(power)), best]
    taken = sorted(set(best[size > 0].tolist()), key=lambda shape: (-shapes[shape].sum(), shape))
    return np.array([taken.index(shape) if shape in taken else 0 for shape in best.tolist()]), size


def _some(hours: Floats) -> Floats:
    return np.unique(np.quantile(np.unique(hours), np.linspace(0, 1, _SHAPES), method="nearest"))


def _worth(spells: Floats) -> Floats:
    """Of one MW that lasts this long."""
    return -np.expm1(-spells)


def _best_shapes(worth: Floats, least_gain: float) -> Ints:
    """Add the shape that gains most, then exchange each for a better one."""

    def kept(shapes: list[int]) -> Floats:
        return worth[:, shapes].max(axis=1, initial=0.0)

    def best_beside(others: list[int]) -> int:
        return int(np.maximum(worth, kept(others)[:, None]).sum(axis=0).argmax())

    chosen = [best_beside([])]
    while len(chosen) < _MOST_BATTERIES:
        more = [*chosen, best_beside(chosen)]
        for _ in range(_SWAPS * len(more)):
            more = [*more[1:], best_beside(more[1:])]
        if kept(more).sum() < kept(chosen).sum() + least_gain:
            break
        chosen = more
    return np.array(chosen)


def _top_up(stores: Stores, idle: Floats, battery: Ints, share: Floats) -> Floats:
    """The steady charging of units that must end fuller than the others of their battery do."""
    need, room = stores.least[-1] - stores.energy(idle)[-1], stores.max_p - idle
    common = np.full(len(need), np.inf)
    np.minimum.at(common, battery[share > 0], need[share > 0] / share[share > 0])
    extra = need - share * np.where(share > 0, np.maximum(common[battery], 0.0), 0.0)
    possible = stores.gains[0] * (stores.hours @ room)
    return room * np.divide(extra, possible, out=np.zeros(len(need)), where=(extra > ROUNDING) & (possible > 0)).clip(
        max=1.0
    )
