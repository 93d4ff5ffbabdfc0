import numpy as np
import pytest

from flexagg.grid.convert import to_network
from flexagg.network.storage import Stores
from flexagg.proof.fleet import check_fleet
from flexagg.subsystems.fleet import fleet_of
from tests.support.horizons import add_storage
from tests.support.meshes import feeder_network
from tests.support.small import small_feeder

FEEDER = to_network(small_feeder())


def stores(mw, hours, soc=0.5, end=None, gains=(0.95, 1 / 0.95), steps=48):
    mw, energy = np.asarray(mw, dtype=float), np.multiply(mw, hours)
    rows = [np.tile(values, (steps, 1)) for values in (-mw, mw, -soc * energy, (1 - soc) * energy)]
    rows[2][-1] = 0.0 if end is None else (end - soc) * energy
    return Stores(
        np.arange(len(mw)), np.full(steps, 0.5), *rows, np.broadcast_to(np.reshape(gains, (2, -1)), (2, len(mw)))
    )


def test_like_units_make_one_battery_and_lose_nothing():
    fleet = fleet_of(stores([1.0, 2.0, 0.5], 2.0), FEEDER)
    assert fleet.sizes == pytest.approx([3.5])
    assert fleet.batteries().most[0] == pytest.approx([3.5])


def test_the_longest_lasting_battery_comes_first():
    fleet = fleet_of(stores([1.0, 2.0, 1.0, 1.0], [0.5, 6.0, 0.5, 2.0]), FEEDER)
    assert fleet.battery.tolist() == [2, 0, 2, 1]
    assert fleet.sizes == pytest.approx([2.0, 1.0, 2.0])


def test_units_that_do_not_last_a_step_count_by_their_energy_alone():
    fleet = fleet_of(stores([4.0, 1.0], [0.125, 0.5], gains=(1.0, 1.0)), FEEDER)
    assert fleet.sizes == pytest.approx([2.0])


def test_on_a_weak_feeder_another_battery_must_win_more():
    net = small_feeder()
    for _ in range(3):
        add_storage(net, 2)
    strong, net.line["length_km"] = feeder_network(net), 10 * net.line.length_km
    weak, alike, unlike = (
        feeder_network(net),
        stores([1.0] * 3, [2.0, 3.0, 3.0]),
        stores([1.0] * 3, 2.0, np.array([0, 0.5, 1])),
    )
    assert [len(fleet_of(alike, feeder).sizes) for feeder in (strong, weak)] == [2, 1]
    assert len(fleet_of(unlike, weak).sizes) > 1


def test_a_unit_that_is_away_in_one_step_does_not_hold_the_others_back():
    units = stores([1.0, 2.0, 0.5], 2.0)
    units.min_p[3, 2] = units.max_p[3, 2] = 0.0
    assert fleet_of(units, FEEDER).share == pytest.approx([1 / 3, 2 / 3, 0.0])


@pytest.mark.parametrize("seed", range(6))
def test_powers_that_keep_the_batteries_conditions_keep_every_unit_s_energy(seed):
    rng, count = np.random.default_rng(seed), 7
    gains = rng.uniform(0.8, 1.0, count), 1 / rng.uniform(0.8, 1.0, count)
    soc = rng.uniform(0.2, 0.6, count)
    units = stores(
        rng.uniform(0.1, 2, count), rng.uniform(0.5, 4, count), soc, soc + rng.uniform(-0.1, 0.2, count), gains
    )
    fleet = fleet_of(units, FEEDER)
    check_fleet(fleet)
    batteries = fleet.batteries()
    for levels in rng.uniform(-1, 1, (50, 48, len(batteries))) * fleet.sizes:
        (low, high), own = batteries.energy(levels), units.energy(fleet.base + levels @ fleet.at(0).matrix)
        below, above = (
            apart[:, fleet.battery] * fleet.share for apart in (low - batteries.least, batteries.most - high)
        )
        assert (own - units.least >= below - 1e-9).all()
        assert (units.most - own >= above - 1e-9).all()
