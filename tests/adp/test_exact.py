import numpy as np
import pyomo.environ as pyo
import pytest

from flexagg.adp import MaxAffine, add_region, add_value, exact_value, project_model, sample_decisions, value_oracle
from flexagg.adp.pinned import Pinned
from flexagg.errors import InputError, NoSolutionError
from flexagg.sets import Ellipsoid, Polytope
from flexagg.solvers.nlp import Nlp


def feeder(seed, n, size=1.0):
    """A radial network with limited flows, and costs that are linear, quadratic or tied."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    parent = [-1, *(rng.integers(max(0, i - 4), i) for i in range(1, n))]
    limits = size * rng.choice([1.0, 3, 50], n)
    m.flow = pyo.Var(range(n), bounds=lambda _, i: (-limits[i], limits[i]) if i else None)
    m.unit = pyo.Var(range(n), bounds=lambda *_: (0, size * rng.choice([0.5, 1, rng.uniform(0.5, 2)])))
    m.balance = pyo.ConstraintList()
    for i in range(n):
        m.balance.add(m.flow[i] + m.unit[i] == 0.3 * size + sum(m.flow[j] for j in range(n) if parent[j] == i))
    linear = [rng.choice([0, 20, rng.uniform(-10, 90)]) for _ in range(n)]
    square = [rng.choice([0, rng.uniform(0, 9)]) / size for _ in range(n)]
    m.cost = pyo.Objective(
        expr=7 + sum(a * p + b * p**2 for a, b, p in zip(linear, square, m.unit.values(), strict=True))
    )
    return m


def test_two_units_by_hand():
    m = pyo.ConcreteModel()
    m.z, m.a, m.b = pyo.Var(), pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 1))
    m.total = pyo.Constraint(expr=m.z == m.a + m.b)
    m.cost = pyo.Objective(expr=m.a**2 + 2 * m.b)
    value = exact_value(m, m.z)
    assert value.breakpoints == pytest.approx([0, 1, 2, 3])
    assert value.slopes == pytest.approx([0, 2, 2])
    assert value.curvatures == pytest.approx([2, 0, 2])
    assert value([0.5, 1.5, 3, 3.1]) == pytest.approx([0.25, 2, 6, np.inf])
    m.a.fix(1), m.b.fix(1)
    assert exact_value(m, m.z)(2.0) == pytest.approx(3)


@pytest.mark.parametrize(("seed", "n", "size"), [(0, 5, 1), (1, 20, 1e-3), (2, 20, 100), (3, 20, 1), (4, 150, 1)])
def test_piecewise_quadratic_matches_ipopt(seed, n, size):
    m = feeder(seed, n, size)
    value = exact_value(m, m.flow[0])
    assert value.breakpoints[[0, -1]] == pytest.approx(project_model(m, m.flow[0]).vertices.ravel())
    nlp = Nlp(m)
    for z in np.linspace(*value.breakpoints[[0, -1]], 9)[1:-1]:
        m.flow[0].fix(z)
        assert value(z) == pytest.approx(nlp.solve().objective, rel=1e-7)


@pytest.mark.parametrize("price", [-30, 10, 20, 45, 200])
def test_a_parent_with_the_exact_cost_decides_as_the_whole_would(price):
    child, parent = feeder(5, 15), pyo.ConcreteModel()
    parent.z = pyo.Var()
    parent.cost = pyo.Objective(expr=price * parent.z + add_value(parent, parent.z, exact_value(child, child.flow[0])))
    child.cost.expr += price * child.flow[0]
    assert Nlp(parent).solve().objective == pytest.approx(Nlp(child).solve().objective, rel=1e-7)


def test_a_linear_program_has_an_exact_cost_in_several_variables():
    m = feeder(6, 8)
    m.cost.expr = 3 + sum((i + 1) * 10 * p for i, p in m.unit.items())
    z = [m.flow[0], m.flow[3]]
    value = exact_value(m, z)
    points, costs, _ = value_oracle(m, z)(project_model(m, z).sample(20, 0))
    assert isinstance(value, MaxAffine)
    assert value(points) == pytest.approx(costs)


@pytest.mark.parametrize("power", [2, 4])  # a quadratic program, and a nonlinear one
def test_oracle_gives_values_gradients_and_nan(power):
    m = pyo.ConcreteModel()
    m.z, m.y = pyo.Var(), pyo.Var(bounds=(0, 4))
    m.link = pyo.Constraint(expr=m.y == 2 * m.z)
    m.cost = pyo.Objective(expr=m.y**power)
    _, values, gradients = value_oracle(m, m.z)([[0.5], [3.0], [2 + 5e-9]])
    assert values == pytest.approx([1, np.nan, 4**power], nan_ok=True)
    assert gradients[0] == pytest.approx([2 * power])
    assert (m.y.value, m.z.bounds) == (None, (None, None))


def test_intractable_and_unsolvable_models_are_refused():
    m = feeder(0, 6)
    m.cost.expr += m.unit[0] ** 2
    with pytest.raises(InputError, match="one shared variable"):
        exact_value(m, [m.flow[0], m.flow[1]])
    m.gain = pyo.Var()
    m.cost.expr -= m.gain
    with pytest.raises(NoSolutionError, match="No least cost"):
        exact_value(m, m.flow[0])
    m.round = pyo.Constraint(expr=m.unit[0] ** 2 <= 1)
    with pytest.raises(InputError, match="round is not linear"):
        project_model(m, m.flow[0])


@pytest.mark.parametrize(
    "region",
    [Polytope.from_vertices([[0, 0], [1, 3]]), Ellipsoid([1, 2], [[2, 1], [0, 0.1]]), Ellipsoid([1, 2], [[1], [2]])],
)
def test_a_parent_can_use_all_of_a_region_and_no_more(region):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(2))
    add_region(m, m.z, region)
    m.cost = pyo.Objective(expr=-m.z[0] - 2 * m.z[1])
    assert -Pinned(m).solve().objective == pytest.approx(region.support([1, 2]))


def test_decision_sampling_is_seeded_and_drops_what_is_infeasible():
    def evaluate(y):
        return np.where(y[:, :1] > 0.9, np.nan, y.sum(axis=1, keepdims=True)), y[:, 1] < 0.5

    draw = Polytope.box([0, 0], [1, 1]).sample
    samples = sample_decisions(evaluate, draw, 250, seed=3, batch_size=100)
    assert np.array_equal(samples.feasible, np.all(samples.decisions < [0.9, 0.5], axis=1))
    assert np.array_equal(samples.decisions, sample_decisions(evaluate, draw, 250, seed=3).decisions)
    assert not np.array_equal(samples.decisions, sample_decisions(evaluate, draw, 250, seed=4).decisions)
