"""A signal that changes during the stack."""

from dataclasses import replace

import numpy as np
import pytest

from tests.rig import cases, disturbances
from tests.rig.trials import Trial, pulse, square

TRIAL = Trial(stacks=5, rate_hz=25.0)


@pytest.mark.parametrize("inwards", [True, False])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"spectrum": pulse, "harmonics": (1, 2, 3, 8)},
        {"spectrum": square, "period_s": 1.0, "rate_hz": 62.5, "harmonics": (1, 3, 5)},
        {"period_s": 8.0, "rate_hz": 31.3},
        {"stack_s": 180.0},
    ],
    ids=["D", "even harmonics", "1 s", "8 s", "long stacks"],
)
def test_a_tow_from_500_m_is_unbiased(changes, inwards):
    found = cases.tow(replace(TRIAL, **changes), inwards).run()
    assert found.bias.max() < 1e-3
    assert not found.flagged().any()
    assert not any(channel.rejected or channel.outliers for channel in found.channels)


def test_no_window_of_a_long_quiet_tow_is_rejected():
    found = cases.tow(Trial(stacks=47, stack_s=32.0, highest=21), inwards=False).run()
    assert (found.windows == 8).all()
    assert found.bias.max() < 1e-3


def test_myers_mean_is_biased_by_the_curvature():
    """The mean of a curve is not its value at the centre (the paper's Fig. 6)."""
    case = cases.tow(replace(TRIAL, harmonics=(3,)), inwards=False)
    assert case.run("myer-mean").bias[0, 0] > 0.005


@pytest.mark.parametrize("height_m", [25.0, 50.0, 100.0])
@pytest.mark.parametrize("when_s", [210.0, 233.0])
def test_the_antenna_passing_overhead_is_followed_or_flagged(height_m, when_s):
    trial, tf = replace(TRIAL, stacks=7), disturbances.overhead(when_s, height_m)
    found = trial.run(trial.signal(tf) + trial.noise(np.random.default_rng(4)), tf)
    assert found.windows.min() >= 12
    followed = ~found.flagged("poor_fit")
    assert followed.sum() >= 2
    assert found.bias[followed].max() < 0.005
    assert found.sigmas_off.max() < 6
