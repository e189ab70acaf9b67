"""The engine under many changes of waveform."""

import gc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csemrt._core.utc import BEFORE_ALL
from csemrt._engine.engine import Engine
from csemrt._engine.epoch import EpochEngine
from csemrt._transmitter.entries import ScheduleEntry
from csemrt._transmitter.epochs import epochs_of
from csemrt.waveforms import switch_table
from tests.rig import synthetic
from tests.rig.synthetic import NS, T0, stack_all

RATE_HZ, HARMONICS = 20.0, (1, 3)


def earth(t, freq_hz):
    return synthetic.whole_space(1000, freq_hz)


def cruise(starts_s, block_s=4.0):
    """Waveform D, whose period is 4 s and then 2 s and 4 s by turns."""
    t = synthetic.times(RATE_HZ, -8, starts_s[-1] + 70)
    history = [ScheduleEntry(BEFORE_ALL, switch_table("D", 4), HARMONICS)] + [
        ScheduleEntry(T0 + s * NS, switch_table("D", (2, 4)[k % 2]), HARMONICS)
        for k, s in enumerate(starts_s)
    ]
    config = synthetic.settings(harmonics=HARMONICS)
    config = replace(config, epochs=epochs_of(history, config.epochs[0], None))
    is_short = np.searchsorted(starts_s, t, side="right") % 2

    def stream(station, channel, tf):
        short, long = (synthetic.signal(t, tf, period_s, HARMONICS) for period_s in (2, 4))
        samples = np.where(is_short, short, long)
        return synthetic.cut(station, {channel: samples}, t, RATE_HZ, block_s)

    return config, stream("TX", "I", None), stream("R1", "Ex", earth)


def within(stacks, end_s):
    kept = [s for s in stacks if T0 <= s.start_ns < T0 + end_s * NS]
    return sorted(kept, key=lambda stack: stack.start_ns)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.sets(st.integers(1, 60), min_size=1, max_size=8), st.sampled_from([1.0, 7.3, 50.0]))
def test_no_stack_mixes_two_tables_and_live_is_as_reprocessed(boundaries, block_s):
    starts_s = [4 * k for k in sorted(boundaries)]
    config, current, field = cruise(starts_s, block_s)
    blocks = sorted(current + field, key=lambda block: block.t0_ns)
    live, _, stale = synthetic.feed(blocks, config)
    again = within(stack_all(config, blocks), starts_s[-1] + 1)
    given_live = {stack.start_ns: stack for stack in live}
    assert again
    for stack in again:
        assert not any(stack.start_ns < T0 + s * NS < stack.end_ns for s in starts_s)
        channel = stack.channels["Ex"]
        if channel.windows >= 4:
            assert channel.tf == pytest.approx(earth(0, stack.freqs_hz), rel=1e-5, abs=0)
        if stack.start_ns not in [span.start_ns for span in stale]:
            np.testing.assert_allclose(given_live[stack.start_ns].channels["Ex"].tf, channel.tf)


def test_few_epochs_are_in_memory_and_a_late_receiver_is_left_to_the_store():
    config, current, field = cruise(list(range(60, 1800, 60)))
    engine, stale = Engine(config), []
    for block in current:
        engine.push(block)
        engine.advance()
    gc.collect()
    at_work = [
        each
        for each in gc.get_objects()
        if type(each) is EpochEngine and any(each.grid.epoch is r for r in config.epochs)
    ]
    assert len(at_work) == 4
    for block in field[:80]:
        engine.push(block)
        output = engine.advance()
        assert output.stacks == []
        stale += output.stale
    assert {T0 + minute * 60 * NS for minute in range(4)} <= {span.start_ns for span in stale}
