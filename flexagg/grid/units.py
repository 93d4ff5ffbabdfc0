"""Read what stands on the nodes: devices, voltage holders and fixed injections."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexagg.arrays import Bools, Complexes, Floats, Ints
from flexagg.grid.circuit import Circuit, once
from flexagg.grid.columns import DEVICE_SIGNS, Net, controllable, flags, numbers, present_power
from flexagg.grid.convex_part import ConvexPart, convex_part, q_limits
from flexagg.grid.costs import Cost, Key, cost_arrays
from flexagg.grid.curves import read_curves
from flexagg.grid.dclines import ENDS, held_voltages, q_ranges, read_transfers
from flexagg.grid.dependence import node_shares
from flexagg.network.injections import share_of
from flexagg.network.model import Holders, Units
from flexagg.network.polygon import NO_SIDE

Costs = tuple[dict[Key, Cost], dict[Key, Cost]]  # of P and of Q
_Columns = dict[str, Any]


def is_device(net: Net, table: str) -> Bools:
    """Rows that are controllable P-Q devices, if they are live."""
    chosen = controllable(net, table)
    return chosen & ~flags(net.gen, "slack") if table == "gen" else chosen


def unit_limits(net: Net, table: str) -> dict[str, Floats]:
    """Infinite where unset. A Q limit that is unset follows from `max_s_mva`, `min_cos_phi` or a device's curve."""
    frame = net[table] if table != "xward" else net.xward[[]]  # its hidden source has none
    min_p, max_p = numbers(frame, "min_p_mw", -np.inf), numbers(frame, "max_p_mw", np.inf)
    max_s, cos_phi = numbers(frame, "max_s_mva", np.inf), numbers(frame, "min_cos_phi", 0.0)
    with np.errstate(all="ignore"):
        cone = np.maximum(abs(min_p), abs(max_p)) * np.sqrt(1 - cos_phi**2) / cos_phi
    reach = np.fmin(max_s, np.where(cos_phi > 0, cone, np.inf))
    min_q, max_q = numbers(frame, "min_q_mvar", -np.inf), numbers(frame, "max_q_mvar", np.inf)
    for row, curve in _device_curves(net, table).items():
        reach[row] = min(reach[row], np.abs(curve[:, 1:]).max())
    min_q, max_q = np.where(np.isinf(min_q), -reach, min_q), np.where(np.isinf(max_q), reach, max_q)
    return {"min_p": min_p, "max_p": max_p, "min_q": min_q, "max_q": max_q, "max_s": max_s, "min_cos_phi": cos_phi}


def _device_curves(net: Net, table: str) -> dict[int, Floats]:
    curves = read_curves(net, table)[0]
    return (
        {row: curves[row] for row in np.flatnonzero(is_device(net, table)).tolist() if row in curves} if curves else {}
    )


def convex_parts(net: Net, table: str) -> dict[int, ConvexPart | None]:
    """By position, for the devices that have a curve and a sound box."""
    if not (curves := _device_curves(net, table)):
        return {}
    (p, q), limits = present_power(net, table), unit_limits(net, table)
    low, high = (np.column_stack([limits[f"{end}_p"], limits[f"{end}_q"]]) for end in ("min", "max"))
    return {
        row: convex_part(curve, complex(*low[row]), complex(*high[row]), complex(p[row], q[row]))
        for row, curve in curves.items()
        if np.isfinite([low[row], high[row]]).all() and (low[row] <= high[row]).all()
    }


def read_devices(net: Net, circuit: Circuit, costs: Costs) -> Units:
    parts, shares = [], node_shares(net, circuit)
    for table in [table for table in DEVICE_SIGNS if is_device(net, table).any()] or ["sgen"]:
        node = circuit.node_of[table]
        columns = _unit_columns(net, table, node) | ({} if table == "gen" else {"shares": shares[node]})
        for row, curve in _device_curves(net, table).items():
            columns["curve"][row] = curve
        for row, part in convex_parts(net, table).items():
            columns["sides"][row] = part and part.sides
        parts.append(_rows(columns, is_device(net, table) & (node >= 0)))
    return Units(**_join(parts, costs))


def read_holders(net: Net, circuit: Circuit, costs: Costs) -> Holders:
    ext_grids = _unit_columns(net, "ext_grid", circuit.node_of["ext_grid"])
    ext_grids["vm"] = np.where(controllable(net, "ext_grid"), np.nan, numbers(net.ext_grid, "vm_pu"))
    ext_grids["va"] = circuit.ext_grid_angles

    parts = [_unlinked(ext_grids)]
    for table, columns in (("gen", _gen_columns), ("xward", _xward_columns), ("dcline", _dcline_columns)):
        if len(net[table].index):
            parts.append(columns(net, circuit))
    holders = _priced_at_from_ends(Holders(**_join([_rows(part, part["node"] >= 0) for part in parts], costs)))
    # In runpp the gens on an ext_grid's node take all of its reactive power.
    idle = (holders.table == "ext_grid") & np.isin(holders.node, circuit.gen_nodes)
    return replace(holders, min_q=np.where(idle, 0.0, holders.min_q), max_q=np.where(idle, 0.0, holders.max_q))


def _gen_columns(net: Net, circuit: Circuit) -> _Columns:
    gens, slack = _unit_columns(net, "gen", circuit.node_of["gen"]), flags(net.gen, "slack")
    gens["vm"] = np.where(controllable(net, "gen"), np.nan, numbers(net.gen, "vm_pu"))
    gens["va"] = np.where(slack, 0.0, np.nan)
    gens["min_p"], gens["max_p"] = (np.where(slack, gens[key], gens["p"]) for key in ("min_p", "max_p"))

    for row, curve in read_curves(net, "gen")[0].items():
        if not slack[row]:
            least, most = q_limits(curve, gens["p"][row])
            gens["min_q"][row], gens["max_q"][row] = max(gens["min_q"][row], least), min(gens["max_q"][row], most)
    return _unlinked(_rows(gens, ~is_device(net, "gen")))


def _xward_columns(net: Net, circuit: Circuit) -> _Columns:
    xwards = _unit_columns(net, "xward", circuit.xward_sources)
    xwards["vm"], xwards["va"] = numbers(net.xward, "vm_pu"), np.full(len(net.xward), np.nan)
    xwards["min_p"] = xwards["max_p"] = np.zeros(len(net.xward))
    return _unlinked(xwards)


def _unlinked(columns: _Columns) -> _Columns:
    count = len(columns["node"])
    return columns | {"end": np.full(count, "", dtype="U4"), "weight": np.zeros(count), "loss": np.zeros(count)}


def _dcline_columns(net: Net, circuit: Circuit) -> _Columns:
    """A row for each end, with the signs of `res_dcline`."""
    nodes = circuit.dcline_ends
    transfers, (min_q, max_q) = read_transfers(net, nodes >= 0), q_ranges(net)
    min_p, max_p = transfers.end_powers(transfers.low), transfers.end_powers(transfers.high)
    moving = transfers.high > transfers.low
    min_p[moving, 1], max_p[moving, 1] = -np.inf, np.inf  # a second limit on the same power would be degenerate
    given = {
        "index": net.dcline.index.to_numpy(dtype=int)[:, None],
        "node": nodes,
        "end": ENDS,
        "p": transfers.end_powers(np.clip(numbers(net.dcline, "p_mw"), transfers.low, transfers.high)),
        "min_p": min_p,
        "max_p": max_p,
        "min_q": -max_q,
        "max_q": -min_q,
        "vm": held_voltages(net),
        "weight": transfers.weights,
        "loss": transfers.loss[:, None],
    }
    alike = {"table": "dcline", "sign": -1.0, "q": 0.0, "max_s": np.inf, "min_cos_phi": 0.0, "va": np.nan}
    columns = {key: np.full(nodes.shape, values).ravel() for key, values in (given | alike).items()}
    return columns | _plain(nodes.size)


def _priced_at_from_ends(holders: Holders) -> Holders:
    """As in `runopp`, a DC line's costs are those of the P that its from end draws and of the Q that it feeds."""
    for costs in (holders.cost_p, holders.cost_q, holders.pieces_p, holders.pieces_q):
        costs[holders.end == "to"] = 0.0
    for costs in (holders.cost_q, holders.pieces_q):
        costs[holders.end == "from", ..., 0] *= -1
    return holders


def _plain(count: int) -> _Columns:
    """No voltage dependence and no curve."""
    return {"shares": np.zeros((count, 2), dtype=complex), **{key: np.full(count, None) for key in ("curve", "sides")}}


def _unit_columns(net: Net, table: str, node: Ints) -> _Columns:
    p, q = present_power(net, table)
    return {
        "table": np.full(len(node), table, dtype="U9"),
        "index": net[table].index.to_numpy(dtype=int),
        "node": node,
        "sign": np.full(len(node), DEVICE_SIGNS.get(table, 1.0)),
        "p": p,
        "q": q,
        **_plain(len(node)),
        **unit_limits(net, table),
    }


def _rows(columns: _Columns, chosen: Bools) -> _Columns:
    return {key: values[chosen] for key, values in columns.items()}


def _join(parts: list[_Columns], costs: Costs) -> _Columns:
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    keys = list(zip(columns["table"].tolist(), columns["index"].tolist(), strict=True))
    columns["cost_p"], columns["pieces_p"] = cost_arrays(costs[0], keys)
    columns["cost_q"], columns["pieces_q"] = cost_arrays(costs[1], keys)
    return columns | {"curve": padded([*columns["curve"]], np.nan), "sides": padded([*columns["sides"]], NO_SIDE)}


def padded(blocks: Sequence[Floats | None], padding: ArrayLike) -> Floats:
    """Blocks of three columns as one array. None is a block without rows."""
    given = {k: block for k, block in enumerate(blocks) if block is not None}
    stacked = np.full((len(blocks), max(map(len, given.values()), default=0), 3), padding)
    for k, block in given.items():
        stacked[k, : len(block)] = block
    return stacked


def fixed_demands(net: Net) -> dict[str, Complexes]:
    """For each row of each table, the power that it draws at 1 p.u. and no optimiser can change, shunts apart."""
    demands: dict[str, Any] = {}
    for table in ("sgen", "load", "storage"):
        p, q = present_power(net, table)
        demands[table] = -DEVICE_SIGNS[table] * (p + 1j * q) * ~controllable(net, table)
    return demands | once(_other_demands, net)


def _other_demands(net: Net) -> dict[str, Complexes]:
    demands: dict[str, Any] = {}
    for table in ("ward", "xward"):
        demands[table] = numbers(net[table], "ps_mw", 0.0) + 1j * numbers(net[table], "qs_mvar", 0.0)
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        frame = net[table]
        phases = [numbers(frame, f"p_{x}_mw", 0.0) + 1j * numbers(frame, f"q_{x}_mvar", 0.0) for x in "abc"]
        demands[table] = sign * np.sum(phases, axis=0) * numbers(frame, "scaling", 1.0)
    motor = net.motor
    with np.errstate(all="ignore"):
        p = numbers(motor, "pn_mech_mw") * numbers(motor, "loading_percent") / numbers(motor, "efficiency_percent")
        p *= numbers(motor, "scaling", 1.0)
        demands["motor"] = p + 1j * abs(p) * np.sqrt(numbers(motor, "cos_phi") ** -2 - 1)
    return demands


def read_injections(net: Net, circuit: Circuit) -> tuple[Complexes, Complexes, Complexes]:
    """For each node: the fixed injection at constant power and at constant current, and the rest as an admittance."""
    total = np.zeros(len(circuit.nodes) + 1, dtype=complex)  # dead elements have node -1, and land in the spare entry
    for table, demand in fixed_demands(net).items():
        np.add.at(total, circuit.node_of[table], -demand)
    current, impedant = (share_of(total[:-1], shares) for shares in node_shares(net, circuit)[:-1].T)
    return total[:-1] - current - impedant, current, -impedant.conj()


def read_fixed_cost(net: Net, circuit: Circuit, costs: Costs, *variable: Units) -> float:
    """The cost of priced elements that are not among `variable`. A dead element counts at zero power."""
    taken = {key for units in variable for key in zip(units.table.tolist(), units.index.tolist(), strict=True)}
    total = 0.0
    for axis, priced in enumerate(costs):
        fixed = priced.keys() - taken
        powers = {}
        for table in {table for table, _ in fixed} & DEVICE_SIGNS.keys():
            power = np.where(circuit.node_of[table] >= 0, present_power(net, table)[axis], 0.0)
            powers[table] = dict(zip(net[table].index.tolist(), power.tolist(), strict=True))
        total += sum(priced[key].at(powers.get(key[0], {}).get(key[1], 0.0)) for key in sorted(fixed))
    return total


def read_voltage_limits(net: Net, circuit: Circuit) -> tuple[Floats, Floats]:
    """The tightest limits of each node's buses and gens."""
    count = len(circuit.nodes) + 1  # dead rows have node -1, and land in the spare entry
    low, high = np.zeros(count), np.full(count, np.inf)
    for table in ("bus", "gen"):
        np.maximum.at(low, circuit.node_of[table], numbers(net[table], "min_vm_pu", 0.0))
        np.minimum.at(high, circuit.node_of[table], numbers(net[table], "max_vm_pu", np.inf))
    high[high >= 2] = np.inf  # pandapower writes 2 for "unset"
    return low[:-1], high[:-1]
