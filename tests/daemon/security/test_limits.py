"""At each limit a message is taken; past it, it is refused by name, and nobody else suffers."""

from dataclasses import replace

import numpy as np
import pytest
import zmq

from csemrt import Block
from tests.rig.daemon import PATIENCE_S, Daemon, frames
from tests.rig.delivery import Courier, recording
from tests.rig.memory import resident_mb
from tests.rig.synthetic import T0

pytestmark = pytest.mark.slow

MIB = 2**20
BLOCK = Block("visitor", ("Ex",), T0, 100.0, np.zeros((1, 1), "<f4"))


def wide(count):
    names = tuple(f"c{n}" for n in range(count))
    return replace(BLOCK, channels=names, data=np.zeros((1, count), "<f4"))


def long(size):
    return replace(BLOCK, rate_hz=1e4, data=np.zeros((size // 4, 1), "<f4"))


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("limits"), "router") as running:
        running.courier = Courier(running)
        running.courier.deliver([BLOCK])
        yield running


def refuse(daemon, messages):
    """Send messages, all of which must be refused."""
    expected = daemon.status()["counters"]["refused"] + len(messages)
    for message in messages:
        daemon.sender.send_multipart(message)
    status = daemon.status(lambda status: status["counters"]["refused"] >= expected)
    assert status["counters"]["refused"] == expected


@pytest.mark.parametrize(
    ("at", "past", "reason"),
    [
        (lambda: long(16 * MIB - 200), lambda: long(16 * MIB), "the limit is 16777216"),
        (lambda: wide(256), lambda: wide(257), "256"),
        (lambda: replace(BLOCK, rate_hz=1e5), lambda: replace(BLOCK, rate_hz=100_001), "rate_hz"),
    ],
    ids=["size", "channels", "rate"],
)
def test_at_a_limit_and_past_it(daemon, at, past, reason):
    daemon.courier.deliver([at()])
    refuse(daemon, [frames(past())])
    assert reason in [line for line in daemon.log.splitlines() if "refused" in line][-1]


def test_a_frame_of_twice_the_limit_ends_the_connection(daemon):
    with zmq.Context() as context, context.socket(zmq.DEALER) as sender:
        sender.linger = 0
        with sender.get_monitor_socket(zmq.EVENT_DISCONNECTED) as events:
            sender.connect(daemon.input)
            sender.send_multipart([frames(BLOCK)[0], bytes(32 * MIB + 1)])
            assert events.poll(PATIENCE_S * 1000)
            sender.disable_monitor()
    daemon.courier.deliver([BLOCK])


def test_a_flood_of_junk_and_new_names_costs_little_memory_or_log(daemon):
    daemon.courier.deliver(replace(BLOCK, station=f"new{n}") for n in range(999))
    before_mb, before_lines = resident_mb(daemon.process.pid), daemon.log.count("\n")
    surplus = [frames(replace(long(20_000), station=f"more{n}")) for n in range(5000)]
    junk = [[f"csem/samples/junk{n}/v1".encode(), b"\xc1" * 20_000] for n in range(5000)]
    refuse(daemon, surplus + junk)
    assert resident_mb(daemon.process.pid) - before_mb < 50  # of 200 MB sent
    assert daemon.log.count("\n") - before_lines < 1000
    daemon.courier.deliver(recording(1))
    assert daemon.stack(T0)["channels"]["Ex"]["flags"] == []
