"""A sample's time decides its phase, whatever the rate, the blocks and the clock."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from csemrt._core.settings import Clock
from csemrt._engine.engine import Engine
from csemrt._engine.timing import Dejitter
from tests.rig.synthetic import (
    HARMONICS,
    NS,
    T0,
    cut,
    feed,
    in_order,
    settings,
    signal,
    stack_all,
    times,
)

FREQS_HZ = np.array(HARMONICS) / 4
METHODS = ["robust", "myer-mean", "myer-median"]


def earth(t, freq_hz):
    return 1e-12 * np.exp(-(1 + 1j) * np.sqrt(freq_hz))


TRUE = earth(0, FREQS_HZ)


def current(end_s=128, block_s=1.0):
    t = times(50.0, end_s=end_s)
    return cut("TX", {"I": signal(t)}, t, 50.0, block_s)


def noisy(block_s=1.0, end_s=128):
    t = times(62.5, end_s=end_s)
    field = signal(t, earth) + 1e-9 * np.random.default_rng(0).normal(size=len(t))
    return cut("R1", {"Ex": field}, t, 62.5, block_s)


def minutes(stacks, count=2):
    latest = {stack.start_ns: stack.channels["Ex"] for stack in stacks}
    return [latest[T0 + k * 60 * NS] for k in range(count)]


def assert_same(stacks, others):
    for one, other in zip(minutes(stacks), minutes(others), strict=True):
        np.testing.assert_allclose([one.tf, one.var], [other.tf, other.var], rtol=1e-6)
        assert (one.flags, one.windows) == (other.flags, other.windows)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate_hz", [10.0, 31.3, 62.5, 150.0])
def test_a_stream_off_the_sample_grid_keeps_its_phase(method, rate_hz):
    t = times(rate_hz) + 0.4 / rate_hz
    blocks = in_order(current(), cut("R1", {"Ex": signal(t, earth)}, t, rate_hz))
    for stack in minutes(stack_all(settings(method=method), blocks)):
        np.testing.assert_allclose(stack.tf, TRUE, rtol=1e-3)


def test_the_phase_does_not_creep_in_a_month_at_150_hz():
    """1/150 s is no whole number of nanoseconds: rounded, it would be 0.13 s out by now."""
    month = 30 * 86_400 * NS
    t = times(150.0)
    field = cut("R1", {"Ex": signal(t, earth)}, t, 150.0, 0.34)
    blocks = in_order(current(), field)
    later = [replace(block, t0_ns=block.t0_ns + month) for block in blocks]
    stacks = {s.start_ns: s for s in feed(blocks + later)[0]}
    np.testing.assert_allclose(stacks[T0 + month + 60 * NS].channels["Ex"].tf, TRUE, rtol=1e-5)


@pytest.mark.parametrize("drift_ppm", [12.0, -400.0])
def test_a_declared_drift_and_offset_are_undone(drift_ppm):
    since_s, offset_s = 10 * 86_400, 0.7
    true_s = times(62.5, -20, 140)
    read_s = true_s[0] + offset_s + drift_ppm * 1e-6 * (true_s[0] + since_s) + (true_s - true_s[0])
    true_s = true_s[0] + (true_s - true_s[0]) / (1 + drift_ppm * 1e-6)
    field = cut("R1", {"Ex": signal(true_s, earth)}, read_s, 62.5, 200)
    config = settings(clock=Clock(T0 - since_s * NS, offset_s, drift_ppm))
    for stack in minutes(stack_all(config, current(block_s=200) + field)):
        np.testing.assert_allclose(stack.tf, TRUE, rtol=1e-4)


@pytest.mark.slow
@examples(max_examples=12)
@given(st.floats(0.05, 90), st.floats(0.05, 90))
def test_stacks_do_not_depend_on_how_the_samples_are_cut(current_s, field_s):
    plain = list(stack_all(settings(), in_order(current(), noisy())))
    assert_same(feed(in_order(current(block_s=current_s), noisy(field_s)))[0], plain)


def test_jitter_in_block_times_makes_no_gap():
    rng, dejitter = np.random.default_rng(2), Dejitter()
    first, *rest = noisy()
    rest = [replace(b, t0_ns=b.t0_ns + round(rng.uniform(-0.3, 0.3) * NS / 62.5)) for b in rest]
    placed = [dejitter.place(block) for block in (first, *rest)]
    assert_same(feed(in_order(current(), placed))[0], feed(in_order(current(), noisy()))[0])


def test_repeated_overlapping_and_swapped_blocks_change_nothing():
    clean = in_order(current(), noisy())
    messy = in_order(current(), noisy(), noisy()[::3], noisy(1.7)[::2])
    for k in range(0, 100, 7):
        messy[k], messy[k + 4] = messy[k + 4], messy[k]
    assert_same(feed(messy)[0], feed(clean)[0])


@pytest.mark.parametrize("fault", ["missing", "nan"])
def test_one_bad_sample_costs_only_the_windows_that_touch_it(fault):
    t = times(62.5)
    field, bad = signal(t, earth), round(39 * 62.5)
    if fault == "nan":
        field[bad] = np.nan
        blocks = cut("R1", {"Ex": field}, t, 62.5)
    else:
        parts = slice(bad), slice(bad + 1, None)
        blocks = [b for part in parts for b in cut("R1", {"Ex": field[part]}, t[part], 62.5)]
    hit, whole = minutes(feed(in_order(current(), blocks))[0])
    assert hit.flags == ("gap",)
    assert whole.flags == ()
    assert whole.windows - 2 <= hit.windows < whole.windows
    np.testing.assert_allclose(hit.tf, TRUE, rtol=1e-4)


def test_a_stack_is_out_within_two_periods_though_a_channel_is_silent():
    t = times(62.5)
    ex, ey = (cut("R1", {name: signal(t, earth)}, t, 62.5) for name in ("Ex", "Ey"))
    engine, heard = Engine(settings(("Ex", "Ey"))), {}
    for block in in_order(current(), ex, ey[:40]):
        engine.push(block)
        heard |= {s.start_ns: (s, block.end_ns) for s in engine.advance().stacks}
    for start_ns in T0, T0 + 60 * NS:
        stack, at_ns = heard[start_ns]
        assert at_ns <= stack.end_ns + 8 * NS
        np.testing.assert_allclose(stack.channels["Ex"].tf, TRUE, rtol=1e-4)
        assert "gap" in stack.channels["Ey"].flags
    assert np.isnan(stack.channels["Ey"].tf).all()


def test_a_running_stack_follows_every_window():
    running = feed(in_order(current(), noisy()))[1]
    ends_s = [(s.end_ns - T0) / NS for s in running if T0 + 60 * NS <= s.end_ns <= T0 + 120 * NS]
    assert ends_s == list(range(60, 121, 4))
    assert {s.end_ns - s.start_ns for s in running} == {60 * NS}


def test_a_clock_that_steps_back_is_flagged_and_the_stream_recovers():
    t = times(62.5, end_s=190)
    before, after = t[t < 30], t[t >= 28]
    ahead = cut("R1", {"Ex": signal(before - 2, earth)}, before, 62.5)
    right = cut("R1", {"Ex": signal(after, earth)}, after, 62.5)
    first, second = minutes(feed(current(190) + ahead + right)[0])
    assert "clock_step" in first.flags
    assert second.flags == ()
    np.testing.assert_allclose(second.tf, TRUE, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("station", ["R1", "TX"])
def test_one_block_dated_far_ahead_does_not_make_the_rest_late(station):
    clean = in_order(current(), noisy())
    stray = next(block for block in clean[50:] if block.station == station)
    wild = [*clean[:60], replace(stray, t0_ns=stray.t0_ns + 200_000 * NS), *clean[60:]]
    assert_same(feed(wild)[0], feed(clean)[0])


def test_a_late_block_names_its_stack_as_stale():
    field = noisy()
    late = field.pop(30)
    stacks, _, stale = feed([*in_order(current(), field), late])
    assert "gap" in minutes(stacks)[0].flags
    assert ("R1", T0, T0 + 60 * NS) in stale


def test_a_caller_may_change_one_stack_and_leave_the_others_as_they_were():
    first, second, *_ = stack_all(settings(), in_order(current(), noisy()))
    before = second.source.current_a.copy()
    first.source.current_a[:] = 0
    np.testing.assert_array_equal(second.source.current_a, before)
