"""Judge many dispatches at once, by a power flow on pandapower's admittance matrix. Nothing here uses flexagg.

It covers what SimBench's grids hold: lines, two-winding transformers, loads, sgens, storage and ext_grids.
"""

import copy
from itertools import product
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from pandapower.pypower.idx_bus import BASE_KV, CID_P, CID_Q, CZD_P, CZD_Q

SIGNS = {"sgen": 1.0, "load": -1.0, "storage": -1.0}
UNCOVERED = ("gen", "trafo3w", "impedance", "ward", "xward", "dcline", "motor", "shunt")
# By how much each may be missed: in MVA, p.u., per cent, MVA, p.u. or steps, MVA, and MWh.
ALLOWED = {
    "power flow": 1e-7,
    "voltage": 1e-8,
    "loading": 1e-5,
    "device": 1e-8,
    "tap": 1e-8,
    "exchange": 1e-6,
    "energy": 1e-6,
}


class Dispatches(NamedTuple):
    """Each array has a row for each dispatch."""

    powers: dict  # by table: the indices of its dispatched elements, and their P + jQ
    taps: dict  # by the index of each transformer that is set
    sources: np.ndarray  # the complex voltage of each ext_grid

    def rows(self, chosen):
        powers = {table: (index, values[chosen]) for table, (index, values) in self.powers.items()}
        return Dispatches(powers, {index: values[chosen] for index, values in self.taps.items()}, self.sources[chosen])


class State(NamedTuple):
    mismatch: np.ndarray
    vm_pu: np.ndarray  # of each bus
    loading_percent: np.ndarray  # of each line, then of each transformer
    exchange: np.ndarray  # at each ext_grid


def column(frame, name, default):
    return frame[name].astype(float).fillna(default).to_numpy() if name in frame else np.full(len(frame), default)


def largest(*excesses):
    """In each row. NaN stays NaN."""
    return np.max([np.max(values, axis=1, initial=-np.inf) for values in excesses], axis=0)


class Circuit:
    """A net's branches at these tap positions."""

    def __init__(self, net, taps):
        net = copy.deepcopy(net)
        for index, position in taps.items():
            net.trafo.loc[index, "tap_pos"] = position
        for table in SIGNS:
            net[table]["scaling"] = 0.0
        pp.runpp(net, numba=False)
        model, lookups = net._ppc["internal"], net._pd2ppc_lookups  # noqa: SLF001
        self.admittance, self.base, self.node = model["Ybus"], model["baseMVA"], lookups["bus"]
        buses, dense = model["bus"].real, self.admittance.toarray()
        self.buses, self.sources = self.node[net.bus.index], self.node[net.ext_grid.bus]
        assert model["branch_is"].all() and self.buses.max() < len(buses), "all of the grid must be live"
        self.others = np.setdiff1d(np.arange(len(buses)), self.sources)
        self.impedance = np.linalg.inv(dense[np.ix_(self.others, self.others)])
        self.unloaded = -self.impedance @ dense[np.ix_(self.others, self.sources)]
        self.shares = buses[self.others][:, [CID_P, CZD_P, CID_Q, CZD_Q]].T
        line, trafo, self.ends = net.line, net.trafo, []
        for end, (currents, kv) in enumerate(((model["Yf"], trafo.vn_hv_kv), (model["Yt"], trafo.vn_lv_kv))):
            rated_ka = [line.max_i_ka * line.df * line.parallel, trafo.sn_mva * trafo.df * trafo.parallel / kv / 3**0.5]
            rows = np.concatenate([np.arange(*lookups["branch"].get(table, (0, 0))) for table in ("line", "trafo")])
            base_ka = self.base / 3**0.5 / buses[model["branch"][rows, end].real.astype(int), BASE_KV]
            self.ends.append((currents[rows], 100 * base_ka / np.concatenate(rated_ka)))

    def _at(self, powers, voltages):
        """pandapower applies a bus's voltage dependence to all of its power."""
        if not self.shares.any():
            return powers
        vm, (ip, zp, iq, zq) = np.abs(voltages), self.shares
        linear, square = vm - 1, vm**2 - 1
        return powers.real * (1 + ip * linear + zp * square) + 1j * powers.imag * (1 + iq * linear + zq * square)

    def solve(self, injected, sources):
        """`injected` is in MVA at each node."""
        powers, unloaded = injected[:, self.others] / self.base, sources @ self.unloaded.T
        own = unloaded
        with np.errstate(all="ignore"):
            for _ in range(300):
                before, own = own, unloaded + np.conj(self._at(powers, own) / own) @ self.impedance.T
                if not (np.abs((own - before).view(float)) > 1e-12).any():
                    break
        voltages = np.empty_like(injected)
        voltages[:, self.others], voltages[:, self.sources] = own, sources
        flowing = voltages * np.conj(voltages @ self.admittance.T)
        mismatch = np.abs(flowing[:, self.others] - self._at(powers, own)).max(axis=1) * self.base
        loading = np.maximum(*(np.abs(voltages @ currents.T) * percent for currents, percent in self.ends))
        exchange = flowing[:, self.sources] * self.base - injected[:, self.sources]
        return State(mismatch, np.abs(voltages)[:, self.buses], loading, exchange)


class Judge:
    """Of one net. Nets that differ only in their elements' powers and limits can share their `circuits`."""

    def __init__(self, net, circuits=None):
        assert not any(len(net[table]) for table in UNCOVERED) and not column(net.switch, "in_ka", 0.0).any()
        self.net, self.circuits = net, {} if circuits is None else circuits
        relays = net.trafo[column(net.trafo, "vm_lower_pu", 0.0) > 0]
        node = self._circuit({}).node
        self.relays = [group for _, group in relays.groupby([node[relays.hv_bus], node[relays.lv_bus]])]

    def _circuit(self, taps):
        if (key := tuple(taps.items())) not in self.circuits:
            self.circuits[key] = Circuit(self.net, taps)
        return self.circuits[key]

    def _powers(self, dispatches, table):
        """Of every element. Only the controllable ones follow the dispatch."""
        frame = self.net[table]
        given = ((frame.p_mw + 1j * frame.q_mvar) * frame.scaling * frame.in_service).to_numpy(dtype=complex)
        powers = np.tile(given, (len(dispatches.sources), 1))
        if table in dispatches.powers:
            index, values = dispatches.powers[table]
            assert frame.controllable[index].eq(True).all(), f"a fixed {table} is dispatched"
            powers[:, frame.index.get_indexer(index)] = values
        return powers

    def state(self, dispatches):
        count, any_circuit = len(dispatches.sources), self._circuit({})
        injected = np.zeros((count, any_circuit.admittance.shape[0]), dtype=complex)
        for table, sign in SIGNS.items():
            places = np.arange(len(self.net[table])), any_circuit.node[self.net[table].bus]
            incidence = sp.csr_array((np.full(len(places[0]), sign), places), (len(places[0]), injected.shape[1]))
            injected += self._powers(dispatches, table) @ incidence
        positions = np.column_stack([np.zeros(count, dtype=int), *dispatches.taps.values()])
        settings, group = np.unique(positions, axis=0, return_inverse=True)
        rows = [np.flatnonzero(group.ravel() == number) for number in range(len(settings))]
        circuits = (self._circuit(dict(zip(dispatches.taps, one[1:], strict=True))) for one in settings.tolist())
        parts = [one.solve(injected[own], dispatches.sources[own]) for one, own in zip(circuits, rows, strict=True)]
        order = np.argsort(np.concatenate(rows))
        return State(*(np.concatenate(values)[order] for values in zip(*parts, strict=True)))

    def excess(self, dispatches, asked, leeway=0j):
        """For each name in `ALLOWED` but the energy, by how much each dispatch misses. With room, that is negative.

        `asked` is the exchange at each ext_grid, and `leeway` the P + jQ by which the offer says that it may be off.
        """
        state = self.state(dispatches)
        off = state.exchange - asked
        found = self._network_excess(state) | {
            "device": self._device_excess(dispatches, state),
            "tap": np.maximum(self._range_excess(dispatches), self._unrest(dispatches, state)),
            "exchange": largest(np.abs(off.real) - leeway.real, np.abs(off.imag) - leeway.imag),
        }
        for rows, elsewhere in self._other_rests(dispatches):
            for name, values in self._network_excess(elsewhere).items():
                found[name][rows] = np.maximum(found[name][rows], values)
        return found

    def _network_excess(self, state):
        bus, net = self.net.bus, self.net
        limits = np.concatenate([column(net[table], "max_loading_percent", np.inf) for table in ("line", "trafo")])
        low, high = column(bus, "min_vm_pu", 0.0), column(bus, "max_vm_pu", np.inf)
        return {
            "power flow": state.mismatch,
            "voltage": largest(low - state.vm_pu, state.vm_pu - high),
            "loading": largest(state.loading_percent - limits),
        }

    def _device_excess(self, dispatches, state):
        found = [self._unit_excess(self.net.ext_grid, state.exchange)]
        for table in SIGNS:
            if (free := column(self.net[table], "controllable", 0.0) > 0).any():
                found.append(self._unit_excess(self.net[table][free], self._powers(dispatches, table)[:, free]))
        return np.max(found, axis=0)

    def _unit_excess(self, frame, powers):
        p, q, apparent = powers.real, powers.imag, np.abs(powers)
        found = [apparent - column(frame, "max_s_mva", np.inf), column(frame, "min_cos_phi", 0.0) * apparent - abs(p)]
        for name, values in (("p_mw", p), ("q_mvar", q)):
            found += [column(frame, f"min_{name}", -np.inf) - values, values - column(frame, f"max_{name}", np.inf)]
        if len(curved := np.flatnonzero(column(frame, "reactive_capability_curve", 0.0))):
            assert frame.curve_style.iloc[curved].eq("straightLineYValues").all()
            table = self.net.q_capability_curve_table.sort_values("p_mw", kind="stable")
            points, owner = table[["p_mw", "q_min_mvar", "q_max_mvar"]].to_numpy(float), table.id_q_capability_curve
            for unit, curve in zip(curved, frame.id_q_capability_characteristic.iloc[curved], strict=True):
                at, *ends = points[owner.to_numpy() == curve].T
                least, most = (np.interp(p[:, unit], at, values) for values in ends)
                found.append(np.column_stack([least - q[:, unit], q[:, unit] - most]))
        return largest(*found)

    def _range_excess(self, dispatches):
        found = [np.full(len(dispatches.sources), -np.inf)]
        for index, positions in dispatches.taps.items():
            trafo = self.net.trafo.loc[index]
            assert trafo.controllable, "a fixed tap is dispatched"
            found += [trafo.tap_min - positions, positions - trafo.tap_max]
        return np.max(found, axis=0)

    def _unrest(self, dispatches, state):
        """How far a relay's voltage is beyond its band, where its tap could still move it back."""
        found = [np.full(len(dispatches.sources), -np.inf)]
        for index, trafo in (pair for group in self.relays for pair in group.iterrows()):
            assert trafo.tap_side == "hv" and trafo.tap_step_percent > 0
            vm, positions = state.vm_pu[:, self.net.bus.index.get_loc(trafo.lv_bus)], dispatches.taps[index]
            found.append(np.where(positions > trafo.tap_min, trafo.vm_lower_pu - vm, -np.inf))
            found.append(np.where(positions < trafo.tap_max, vm - trafo.vm_upper_pu, -np.inf))
        return np.max(found, axis=0)

    def _other_rests(self, dispatches):
        """The rows in which the relays also rest a step away, and their states. Bands are under two steps wide."""
        for steps in filter(any, product((-1, 0, 1), repeat=len(self.relays))):
            pairs = zip(self.relays, steps, strict=True)
            taps = {index: dispatches.taps[index] + step for group, step in pairs for index in group.index}
            moved = dispatches._replace(taps=dispatches.taps | taps)
            if len(rows := np.flatnonzero(self._range_excess(moved) <= 0)):
                state = self.state(moved := moved.rows(rows))
                resting = ~(self._unrest(moved, state) > 0)
                yield rows[resting], State(*(values[resting] for values in state))

    def energy_excess(self, steps, hours):
        """In MWh, for each row of the dispatches of consecutive steps. Each storage must end as full as it began."""
        units = self.net.storage
        p = np.array([self._powers(dispatches, "storage").real for dispatches in steps])
        gains = np.where(p > 0, units.charge_efficiency.to_numpy(), 1 / units.discharge_efficiency.to_numpy())
        least, most = units.min_e_mwh.to_numpy(), units.max_e_mwh.to_numpy()
        start = units.soc_percent.to_numpy() / 100 * most
        energy = start + np.cumsum(np.reshape(hours, (-1, 1, 1)) * gains * p, axis=0)
        return largest((least - energy).max(axis=0), (energy - most).max(axis=0), start - energy[-1])


def state_by_runpp(dispatched):
    """Of a net that holds one dispatch."""
    net = copy.deepcopy(dispatched)
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=100)
    loading = pd.concat([net.res_line.loading_percent, net.res_trafo.loading_percent])
    exchange = net.res_ext_grid.p_mw + 1j * net.res_ext_grid.q_mvar
    return State(np.zeros(1), *(values.to_numpy()[None] for values in (net.res_bus.vm_pu, loading, exchange)))
