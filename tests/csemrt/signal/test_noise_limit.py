"""Errors against Connell & Key's limit, and error bars against the errors.

With n stacks an RMS error is known to 1/(2√n): 2.5 % for the 400 here.
"""

from dataclasses import replace

import numpy as np
import pytest

from tests.rig import cases
from tests.rig.disturbances import COLOURS
from tests.rig.trials import NOISE, TF, Trial, pulse, square

TRIAL = Trial(stacks=10, rate_hz=12.5)


def stacked(trial, colour, method="robust", channels=40):
    return cases.noise(trial, np.random.default_rng(1), channels, COLOURS[colour]).run(method)


@pytest.mark.parametrize("colour", COLOURS)
def test_the_error_is_at_the_limit_and_the_error_bar_tells_it(colour):
    found = stacked(TRIAL, colour)
    np.testing.assert_array_less(found.error, 1.10 * TRIAL.limit(COLOURS[colour]))
    low, high = (0.9, 1.1) if colour == "white" else (0.8, 1.35)
    assert low < found.honesty.min() and found.honesty.max() < high
    assert found.flagged().mean() < 0.01
    assert found.windows.mean() > 14.9


@pytest.mark.parametrize(
    "changes",
    [
        {"spectrum": square, "period_s": 1.0, "stack_s": 20.0, "rate_hz": 62.5},
        {"spectrum": pulse, "harmonics": (1, 2, 3, 8)},
        {"period_s": 8.0, "rate_hz": 7.3},
    ],
    ids=["half a sample over", "even harmonics", "half a period over"],
)
def test_the_same_holds_for_other_waveforms_periods_and_rates(changes):
    trial = replace(TRIAL, **changes)
    found = stacked(trial, "white")
    np.testing.assert_array_less(found.error, 1.10 * trial.limit())
    np.testing.assert_allclose(found.honesty, 1, atol=0.15)


def test_myers_mean_leaks_the_noise_of_its_two_end_samples():
    """Differencing subtracts the line through them, and a line has every harmonic."""
    trial = Trial(stacks=10)
    count, harmonics = trial.stack_s * trial.rate_hz, np.array(trial.harmonics)
    leaked = 1 / (2 * count * np.sin(np.pi * harmonics / 250) ** 2)
    found = stacked(trial, "white", "myer-mean", channels=20)
    np.testing.assert_allclose(found.error / trial.limit(), np.sqrt(1 + leaked), rtol=0.12)


@pytest.mark.parametrize("method", ["robust", "myer-mean", "myer-median"])
def test_every_method_returns_a_steady_tf(method):
    found = TRIAL.run(TRIAL.signal(), method=method)
    np.testing.assert_allclose(found.tf, TF, rtol=1e-9)
    assert not found.flagged().any()


@pytest.mark.parametrize("colour", ["white", "shallow water"])
def test_the_noise_spectrum_is_that_which_was_added(colour):
    found = stacked(TRIAL, colour, channels=10)
    noise = found.channels[0].noise
    measured = np.sqrt(np.mean([c.noise.asd**2 for c in found.channels], axis=0))
    np.testing.assert_allclose(measured, NOISE * COLOURS[colour](noise.freqs_hz), rtol=0.1)
    assert noise.units == "V/m/√Hz"
    # Fifteen complex windows, less a mean and a slope.
    assert np.median([c.dof for c in found.channels]) == 26


@pytest.mark.slow
@pytest.mark.parametrize("station", ["BP02", "BP03"])
def test_real_noise_hurts_less_than_with_either_of_myers_methods(field_data, station):
    case = cases.real_noise(field_data, station)
    found = case.run()
    for method in "myer-mean", "myer-median":
        assert (found.errors_by_channel(4) < case.run(method).errors_by_channel(4)).all()
    assert found.within_two_sigma > 0.9
