from dataclasses import replace

import numpy as np
import pytest

from csemrt import Fix, Pose
from csemrt._core.responses import Synthesis
from csemrt._core.settings import Calibration, Channel, Clock, Site
from csemrt._navigation.navigator import Navigator
from csemrt._processing.steps import apply_steps
from tests.rig.long_waveforms import earth, earth_tf, periodic, smoothed_and_wrapped
from tests.rig.synthetic import (
    NS,
    T0,
    coloured_noise,
    cut,
    feed,
    in_order,
    settings,
    stack_all,
    times,
)

RATE_HZ = 50.0
T = times(RATE_HZ, -330, 420)


def blocks(fields, waveform="square", period_s=30, t=T, rate_hz=RATE_HZ):
    current = periodic(T, waveform, period_s)
    return in_order(cut("TX", {"I": current}, T, RATE_HZ, 7), cut("R1", fields, t, rate_hz, 11))


def config(channels=("Ex",), period_s=30, stack_s=300, **more):
    return settings(channels, period_s, stack_s=stack_s, bandwidth_hz=10.0, **more)


def first_stack(recording, survey=None):
    return next(s for s in stack_all(survey or config(), recording) if s.start_ns == T0)


def field(waveform="square", t=T):
    return periodic(t, waveform, 30, earth_tf())


def noise(seed, level=1.0):
    rng = np.random.default_rng(seed)
    return coloured_noise(rng, len(T), RATE_HZ, lambda f: level * 1e-10 * np.hypot(1, 20 / f))


def error(response, name="Ex", tf=None):
    """The step's largest error, as a share of its peak."""
    truth, _ = response.predict((tf or earth_tf())(response.freqs_hz))
    return np.abs(response.channels[name].step - truth).max() / np.abs(truth).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("waveform", "period_s", "offset_m", "water_m"),
    [
        ("square", 30, 3000, 100),
        ("square", 30, 6000, 1000),
        ("prbs10", 30, 3000, 100),
        ("prbs10", 30.69, 2000, 1000),
        ("prbs10", 102.3, 6000, 100),
    ],
)
def test_it_matches_empymods_time_domain(waveform, period_s, offset_m, water_m):
    samples = periodic(T, waveform, period_s, earth_tf(offset_m, water_m)) + 1e-5 + 1e-9 * T
    recording = blocks({"Ex": samples + noise(0, 0.01)}, waveform, period_s)
    response = first_stack(recording, config(period_s=period_s)).response
    assert response.odd_only == (waveform == "square")
    within = (response.times_s >= 0.25) & (response.times_s <= 10)
    expected = smoothed_and_wrapped(
        response.times_s[within], period_s, 10, response.odd_only, offset_m, water_m
    )
    found = response.channels["Ex"]
    assert set(found.flags) <= {"not_settled"}
    for trace, truth in zip((found.step, found.impulse), expected, strict=True):
        misfit = np.abs(trace[within] - truth).max() / np.abs(truth).max()
        assert misfit < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("waveform", ["square", "prbs10"])
@pytest.mark.parametrize(("offset_m", "water_m"), [(3000, 100), (6000, 1000)])
def test_a_period_too_short_for_the_offset_is_flagged(waveform, offset_m, water_m):
    samples = periodic(T, waveform, 30, earth_tf(offset_m, water_m)) + noise(0, 0.01)
    response = first_stack(blocks({"Ex": samples}, waveform)).response
    found, chosen = response.channels["Ex"], slice(10, 401, 10)  # 0.25 to 10 s
    unwrapped = earth(response.times_s[chosen], 1, offset_m, water_m)
    distorted = np.abs(found.step[chosen] - unwrapped).max() > 0.02 * unwrapped.max()
    assert distorted == (offset_m == 6000)
    assert found.flags == (("not_settled",) if distorted else ())
    assert error(response, tf=earth_tf(offset_m, water_m)) < 0.02


@pytest.mark.parametrize("odd_only", [True, False])
def test_variances_are_those_of_the_linear_map(odd_only):
    synthesis = Synthesis(12, 4, odd_only)
    var = np.random.default_rng(1).exponential(size=len(synthesis.harmonics))
    unit = np.diag(np.sqrt(var))
    for trace, variance in (
        (synthesis.step, synthesis.step_var),
        (synthesis.impulse, synthesis.impulse_var),
    ):
        np.testing.assert_allclose(variance(var), (trace(unit) ** 2 + trace(1j * unit) ** 2).sum(0))


@pytest.mark.slow
@pytest.mark.parametrize("waveform", ["square", "prbs10"])
@pytest.mark.parametrize("level", [0.1, 30])
def test_error_bars_are_the_size_of_the_errors(waveform, level):
    clean = field(waveform)
    fields = {f"E{seed}": clean + noise(seed, level) for seed in range(60)}
    response = first_stack(blocks(fields, waveform), config(tuple(fields))).response
    step, impulse = response.predict(earth_tf()(response.freqs_hz))
    within = (response.times_s >= 0.25) & (response.times_s <= 10)
    scores = [
        [
            ((c.step - step) / c.step_sigma)[within],
            ((c.impulse - impulse) / c.impulse_sigma)[within],
        ]
        for c in response.channels.values()
    ]
    rms = np.sqrt(np.mean(np.square(scores), axis=(0, 2)))
    assert rms == pytest.approx([1, 1], abs=0.2)
    assert not any("source_moved" in c.flags for c in response.channels.values())


def test_the_wiener_filter_closes_where_there_is_only_noise():
    samples = periodic(T, "prbs10", 30, earth_tf(6000, 1000))
    samples += coloured_noise(np.random.default_rng(0), len(T), RATE_HZ, lambda f: 0 * f + 1e-10)
    response = first_stack(blocks({"Ex": samples}, "prbs10")).response
    gain = response.channels["Ex"].gain
    assert gain[response.freqs_hz < 0.3].min() > 0.99
    assert gain[response.freqs_hz > 5].max() < 0.3


def test_a_transient_is_left_out_as_in_the_frequency_domain():
    samples = field() + noise(2, 0.1)
    samples[(T > 100) & (T < 101)] += 1e-4
    stack = first_stack(blocks({"Ex": samples}))
    found = stack.response.channels["Ex"]
    assert found.outliers == stack.channels["Ex"].outliers == (3,)
    assert found.windows == stack.channels["Ex"].windows == 8
    assert error(stack.response) < 0.005


def test_clock_calibration_and_another_rate_are_allowed_for():
    freqs_hz = np.geomspace(0.01, 30, 60)

    def sensor(f):
        return 1j * f / (1 + 1j * f)

    channel = Channel(
        "Ex", gain=1e-3, calibration=Calibration(tuple(freqs_hz), tuple(sensor(freqs_hz)))
    )
    t = times(62.5, -330.003, 340)
    samples = 1e3 * periodic(t - 0.2, "square", 30, lambda f: earth_tf()(f) * sensor(f))
    survey = config((channel,), clock=Clock(offset_s=0.2))
    assert error(first_stack(blocks({"Ex": samples}, t=t, rate_hz=62.5), survey).response) < 0.002


def test_the_band_ends_below_a_slow_receivers_nyquist():
    t = times(10, -330, 340)
    samples = periodic(t, "square", 30, earth_tf(), highest_hz=5)
    response = first_stack(blocks({"Ex": samples}, t=t, rate_hz=10)).response
    assert response.bandwidth_hz == 4
    assert error(response) < 0.001


def test_what_cannot_be_known_is_flagged():
    short = Channel("Ey", calibration=Calibration((0.1, 100), (1, 1)))
    fields = {"Ex": np.zeros(len(T)), "Ey": field()}
    channels = first_stack(blocks(fields), config(("Ex", short))).response.channels
    assert np.isnan([channels["Ex"].step, channels["Ex"].impulse_sigma]).all()
    assert "flat" in channels["Ex"].flags
    assert channels["Ey"].flags == ("band_incomplete",)


@pytest.mark.parametrize("stack_s", [30, 60])
def test_a_stack_of_one_or_two_periods(stack_s):
    response = first_stack(
        blocks({"Ex": field() + noise(3, 0.1)}), config(stack_s=stack_s)
    ).response
    assert error(response) < 0.01
    assert np.isfinite(response.channels["Ex"].step_sigma).all() == (stack_s == 60)


def test_live_and_batch_agree():
    recording = blocks({"Ex": field() + noise(4)})
    stacks, running, _ = feed(recording, config())
    live = next(stack for stack in stacks if stack.start_ns == T0).response.channels["Ex"]
    batch = first_stack(recording).response.channels["Ex"]
    np.testing.assert_allclose([live.step, live.step_sigma], [batch.step, batch.step_sigma], 1e-6)
    assert all(stack.response is None for stack in running)


@pytest.mark.parametrize(("change", "flags"), [(0.02, ()), (0.2, ("source_moved",))])
def test_a_field_that_changes_betrays_a_moving_source(change, flags):
    samples = field() * (1 + change * T / 300) + noise(5, 0.1)
    assert first_stack(blocks({"Ex": samples})).response.channels["Ex"].flags == flags


@pytest.mark.parametrize(
    ("speed", "towed", "moved_m"), [(0.05, False, 15), (1, False, 300), (1, True, 0)]
)
def test_navigation_says_how_far_the_source_moved(speed, towed, moved_m):
    stack = first_stack(blocks({"Ex": field()}))
    navigator = Navigator("TX", {"R1": Site(Pose(east_m=0, north_m=0, depth_m=100), max_move_m=25)})
    assert apply_steps([stack], navigator)[0].response.moved_m is None
    for second in range(-10, 320, 10):
        fix = Fix(station="TX", t_ns=T0 + second * NS, east_m=speed * second, north_m=0, depth_m=50)
        navigator.add(fix)
        if towed:
            navigator.add(replace(fix, station="R1", north_m=500))
    response = apply_steps([stack], navigator)[0].response
    assert response.moved_m == pytest.approx(moved_m, abs=1e-6)
    assert response.flags == (("source_moved",) if moved_m > 25 else ())
