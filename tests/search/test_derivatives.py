"""The search's gradients against finite differences, and its Newton step against a dense solve."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from flexagg.search import barrier, newton
from flexagg.search.barrier import Goals
from flexagg.search.rows import PAIRS, TT, T, UnitModel, Y, entries
from flexagg.search.sensitivity import Linearisation, Outputs
from flexagg.search.solver import Search

VM_RANGE = (0.98, 1.03)
EVERY, VM = (slice(None), slice(None)), -2


def differences(function, x, h=1e-5):
    """Central differences by each entry of x, in x's shape followed by that of the function."""
    steps = h * np.eye(x.size).reshape(-1, *x.shape)
    slopes = np.array([(function(x + step) - function(x - step)) / (2 * h) for step in steps])
    return slopes.reshape(x.shape + slopes.shape[1:])


def assert_close(found, expected, share):
    assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


def inner_point(system):
    """P and Q of each unit in turn, with the interface voltage as the last P."""
    return np.append(system.controls.middle + 0.15 * system.controls.ranges, 1.01).view(float)


def flow_at(system, x):
    return system.feeder.power_flow(x.view(complex)[None, :-1], x[[VM]])


def outputs_at(system, x):
    """P, Q, and every voltage and loading, from the power flow alone."""
    flows = flow_at(system, x)
    return np.concatenate([flows.points[0, :2], np.abs(system.outputs(flows.voltages)[0])])


def linearised(system, x, across=(), vm_moves=True):
    feeder, flows = system.feeder, flow_at(system, x)
    rows = feeder.outputs.toarray()
    outputs = Outputs.of_exchange(feeder).joined(Outputs.of(feeder, (rows @ feeder.w, feeder.z.rows(rows))))
    own, injections = flows.voltages[:, feeder.active], feeder.injections(flows.powers)
    return Linearisation(feeder, outputs.with_across(across), flows.vm, own, injections, vm_moves)


def test_the_adjoint_makes_the_first_order_gradient_exact(system):
    x = inner_point(system)
    linear, held = linearised(system, x), linearised(system, x, vm_moves=False)
    assert_close(linear.values[0], outputs_at(system, x), 1e-10)
    exact = differences(lambda x: outputs_at(system, x), x)
    mixed = np.random.default_rng(0).normal(size=linear.values.size)
    for multiplier in np.vstack([np.eye(len(mixed))[[0, 1, 6, -1]], mixed])[:, None]:
        for one in (linear, held):
            one.correct(multiplier, np.zeros((1, len(system.feeder.active)), dtype=complex), sweeps=16)
        first_order, expected = linear.transposed(multiplier), multiplier @ exact.T
        assert_close(first_order + linear.correction, expected, 1e-7)
        assert_close((first_order + linear.correction)[:, VM], expected[:, VM], 1e-6)
        assert 1e-6 < np.abs(first_order - expected).max() / np.abs(expected).max() < 0.2
        assert_close((held.transposed(multiplier) + held.correction)[:, :VM], expected[:, :VM], 1e-7)
        assert_close(held.slope_in_vm(multiplier), expected[:, VM], 1e-6)


@pytest.mark.parametrize("vm_moves", [True, False])
def test_every_product_uses_the_same_jacobian(system, vm_moves):
    x, rng = inner_point(system), np.random.default_rng(0)
    linear = linearised(system, x, vm_moves=vm_moves)
    jacobian = linear.jacobian(EVERY)[0]
    step, multiplier = rng.normal(size=(1, len(x))), rng.normal(size=linear.values.shape)
    assert_close(linear.times(step), step @ jacobian.T, 1e-12)
    assert_close(linear.transposed(multiplier), multiplier @ jacobian, 1e-12)
    assert_close(linear.jacobian((np.array([[0]]), np.array([[5, 1]])))[0], jacobian[[5, 1]], 1e-12)


def test_a_row_taken_across_is_the_turn_of_its_phasor(system):
    x, ends = inner_point(system), np.arange(len(system.network.nodes), system.feeder.outputs.shape[0])

    def loadings(x):
        return system.outputs(flow_at(system, x).voltages)[0, ends]

    here = loadings(x)
    exact = differences(lambda x: np.abs(here) * np.angle(loadings(x) / here), x)
    across = linearised(system, x, 2 + ends).jacobian(EVERY)[0, -len(ends) :]
    assert_close(across.T[:VM], exact[:VM], 0.1)  # J is of first order only


def test_the_feeders_have_every_kind_of_row(system):
    units = UnitModel(system, VM_RANGE)
    assert len(units.circles)
    assert np.isfinite(system.controls.tan_phi).any()
    assert len(units.priced_rows.bound) > len(units.plain_rows.bound)


def variables(units, rows, x, headroom):
    flows = flow_at(units.system, x)
    return units.start(rows, flows, flows.vm, headroom)[0]


@pytest.mark.parametrize("priced", [False, True])
def test_the_units_derivatives_are_those_of_their_barrier(system, priced):
    units = UnitModel(system, VM_RANGE)
    rows = units.priced_rows if priced else units.plain_rows
    x, weight = variables(units, rows, inner_point(system), 20.0), units.weights_and_spans(rows)[0] + 0.01

    def room(x):
        return np.hstack(units.room(rows, x[None]))

    def derivatives(x, cost_weight):
        dual = weight / room(x)
        gradient, hessian = units.derivatives(rows, x[None], dual, dual / room(x), dual, cost_weight)
        return gradient[0], hessian[0]

    assert room(x).min() > 0
    step = np.random.default_rng(0).normal(size=x.shape)
    change = -np.tensordot(step, differences(room, x), 1)
    assert_close(np.hstack(units.change(rows, x[None], step[None])), change, 1e-8)
    expected = differences(lambda x: -(weight * np.log(room(x))).sum(), x, 1e-6)
    assert_allclose(derivatives(x, 0.0)[0], expected, rtol=1e-6, atol=1e-8)
    expected = differences(lambda x: derivatives(x, 0.3 * priced)[0], x, 1e-6)
    assert_allclose(dense(derivatives(x, 0.3 * priced)[1], len(x), units), expected, rtol=1e-6, atol=1e-8)


def places(size, units):
    """Of each unit's P, Q, T and Y among the variables."""
    return [one[0] for one in entries(np.arange(size)[None], units.count)]


def dense(hessian, size, units):
    """From the order of PAIRS to a matrix over the variables."""
    full, at = np.zeros((size, size)), places(size, units)
    for entry, (a, b) in zip(entries(hessian[None], units.count), PAIRS, strict=False):
        full[at[a], at[b]] = full[at[b], at[a]] = entry[0]
    return full


@pytest.mark.parametrize("share", [1.0, -1.0])  # on both sides of the kink
def test_the_cost_s_gradient_follows_the_true_cost(system, share):
    units, x = UnitModel(system, VM_RANGE), inner_point(system)
    x[:VM:2] += (share - 1) * 0.15 * system.controls.ranges.real
    rows = units.priced_rows

    def cost(x):
        flows = flow_at(system, x)
        return system.controls.cost(flows.powers, flows.voltages)[0]

    none = np.zeros((1, len(rows.barrier) + len(units.circles)))
    gradient = units.derivatives(rows, variables(units, rows, x, 0.0)[None], none, none, none, 1.0)[0][0]
    followed = differences(lambda x: variables(units, rows, x, 0.0), x)  # T and Y follow P, Q and V
    assert_close(followed @ gradient, differences(cost, x), 1e-7)


def dense_step(linear, model, units, vm_free, problem):
    """Minimise one problem's model by its optimality conditions, with nothing eliminated."""
    gradient, hessian, wish, stiffness = (part[problem] for part in model)
    children, at = 2 + np.arange(len(units.children)), places(len(gradient), units)
    jacobian = np.zeros((len(wish), len(gradient)))
    jacobian[:, units.powers] = linear.jacobian(EVERY)[problem]

    free, ties = np.zeros(len(gradient), dtype=bool), jacobian[children]
    free[units.powers], free[units.vm] = units.free, vm_free[problem]
    if len(children):
        free[at[Y][units.children]] = True
        ties[np.arange(len(children)), at[Y][units.children]] = -1.0
    if len(bends := entries(hessian[None], units.count)) > TT:
        free[at[T]] = bends[TT][0] > 0
    jacobian, ties = jacobian[:, free], ties[:, free]
    matrix = dense(hessian, len(gradient), units)[free][:, free] + jacobian.T * stiffness @ jacobian
    matrix = np.block([[matrix, ties.T], [ties, np.zeros((len(ties), len(ties)))]])
    solution = np.linalg.solve(matrix, np.append(-gradient[free] - wish @ jacobian, np.zeros(len(ties))))

    step = np.zeros(gradient.shape)
    step[free] = solution[: free.sum()]
    multiplier = wish + stiffness * (jacobian @ step[free])
    multiplier[children] = solution[free.sum() :]
    return step, multiplier


@pytest.mark.parametrize("cost_weight", [0.0, 0.01])
@pytest.mark.parametrize("limits_felt", [True, False])
def test_the_newton_step_is_that_of_a_dense_solve(system, cost_weight, limits_felt, monkeypatch):
    checked = []

    def checked_step(linear, model, units):
        whole = copy.deepcopy(model)
        if not limits_felt:  # a limit that stays out of the matrix keeps only its pull
            whole.output_stiffness[:, 2:] = 0.0
        step, multiplier = newton.newton_step(linear, model, units)
        for problem in range(len(step)):
            expected = dense_step(linear, whole, units, goals.vm_free, problem)
            assert_close(step[problem], expected[0], 1e-5)
            assert_close(multiplier[problem], expected[1], 1e-5)
        checked.append(search.watch.is_loading[search.watch.rows].any())
        return step, multiplier

    monkeypatch.setattr(barrier, "newton_step", checked_step)
    monkeypatch.setattr(newton, "_FELT", 0.0 if limits_felt else np.inf)
    monkeypatch.setattr(newton, "_SPARE", 1000)
    monkeypatch.setattr(newton, "_FEW", 1000 * (limits_felt and not cost_weight))
    search, start = Search(system, VM_RANGE), flow_at(system, inner_point(system))[np.zeros(3, dtype=int)]
    for _ in range(5):  # each call adds only a few rows
        search.watch.notice(start.voltages, within=np.inf)
    size = abs(system.controls.ranges.sum())
    goals = Goals(
        price=np.array([[1.0, 0.3, 0.0], [-1.0, 1.0, 0.0], [0.2, -1.0, 5.0 * size]]) / size,
        target=start.points,
        stiffness=np.array([[0.0, 0.0, 0.0], [5.0, 2.0, 0.0], [1.0, 0.0, 100 * size**2]]) / size**2,
        vm_free=np.array([True, False, True]),
        cost_weight=cost_weight,
        iterations=3,
    )
    search.solve(goals, start)
    assert checked[:3] == [True] * 3
