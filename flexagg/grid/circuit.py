"""The passive circuit of a net, as `runpp` sees it. All use of pandapower's private functions is here.

These are the steps of pandapower's own conversion that make buses, branches and shunts. They run on a shallow copy.
"""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandapower as pp
import scipy.sparse as sp
from pandapower import build_branch, build_bus
from pandapower.pd2ppc import _init_ppc
from pandapower.pypower import idx_brch, idx_bus
from scipy.sparse.csgraph import breadth_first_order

from flexagg.arrays import Bools, Floats, Ints
from flexagg.grid.columns import BRANCH_ENDS, BUS_ELEMENTS, DCLINE_ENDS, Net, flags, numbers, pf_options
from flexagg.grid.ratings import branch_limits
from flexagg.network.model import Branches, Nodes

# The options of runpp that change the circuit, with their defaults.
CIRCUIT_OPTIONS = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "trafo_model": "t",
    "trafo3w_losses": "hv",
}
_OTHER_OPTIONS = {"mode": "pf", "tdpf": False, "numba": False, "init_vm_pu": "flat", "init_va_degree": "flat"}

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Circuit:
    nodes: Nodes  # without limits and injections
    branches: Branches
    node_of: dict[str, Ints]  # for each row of `bus` and of the bus elements; -1 if dead or out of service
    xward_sources: Ints  # the hidden node of each xward
    ext_grid_angles: Floats  # in radians
    windings: dict[str, Ints]  # for each row of `trafo` and `trafo3w`, its one or three branches; -1 if dead
    dcline_ends: Ints  # (n, 2): the nodes of each DC line; -1 if dead or out of service

    @property
    def gen_nodes(self) -> Ints:
        """Those of all that `runpp` solves as gens: the rows of `gen`, then both ends of each DC line."""
        return np.concatenate([self.node_of["gen"], self.dcline_ends.ravel()])


class Topology:
    """For nets that differ only in their devices' powers, limits and costs, and so have one circuit."""

    def __init__(self) -> None:
        self.known: dict[Callable[[Net], Any], Any] = {}

    @contextmanager
    def of(self, net: Net) -> Iterator[None]:
        """Meanwhile, this very net counts as one of them. Its tables must never be changed in place."""
        token = _MEMBER.set((net, self))
        try:
            yield
        finally:
            _MEMBER.reset(token)


_MEMBER: ContextVar[tuple[Net, Topology] | None] = ContextVar("member", default=None)


def topology_of(net: Net) -> Topology | None:
    member = _MEMBER.get()
    return member[1] if member and member[0] is net else None


def once(read: Callable[[Net], _Result], net: Net) -> _Result:
    """`read(net)`, which must be the same for all nets of a `Topology`. For those it is worked out only once."""
    known = (topology_of(net) or Topology()).known
    if read not in known:
        known[read] = read(net)
    return known[read]


def read_circuit(net: Net) -> Circuit:
    return once(_read, net)


def _read(net: Net) -> Circuit:
    work, ppc = _convert(net)
    bus, rows, lookups = ppc["bus"], ppc["branch"], work["_pd2ppc_lookups"]
    start, end = rows[:, idx_brch.F_BUS].astype(int), rows[:, idx_brch.T_BUS].astype(int)
    usable = bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE
    closed = (rows[:, idx_brch.BR_STATUS] > 0) & usable[start] & usable[end]

    ext_angles = np.radians(numbers(net.ext_grid, "va_degree", 0.0)) * work["_options"]["calculate_voltage_angles"]
    angle = np.where(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF, 0.0, np.nan)
    feeding = work["_is_elements"]["ext_grid"]
    angle[lookups["bus"][_buses(net, "ext_grid")[feeding]]] = ext_angles[feeding]
    angle = _spread_angles(angle, start[closed], end[closed], np.radians(rows[closed, idx_brch.SHIFT]))
    live = ~np.isnan(angle)
    node = np.where(live, np.cumsum(live) - 1, -1)

    kept = closed & live[start]
    branches = _branches(work, ppc, np.flatnonzero(kept), node)
    node_of = {"bus": node[lookups["bus"][net.bus.index.to_numpy(dtype=int)]]}
    for table in BUS_ELEMENTS:
        node_of[table] = np.where(work["_is_elements"][table], node[lookups["bus"][_buses(net, table)]], -1)
    count = int(live.sum())
    nodes = Nodes(
        *_node_names(net, node_of["bus"], branches, count),
        vn_kv=bus[live, idx_bus.BASE_KV],
        min_vm=np.zeros(count),
        max_vm=np.full(count, np.inf),
        injection=np.zeros(count, dtype=complex),
        by_vm=np.zeros(count, dtype=complex),
        shunt=bus[live, idx_bus.GS] + 1j * bus[live, idx_bus.BS],
        angle=angle[live],
    )
    sources = node[lookups["bus"][lookups["aux"].get("xward", np.zeros(0, dtype=int))]]
    branch = np.where(kept, np.cumsum(kept) - 1, -1)
    windings = {
        table: branch[slice(*lookups["branch"].get(table, (0, 0)))].reshape(each, -1).T
        for table, each in (("trafo", 1), ("trafo3w", 3))
    }
    ends = np.column_stack([numbers(net.dcline, column) for column in DCLINE_ENDS]).astype(int)
    dcline_ends = np.where(flags(net.dcline, "in_service")[:, None], node[lookups["bus"][ends]], -1)
    return Circuit(nodes, branches, node_of, sources, ext_angles, windings, dcline_ends)


def read_windings(net: Net, table: str) -> Branches:
    """The branches of one table of transformers, dead or alive. For a trafo3w all HV windings come first."""
    alone = copy.copy(net)
    for other in {*BRANCH_ENDS, *BUS_ELEMENTS, "switch"} - {table}:
        alone[other] = net[other].iloc[:0]
    work, ppc = _convert(alone)
    return _branches(work, ppc, np.arange(*work["_pd2ppc_lookups"]["branch"][table]), np.arange(len(ppc["bus"])))


def _buses(net: Net, table: str) -> Ints:
    return net[table]["bus"].to_numpy(dtype=int) if len(net[table].index) else np.zeros(0, dtype=int)


def _convert(net: Net) -> tuple[Net, dict]:
    work = pp.pandapowerNet.__new__(pp.pandapowerNet)
    work._setattr("_allow_invalid_attributes", True)
    dict.update(work, {key: value for key, value in net.items() if not key.startswith("_")})
    for table in ("shunt", "trafo3w"):  # pandapower fills in their empty cells
        if len(net[table].index):
            work[table] = net[table].copy()
    chosen = {key: value for key, value in pf_options(net).items() if key in CIRCUIT_OPTIONS}
    work["_options"] = CIRCUIT_OPTIONS | chosen | _OTHER_OPTIONS
    work["_pd2ppc_lookups"] = {}
    powered = net.bus.index.to_numpy()[flags(net.bus, "in_service")]
    active = {table: flags(net[table], "in_service") & np.isin(_buses(net, table), powered) for table in BUS_ELEMENTS}
    work["_is_elements"] = active | {
        "bus_is_idx": powered,
        "line_is_idx": net.line.index[flags(net.line, "in_service")],
    }
    ppc = _init_ppc(work)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        build_bus._build_bus_ppc(work, ppc)
        build_branch._build_branch_ppc(work, ppc, None)
        build_bus._calc_shunts_and_add_on_ppc(work, ppc)
        build_branch._switch_branches(work, ppc)
        build_branch._branches_with_oos_buses(work, ppc)
    return work, ppc


def _spread_angles(known: Floats, start: Ints, end: Ints, shift: Floats) -> Floats:
    """Carry the references' angles through the transformer shifts. What they do not reach is dead, and stays NaN."""
    top, references = len(known), np.flatnonzero(~np.isnan(known))
    start, end = np.r_[start, np.full(len(references), top)], np.r_[end, references]
    shift = np.r_[shift, -known[references]]
    graph = sp.csr_array((np.ones(len(start)), (start, end)), shape=(top + 1, top + 1))
    order, parent = breadth_first_order(graph, top, directed=False)
    step = np.zeros(top + 1)
    forward, backward = parent[end] == start, parent[start] == end
    step[end[forward]], step[start[backward]] = -shift[forward], shift[backward]
    angle = np.r_[np.full(top, np.nan), 0.0]
    for node in order[1:]:
        angle[node] = angle[parent[node]] + step[node]
    return angle[:top]


def _node_names(net: Net, bus_nodes: Ints, branches: Branches, count: int) -> tuple[np.ndarray, Ints]:
    table, index = np.full(count, "bus", dtype="U9"), np.zeros(count, dtype=int)
    for ends in (branches.from_node, branches.to_node):
        table[ends], index[ends] = branches.table, branches.index
    labels = net.bus.index.to_numpy(dtype=int)
    rising = np.argsort(labels)
    rising = rising[bus_nodes[rising] >= 0]
    named, first = np.unique(bus_nodes[rising], return_index=True)
    table[named], index[named] = "bus", labels[rising[first]]
    return table, index


def _branches(work: Net, ppc: dict, kept: Ints, node: Ints) -> Branches:
    rows, kv = ppc["branch"], ppc["bus"][:, idx_bus.BASE_KV]
    ends = rows[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int)
    table, index = np.full(len(rows), "", dtype="U9"), np.zeros(len(rows), dtype=int)
    limits, switches = np.full((len(rows), 3), np.inf), np.full((len(rows), 2), -1)
    for name, (first, last) in work["_pd2ppc_lookups"]["branch"].items():
        labels = work[name].index.to_numpy(dtype=int)
        chosen: Bools | slice = work["_impedance_bb_switches"] if name == "switch" else slice(None)
        table[first:last], index[first:last] = name, np.resize(labels[chosen], last - first)
        limits[first:last], switches[first:last] = branch_limits(work, name, index[first:last], kv[ends[first:last]])

    def pair(real: int, imaginary: int) -> Any:
        return rows[kept, real] + 1j * rows[kept, imaginary]

    base = float(work.sn_mva)
    z_from, y_from = pair(idx_brch.BR_R, idx_brch.BR_X) / base, pair(idx_brch.BR_G, idx_brch.BR_B) * base
    z_to = z_from + pair(idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM) / base
    y_to = y_from + pair(idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM) * base
    ratio = rows[kept, idx_brch.TAP] * np.exp(1j * np.radians(rows[kept, idx_brch.SHIFT]))
    with np.errstate(all="ignore"):  # the checks name any branch that comes out infinite
        return Branches(
            table[kept],
            index[kept],
            from_node=node[ends[kept, 0]],
            to_node=node[ends[kept, 1]],
            yff=(1 / z_from + y_from / 2) / abs(ratio) ** 2,
            yft=-1 / (z_from * ratio.conj()),
            ytf=-1 / (z_to * ratio),
            ytt=1 / z_to + y_to / 2,
            max_from=limits[kept, 0],
            max_to=limits[kept, 1],
            impedance=z_from,
            ratio=ratio,
            rating=limits[kept, 2],
            switches=switches[kept],
        )
