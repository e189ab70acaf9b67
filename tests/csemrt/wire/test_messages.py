"""The wire's messages, against maps written out by hand from the protocol."""

import msgpack
import numpy as np
import pytest

from csemrt import CsemrtError
from csemrt._wire.inbound import decode
from csemrt._wire.stacks import pack, stack_from_message, stack_to_message
from tests.rig.synthetic import signal, stacks_of, times

TOPIC = "csem/samples/R1/v1"
GOOD = {
    "station": "R1",
    "channels": ["Ex", "Ey"],
    "t0_ns": 1_772_344_800_000_000_001,
    "rate_hz": 62.5,
    "dtype": "<i2",
    "data": bytes([1, 0, 2, 0, 3, 0, 255, 255]),
}


def test_samples_are_rows_of_little_endian_channels_and_new_keys_are_ignored():
    block = decode(TOPIC, msgpack.packb(GOOD | {"rate_hz": 10, "seq": -5, "later": {"x": [1]}}))
    assert block.data.tolist() == [[1, 2], [3, -1]]
    assert (block.t0_ns, block.rate_hz, block.seq) == (GOOD["t0_ns"], 10.0, -5)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"t0_ns": 2**63}, "t0_ns"),
        ({"t0_ns": 1.7e18}, "t0_ns"),
        ({"rate_hz": float("nan")}, "rate_hz"),
        ({"rate_hz": 0}, "rate_hz"),
        ({"dtype": "O"}, "dtype"),
        ({"data": b"123"}, "3 bytes"),
        ({"channels": ["Ex", "Ex"]}, "twice"),
        ({"channels": ["Ex", "<b>"]}, "channel"),
        ({"station": "R2"}, "R2"),
    ],
)
def test_a_bad_block_is_refused_by_its_cause(change, word):
    with pytest.raises(CsemrtError, match=word):
        decode(TOPIC, msgpack.packb(GOOD | change))


def test_a_stack_has_the_protocols_keys_and_comes_back_whole():
    t = times(62.5)
    field = signal(t, lambda t, f: 1e-12j) + 1e-9 * np.random.default_rng(0).normal(size=len(t))
    stack = stacks_of(field, t, 62.5)[0]
    body = msgpack.unpackb(pack(stack_to_message(stack)))
    top = "station start_ns end_ns revision freqs_hz method settings_id source offset_m channels"
    own = "re im var units windows outliers flags cleaned"
    assert body.keys() >= set(top.split())
    assert body["channels"]["Ex"].keys() >= set(own.split())
    assert body["channels"]["Ex"]["im"] == stack.channels["Ex"].tf.imag.tolist()
    assert pack(stack_to_message(stack_from_message(body))) == pack(body)
