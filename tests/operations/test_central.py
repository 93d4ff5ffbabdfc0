import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import flexagg
from tests.grid.zoo import zoo
from tests.support import grids, judge

BOX = {"min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "controllable": True}


def solve_and_judge(net):
    result = flexagg.solve_central(net)
    dispatched = result.apply(net)
    solved = judge.run_pandapower(dispatched)
    assert judge.limit_violations(solved) == []
    assert judge.tampering(net, dispatched) == []
    assert result.cost == pytest.approx(judge.cost(solved), rel=1e-7, abs=1e-5)
    powers = result.res_ext_grid[["p_mw", "q_mvar"]].to_numpy()
    assert powers == pytest.approx(solved.res_ext_grid.to_numpy(), abs=1e-5)
    return result


@pytest.fixture
def market():
    """Two buses with a lossless line, where power costs 10 per MW."""
    net = grids.empty_net()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.0, 0.1, 0.0, 1.0)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    return net


@pytest.mark.slow
@pytest.mark.parametrize(("make", "seed"), [(zoo, 0), (zoo, 1), (grids.multilevel, 0), (grids.meshed, 0)])
def test_the_optimum_survives_runpp(make, seed):
    assert "Central optimum (ac)" in repr(solve_and_judge(make(seed)))


@pytest.mark.slow
def test_the_dc_optimum_is_that_of_rundcopp():
    net = pn.case30()
    net.line["max_loading_percent"] = 72.0
    result = flexagg.solve_central(net, model="dc")
    pp.rundcopp(net)
    assert result.res_gen.p_mw.to_numpy() == pytest.approx(net.res_gen.p_mw.to_numpy(), abs=1e-4)
    assert result.binding[0].startswith("loading of line")
    assert "no AC guarantee" in repr(result)
    assert result.check(net).converged


@pytest.mark.slow
def test_a_150_degree_transformer_changes_nothing():
    net = grids.radial(0)
    shifted = solve_and_judge(net).cost
    net.trafo["shift_degree"] = 0.0
    assert shifted == pytest.approx(solve_and_judge(net).cost)


def test_a_load_with_a_quadratic_cost(market):
    pp.create_load(market, 1, 0.0, **BOX)
    pp.create_poly_cost(market, 0, "load", -40.0, cp0_eur=3.0, cp2_eur_per_mw2=10.0)
    result = solve_and_judge(market)
    assert (result.res_load.p_mw[0], result.cost) == pytest.approx((1.5, 3 - 45 + 22.5))


def test_a_load_with_two_cost_segments(market):
    pp.create_load(market, 1, 0.0, **BOX)
    pp.create_pwl_cost(market, 0, "load", [[0, 0.8, -30], [0.8, 2, -5]])
    result = solve_and_judge(market)
    assert (result.res_load.p_mw[0], result.cost) == pytest.approx((0.8, -16))


def test_a_priced_fixed_sgen_before_a_flexible_one(market):
    pp.create_sgen(market, 1, 0.5, controllable=False)
    pp.create_sgen(market, 1, 0.0, **BOX)
    pp.create_poly_cost(market, 0, "sgen", 100.0)
    pp.create_poly_cost(market, 1, "sgen", 4.0)
    result = solve_and_judge(market)
    assert (result.res_sgen.p_mw[1], result.cost) == pytest.approx((2.0, 50 + 8 - 25))


def test_scaling_does_not_shrink_a_flexible_sgen(market):
    pp.create_sgen(market, 1, 1.0, scaling=0.5, **BOX)
    result = solve_and_judge(market)
    assert judge.run_pandapower(result.apply(market)).res_sgen.p_mw[0] == pytest.approx(2.0)


def test_loads_on_one_bus_get_their_mean_voltage_dependence(market):
    market.ext_grid["vm_pu"] = 1.05
    pp.create_loads(market, [1, 1], [1.0, 2.0], const_z_p_percent=100.0)
    assert solve_and_judge(market).cost == pytest.approx(30 * 1.05**2, rel=1e-5)
    market.load.loc[1, "const_z_p_percent"] = 0.0
    with pytest.warns(UserWarning, match=r"load 0: .*mean voltage dependence"):
        assert solve_and_judge(market).cost == pytest.approx(15 + 15 * 1.05**2, rel=1e-5)


def test_units_that_share_a_node_keep_their_limits_in_runpp(market):
    pp.create_load(market, 1, 3.0, 2.0)
    pp.create_ext_grid(market, 0, max_p_mw=0.3)
    for bus, reach in ((0, 1.5), (1, 0.1), (1, 0.6)):
        index = pp.create_gen(market, bus, 0.0, **BOX | {"min_q_mvar": -reach / 2, "max_q_mvar": reach})
        pp.create_poly_cost(market, index, "gen", 20.0 + index)
    assert solve_and_judge(market).res_ext_grid.p_mw.tolist() == pytest.approx([0.3, 0.3])


def test_a_slack_gen_and_a_second_reference(market):
    pp.create_gen(market, pp.create_bus(market, 20.0, min_vm_pu=0.99, max_vm_pu=1.01), 0.0, slack=True)
    grids.add_line(market, 1, 2)
    pp.create_load(market, 1, 3.0, 1.0)
    market.ext_grid["va_degree"], market.ext_grid["controllable"] = 0.2, True
    market.line["max_loading_percent"] = 100.0
    assert solve_and_judge(market).res_gen.p_mw[0] > 0


@pytest.mark.slow
@pytest.mark.parametrize("length_km", [1e-3, 1e-5])
def test_near_zero_impedances_do_not_upset_the_solver(length_km):
    net = grids.radial(1)
    net.line.loc[[0, 4], "length_km"] = length_km
    result = flexagg.solve_central(net)
    flow = result.check(net)
    assert flow.ok
    assert "loading of line 0" in result.binding
    assert flow.cost == pytest.approx(result.cost, abs=1e-4)


def test_without_costs_a_feasible_grid_stays_as_it_is(market):
    market.poly_cost = market.poly_cost.iloc[:0]
    pp.create_sgen(market, 1, 1.2, **BOX)
    result = solve_and_judge(market)
    assert (result.cost, result.res_sgen.p_mw[0]) == pytest.approx((0.0, 1.2))


def test_no_solution_names_the_limits_in_conflict(market):
    pp.create_load(market, 1, 5.0)
    pp.create_sgen(market, 1, 0.0, **BOX)
    market.ext_grid["max_p_mw"] = 1.0
    with pytest.raises(flexagg.NoSolutionError, match="max_p_mw of ext_grid 0 is missed by 2 MW"):
        flexagg.solve_central(market)
    market.ext_grid["max_p_mw"], market.ext_grid["vm_pu"] = np.nan, 1.15
    with pytest.raises(flexagg.NoSolutionError, match=r"max_vm_pu at bus 0 is missed by 0.05 p.u."):
        flexagg.solve_central(market)
    market.load["p_mw"] = 5e4
    with pytest.raises(flexagg.NoSolutionError, match="No power flow was found"):
        flexagg.solve_central(market)


def test_unknown_options_list_the_choices(market):
    with pytest.raises(flexagg.InputError, match="'ac', 'dc', 'lindistflow'"):
        flexagg.solve_central(market, model="AC")


@pytest.fixture
def short_profiles(monkeypatch):
    """SimBench spends most of its time on a year of profiles, which these tests do not use."""
    read = pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda path, **options: read(path, **options | _rows(path)))


def _rows(path):
    return {"nrows": 2} if "Profile" in str(path) else {}


@pytest.mark.slow
@pytest.mark.usefixtures("short_profiles")
@pytest.mark.parametrize("name", ["mv_oberrhein", "rural", "semiurb", "urban", "comm"])
def test_public_mv_grids_with_every_sgen_flexible(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if name == "mv_oberrhein":
            net = pn.mv_oberrhein()
        else:
            uncached = pytest.importorskip("simbench.networks")
            net = uncached.get_simbench_net(f"1-MV-{name}--0-sw")
            del net["profiles"]
    size = net.sgen.p_mw
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=0.0, max_p_mw=size, min_q_mvar=-size / 3, max_q_mvar=size / 3
    )
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", 10.0)
    assert solve_and_judge(net).res_sgen.p_mw.sum() > 0.95 * size.sum()
