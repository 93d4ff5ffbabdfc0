"""Turn a pandapower net into a `Network`: the physics of `runpp`, with the limits and costs of the OPF columns."""

from dataclasses import replace

import numpy as np

from flexagg.arrays import Floats
from flexagg.grid.circuit import Circuit, read_circuit
from flexagg.grid.columns import Net, numbers
from flexagg.grid.costs import read_costs
from flexagg.grid.network import Network
from flexagg.grid.units import read_devices, read_fixed_cost, read_holders, read_injections


def to_network(net: Net) -> Network:
    """Check `net` and convert it, leaving it unchanged. Raises `GridDataError` with every problem that it has."""
    circuit = read_circuit(net)
    costs = read_costs(net, "p"), read_costs(net, "q")
    devices, holders = read_devices(net, circuit, costs), read_holders(net, circuit, costs)
    injection, shunt = read_injections(net, circuit)
    min_vm, max_vm = _voltage_limits(net, circuit)
    nodes = replace(circuit.nodes, min_vm=min_vm, max_vm=max_vm, injection=injection, shunt=circuit.nodes.shunt + shunt)
    buses = zip(net.bus.index.tolist(), circuit.node_of["bus"].tolist(), strict=True)
    return Network(
        nodes,
        circuit.branches,
        devices,
        holders,
        fixed_cost=read_fixed_cost(net, circuit, costs, devices, holders),
        bus_nodes={bus: node for bus, node in buses if node >= 0},
    )


def _voltage_limits(net: Net, circuit: Circuit) -> tuple[Floats, Floats]:
    """The tightest limits of each node's buses and gens."""
    count = len(circuit.nodes) + 1  # dead rows have node -1, and land in the spare entry
    low, high = np.zeros(count), np.full(count, np.inf)
    for table in ("bus", "gen"):
        np.maximum.at(low, circuit.node_of[table], numbers(net[table], "min_vm_pu", 0.0))
        np.minimum.at(high, circuit.node_of[table], numbers(net[table], "max_vm_pu", np.inf))
    high[high >= 2] = np.inf  # pandapower writes 2 for "unset"
    return low[:-1], high[:-1]
