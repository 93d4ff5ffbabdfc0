"""Checks that need the circuit: what is dead, and what stands together on one node."""

import numpy as np

from flexagg.arrays import Bools, Floats, Ints
from flexagg.grid.checks.finding import Caveat, Finding, Report
from flexagg.grid.circuit import Circuit
from flexagg.grid.columns import BUS_ELEMENTS, DEVICE_SIGNS, Net, controllable, flags, numbers
from flexagg.grid.costs import POLY_COLUMNS, cost_keys
from flexagg.grid.curves import FLAG
from flexagg.grid.dclines import ENDS, held_voltages, q_ranges
from flexagg.grid.units import is_device, read_voltage_limits, unit_limits

DEAD_DEVICE = "it is controllable but has no path to an ext_grid, so it is left out"


def check_supply(report: Report, circuit: Circuit) -> None:
    net = report.net
    if not len(circuit.nodes):
        report.table("ext_grid", "in_service", "no ext_grid or slack gen is in service", "Add one at the interface.")
        return
    remedy = "Check the switches and the in_service flags."
    dead = flags(net.bus, "in_service") & (circuit.node_of["bus"] < 0)
    if dead.any():  # an empty bus behind an open line or transformer switch only marks where a neighbour begins
        ends = net.switch.bus[(net.switch.et != "b") & ~flags(net.switch, "closed")]
        occupied = np.concatenate([net[table].bus.to_numpy() for table in BUS_ELEMENTS])
        dead &= ~net.bus.index.isin(ends) | net.bus.index.isin(occupied)
    report.rows("bus", dead, "", "it has no path to an ext_grid, so all on it is left out", remedy, "warning")
    for table in DEVICE_SIGNS:
        dead = flags(net[table], "in_service") & (circuit.node_of[table] < 0)
        if dead.any():
            report.rows(table, dead & controllable(net, table), "bus", DEAD_DEVICE, remedy, "warning")


def check_fused_buses(report: Report, circuit: Circuit) -> None:
    net, node = report.net, circuit.node_of["bus"]
    low, high = read_voltage_limits(net, circuit)
    if not any(finding.column == "min_vm_pu" for finding in report.errors):
        problem = "its voltage limits exclude those of a gen on it, or of a bus that a closed switch joins to it"
        report.rows("bus", _at(low > high, node), "min_vm_pu", problem, "Make the ranges overlap.")
    mixed = _differs(len(circuit.nodes), node, numbers(net.bus, "vn_kv"))
    problem = "a closed switch joins it to a bus of another vn_kv"
    report.rows("bus", _at(mixed, node), "vn_kv", problem, "Correct vn_kv, or put a transformer between them.")


def check_angles(report: Report, circuit: Circuit) -> None:
    """Where every node is a reference, runpp solves nothing, and takes all angles as 0."""
    net, node = report.net, circuit.node_of["ext_grid"]
    held = np.r_[node, circuit.node_of["gen"][flags(net.gen, "slack")]]
    branches, angle = circuit.branches, circuit.nodes.angle
    if len({*held.tolist()} - {-1}) == len(angle) and (angle[branches.from_node] != angle[branches.to_node]).any():
        problem, remedy = "runpp ignores va_degree if every bus is a slack", "Put a bus between the ext_grids."
        report.rows("ext_grid", (node >= 0) & (circuit.ext_grid_angles != 0), "va_degree", problem, remedy)


def check_admittances(report: Report, circuit: Circuit) -> None:
    """The last resort for data that no other check has named."""
    branches = circuit.branches
    broken = ~np.isfinite(branches.yff + branches.yft + branches.ytf + branches.ytt)
    named: list[Finding] = report.errors
    for table in sorted(set(branches.table[broken].tolist())):
        unnamed = set(branches.index[broken & (branches.table == table)].tolist())
        unnamed -= {finding.index for finding in named if finding.table == table}
        if not any(finding.column == "vn_kv" for finding in named):
            problem, remedy = "its data give no finite admittance", "Check its impedance, ratings and tap columns."
            report.rows(table, report.net[table].index.isin(unnamed), "", problem, remedy)
    if not report.errors:
        unclear = _at(~np.isfinite(circuit.nodes.shunt), circuit.node_of["bus"])
        report.rows("bus", unclear, "", "its shunts give no finite admittance", "Check their vn_kv and steps.")


def check_shared_nodes(report: Report, circuit: Circuit) -> None:
    """Where gens, DC lines and ext_grids share a node, runpp divides the power among them by rules of its own."""
    net, count = report.net, len(circuit.nodes)
    nodes = {table: circuit.node_of[table] for table in ("ext_grid", "gen")}
    together = np.r_[nodes["ext_grid"], circuit.gen_nodes]
    shared = np.bincount(together[together >= 0], minlength=count) > 1
    if not shared.any():
        return
    held = [np.where(controllable(net, table), np.nan, numbers(net[table], "vm_pu")) for table in nodes]
    clash = _differs(count, together, np.concatenate([*held, held_voltages(net).ravel()]))
    for end, node, vm in zip(ENDS, circuit.dcline_ends.T, held_voltages(net).T, strict=True):
        problem = f"another unit on its {end}_bus holds a voltage other than vm_{end}_pu"
        report.rows("dcline", _at(clash, node) & ~np.isnan(vm), f"vm_{end}_pu", problem, "Make them equal.")
    for table, node in nodes.items():
        problem = "another unit on its bus holds a different vm_pu"
        report.rows(table, _at(clash, node) & ~controllable(net, table), "vm_pu", problem, "Make them equal.")
    for column in ("va_degree", "slack_weight"):
        clash = _differs(count, nodes["ext_grid"], numbers(net.ext_grid, column))
        problem = f"another ext_grid on its bus has a different {column}"
        report.rows("ext_grid", _at(clash, nodes["ext_grid"]), column, problem, "Make them equal, or merge them.")
    _check_shared_gens(report, circuit, shared)
    _check_shared_ends(report, circuit, shared)


def _check_shared_gens(report: Report, circuit: Circuit, shared: Bools) -> None:
    net, node, fed = report.net, circuit.node_of["gen"], circuit.node_of["ext_grid"]
    slack, limits = flags(net.gen, "slack"), unit_limits(net, "gen")
    references = np.r_[node[slack], fed]
    doubled = np.bincount(references[references >= 0], minlength=len(shared)) > 1
    report.rows("gen", slack & _at(doubled, node), "slack", "its bus has another reference", "Set slack=False.")

    special = np.isfinite(limits["max_s"]) | (limits["min_cos_phi"] > 0)
    special |= _has_q_cost(net, "gen")
    problem = "runpp divides Q among the gens on its bus with no regard to max_s_mva, min_cos_phi or Q costs"
    report.rows("gen", special & _at(shared, node), "bus", problem, "Make it a controllable sgen.")
    curved, devices = flags(net.gen, FLAG) & _at(shared, node) & ~slack, is_device(net, "gen")
    problem = "runpp divides Q among the gens on its bus with no regard to its Q capability curve"
    report.rows("gen", curved & devices, "bus", problem, "Make it a controllable sgen.")
    report.rows("gen", curved & ~devices, "bus", problem, "Join those gens into one.", Caveat)

    beside = np.isin(node, fed) & (node >= 0)
    pinned = beside & (limits["min_q"] == limits["max_q"]) & (limits["min_q"] != 0)
    pinned &= ~np.isin(node, circuit.gen_nodes[np.less(*_gen_q_ranges(net))]) & is_device(net, "gen")
    problem = "runpp cannot hold its Q at one value beside an ext_grid"
    report.rows("gen", pinned, "min_q_mvar", problem, "Make it a controllable sgen.")
    idle = np.isin(fed, circuit.gen_nodes) & (fed >= 0)
    idle &= (numbers(net.ext_grid, "min_q_mvar") > 0) | (numbers(net.ext_grid, "max_q_mvar") < 0)
    problem = "its Q limits exclude 0, but runpp gives all Q of its bus to the gens and DC lines there"
    report.rows("ext_grid", idle, "min_q_mvar", problem, "Make those gens sgens, or widen the limits.")


def _check_shared_ends(report: Report, circuit: Circuit, shared: Bools) -> None:
    net, ends, fed = report.net, circuit.dcline_ends, circuit.node_of["ext_grid"]
    remedy = "Put a short line between them."
    problem = "runpp divides Q among the units on its from_bus with no regard to its Q cost"
    report.rows("dcline", _has_q_cost(net, "dcline") & _at(shared, ends[:, 0]), "from_bus", problem, remedy)
    low, high = _gen_q_ranges(net)
    uneven = _differs(len(shared), np.r_[fed, circuit.gen_nodes], np.r_[np.zeros(len(fed)), low])
    for end, node in zip(ENDS, ends.T, strict=True):
        pinned = _at(uneven, node) & ~np.isin(node, circuit.gen_nodes[low < high])
        problem = f"no unit on its {end}_bus has a range of Q, so runpp gives them equal shares, whatever their limits"
        report.rows("dcline", pinned, f"min_q_{end}_mvar", problem, "Widen its Q limits.")


def _gen_q_ranges(net: Net) -> tuple[Floats, Floats]:
    """In the order of `Circuit.gen_nodes`."""
    limits, (low, high) = unit_limits(net, "gen"), q_ranges(net)
    return np.r_[limits["min_q"], low.ravel()], np.r_[limits["max_q"], high.ravel()]


def _has_q_cost(net: Net, table: str) -> Bools:
    q_priced = np.any([numbers(net.poly_cost, column, 0.0) for column in POLY_COLUMNS["q"][1:]], axis=0)
    keys = [key for key, priced in zip(cost_keys(net, "poly_cost"), q_priced, strict=True) if priced]
    keys += [
        key for key, kind in zip(cost_keys(net, "pwl_cost"), net.pwl_cost["power_type"], strict=True) if kind == "q"
    ]
    return net[table].index.isin([index for kind, index in keys if kind == table])


def _at(marked: Bools, node: Ints) -> Bools:
    """For each element, whether its node is marked; dead ones never are."""
    return np.append(marked, False)[node]


def _differs(count: int, node: Ints, values: Floats) -> Bools:
    """For each node, whether its elements have different values. NaN agrees with anything."""
    low, high = np.full(count + 1, np.inf), np.full(count + 1, -np.inf)
    np.fmin.at(low, node, values)
    np.fmax.at(high, node, values)
    return high[:-1] > low[:-1] + 1e-9
