import numpy as np
import pytest
from scipy import sparse

from flexagg.solvers.conic import solve_conic
from flexagg.solvers.lp import Lp, solve_lp
from flexagg.solvers.verdict import Status


@pytest.mark.parametrize("matrix", [np.array, sparse.csc_array])
def test_solution_and_duals(matrix):
    result = solve_lp([-1, -2], matrix([[0.0, 1.0]]), [3], matrix([[1.0, 1.0]]), [2], [(None, 5), (0, None)])
    assert result.x == pytest.approx([-1, 3])
    assert result.objective == pytest.approx(-5)
    assert result.duals == pytest.approx([-1, -1])


def test_one_set_many_objectives():
    lp = Lp(2, [[1, 1]], [1], bounds=[(0, None), (None, None)])
    assert lp.solve([0, -1]).objective == pytest.approx(-1)
    assert lp.solve([0, 1]).status is Status.UNBOUNDED
    lp.set_bounds(1, -2, 9)
    assert lp.solve([-1, 0]).x == pytest.approx([3, -2])
    lp.set_row(0, -np.inf, -3)
    assert lp.solve([-1, 0]).status is Status.INFEASIBLE


def test_conic_program_over_a_disc():
    disc = ("second_order", np.array([[0, 0], [-1.0, 0], [0, -1.0]]), np.array([5.0, 0, 0]))
    assert solve_conic(np.array([3.0, 4.0]), [disc]).x == pytest.approx([-3, -4], abs=1e-6)
    beyond = ("nonnegative", np.array([[1.0, 0]]), np.array([-6.0]))
    assert solve_conic(np.zeros(2), [disc, beyond]).status is Status.INFEASIBLE
