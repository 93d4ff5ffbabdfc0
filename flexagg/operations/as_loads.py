"""`offers_as_loads`: a box of each offer as a controllable load, for pandapower's own OPF."""

import copy
from collections.abc import Mapping
from numbers import Integral

import networkx as nx
import numpy as np
import pandapower as pp
from scipy.optimize import lsq_linear

from flexagg.adp.values import Zero
from flexagg.arrays import Floats
from flexagg.errors import InputError, NoSolutionError
from flexagg.grid.columns import Net, controllable, flags, numbers, require_net
from flexagg.offers import shapes
from flexagg.offers.coupling import from_model, level
from flexagg.offers.either import opened
from flexagg.offers.offer import Offer, terms_of
from flexagg.output import PathLike
from flexagg.sets.polytope import Polytope

_VIOLATION_PU = 5e-6  # `runopp`'s OPF_VIOLATION, in p.u. of the voltage and of `net.sn_mva`
_ANY_VM = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}  # what `runopp` takes for no limit
_SAMPLES, _SEGMENTS = 15, 8
_KEPT_SHARE = 0.5
_SAME = 1e-9


def offers_as_loads(net: Net, offers: Mapping[int, Offer | PathLike]) -> Net:
    """A new net in which each offer is a controllable load with its cost, for `runopp` and `rundcopp`.

    A load has only bounds, so it gets a box inside the offer, and its bus's voltage limits are narrowed to that box.
    The box keeps all voltages that the bus and the offer share, unless that costs over half of the P-Q area of the box
    with the largest volume. Give `offer.reduced("box", vm_pu=...)` to choose them yourself. All bounds are drawn in by
    twice the solver's tolerance. The new loads have the type "offer".

    Args:
        net: The parent's grid, without the feeders and without loads that stand for them. It is not changed.
        offers: For each bus, an `Offer` or the path of its offer.json.

    Raises:
        InputError: A bus is missing, or an offer holds no box.
        NoSolutionError: An offer has none of the voltages that its bus may have.
    """
    require_net(net)
    if not isinstance(offers, Mapping) or not all(isinstance(bus, Integral) for bus in offers):
        raise InputError("offers must map single bus indices to offers, as in {7: 'offer.json'}.")
    new = copy.deepcopy(net)
    _drop_idle_costs(new)
    for bus, given in offers.items():
        if bus not in net.bus.index[flags(net.bus, "in_service")]:
            raise InputError(
                f"The net has no bus {bus} in service. Give the index in net.bus at which the feeder hangs."
            )
        _add_load(new, int(bus), _single(bus, given))
    pp.reset_results(new)
    return new


def _single(bus: int, given: object) -> Offer:
    offer = opened(given)
    if not isinstance(offer, Offer):
        hint = (
            "Did you mean .offer?"
            if isinstance(getattr(offer, "offer", None), Offer)
            else "Loads cannot be tied together, so a horizon or several interconnections need `add_offer` or "
            "`dispatch`."
        )
        raise InputError(f"At bus {bus}, give an Offer or its path, not a {type(offer).__name__}. {hint}")
    return offer


def _drop_idle_costs(net: Net) -> None:
    """`runopp` ignores the cost of a fixed load. Once a later load is controllable, it gives it to another unit."""
    net.load["controllable"] = free = controllable(net, "load")
    priced = net.load.index[free & flags(net.load, "in_service")]
    for table in ("poly_cost", "pwl_cost"):
        net[table] = net[table][(net[table]["et"] != "load") | net[table]["element"].isin(priced)].copy()


def _add_load(net: Net, bus: int, offer: Offer) -> None:
    fused = _fused(net, bus)
    low, high = _box(offer, bus, *_voltages(net, fused))
    margins = np.minimum(2 * _VIOLATION_PU * np.array([net.sn_mva, net.sn_mva, 1.0]), (high - low) / 4)
    low, high = low + margins, high - margins
    p, q, _ = np.clip(offer.operating_point or (low + high) / 2, low, high)
    limits = {"min_p_mw": low[0], "max_p_mw": high[0], "min_q_mvar": low[1], "max_q_mvar": high[1]}
    load = pp.create_load(net, bus, p, q, name=f"offer at bus {bus}", type="offer", controllable=True, **limits)
    if offer.model != "dc":
        _hold_voltage(net, fused, low[2], high[2])
    if not isinstance(terms_of(offer).cost, Zero):
        (_add_pieces if len(net.pwl_cost) else _add_polynomial)(net, load, offer, low, high)


def _fused(net: Net, bus: int) -> list[int]:
    """The buses that are one node with this one."""
    switches = net.switch
    closed = switches[(switches["et"] == "b") & flags(switches, "closed") & (numbers(switches, "z_ohm", 0.0) <= 0)]
    graph = nx.Graph(closed[["bus", "element"]].to_numpy().tolist())
    graph.add_node(bus)
    live = graph.subgraph(net.bus.index[flags(net.bus, "in_service")])
    return sorted(nx.node_connected_component(live, bus))


def _voltages(net: Net, fused: list[int]) -> tuple[float, float]:
    """The range that the limits of that node leave, or the voltage at which a unit holds it."""
    for table in ("gen", "ext_grid"):
        units = net[table]
        holding = units["bus"].isin(fused) & flags(units, "in_service") & ~controllable(net, table)
        for vm in units["vm_pu"][holding].tolist():
            return vm, vm
    limited = net.bus.loc[fused], net.gen[net.gen["bus"].isin(fused) & flags(net.gen, "in_service")]
    low, high = (np.concatenate([numbers(rows, *default) for rows in limited]) for default in _ANY_VM.items())
    return float(low.max()), float(high.min())


def _box(offer: Offer, bus: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
    """Its least and its largest (P, Q, V)."""
    terms, (first, last) = terms_of(offer), offer.vm_range
    if terms.is_dc:
        return terms.corners.min(axis=0), terms.corners.max(axis=0)
    low, high = max(first, lowest), min(last, highest)
    if low > high + _SAME:
        raise NoSolutionError(
            f"The offer spans {first:.6g} to {last:.6g} p.u., but the limits and units at bus {bus} allow only "
            f"{lowest:.6g} to {highest:.6g} p.u. Ask for an offer at those voltages."
        )
    try:
        if high - low <= _SAME:
            corners = terms_of(offer.reduced("box", vm_pu=float(np.clip(low, first, last)))).corners
        else:
            corners = _corners_within(offer, low, high)
    except InputError:
        raise InputError(
            f"The offer at bus {bus} is flat and slanted, so no box fits in it. Use `add_offer` or `dispatch`."
        ) from None
    return corners.min(axis=0), corners.max(axis=0)


def _corners_within(offer: Offer, low: float, high: float) -> Floats:
    """Narrower voltages can leave the parent without a solution, so they have to gain much."""
    slab = Polytope.box([-np.inf, -np.inf, level(low, offer.model)], [np.inf, np.inf, level(high, offer.model)])
    box = shapes.largest("box", terms_of(offer).polytope.intersect(slab))
    largest = from_model(shapes.inner_polytope(box).vertices, offer.model)
    try:
        whole = terms_of(offer.reduced("box", vm_pu=(low, high))).corners
    except (InputError, NoSolutionError):
        return largest
    areas = [np.ptp(corners[:, :2], axis=0).prod() for corners in (whole, largest)]
    return whole if areas[0] >= _KEPT_SHARE * areas[1] else largest


def _hold_voltage(net: Net, fused: list[int], low: float, high: float) -> None:
    """`runopp` reads the limits of any one of the fused buses, and lets those of a gen replace them."""
    for (column, default), limit in zip(_ANY_VM.items(), (low, high), strict=True):
        net.bus[column] = np.where(net.bus.index.isin(fused), limit, numbers(net.bus, column, default))
        if column in net.gen:
            net.gen[column] = np.where(net.gen["bus"].isin(fused), limit, numbers(net.gen, column))


def _costs(offer: Offer, low: Floats, high: Floats, count: int) -> Floats:
    """On a grid over the box at its middle voltage, with a row for each P."""
    p, q, _ = np.linspace(low, high, count).T
    return np.asarray(offer.cost(p[:, None], q, (low[2] + high[2]) / 2))


def _add_polynomial(net: Net, load: int, offer: Offer, low: Floats, high: Floats) -> None:
    """The convex parabolas in P and in Q whose sum is nearest to the promised cost."""
    costs = _costs(offer, low, high, _SAMPLES)
    (p0, p1, p2), (q0, q1, q2) = (_parabola(costs.mean(axis=1 - k), low[k], high[k]) for k in (0, 1))
    # For a load, `runopp` takes the constant and the quadratic coefficients with the opposite sign.
    terms = {"cp0_eur": costs.mean() - p0 - q0, "cp2_eur_per_mw2": -p2, "cq2_eur_per_mvar2": -q2}
    pp.create_poly_cost(net, load, "load", p1, cq1_eur_per_mvar=q1, **terms)


def _parabola(costs: Floats, low: float, high: float) -> tuple[float, float, float]:
    """The coefficients of 1, x and x², for evenly spaced costs."""
    middle, half = (low + high) / 2, (high - low) / 2
    if half <= _SAME:
        return float(costs.mean()), 0.0, 0.0
    basis = np.vander(np.linspace(-1, 1, len(costs)), 3, increasing=True)
    c0, c1, c2 = lsq_linear(basis, costs, ([-np.inf, -np.inf, 0.0], np.inf), "bvls").x / half ** np.arange(3)
    return c0 - c1 * middle + c2 * middle**2, c1 - 2 * c2 * middle, c2


def _add_pieces(net: Net, load: int, offer: Offer, low: Floats, high: Floats) -> None:
    """`runopp` cannot mix parabolas with the net's piecewise-linear costs. These pieces are for P alone."""
    if high[0] - low[0] <= _SAME:
        return
    p = np.linspace(low[0], high[0], _SEGMENTS + 1)
    slopes = np.diff(_costs(offer, low, high, len(p)).mean(axis=1)) / np.diff(p)
    # For a load, `runopp` reads the ends of the pieces as injections.
    pp.create_pwl_cost(net, load, "load", np.column_stack([-p[1:], -p[:-1], slopes])[::-1].tolist())
