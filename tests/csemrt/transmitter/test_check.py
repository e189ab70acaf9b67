"""Each fault in the current raises its own alarm, and a sound transmitter raises none."""

import numpy as np
import pytest
from scipy.signal import lfilter

from csemrt._core.utc import BEFORE_ALL
from csemrt._transmitter.check import CurrentCheck, Tolerances
from csemrt._transmitter.entries import ScheduleEntry
from csemrt.waveforms import switch_table

NS = 10**9
T0_NS = 1_800_000_000 * NS
D, SQUARE, COX = (switch_table(name, 4) for name in ("D", "square", "cox"))


def current(table, rate_hz=250.0, seconds=30, late_s=0.0, amperes=300.0):
    t = np.arange(round(seconds * rate_hz)) / rate_hz + T0_NS % table.period_ns / NS
    noise = np.random.default_rng(0).normal(0, 1, t.size)
    return amperes * table.level_at(t - late_s) + noise


def checked(samples, *settings, rate_hz=250.0, block=97, **tolerances):
    """The check, and every fault that it raised on the way."""
    check, raised = CurrentCheck(Tolerances(**tolerances)), set()
    check.entries = settings or [ScheduleEntry(BEFORE_ALL, D)]
    for first in range(0, len(samples), block):
        t0_ns = T0_NS + round(first * NS / rate_hz)
        check.add_samples(t0_ns, rate_hz, samples[first : first + block])
        raised |= set(check.faults)
    return check, raised


@pytest.mark.parametrize("rate_hz", [31.25, 62.5, 150.0, 1000.0])
@pytest.mark.parametrize(
    ("name", "period_s"),
    [("D", 4), ("D", 1), ("square", 0.05), ("cox", 8), ("prbs5", 3.1), ("prbs11", 4)],
)
def test_a_sound_transmitter_raises_nothing(name, period_s, rate_hz):
    table = switch_table(name, period_s)
    samples = current(table, rate_hz)
    check, raised = checked(
        samples, ScheduleEntry(BEFORE_ALL, table), rate_hz=rate_hz, current_a=300
    )
    assert raised == set()
    assert check.measurement.current_a == pytest.approx(300, rel=0.15)


def test_a_slow_rise_a_spike_and_a_dropout_raise_nothing():
    decay = np.exp(-1 / (250 * 0.008))
    samples = lfilter([1 - decay], [1, -decay], current(D, seconds=40))
    samples[3000:3020], samples[7000] = 5000, np.nan
    assert checked(samples)[1] == set()


@pytest.mark.parametrize(
    ("samples", "faults"),
    [
        (current(SQUARE), {"wrong_waveform"}),
        (current(switch_table("D", 2)), {"wrong_waveform"}),
        (np.full(7500, 300.0), {"wrong_waveform"}),
        (-current(D), {"reversed_polarity"}),
        (current(D, late_s=0.02), {"timing_offset"}),
        (current(D, late_s=-0.7), {"timing_offset"}),
        (-current(D, late_s=0.1), {"reversed_polarity", "timing_offset"}),
        (current(D, amperes=200), {"low_current"}),
        (current(D, amperes=0), {"low_current"}),
        (np.zeros(7500), {"low_current"}),
    ],
)
def test_each_fault_is_told_from_the_others(samples, faults):
    assert checked(samples, current_a=300)[1] == faults


def test_the_nearest_built_in_waveforms_are_told_apart():
    assert checked(current(COX), ScheduleEntry(BEFORE_ALL, SQUARE))[1] == {"wrong_waveform"}


def test_the_offset_is_measured_with_its_sign():
    check, _ = checked(current(D, 1000.0, late_s=0.1235), rate_hz=1000.0)
    assert check.measurement.offset_s == pytest.approx(0.1235, abs=3e-4)
    assert "after the table" in check.faults["timing_offset"]


def test_a_fall_from_the_current_seen_is_low_and_recovery_clears_it():
    samples = current(D, seconds=60)
    samples[5000:10000] *= 0.3
    check, raised = checked(samples)
    assert (raised, check.faults) == ({"low_current"}, {})


def test_the_check_follows_the_schedule():
    settings = (
        ScheduleEntry(BEFORE_ALL, D),
        ScheduleEntry(T0_NS + 12 * NS, None),
        ScheduleEntry(T0_NS + 20 * NS, COX),
    )
    obeying = np.concatenate([current(D, seconds=12), np.zeros(2000), current(COX)])
    assert checked(obeying, *settings)[1] == set()
    assert checked(current(D, seconds=20), *settings)[1] == {"current_while_off"}


def test_readings_show_low_current_and_current_while_off():
    check = CurrentCheck(Tolerances(current_a=300))
    check.entries = [ScheduleEntry(0, D), ScheduleEntry(16 * NS, None)]
    seen = []
    for second, amperes in zip(range(3, 99, 3), [300, 100, 100, 300, 300, 50, 50], strict=False):
        check.add_reading(second * NS, amperes)
        seen.append("".join(check.faults))
    assert seen == ["", "", "low_current", "low_current", "", "", "current_while_off"]
