import numpy as np
import pytest

from flexagg.adp import ControlProblem
from flexagg.errors import InputError, NoSolutionError
from flexagg.paper.control_chart import plot_control

CONTROL = ControlProblem()


def simulate(inputs):
    """The last state and the cost, from the paper's (16) alone."""
    z, cost = np.array([-0.3, -0.2]), 0.0
    for u in inputs:
        cost += z @ z + 0.1 * u**2
        z = np.array([[1.5, 1], [0, 1.5]]) @ z + np.array([0, 0.8]) * u
    return z, cost + z @ np.array([[7.80, 4.87], [4.87, 4.82]]) @ z


def test_central_optimum():
    central = CONTROL.tree().solve_central()
    assert central.cost == pytest.approx(1.56827, abs=1e-5)
    assert CONTROL.inputs(central) == pytest.approx([1, -0.28438, -0.74219], abs=1e-5)


def test_backward_reachable_sets():
    sets = CONTROL.reachable_sets()[1:]
    assert [len(found.vertices) for found in sets] == [4, 6, 8]
    assert [found.volume for found in sets] == pytest.approx([0.3344, 0.95455, 1.88439], abs=1e-5)


@pytest.mark.parametrize("sets", ["exact", {"t1": "ellipsoid"}, "boundary"])
@pytest.mark.parametrize("values", ["zero", "quadratic", "piecewise_affine"])
def test_one_pass_ends_feasible(sets, values):
    solution = CONTROL.tree().solve(sets=sets, values=values, samples=40)
    end, cost = simulate(CONTROL.inputs(solution))
    assert np.abs(end).max() <= 0.19 + 1e-7
    assert np.abs(CONTROL.inputs(solution)).max() <= 1 + 1e-8
    assert solution.cost == pytest.approx(cost, abs=1e-6)
    assert 1.56826 < cost < (1.05 * 1.56827 if values != "zero" else np.inf)
    assert solution.messages["t1"].guaranteed is (sets != "boundary")


def test_a_start_out_of_reach_is_reported():
    with pytest.raises(NoSolutionError, match="'t0'"):
        ControlProblem(start=(2, 2)).tree().solve()


def test_an_ellipsoid_cannot_be_projected_exactly():
    with pytest.raises(InputError, match=r"'t1'.*'t2' is an ellipsoid"):
        CONTROL.tree().solve(sets={"t2": "ellipsoid"})


def test_figure_has_a_panel_per_step(tmp_path):
    tree = CONTROL.tree()
    figure = plot_control(CONTROL, {"optimal": tree.solve_central(), "inner": tree.solve(sets={"t1": "ellipsoid"})})
    assert [len(panel.patches) for panel in figure.axes] == [1, 2, 1, 1]
    figure.savefig(tmp_path / "control.png")
