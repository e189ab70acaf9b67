"""A fault gives a right value, or a flag that names it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.rig import cases
from tests.rig.disturbances import naming
from tests.rig.trials import TF, Trial, rms

TRIAL = Trial(stacks=8, rate_hz=25.0)


def stacked(make, trial=TRIAL, channels=6, method="robust", **options):
    return make(trial, np.random.default_rng(5), channels, **options).run(method)


@pytest.mark.parametrize(
    ("make", "least_windows", "cause"),
    [
        (cases.electrode_step, 12, None),
        (cases.burst, 6, "burst"),
        (cases.current_drop, 12, "current_unsteady"),
        (cases.current_ramp, 12, "current_unsteady"),
    ],
    ids=["electrode step", "burst", "current drops", "current ramps"],
)
def test_the_other_windows_give_the_right_value(make, least_windows, cause):
    case = make(TRIAL, np.random.default_rng(5), 6)
    found = case.run()
    assert found.sigmas_off.max() < 6
    assert found.windows.mean() > least_windows
    # Half of the windows, all to one side, give about three times the limit.
    strength = 1 if case.current is None else rms(case.current) / rms(TRIAL.current)
    limit = TRIAL.limit() / strength
    np.testing.assert_array_less(found.error, (3 if cause == "burst" else 1.4) * limit)
    assert found.flagged(cause).mean() > 0.7 if cause else not found.flagged().any()


@pytest.mark.parametrize("method", ["robust", "myer-mean"])
@pytest.mark.parametrize("declared", [True, False])
def test_clipping_is_flagged(declared, method):
    found = stacked(cases.clipped, method=method, declared=declared)
    assert found.flagged("clipped").all()
    assert np.isnan(found.tf).all() == declared


@pytest.mark.parametrize("method", ["robust", "myer-mean"])
def test_a_flat_top_is_not_clipping(method):
    steps = np.sign(np.sin(2 * np.pi * (TRIAL.t + 0.01) / 4))
    current = 300 * np.convolve(steps, np.arange(12, 0, -1) / 78, "same")
    found = TRIAL.run(1e-11 * current, current=current, method=method, dtype="<f4")
    assert not found.flagged().any()


def test_a_channel_that_sticks_loses_those_windows_alone():
    found = stacked(cases.flat)
    assert found.sigmas_off.max() < 6
    assert found.flagged("flat")[found.windows < 10].all()


@pytest.mark.parametrize("level", [0.0, 3e-6])
def test_a_dead_channel_has_no_value(level):
    found = TRIAL.run(np.full(len(TRIAL.t), level))
    assert found.flagged("flat").all()
    assert np.isnan(found.tf).all()
    assert found.channels[0].rejected == {"flat": tuple(range(15))}


@pytest.mark.parametrize("mains_hz", [50.0, 60.0])
def test_hum_that_is_sampled_fast_enough_does_no_harm(mains_hz):
    trial = Trial(stacks=5, rate_hz=250.0)
    found = stacked(cases.hum, trial, mains_hz=mains_hz)
    np.testing.assert_array_less(found.error, 1.3 * trial.limit())
    assert not found.flagged().any()


def test_hum_hides_no_transient():
    trial = Trial(stacks=3, rate_hz=250.0)
    case = cases.transients(trial, np.random.default_rng(8), 10)
    hum = 1000 * trial.sample_noise * np.cos(2 * np.pi * 59.94 * trial.t)
    assert naming(trial.run(case.field + hum), case.hit) == (1, 0)


@pytest.mark.parametrize(("mains_hz", "flagged"), [(50.04, False), (60.04, True)])
def test_hum_that_aliases_is_flagged_if_it_falls_near_a_harmonic(mains_hz, flagged):
    """At 62.5 Hz, 50 Hz falls on harmonic 50 and 60 Hz on harmonic 10."""
    trial = Trial(stacks=4)
    field = cases.noise(trial, np.random.default_rng(9), 1).field
    found = trial.run(field + 100 * trial.sample_noise * np.cos(2 * np.pi * mains_hz * trial.t))
    assert {channel.flags for channel in found.channels} == {("hum",) * flagged}
    assert found.sigmas_off.max() < 6


def test_hum_that_aliases_onto_a_harmonic_is_flagged():
    trial = Trial(stacks=2, period_s=2.0, harmonics=(1, 3, 5, 7))
    assert not trial.run(trial.signal()).flagged().any()
    found = trial.run(trial.signal() + 1e-7 * np.cos(2 * np.pi * 60 * trial.t))
    assert found.flagged("hum").all()
    np.testing.assert_allclose(found.tf[:, [0, 1, 3]], TF, rtol=1e-6)
    assert stacked(cases.hum, trial, mains_hz=60.0).flagged("hum").all()
    assert not stacked(cases.noise, trial).flagged().any()


def test_a_change_of_gain_widens_the_error_bar_and_is_flagged():
    trial = replace(TRIAL, stacks=1)
    field = cases.noise(trial, np.random.default_rng(6), 1).field * np.where(trial.t < 27, 1, 2)
    found = trial.run(field)
    assert found.flagged("level_shift").all()
    assert found.sigmas_off[0] < 3


def test_a_transmitter_that_stops_leaves_the_windows_before():
    trial = replace(TRIAL, stacks=2)
    on = trial.t < 38
    noise = trial.noise(np.random.default_rng(7))
    found = trial.run(on * trial.signal() + noise, current=on * trial.current)
    first, second = found.channels
    assert found.flagged("transmitter_off").all()
    assert first.windows == 9
    assert found.sigmas_off[0] < 5
    assert np.isnan(second.tf).all()
    assert second.noise is not None
