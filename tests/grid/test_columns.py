import numpy as np
import pandas as pd
import pytest

from flexagg.grid.columns import numbers, with_columns


@pytest.mark.parametrize("dtype", [float, "Float64", object])
@pytest.mark.parametrize("default", [np.nan, 0.0])
def test_numbers_are_the_caller_s_own(dtype, default):
    table = pd.DataFrame({"p_mw": pd.Series([1.0, 2.0], dtype=dtype)})
    numbers(table, "p_mw", default)[:] = 7.0
    assert table.p_mw.tolist() == [1.0, 2.0]


def test_new_columns_leave_the_table_as_it_was():
    table = pd.DataFrame({"p_mw": [1.0, 2.0], "q_mvar": [3.0, 4.0], "in_service": True}, index=[5, 2])
    before = table.copy()
    columns = {"p_mw": np.zeros(2), "in_service": np.array([False, True]), "max_p_mw": np.ones(2)}
    pd.testing.assert_frame_equal(with_columns(table, columns), before.assign(**columns))
    pd.testing.assert_frame_equal(table, before)
