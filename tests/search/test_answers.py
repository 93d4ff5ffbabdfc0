"""What the search finds, against Ipopt on the Pyomo model."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from flexagg.adp.embedding import add_value
from flexagg.meshing.anchors import find_anchors
from flexagg.network.limits import System
from flexagg.search.barrier import Goals
from flexagg.search.solver import Search
from flexagg.solvers.nlp import Nlp
from flexagg.subsystems.own_opf import Problem
from tests.support import grids
from tests.support.meshes import feeder_network

VM_RANGE = (0.98, 1.03)
TOLERANCE = 0.002  # of the region's width or the cost's range: the finest default of an offer


class Ipopt:
    def __init__(self, system):
        self.opf = opf = Problem(system.network, system.controls.children, vm_range=VM_RANGE).opf()
        promised = zip(opf.children, system.controls.children, strict=True)
        self.cost = opf.cost + sum(add_value(opf.model, shared, child.cost) for shared, child in promised)
        opf.model.price = pyo.Param(range(4), mutable=True, initialize=0.0)
        terms = zip(opf.model.price.values(), (*opf.exchange, self.cost), strict=True)
        opf.model.objective = pyo.Objective(expr=sum(price * term for price, term in terms))
        self.nlp = Nlp(opf.model)

    def _least(self, prices, bounds):
        self.opf.model.price.store_values(dict(enumerate(map(float, prices))))
        for variable, ends in zip(self.opf.exchange, bounds, strict=True):
            variable.bounds = ends
        assert self.nlp.solve().ok
        return pyo.value(self.opf.model.objective)

    def support(self, direction, vm_range):
        return -self._least([*-direction, 0], [(None, None), (None, None), vm_range])

    def cheapest(self, point):
        return self._least([0, 0, 0, 1], [(value, value) for value in point.tolist()])


@pytest.fixture(scope="module")
def ipopt(system):
    return Ipopt(system)


@pytest.fixture
def anchors(system):
    return find_anchors(Search(system, VM_RANGE))


def furthest(anchors, vm_free, **more):
    """Eight directions, and the search's answers."""
    ranges, angles = anchors.search.system.controls.ranges.sum(), (np.arange(8) + 0.3) * np.pi / 4
    directions = np.column_stack([2 * np.cos(angles) / ranges.real, 2 * np.sin(angles) / ranges.imag, 0 * angles])
    start = anchors.flows[np.zeros(8, dtype=int)]
    goals = Goals(price=-directions, target=start.points, stiffness=0 * directions, vm_free=np.full(8, vm_free))
    return directions, anchors.search.solve(replace(goals, **more), start)


def cost_of(system, flows):
    return system.controls.cost(flows.powers, flows.voltages) + system.network.fixed_cost


def test_the_anchors_are_well_inside_all_limits(system, anchors):
    assert anchors.flows.vm[1:].tolist() == list(VM_RANGE)
    assert VM_RANGE[0] < anchors.flows.vm[0] < VM_RANGE[1]
    assert system.slack(anchors.flows).min() > 1e-3
    assert system.controls.device_excess(anchors.flows.powers).max() < 0


def test_each_problem_keeps_the_spare_slack_that_it_asks_for(anchors):
    watch = anchors.search.watch
    room = np.minimum(watch.slack(anchors.flows.voltages[:1]), watch.span)
    shares = np.linspace(0.2, 0.6, 8)
    found = furthest(anchors, False, spare=np.outer(shares, room))[1]
    left = (watch.slack(found.flows.voltages) / room).min(axis=1) - shares
    assert -0.01 < left.min() < 0.01


@pytest.mark.parametrize("vm_free", [False, True])
def test_support_points_are_those_of_ipopt(system, ipopt, anchors, vm_free):
    directions, found = furthest(anchors, vm_free)
    vm_range = VM_RANGE if vm_free else (float(anchors.flows.vm[0]),) * 2
    best = np.array([ipopt.support(direction, vm_range) for direction in directions])
    assert found.converged.all()
    assert system.slack(found.flows)[:, : system.limits.network_rows].min() < 0.01, "no network limit binds"
    assert system.controls.device_excess(found.flows.powers).max() < 1e-9

    short = best - (directions * anchors.within_limits(found.flows).points).sum(axis=1)
    assert short.min() > -1e-6
    assert (short < TOLERANCE * (best + np.roll(best, 4))).all()


def cheapest(anchors, last_barrier):
    """The search's answers for eight exchanges inside the region, the region's widths and the cost's range."""
    rim = furthest(anchors, vm_free=True)[1].flows
    widths, spread = np.ptp(rim.points, axis=0), np.ptp(cost_of(anchors.search.system, rim))
    targets = anchors.pulled(rim, np.tile([0.2, 0.6], 4)).points
    goals = Goals(
        price=0 * targets,
        target=targets,
        stiffness=np.tile([1e5, 1e5, 0] / widths**2, (8, 1)),
        vm_free=np.zeros(8, dtype=bool),
        cost_weight=1 / spread,
        last_barrier=last_barrier,
        iterations=60,
    )
    found = anchors.search.solve(goals, anchors.starts(targets[:, 2]))
    assert found.converged.all()
    assert np.abs((found.flows.points - targets) / widths).max() < TOLERANCE
    return found, widths, spread


def test_cheapest_costs_are_those_of_ipopt(system, ipopt, anchors):
    found, _, spread = cheapest(anchors, last_barrier=3e-5)
    dearer = cost_of(system, found.flows) - [ipopt.cheapest(point) for point in found.flows.points]
    assert -1e-6 < dearer.min() / spread <= dearer.max() / spread < TOLERANCE / 5


def test_cost_slopes_lie_between_ipopt_s_differences_to_either_side(ipopt, anchors):
    """The cost has kinks, so the two may differ. The barrier is small here, since it bends the slopes near a limit."""
    (flows, slopes, *_), widths, _ = cheapest(anchors, last_barrier=1e-7)
    here = np.array([ipopt.cheapest(point) for point in flows.points])
    for step in np.diag(0.01 * widths):
        below, above = (np.array([ipopt.cheapest(point + side) for point in flows.points]) for side in (-step, step))
        low, high = np.sort([here - below, above - here], axis=0)
        miss = np.abs(slopes @ step - np.clip(slopes @ step, low, high))
        assert miss.max() < 0.01 * np.abs(above - here).max()


def test_the_middle_of_plain_boxes_is_the_centre_that_the_search_finds(monkeypatch):
    net = grids.radial(0, 5, kinds=("sgen", "storage"))
    for table in (net.sgen, net.storage):
        table[["max_s_mva", "min_cos_phi"]] = np.nan
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.7, 1.3
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 1000.0
    system = System(feeder_network(net))
    with monkeypatch.context() as patch:
        patch.delattr(Search, "solve")
        known = find_anchors(Search(system, (1.0, 1.0))).flows
    monkeypatch.setattr(Search, "middle_is_centre", lambda *_: False)
    assert known.powers == pytest.approx(find_anchors(Search(system, (1.0, 1.0))).flows.powers)
