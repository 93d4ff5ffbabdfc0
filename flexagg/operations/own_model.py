"""`add_offer`: any offer as constraints and a cost in a Pyomo model that is not ours."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from flexagg.adp.embedding import add_region, add_value, new_block
from flexagg.arrays import Floats
from flexagg.errors import InputError, NoSolutionError, OutsideOfferError
from flexagg.network.ports import LEEWAY
from flexagg.offers.coupling import DC_Q_MVAR, DC_VM_PU
from flexagg.offers.either import opened
from flexagg.offers.embedding import Energy, add_modal
from flexagg.offers.horizon_offer import HorizonOffer, horizon_terms, table_of
from flexagg.offers.offer import Offer, terms_of
from flexagg.offers.port_offer import PortOffer, port_terms
from flexagg.offers.port_sets import exchanges
from flexagg.offers.terms import Exchange
from flexagg.opf.terms import Expression, assign, bound, new_rows, new_vars, values
from flexagg.output import PathLike
from flexagg.subsystems.ports.embedding import add_point
from flexagg.wording import count

# A solver's tolerance leaves its answer no further outside than this. Anything more is no solution of the model.
_SLIGHT_SHARE, _SLIGHT_PU, _SLIGHT_DEGREE = 1e-4, 1e-5, 1e-3
_LEAST_WIDTH = 1e-3
_SAME_PU = 1e-9
_UNSOLVED = "Has the model been solved, and the solution loaded?"


class EmbeddedOffer:
    """An offer inside a Pyomo model. Get one from `add_offer`.

    Attributes:
        block: The sub-block with all that was added to the model.
        cost: The promised cost, to add to an objective that is minimised. For a horizon it is summed over the hours.
    """

    def __init__(self, block: Any, cost: Expression, read: Callable[[], Any], energy: Energy | None = None) -> None:
        self.block, self.cost, self._read, self._energy = block, cost, read, energy

    def setpoint(self) -> Any:
        """What the solved model has chosen, moved inside by as much as the solver's tolerance has left it outside.

        Returns:
            What `disaggregate` takes: `(p_mw, q_mvar, vm_pu)`, a point of a `PortOffer`, or a schedule.

        Raises:
            OutsideOfferError: The model's values are no solution.
        """
        return self._read()

    def relax(self) -> None:
        """Let a horizon's batteries charge and discharge at once. A solution may then be undeliverable.

        Solve, `commit`, and solve again. For other offers this does nothing.
        """
        if self._energy:
            self._energy.relax()

    def commit(self) -> bool:
        """Count the batteries' losses for the directions in which the solution runs them.

        Every later solution is deliverable again, and loses nothing while it keeps those directions.

        Returns:
            Whether that has changed the model.
        """
        return self._energy is not None and self._energy.commit(self._energy.powers)


def add_offer(
    model: Any,
    offer: Offer | PortOffer | HorizonOffer | PathLike,
    p_mw: Any,
    q_mvar: Any = None,
    vm_pu: Any = None,
    *,
    vm_squared_pu: Any = None,
    va_degree: Any = None,
    binaries: bool = False,
) -> EmbeddedOffer:
    """Keep an exchange of your own Pyomo model inside an offer. Every solution of the model is then in the offer.

    Each quantity is a variable, an expression or a number. For a `HorizonOffer` give one for each step, and for a
    `PortOffer` one for each interconnection, in the offer's order: as a list, or as an indexed variable.

    Args:
        model: A `ConcreteModel`, or a block of one. It gains one sub-block.
        offer: Any offer, or the path of its offer.json.
        p_mw: What the feeder draws from your bus.
        q_mvar: Likewise. A DC offer has none.
        vm_pu: The voltage at your bus. It may be left out if the offer has only one, which you must then hold.
        vm_squared_pu: In place of `vm_pu`. With it, a LinDistFlow offer is linear.
        va_degree: The angles at the interconnections of a `PortOffer`, from any common reference.
        binaries: Give a horizon's batteries a binary variable in each step, and with it all of the offer.

    Raises:
        InputError: A quantity is missing, or there are too few or too many.
        NoSolutionError: A voltage is given as a number that the offer does not reach.
    """
    if not isinstance(found := opened(offer), Offer | PortOffer | HorizonOffer):
        raise InputError(f"add_offer takes an offer or a path, not a {type(offer).__name__}. Did you mean .offer?")
    offer = found
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise InputError(f"add_offer takes a Pyomo ConcreteModel or a block of one, not a {type(model).__name__}.")
    if vm_pu is not None and vm_squared_pu is not None:
        raise InputError("Give vm_pu or vm_squared_pu, not both.")
    if va_degree is not None and not isinstance(offer, PortOffer):
        raise InputError("va_degree is for an offer at several interconnections. Leave it out.")
    given = {"p_mw": p_mw, "q_mvar": q_mvar, "vm_pu": vm_pu, "vm_squared_pu": vm_squared_pu, "va_degree": va_degree}
    block = new_block(model, "offer")
    try:
        if isinstance(offer, HorizonOffer):
            return _add_horizon(_Link(block, given, len(offer.times), "step"), offer, binaries)
        if isinstance(offer, PortOffer):
            return _add_ports(_Link(block, given, offer.interconnections, "interconnection"), offer)
        return _add_single(_Link(block, given, 1, ""), offer)
    except BaseException:
        model.del_component(block)
        raise


class _Link:
    """The user's quantities, each as a list with an entry for each step or interconnection."""

    def __init__(self, block: Any, given: Mapping[str, Any], size: int, place: str) -> None:
        self.block, self._size, self._place = block, size, place
        self._given = {name: self._listed(name, one) for name, one in given.items() if one is not None}
        self._rows, block.own = new_rows(block, "links"), pyo.VarList()

    def _listed(self, name: str, given: Any) -> list[Any]:
        if isinstance(given, Mapping) or (hasattr(given, "is_indexed") and given.is_indexed()):
            entries = list(given.values())
        elif isinstance(given, Real):
            entries = [given] * self._size
        else:
            entries = list(given) if isinstance(given, Iterable) and not hasattr(given, "is_indexed") else [given]
        if len(entries) != self._size:
            wanted = f"{self._size} entries, one for each {self._place}" if self._place else "one variable or number"
            raise InputError(f"{name} takes {wanted}, but has {count(len(entries), 'value')}.")
        for entry in entries:
            if not (np.isfinite(float(entry)) if isinstance(entry, Real) else hasattr(entry, "is_expression_type")):
                raise InputError(f"{name} must hold Pyomo variables, expressions or finite numbers, not {entry!r}.")
        return [float(entry) if isinstance(entry, Real) else entry for entry in entries]

    def variables(self, name: str) -> list[Expression]:
        """A Var for each entry: the user's own, or a new one that equals it."""
        if name not in self._given:
            raise InputError(f"This offer needs {name} as well.")
        return [self._var(entry) for entry in self._given[name]]

    def _var(self, entry: Any, power: float = 1) -> Expression:
        """One whose `power` equals the entry."""
        if not isinstance(entry, float) and power == 1 and entry.is_variable_type():
            return entry
        var = self.block.own.add()
        if isinstance(entry, float):
            var.fix(entry)
        elif power == 1:
            var.set_value(pyo.value(entry, exception=False))
            self._rows.add(var == entry)
        else:
            var.bounds = 0.0, None
            var.set_value(1.0)
            self._rows.add(var**power == entry)
        return var

    def voltages(self, ranges: Iterable[tuple[float, float]], squared: bool = False) -> list[Expression | float]:
        """Each is a variable, or a number that lies in its range."""
        given_squared = "vm_squared_pu" in self._given
        entries = self._given.get("vm_squared_pu" if given_squared else "vm_pu", [None] * self._size)
        found: list[Expression | float] = []
        for number, (entry, (low, high)) in enumerate(zip(entries, ranges, strict=True), 1):
            spans = f"spans {low:.6g} to {high:.6g} p.u." + f" at {self._place} {number}" * bool(self._place)
            if entry is None and high - low > _SAME_PU:
                raise InputError(f"This offer {spans}, so give vm_pu as well.")
            if entry is None or isinstance(entry, float):
                vm = low if entry is None else max(entry, 0.0) ** 0.5 if given_squared else entry
                if not low - _SAME_PU <= vm <= high + _SAME_PU:
                    raise NoSolutionError(f"The offer has no point at {vm:g} p.u.; it {spans}")
                found.append(float(np.clip(vm, low, high)) ** (1 + squared))
            elif squared:
                found.append(self._var(entry if given_squared else entry**2))
            else:
                found.append(self._var(entry, 2 if given_squared else 1))
        return found

    def equate(self, own: Expression | float, offered: Expression, width: float) -> None:
        self._rows.add((own - offered) / width == 0)


def _solved(entries: Iterable[Expression | float]) -> Floats:
    found = np.array([entry if isinstance(entry, float) else entry.value for entry in entries], dtype=float)
    if not np.isfinite(found).all():
        raise InputError(f"The exchange has no value yet. {_UNSOLVED}")
    return found


def _widths(offer: Offer) -> Floats:
    return np.maximum(np.ptp(terms_of(offer).polytope.vertices, axis=0), _LEAST_WIDTH)


def _require_slight(apart: Floats, mva: float, nearest: Any, advice: str = _UNSOLVED) -> None:
    """`apart` has rows of P, Q, V and perhaps the angle. `mva` is the offer's width."""
    worst = np.abs(np.atleast_2d(apart)).max(axis=0)
    if (worst > np.array([_SLIGHT_SHARE * mva, _SLIGHT_SHARE * mva, _SLIGHT_PU, _SLIGHT_DEGREE])[: len(worst)]).any():
        units = zip(worst.tolist(), ("MW", "Mvar", "p.u.", "degrees"), strict=False)
        missed = ", ".join(f"{value:.3g} {unit}" for value, unit in units)
        raise OutsideOfferError(f"The model's values are outside the offer, by {missed}. {advice}", nearest)


def _add_single(link: _Link, offer: Offer) -> EmbeddedOffer:
    terms, widths, squared = terms_of(offer), _widths(offer), offer.model == "lindistflow"
    axes, region = link.variables("p_mw"), terms.region
    if not terms.is_dc:
        axes += [*link.variables("q_mvar"), *link.voltages([offer.vm_range], squared)]
    if not terms.is_dc and isinstance(axes[2], float):
        region = terms.section(float(np.clip(axes[2] ** (0.5 if squared else 1), *offer.vm_range)))
    add_region(link.block, axes[: region.dimension], region, scales=widths[: region.dimension])

    def read() -> Exchange:
        p, q, vm = np.append(_solved(axes), [DC_Q_MVAR, DC_VM_PU])[:3]
        chosen = np.array([p, q, max(vm, 0.0) ** 0.5 if squared else vm])
        nearest = terms.nearest(chosen)
        _require_slight(chosen - nearest, max(widths[:2].max(), 0.1), nearest)
        return nearest

    return EmbeddedOffer(link.block, add_value(link.block, axes, terms.cost), read)


def _add_ports(link: _Link, offer: PortOffer) -> EmbeddedOffer:
    (region, cost), ports = port_terms(offer), offer.interconnections
    p, q, va = (link.variables(name) for name in ("p_mw", "q_mvar", "va_degree"))
    squares = link.voltages(np.sqrt([region.low[:ports], region.high[:ports]]).T.tolist(), squared=True)
    point, powers, state = add_point(link.block, region)
    inner, width = values(point), max(float(np.abs(region.forms[:, -1, :-1]).sum(axis=1).max()), 0.1)
    for own, offered in zip(p + q, powers, strict=True):
        link.equate(own, offered, width)
    leads = [(angle - va[0]) * (np.pi / 180) for angle in va[1:]]
    for own, offered, span in zip(squares + leads, state, region.high - region.low, strict=True):
        if not isinstance(own, float) or span > _SAME_PU:
            link.equate(own, offered, 1.0)

    def read() -> Floats:
        chosen = np.clip(values(point), -1.0, 1.0)
        beyond, rise = region.A @ chosen - region.b - LEEWAY / 2, region.A @ (chosen - inner)
        back = np.max(beyond[beyond > 0] / rise[beyond > 0], initial=0.0)
        chosen = np.clip(chosen + back * (inner - chosen), -1.0, 1.0)
        angles = _solved(va)
        own = np.column_stack([_solved(p), _solved(q), np.sqrt(np.abs(_solved(squares))), angles - angles[0]])
        _require_slight(own - exchanges(region, chosen), width, None)
        return chosen

    return EmbeddedOffer(link.block, add_value(link.block, point, cost), read)


def _add_horizon(link: _Link, offer: HorizonOffer, binaries: bool) -> EmbeddedOffer:
    terms, block = horizon_terms(offer), link.block
    if (resting := terms.furthest(np.zeros((len(terms.times), 3)))) is None:
        raise NoSolutionError("The offer has no schedule: its steps need more from the storage than that holds.")
    voltages = link.voltages(offer.band[["min_vm_pu", "max_vm_pu"]].to_numpy().tolist())
    steps = [list(axes) for axes in zip(link.variables("p_mw"), link.variables("q_mvar"), voltages, strict=True)]
    powers, cost, widths = [], 0.0, [_widths(step) for step in terms.steps]
    for number, (axes, modal, hours) in enumerate(zip(steps, terms.modals, offer.hours.tolist(), strict=True)):
        part, modes = new_block(block, "step"), modal.modes
        powers.append(own := new_vars(part, "battery_mw", len(terms.batteries)))
        for var, levels, used in zip(own, modes.levels.T, modes.used, strict=True):
            bound(var, *((levels.min(), levels.max()) if used else (levels[0], levels[0])))
        assign(own, resting.levels[number])
        add_modal(part, axes, own, modal, widths[number])
        cost += hours * add_value(part, axes + own, modal.cost)
    energy = Energy(block, terms.batteries, powers)
    if binaries:
        energy.add_binaries()
    else:
        energy.commit(resting.levels)  # safe whatever the directions are, and these leave a solution

    def read() -> pd.DataFrame:
        chosen = np.array([_solved(axes) for axes in steps])
        schedule = table_of(terms, plan := terms.nearest(chosen, energy.powers))
        relaxed = not binaries and energy.charging is None
        advice = "A relaxed model may overfill a battery. Call commit(), and solve again." if relaxed else _UNSOLVED
        width = max(np.max(widths, axis=0)[:2].max(), np.abs(plan.levels).max(initial=0.1))
        _require_slight(chosen - plan.exchanges, width, schedule, advice)
        return schedule

    return EmbeddedOffer(block, cost, read, None if binaries else energy)
