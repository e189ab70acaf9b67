"""Transients are named and left out, and nothing else is."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.rig import cases
from tests.rig.disturbances import naming
from tests.rig.trials import Trial


@pytest.mark.parametrize("anywhere", [False, True], ids=["within periods", "across them"])
def test_transients_in_a_tenth_of_the_periods_cost_little(anywhere):
    trial = Trial(stacks=10, rate_hz=31.25)
    case = cases.transients(trial, np.random.default_rng(2), 30, anywhere=anywhere)
    found = case.run()
    np.testing.assert_array_less(found.error, 1.3 * trial.limit())
    np.testing.assert_allclose(found.honesty, 1, atol=0.15)
    named, falsely = naming(found, case.hit)
    # One that crosses into a period may leave there only a tail that is below the noise.
    assert named > (0.95 if anywhere else 0.99)
    assert falsely < 0.01


@pytest.mark.parametrize("samples_per_period", [6, 8])
def test_noise_alone_is_not_named_however_few_samples_a_period_holds(samples_per_period):
    trial = Trial(stacks=20, rate_hz=samples_per_period / 4, harmonics=(1,))
    found = cases.noise(trial, np.random.default_rng(4), 30).run()
    assert sum(len(channel.outliers) for channel in found.channels) == 0


ONE = Trial(rate_hz=25.0)
QUIET = cases.noise(ONE, np.random.default_rng(3), 1).field[0]


@given(st.integers(0, 14), st.integers(2, 97), st.floats(2, 4))
def test_a_spike_anywhere_is_named_and_costs_two_windows(period, sample, decades):
    field = QUIET.copy()
    field[np.searchsorted(ONE.t, 4.0 * period) + sample] += 10**decades * ONE.sample_noise
    found = ONE.run(field)
    (channel,) = found.channels
    assert period in channel.outliers
    assert set(channel.outliers) <= {period - 1, period, period + 1}
    assert period in channel.rejected["transient"]
    assert channel.windows >= 12
    assert found.sigmas_off[0] < 5
