"""The certified policy for many points at once."""

import numpy as np
import pytest

import flexagg
from flexagg.subsystems import policy
from tests.support import tapped
from tests.support.delivery import trial_points


@pytest.fixture(scope="module")
def flex():
    return flexagg.aggregate(tapped.substation(), (0.95, 1.07), value_function="zero")


@pytest.mark.parametrize("steps", [policy._SECANT_STEPS, 5, 1], ids=["Broyden", "both", "Newton"])
def test_many_points_get_the_dispatches_that_each_gets_alone(flex, monkeypatch, steps):
    points = trial_points(flex.offer, 8)
    alone = [flex._region.deliver(point, optimize=False).setpoints for point in points]
    monkeypatch.setattr(policy, "_SECANT_STEPS", steps)
    groups = list(flex._region.by_policy(points))
    assert len(groups) > 1
    assert sorted(np.concatenate([rows for rows, *_ in groups])) == list(range(len(points)))
    for rows, positions, flows in groups:
        assert flows.points == pytest.approx(points[rows], abs=1e-8)
        for row, powers in zip(rows, flows.powers, strict=True):
            assert powers == pytest.approx(alone[row].p_mw + 1j * alone[row].q_mvar, abs=1e-7)
            assert positions == (alone[row].taps[0][1],)
