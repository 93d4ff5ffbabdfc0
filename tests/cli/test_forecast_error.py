"""Forecast errors on the command line."""

import json

import pandas as pd
import pytest

import flexagg
from tests.support import judge
from tests.support.small import small_feeder

pytestmark = pytest.mark.slow


def test_a_robust_offer_is_delivered_with_and_without_the_actual_grid(cli, feeder_file, saved, tmp_path):
    out = tmp_path / "offer"
    made = cli("aggregate", feeder_file, "--error-percent", "load=10,sgen=20", "--no-outline", "--out", out)
    assert "Certified robust offer" in made.out
    assert json.loads((out / "summary.json").read_text())["deviation_mw"] > 0.16
    assert cli("verify", out, "--grid", feeder_file, "--error-percent", "10,sgen=20").status == 0
    assert "load 0 is missing among the elements with a forecast error" in cli("verify", out, "--grid", feeder_file).err

    asked = "--p-mw", -2, "--q-mvar", 1, "--no-optimize", "--out", tmp_path / "set"
    assert "at fixed set-points" in cli("disaggregate", out, *asked).out
    actual = small_feeder()
    actual.load["scaling"], actual.sgen["max_p_mw"] = (1.1, 0.95), (2.5, 3.0)
    assert cli("disaggregate", out, *asked, "--grid", saved(actual)).status == 0
    solved = judge.run_pandapower(flexagg.load_grid(tmp_path / "set" / "dispatched.json"))
    assert judge.exchange(solved) == pytest.approx((-2, 1), abs=1e-6)
    assert solved.load.scaling.tolist() == [1.1, 0.95]

    actual.load.loc[1, "scaling"] = 0.85
    refused = cli("disaggregate", out, *asked, "--grid", saved(actual))
    assert refused.status == 2
    assert "load 1 is at 0.68 MW" in refused.err


def test_safety_tabulates_and_charts(cli, feeder_file, tmp_path):
    done = cli(
        "safety", feeder_file, "--error-percent", 10, "--factors", "2", "--value-function", "zero", "--out", tmp_path
    )
    table = pd.read_csv(tmp_path / "safety.csv")
    assert done.status == 0
    assert table.error_percent.tolist() == [0, 20]
    assert 0.7 < table.share[1] < 0.9
    assert (tmp_path / "safety.png").stat().st_size > 10_000


@pytest.mark.usefixtures("workers_in_process")
def test_a_batch_has_robust_offers_and_a_robust_firm_one(tmp_path):
    sweep = {"load.*.error_percent": [5, 10]}
    table = flexagg.run_batch(small_feeder(), sweep=sweep, value_function="zero", workers=1, out=tmp_path)
    assert table.deviation_mw[1] > 1.9 * table.deviation_mw[0] > 0
    assert flexagg.Offer.load(tmp_path / "firm_offer.json").deviation_mw == table.deviation_mw[1]


@pytest.mark.parametrize("value", ["gen=5", "load=-1", "load=1,5", "load=5,load=6"])
def test_a_mistyped_flag_is_refused(cli, feeder_file, value):
    done = cli("check", feeder_file, "--error-percent", value)
    assert done.status == 2
    assert "--error-percent" in done.err
