"""Extreme schedules of a horizon's offer, judged by `runpp` and by each storage's own energy."""

import numpy as np
import pandapower as pp
import pytest

import flexagg
from tests.support import grids, judge, tapped
from tests.support.horizons import add_storage, assert_sound, profile_table
from tests.support.small import small_feeder

DAY = profile_table({"load.*.scaling": [1.0, 0.6, 1.2], "sgen.*.max_p_mw.factor": [0.4, 1.0, 0.7]}, "30min")
NIGHT = profile_table({"load.*.scaling": [1.0, 0.6], "sgen.*.max_p_mw.factor": [0.0, 0.0]})
NO_Q = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}


def fleet(net=None):
    net = small_feeder() if net is None else net
    for bus, mw, hours in ((1, 0.6, 0.5), (2, 0.4, 4.0), (2, 0.5, 1.5)):
        add_storage(net, bus, mw, hours)
    return net


def unlike_units():
    net = small_feeder()
    add_storage(net, 1, 0.5, 1.0, soc_percent=100.0)
    add_storage(net, 2, 0.5, 1.0, soc_percent=20.0, end_soc_percent=60.0, charge_efficiency=0.85)
    add_storage(net, 2, 0.3, 1.1, soc_percent=20.0, min_e_mwh=0.03, max_s_mva=0.3)
    add_storage(net, 0, 0.3, 1.0, soc_percent=20.0, end_soc_percent=30.0, min_p_mw=-0.1, discharge_efficiency=0.9)
    return net


def seeded(net):
    """Its own storage, with unlike data."""
    rng, count = np.random.default_rng(0), len(net.storage)
    assert net.storage.controllable.any()
    net.storage["soc_percent"], net.storage["max_e_mwh"] = rng.uniform(20, 80, count), net.storage.max_p_mw.fillna(1.0)
    net.storage[["charge_efficiency", "discharge_efficiency"]] = rng.uniform(0.85, 1.0, (count, 2))
    return net


def with_storage(net, bus=2, **columns):
    add_storage(net, bus, 0.8, 1.0, **columns)
    return net


def with_lower_grid():
    net = with_storage(small_feeder())
    head, end = pp.create_buses(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    grids.add_transformer(net, 1, head)
    pp.create_line(net, head, end, 0.2, "NAYY 4x150 SE", max_loading_percent=100.0)
    pp.create_load(net, end, 0.03, 0.01)
    pp.create_sgen(net, end, 0.1, controllable=True, min_p_mw=0.0, max_p_mw=0.1, min_q_mvar=-0.03, max_q_mvar=0.03)
    add_storage(net, end, 0.08, 4.0)
    return net


def with_held_voltage(bus):
    net = with_storage(small_feeder())
    pp.create_gen(net, bus, 0.2, 1.0, controllable=False, min_q_mvar=-3.0, max_q_mvar=3.0)
    return net


def needing_storage():
    """At the highest load the far end is too low unless the storage discharges."""
    net = with_storage(small_feeder(q_per_p=0.02), **NO_Q)
    net.load["p_mw"], net.sgen["max_p_mw"], net.sgen["p_mw"] = [1.0, 2.75], 0.1, 0.1
    return net


CASES = {
    "three batteries": (fleet, DAY, None),
    "over a range of voltages": (lambda: with_storage(small_feeder()), DAY[:2], (0.98, 1.03)),
    "unlike units": (unlike_units, DAY, None),
    "meshed": (lambda: seeded(grids.meshed(3, 6, kinds=("sgen", "storage"))), DAY[:2], None),
    "voltage-dependent loads": (lambda: grids.with_zip_loads(with_storage(small_feeder()), 0), DAY[:2], None),
    "a lower grid": (with_lower_grid, DAY[:2], None),
    "a free tap": (lambda: with_storage(tapped.substation()), DAY[:2], None),
    "a free tap over a range": (lambda: with_storage(tapped.substation(2)), DAY[:2], (0.97, 1.03)),
    "a relay": (lambda: with_storage(tapped.substation(**tapped.BAND)), DAY[:2], None),
    "a tap on the LV side": (lambda: with_storage(tapped.substation(tap_side="lv")), DAY[:2], None),
    "a held voltage": (lambda: with_held_voltage(2), DAY[:2], None),
    "a thin region": (lambda: with_held_voltage(1), DAY[:2], None),
    "night": (lambda: fleet(small_feeder(q_per_p=0.0)), NIGHT, None),
    "night without Q": (lambda: with_storage(small_feeder(q_per_p=0.0), **NO_Q), NIGHT, (0.99, 1.02)),
    "needing its storage": (needing_storage, DAY, None),
}


def assert_delivers(net, flex, schedule, **options):
    result, band = flex.disaggregate(schedule, workers=1, **options), flex.offer.band
    reached = np.array([judge.exchange(solved) for solved in assert_sound(net, result)])
    allowed = band[["tolerance_mw", "tolerance_mvar"]].to_numpy() + 1e-5
    assert (np.abs(reached[:, :2] - schedule[["p_mw", "q_mvar"]].to_numpy()) <= allowed).all()
    return result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not modelled as written")
@pytest.mark.parametrize("case", CASES)
def test_extreme_schedules_are_delivered(case):
    make, profiles, vm_pu = CASES[case]
    net, rng = make(), np.random.default_rng(len(case))
    flex = flexagg.aggregate(net, vm_pu, profiles=profiles, workers=1)
    if vm_pu:
        assert [flex.offer.step(step).vm_range for step in range(len(profiles))] == [pytest.approx(vm_pu)] * len(
            profiles
        )
    moved = []
    for optimize, side in ((True, 1), (False, -1)):
        prices = side * np.resize([1.0, -1.0], len(profiles)), *rng.normal(size=(2, len(profiles))) * [[0.3], [5.0]]
        schedule = flex.offer.extreme(*prices)
        moved.append(assert_delivers(net, flex, schedule, optimize=optimize).storage.p_mw.abs().max())
    assert max(moved) > 0.2 * net.storage.max_p_mw.max()


@pytest.fixture(scope="module")
def flex():
    return flexagg.aggregate(fleet(), profiles=DAY, workers=1)


def test_the_offer_has_the_fleet_s_power_and_holds_idling(flex):
    assert flex.offer.batteries.max_p_mw.sum() == pytest.approx(1.5, rel=0.1)
    assert flex.shares.groupby("battery").share.sum().tolist() == pytest.approx([1.0] * len(flex.offer.batteries))
    idle = profile_table({name: [0.0] * 3 for name in ("p_mw", "q_mvar")}, "30min")
    for step in range(3):
        idle.loc[step, ["p_mw", "q_mvar"]] = flex.offer.step(step).vertices.iloc[0, :2]
    idle[[f"battery_{number}_mw" for number in flex.offer.batteries.index]] = 0.0
    assert assert_delivers(fleet(), flex, idle).storage.p_mw.abs().max() < 1e-9


def test_with_the_batteries_idle_a_step_offers_nearly_what_it_would_alone(flex):
    alone = fleet()
    alone.load["scaling"], alone.storage[["min_p_mw", "max_p_mw"]] = 0.6, 0.0
    assert flex.offer.step("2026-06-21 10:30").size > 0.95 * flexagg.aggregate(alone).offer.size


def test_full_power_in_every_step_is_refused_where_the_energy_runs_out(flex):
    band, highest = flex.offer.band, flex.offer.batteries.max_p_mw
    corners = [flex.offer.step(step, highest).vertices.nlargest(1, "p_mw").iloc[0] for step in range(3)]
    greedy = band[["time"]].assign(p_mw=[one.p_mw for one in corners], q_mvar=[one.q_mvar for one in corners])
    with pytest.raises(flexagg.OutsideOfferError, match=r"first fails at 2026-06-21 10:00.*energy") as caught:
        flex.disaggregate(greedy)
    assert not flex.offer.contains(greedy)
    assert flex.offer.contains(caught.value.nearest.iloc[:, :3])
    assert (caught.value.nearest.p_mw > band.max_idle_p_mw).any()


def test_a_later_step_that_fails_is_named(flex):
    schedule = flex.offer.extreme([1, -1, 1]).iloc[:, :4]
    schedule.loc[1, "q_mvar"] += 50.0
    with pytest.raises(flexagg.OutsideOfferError, match=r"first fails at 2026-06-21 10:30.*feeder's limits"):
        flex.offer.cost(schedule)


def test_the_promised_cost_is_near_the_true_one(flex):
    schedule = flex.offer.extreme([3.0, -1.0, 3.0], 0.01)
    assert flex.offer.cost(schedule) == pytest.approx(flex.disaggregate(schedule[::-1], workers=1).cost, rel=0.02)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda table: table[1:], "no row for 2026-06-21 10:00"),
        (lambda table: table.iloc[[0, 0, 1, 2]], "several rows for 2026-06-21 10:00"),
        (lambda table: table.drop(columns="q_mvar"), "no column q_mvar"),
        (lambda table: table.assign(p_mw=[0.0, np.nan, 0.0]), "p_mw at 2026-06-21 10:30 is no number"),
        (lambda table: table.drop(columns="time")[1:], "2 rows and no column time"),
        (lambda table: table.to_numpy(), "is a table"),
    ],
)
def test_a_faulty_schedule_is_named(flex, change, said):
    with pytest.raises(flexagg.InputError, match=said):
        flex.offer.contains(change(flex.offer.extreme(1.0)))


def test_a_battery_that_starts_full_keeps_its_use():
    offer = flexagg.aggregate(with_storage(small_feeder(), soc_percent=100.0), profiles=NIGHT, workers=1).offer
    schedule = offer.extreme([3.0, 1.0])
    assert schedule.battery_1_mw.tolist() == pytest.approx([-0.8 * 0.95**2, 0.8], rel=1e-4)


def test_a_feeder_that_needs_more_energy_than_it_holds_has_no_offer():
    net = needing_storage()
    net.storage["max_e_mwh"] = 0.01
    with pytest.raises(flexagg.NoSolutionError, match="only with its storage"):
        flexagg.aggregate(net, profiles=DAY, workers=1)
