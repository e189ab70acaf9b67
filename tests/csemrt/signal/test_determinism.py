"""A stack depends on its samples alone, even where windows are weighed and rejected."""

import numpy as np
import pytest

from tests.rig import cases
from tests.rig.synthetic import cut, feed, in_order, settings, stack_all
from tests.rig.trials import Trial

pytestmark = pytest.mark.slow

TRIAL = Trial(stacks=3, rate_hz=62.3)


@pytest.mark.parametrize("block_s", [0.37, 11.0])
def test_neither_the_blocks_nor_the_other_channels_change_a_stack(block_s):
    rng = np.random.default_rng(10)
    makers = cases.transients, cases.burst, cases.hum, cases.electrode_step
    fields = {make.__name__: make(TRIAL, rng, 1).field[0] for make in makers}

    def blocks(channels, block_s):
        streams = ("TX", {"I": TRIAL.current}), ("R1", channels)
        return in_order(*(cut(*stream, TRIAL.t, TRIAL.rate_hz, block_s) for stream in streams))

    live = {stack.start_ns: stack for stack in feed(blocks(fields, block_s), settings(fields))[0]}
    for name, field in fields.items():
        alone = list(stack_all(settings([name]), blocks({name: field}, 300.0)))
        assert len(alone) >= TRIAL.stacks
        for stack in alone:
            one, other = stack.channels[name], live[stack.start_ns].channels[name]
            assert (one.flags, one.outliers) == (other.flags, other.outliers)
            assert one.rejected == other.rejected
            np.testing.assert_allclose([one.tf, one.var], [other.tf, other.var], rtol=1e-6)
