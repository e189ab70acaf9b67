"""Stacks normalised by the table times a slow reading, or times a constant."""

from dataclasses import replace

import numpy as np
import pytest

from csemrt import Block
from csemrt._core.settings import NominalCurrentSettings
from tests.rig import synthetic
from tests.rig.synthetic import AMPERES, HARMONICS, NS, T0, stack_all

RATE_HZ = 62.5
T = synthetic.times(RATE_HZ, -8, 188)
TF = synthetic.whole_space(1000, np.array(HARMONICS) / 4)


def config(current_a=None, **more):
    settings = synthetic.settings(**more)
    nominal = NominalCurrentSettings(tuple(synthetic.waveform_d(HARMONICS)), current_a=current_a)
    return replace(settings, epochs=(replace(settings.epochs[0], nominal=nominal),))


def blocks(level=np.ones_like, read_at=()):
    field = level(T) * synthetic.signal(T, lambda t, f: synthetic.whole_space(1000, f))
    readings = [
        Block("TX", ("I",), T0 + round(t * NS), 1.0, AMPERES * level(np.array([[t]])))
        for t in read_at
    ]
    return synthetic.in_order(readings, synthetic.cut("R1", {"Ex": field}, T, RATE_HZ))


def minutes(stacks):
    return [stack for stack in stacks if T0 <= stack.start_ns < T0 + 180 * NS]


UNEVEN = -8 + np.random.default_rng(0).uniform(2, 6, 52).cumsum()


def test_a_constant_needs_no_transmitter_stream():
    live, _, _ = synthetic.feed(blocks(), config(AMPERES))
    assert len(minutes(live)) == 3
    for stack in minutes(live):
        assert stack.channels["Ex"].tf == pytest.approx(TF, rel=1e-6, abs=0)
        assert (stack.source.basis, stack.source.measured) == ("table_times_constant", False)


def test_uneven_readings_follow_a_current_that_sags_a_tenth_a_minute():
    data = blocks(lambda t: 1 - t / 600, UNEVEN)
    live, _, stale = synthetic.feed(data, config())
    for stack, again in zip(minutes(live), minutes(stack_all(config(), data)), strict=True):
        assert stack.channels["Ex"].tf == pytest.approx(TF, rel=2e-4, abs=0)
        assert stack.channels["Ex"].tf == pytest.approx(again.channels["Ex"].tf, rel=1e-12, abs=0)
        assert (stack.source.basis, stack.channels["Ex"].flags) == ("table_times_reading", ())
    assert all(span.start_ns <= T0 for span in stale)


def test_windows_about_a_jump_in_the_readings_are_left_out():
    _, stack, _ = minutes(stack_all(config(), blocks(lambda t: 1 - 0.4 * (t > 91), UNEVEN)))
    assert "current_unsteady" in stack.channels["Ex"].flags
    assert stack.channels["Ex"].tf == pytest.approx(TF, rel=1e-3, abs=0)


def test_readings_of_zero_are_off_and_no_readings_are_no_current():
    data = blocks(lambda t: 1.0 * (t > 55), UNEVEN[UNEVEN < 105])
    first, _, last = (stack.channels["Ex"] for stack in minutes(stack_all(config(), data)))
    assert "transmitter_off" in first.flags
    assert "no_current" in last.flags
    assert np.isnan([first.tf, last.tf]).all()


def test_a_late_reading_makes_its_stack_stale():
    data = blocks(read_at=UNEVEN)
    late = next(b for b in data if b.station == "TX" and b.t0_ns > T0 + 90 * NS)
    _, _, stale = synthetic.feed([*(b for b in data if b is not late), late], config())
    assert T0 + 60 * NS in [span.start_ns for span in stale]
