"""Whatever the bytes, the decoder gives a sound record or a short, printable refusal."""

import math
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from csemrt import Block, CsemrtError
from csemrt._wire.inbound import ack_seq_in, decode

SAMPLES, NAV = "csem/samples/R1/v1", "csem/nav/R1/v1"
GOOD = {
    SAMPLES: {
        "station": "R1",
        "channels": ["Ex", "Ey"],
        "t0_ns": 1_772_344_800 * 10**9,
        "rate_hz": 62.5,
        "dtype": "<f4",
        "data": bytes(16),
        "seq": 1,
    },
    NAV: {"station": "R1", "t_ns": 10**18, "east_m": 1.0, "north_m": 2.0, "depth_m": 3.0},
}
KEYS = [*GOOD[SAMPLES], *GOOD[NAV], "lat_deg", "lon_deg", "azimuth_deg", "altitude_m", "ack_seq"]

topics = st.sampled_from([SAMPLES, NAV])
names = st.text("AZaz09_-", min_size=1, max_size=32)
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=40)
    | st.binary(max_size=40)
    | st.builds(msgpack.ExtType, st.integers(0, 127), st.binary(max_size=12))
    | st.builds(msgpack.Timestamp, st.integers(-(2**63), 2**63 - 1)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


def assert_sound_or_refused(topic, payload):
    try:
        record = decode(topic, payload)
        ack_seq_in(payload)
    except CsemrtError as refusal:
        assert 0 < len(str(refusal)) < 1000
        assert str(refusal).isprintable()  # it goes in the log
        return
    assert topic.split("/")[2] == record.station
    if isinstance(record, Block):
        assert record.data.shape[1:] == (len(set(record.channels)),)
        assert 0 <= record.t0_ns < record.end_ns < 2**63
        assert 1e-3 <= record.rate_hz <= 1e5
    else:
        assert 0 <= record.t_ns < 2**63
        place = record.east_m, record.north_m, record.lat_deg, record.lon_deg, record.depth_m
        assert sum(math.isfinite(x) for x in place if x is not None) == 5 - place.count(None) >= 3


@pytest.mark.slow
@settings(max_examples=200)
@given(topics | st.text(), st.binary(max_size=200))
def test_any_topic_and_bytes(topic, payload):
    assert_sound_or_refused(topic, payload)


@settings(max_examples=300)
@given(topics, st.sampled_from(KEYS), values, st.sets(st.sampled_from(KEYS), max_size=1))
def test_any_value_under_any_key(topic, key, value, absent):
    body = {k: v for k, v in (GOOD[topic] | {key: value}).items() if k not in absent}
    assert_sound_or_refused(topic, msgpack.packb(body))


@pytest.mark.parametrize("topic", GOOD)
def test_every_change_of_one_byte_and_every_truncation(topic):
    payload = msgpack.packb(GOOD[topic])
    for at in range(len(payload)):
        with pytest.raises(CsemrtError):
            decode(topic, payload[:at])
        for byte in range(256):
            assert_sound_or_refused(topic, payload[:at] + bytes([byte]) + payload[at + 1 :])


@given(
    st.data(),
    names,
    st.lists(names, min_size=1, max_size=5, unique=True),
    st.integers(0, 7 * 10**18),
    st.floats(1e-3, 1e5),
    st.sampled_from(["<f4", "<f8", "<i4", "<i2"]),
    st.integers(-(2**63), 2**64 - 1),
)
def test_a_good_block_comes_through_bit_for_bit(draws, station, channels, t0_ns, rate, dtype, seq):
    data = draws.draw(arrays(dtype, st.tuples(st.integers(1, 8), st.just(len(channels)))))
    sent = station, tuple(channels), t0_ns, rate, dtype, data.tobytes(), seq
    got = decode(f"csem/samples/{station}/v1", msgpack.packb(dict(zip(KEYS, sent, strict=False))))
    assert (got.station, got.channels, got.t0_ns, got.rate_hz, got.seq) == (*sent[:4], seq)
    assert np.array_equal(got.data, data, equal_nan=True)


@pytest.mark.parametrize("key", ["channels", "data", "station", "unknown"])
@pytest.mark.parametrize(
    "value",
    [
        pytest.param(b"\xdd\xff\xff\xff\xff", id="a list that claims 4e9 items"),
        pytest.param(b"\xdd\x00\x0f\x42\x40" + b"\x80" * 10**6, id="a million maps"),
        pytest.param(b"\xdd\x00\x04\x00\x00" + b"\xa2ab" * 2**18, id="very many names"),
        pytest.param(b"\x91" * 10**6 + b"\x00", id="a million levels"),
    ],
)
def test_a_small_message_cannot_take_much_memory(key, value):
    rest = msgpack.packb({k: v for k, v in GOOD[SAMPLES].items() if k != key})
    payload = bytes([rest[0] + 1]) + rest[1:] + msgpack.packb(key) + value
    tracemalloc.start()
    try:
        assert_sound_or_refused(SAMPLES, payload)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * len(payload) + 100_000
