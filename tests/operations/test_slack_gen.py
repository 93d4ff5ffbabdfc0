"""A slack gen as a feeder's interface."""

import json

import pandapower as pp
import pytest

import flexagg
from flexagg.cli.main import main
from flexagg.grid.attach import attach
from tests.support import judge
from tests.support.delivery import assert_delivered
from tests.support.small import small_combined, small_feeder


def fed_by_a_gen(net, **columns):
    net.ext_grid, net.poly_cost = net.ext_grid.iloc[:0], net.poly_cost[net.poly_cost.et != "ext_grid"]
    pp.create_gen(net, 0, 0.0, 1.02, slack=True, index=5, **columns)
    return net


def test_it_gives_the_offer_that_an_ext_grid_gives():
    net, limits = small_feeder(), {"min_p_mw": -1.0, "max_q_mvar": 0.5}
    pp.create_load(net, 0, 0.3)
    net.ext_grid = net.ext_grid.assign(vm_pu=1.02, **limits)
    expected = flexagg.aggregate(net).offer.vertices
    assert flexagg.aggregate(fed_by_a_gen(net, **limits)).offer.vertices.equals(expected)
    assert (expected.p_mw.min(), expected.q_mvar.max()) == pytest.approx((-1.0, 0.5), abs=1e-3)


@pytest.mark.parametrize("controllable", [True, False])
def test_a_stored_offer_is_delivered_at_the_voltage_asked_for(controllable, tmp_path):
    net = fed_by_a_gen(small_feeder(), controllable=controllable, min_p_mw=-1.0)
    flexagg.aggregate(net, 0.99).save(tmp_path)
    flex = flexagg.load_flexibility(tmp_path)
    corner = flex.offer.vertices.sort_values("p_mw").to_numpy()[0]
    dispatch = assert_delivered(net, flex, corner, optimize=False)
    assert dispatch.check(net).ok
    net.gen["min_p_mw"] = -0.5
    assert [violation[:2] for violation in dispatch.check(net).violations] == [(("gen", 5), "min_p_mw")]
    with pytest.raises(flexagg.CertificateError, match="breaks the limits"):
        flexagg.verify(tmp_path, grid=net)


def test_its_limits_declare_no_flexibility_and_rules_leave_them_alone():
    net = fed_by_a_gen(small_feeder(declared=False), min_p_mw=-9.0, max_p_mw=9.0)
    assert flexagg.add_flexibility(net).sgen.controllable.all()
    assert flexagg.add_flexibility(net, flexagg.Rule("gen", curtail=1.0)).gen.max_p_mw[5] == 9.0


def test_the_parent_s_slack_gen_is_no_part_of_a_feeder_on_its_bus():
    net = fed_by_a_gen(small_combined())
    net.trafo.loc[0, "hv_bus"] = 0
    pp.create_gen(net, 2, 5.0, 1.02, controllable=False)
    expected = flexagg.aggregate(net, 1.02, bus=0).offer.size
    pp.create_load(net, 0, 50.0)
    offer = flexagg.aggregate(net, 1.02, bus=0).offer
    assert offer.size == pytest.approx(expected) and offer.vertices.p_mw.max() < 2


def test_it_gives_way_when_the_feeder_is_attached():
    joined = attach(small_feeder(), fed_by_a_gen(small_feeder()), 2)
    assert joined.gen.empty and judge.run_pandapower(joined).res_bus.vm_pu.notna().all()


@pytest.mark.slow
def test_the_commands_take_each_island_s_slack_gen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = fed_by_a_gen(small_feeder())
    net.line.loc[1, "in_service"] = False
    pp.create_gen(net, 2, 0.0, slack=True)
    pp.create_line_from_parameters(net, 2, pp.create_bus(net, 20.0), 1.0, 0.3, 0.3, 0.0, 0.3)
    pp.to_json(net, "grid.json")
    assert main(["aggregate", "grid.json", "--vm-pu", "1.0", "--no-outline", "--out", "out"]) == 0
    assert (tmp_path / "out" / "bus-2" / "offer.json").exists()
    assert main(["disaggregate", "out/bus-0", "--p-mw", "-1", "--q-mvar", "0.1", "--out", "set"]) == 0
    flow = json.loads((tmp_path / "set" / "summary.json").read_text(encoding="utf-8"))["power_flow"]
    assert (flow["p_mw"], flow["q_mvar"], flow["vm_pu"]) == pytest.approx((-1.0, 0.1, 1.0), abs=1e-5)
    with pytest.raises(flexagg.InputError, match="2 slack gens, so name"):
        flexagg.run_batch(flexagg.load_study(net), out="batch", workers=1)


@pytest.mark.slow
@pytest.mark.usefixtures("workers_in_process")
def test_a_batch_takes_each_scenario_s_voltage_from_it(tmp_path):
    study = flexagg.load_study(fed_by_a_gen(small_feeder()), sweep={"gen.5.vm_pu": [0.99, 1.01]})
    assert flexagg.run_batch(study, out=tmp_path, workers=1).min_vm_pu.tolist() == pytest.approx([0.99, 1.01])
