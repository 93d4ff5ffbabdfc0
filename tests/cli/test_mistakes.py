"""Slips that operators make with folders, files and rows."""

from pathlib import Path

import pandapower as pp
import pytest

import flexagg
from flexagg.cli import values
from tests.support.small import small_combined, small_feeder

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.mark.slow
def test_a_users_own_grid_json_is_not_overwritten(cli, saved, feeder_file, aggregated, tmp_path):
    own = saved(small_combined(), "grid.json")
    before = own.read_bytes()
    outcome = cli("aggregate", feeder_file, "--out", tmp_path)
    assert outcome.status == 2 and "grid.json" in outcome.err
    with pytest.raises(flexagg.InputError, match="your own file"):
        flexagg.load_flexibility(aggregated).save(tmp_path)
    assert own.read_bytes() == before


@pytest.mark.slow
def test_a_row_for_another_offer_gets_a_warning(cli, aggregated, tmp_path):
    cost = flexagg.Offer.load(aggregated / "offer.json").cost(-1.0, 0.5)
    table = tmp_path / "setpoints.csv"
    table.write_text(f"bus,p_mw,q_mvar,promised_cost\n3,-1,0.5,{cost}\n7,-1,0.5,{cost + 1}\n", encoding="utf-8")
    for bus in (3, 7):
        outcome = cli("disaggregate", aggregated, "--setpoints", table, "--bus", bus, "--out", tmp_path / "out")
        assert outcome.status == 0 and ("another feeder" in outcome.err) == (bus == 7)


def test_a_feeder_that_would_count_twice_gets_a_warning(aggregated):
    net, offers = small_combined(), {1: aggregated / "offer.json"}
    net.ext_grid["controllable"] = True
    with pytest.warns(UserWarning, match="lower grid hangs on bus 1"):
        flexagg.dispatch(net, offers)
    parent = flexagg.partition(net).parent_net()
    dispatched = flexagg.dispatch(parent, offers).apply(parent)
    with pytest.warns(UserWarning, match="earlier dispatch"):
        flexagg.dispatch(dispatched, offers)


def test_the_offers_table_is_not_taken_for_a_damaged_offer(aggregated):
    with pytest.raises(flexagg.InputError, match=r"Give the offer\.json"):
        flexagg.Offer.load(aggregated / "offer.csv")


def test_a_quoted_windows_folder_with_a_final_backslash_is_understood():
    assert values.path('my results"').name == "my results"
    assert values.offer_at_bus('7=my feeder"')[1].name == "my feeder"


@pytest.mark.slow
def test_a_feeder_without_devices_is_told_so(cli, saved, tmp_path):
    net = small_feeder()
    net.sgen = net.sgen.iloc[:0]
    net.poly_cost = net.poly_cost.iloc[:0]
    outcome = cli("aggregate", saved(net), "--out", tmp_path / "out")
    assert outcome.status == 0 and "one point" in outcome.out and "--devices" in outcome.err
    assert "share" not in outcome.out


def test_the_defaults_cover_a_gen_without_limits():
    net = small_feeder(declared=False)
    pp.create_gen(net, 1, 1.0)
    pp.create_gen(net, 2, 1.0, controllable=False)
    net.gen.loc[0, "controllable"] = True
    flexible = flexagg.add_flexibility(net)
    assert flexagg.check_grid(flexible).empty
    assert flexible.gen.controllable.tolist() == [True, False] and flexible.gen.max_p_mw[0] == 1.0


def test_a_grid_with_several_supplies_names_the_buses_that_would_work():
    net = small_combined()
    pp.create_ext_grid(net, 2)
    with pytest.raises(flexagg.InputError, match="Subsystems hang on bus 1"):
        flexagg.aggregate(net, bus=0)


@pytest.mark.slow
def test_a_batch_over_several_feeders_asks_which_one(cli, tmp_path):
    outcome = cli("batch", "pandapower:mv_oberrhein", "--out", tmp_path / "out")
    assert outcome.status == 2 and "name the feeder's bus" in outcome.err and "buses 58, 318" in outcome.err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice", [{"bus": 0}, {"sweep": {"bus": [0]}}, {"scenarios": {"alone": {"ext_grid.1.in_service": False}}}]
)
@pytest.mark.usefixtures("workers_in_process")
def test_an_option_or_a_scenario_may_choose_the_feeder(choice, tmp_path):
    net = small_feeder()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    assert flexagg.run_batch(net, out=tmp_path, workers=1, **choice).status.tolist() == ["ok"]


def test_a_firm_offer_asks_for_the_offers_themselves(aggregated):
    with pytest.raises(flexagg.InputError, match=r"not a Flexibility\. Give flex\.offer"):
        flexagg.firm_offer([flexagg.load_flexibility(aggregated)])


def test_arguments_of_the_wrong_kind_are_named_or_understood(aggregated):
    for call in (flexagg.partition, flexagg.aggregate):
        with pytest.raises(flexagg.InputError, match="list of bus indices"):
            call(small_combined(), buses=1)
    with pytest.raises(flexagg.InputError, match="load_grid"):
        flexagg.add_flexibility("feeder.json")
    assert flexagg.verify(aggregated, offer=aggregated / "offer.json").certified


def test_a_parent_that_has_only_offers_is_not_told_that_nothing_is_controllable(cli, saved, aggregated, tmp_path):
    parent = flexagg.partition(small_combined()).parent_net()
    parent.ext_grid["controllable"] = True
    outcome = cli("dispatch", path := saved(parent), "--offer", f"1={aggregated}", "--out", tmp_path)
    assert outcome.status == 0
    assert "is controllable" not in outcome.err + (tmp_path / "summary.json").read_text(encoding="utf-8")
    assert "is controllable" in cli("check", path).out


def test_a_set_point_for_another_kind_of_offer_is_told_what_this_one_takes(aggregated):
    horizon, ports = (flexagg.load_flexibility(SAMPLES / f"aggregate_v{version}") for version in (4, 3))
    schedule = horizon.offer.extreme(1)
    for call, takes in (
        (lambda: horizon.disaggregate(1.0, 0.5), "takes a schedule"),
        (lambda: horizon.disaggregate(p_mw=1.0, q_mvar=0.5), "takes a schedule"),
        (lambda: horizon.disaggregate(schedule, optimize=False, workers=1).apply(None), "time or number of one step"),
        (lambda: horizon.offer.contains(1.0, 0.5), "takes a schedule"),
        (lambda: ports.disaggregate(1.0, 0.5, 1.0), "takes one point"),
        (lambda: ports.offer.contains(1.0, 0.5), "takes one point"),
        (lambda: flexagg.load_flexibility(aggregated).disaggregate(schedule), "for a single time"),
    ):
        with pytest.raises(flexagg.InputError, match=takes):
            call()
