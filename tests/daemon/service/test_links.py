"""Links that break, and the senders that outlast them."""

import contextlib
import resource
import select
import socket
import threading
from dataclasses import replace

import numpy as np
import pytest
import zmq

from csemrt import Fix
from csemrt._store.reader import StoreReader
from csemrt.client import Publisher, Subscriber
from tests.rig.daemon import PATIENCE_S, Daemon, frames, free_port, wait_for
from tests.rig.delivery import (
    MINUTE,
    alarm,
    assert_same_stacks,
    before,
    clean_stacks,
    contents,
    limit_writes,
    recording,
    settle,
    stored_blocks,
    stored_stacks,
)
from tests.rig.synthetic import NS, T0

pytestmark = pytest.mark.slow


def has_taken(count):
    return lambda status: status["counters"]["blocks"] >= count


def subscribe(daemon, publisher, block):
    """A broker keeps nothing for a daemon until its first subscription."""
    wait_for(lambda: publisher.send(block) or daemon.status()["counters"]["blocks"])


@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
def test_what_was_received_but_not_on_disk_comes_again_after_a_kill(tmp_path, broker, transport):
    blocks = recording(4)
    first, second = before(blocks, 50), before(blocks, 150)
    fix = Fix(station="TX", t_ns=T0, depth_m=900.0, east_m=1.0, north_m=2.0)
    with (
        Daemon(tmp_path, "router", [broker.link]) as daemon,
        Publisher({"zmq": daemon.input, "mqtt": broker.url}[transport]) as publisher,
    ):
        subscribe(daemon, publisher, blocks[0])
        for block in blocks[:first]:
            publisher.send(block)
        daemon.status(has_taken(first))
        limit_writes(daemon, 0)
        for record in [fix, *blocks[first:second]]:
            publisher.send(record)
        daemon.stack(T0 + MINUTE)
        daemon.kill()
        assert not contents(blocks[first:second]) & stored_blocks(daemon)
        for block in blocks[second:]:
            publisher.send(block)
        daemon.start()
        publisher.flush()
        wait_for(lambda: stored_blocks(daemon) == contents(blocks), "every block")
        settle(daemon)
    with StoreReader(daemon.data_dir) as store:
        assert list(store.fixes("TX")) == [fix]
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))


@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
def test_what_a_full_disk_turned_away_comes_again_by_itself(tmp_path, broker, transport):
    block = replace(recording(1)[0], station="WIDE", rate_hz=1e4, data=np.ones((2**19, 1)))
    blocks = [replace(block, t0_ns=T0 + 100 * NS * n) for n in range(12)]
    with (
        Daemon(tmp_path, "router", [broker.link]) as daemon,
        Publisher({"zmq": daemon.input, "mqtt": broker.url}[transport]) as publisher,
    ):
        subscribe(daemon, publisher, blocks[0])
        limit_writes(daemon, 0)
        daemon.status(lambda status: alarm(status, "disk_full"))
        # The queue takes the whole of a batch that fills it, so the last ones are sent apart.
        for some in blocks[:9], blocks[9:]:
            taken = daemon.status()["counters"]["blocks"]
            for block in some:
                publisher.send(block)
            daemon.status(has_taken(taken + len(some)))
        assert daemon.status()["counters"]["not_stored"] >= 3
        limit_writes(daemon, resource.RLIM_INFINITY)
        publisher.flush()
        daemon.status(lambda status: not alarm(status, "disk_full"))
        wait_for(lambda: stored_blocks(daemon, ["WIDE"]) == contents(blocks), "every block")


def test_a_publisher_with_no_daemon_keeps_a_bounded_amount_and_says_so():
    data = np.zeros(2**20)  # 8 MiB
    publisher = Publisher(f"tcp://127.0.0.1:{free_port()}", timeout_s=0.2)
    for n in range(7):
        publisher.samples("R1", ["Ex"], T0 + 200 * NS * n, 1e4, data)
    with pytest.raises(TimeoutError, match="7 messages may not be stored"):
        publisher.samples("R1", ["Ex"], T0, 1e4, data)
    with pytest.raises(TimeoutError, match="7 messages may not be stored"):
        publisher.close()


def test_after_the_broker_restarts_everyone_reconnects_and_nothing_is_lost(tmp_path, broker):
    blocks = recording(3)
    cut = before(blocks, 90)
    with (
        Daemon(tmp_path, "router", [broker.link], [broker.link]) as daemon,
        Publisher(broker.url) as publisher,
        Subscriber(broker.url) as client,
    ):
        subscribe(daemon, publisher, blocks[0])
        for block in blocks[:cut]:
            publisher.send(block)
        publisher.flush()
        broker.stop()
        for block in blocks[cut:]:
            publisher.send(block)
        daemon.status(lambda status: alarm(status, "link_down"))
        broker.start()
        assert any(stack.start_ns >= T0 + 2 * MINUTE for stack in client.stacks(PATIENCE_S))
        daemon.status(lambda status: not alarm(status, "link_down"))
        wait_for(lambda: stored_blocks(daemon) == contents(blocks), "every block")
        settle(daemon)
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))


@contextlib.contextmanager
def cable(port):
    """A relay to a port. Yields its own, and a function that deadens its connections unclosed."""
    listener, ends, every = socket.create_server(("127.0.0.1", 0)), {}, []
    done = threading.Event()

    def relay():
        while not done.is_set():
            for ready in select.select([listener, *ends], [], [], 0.05)[0]:
                if ready is listener:
                    near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                    ends.update({near: far, far: near})
                    every.extend([near, far])
                    continue
                with contextlib.suppress(OSError, KeyError):
                    if data := ready.recv(2**16):
                        ends[ready].sendall(data)
                    else:
                        del ends[ends.pop(ready)]

    (thread := threading.Thread(target=relay)).start()
    try:
        yield listener.getsockname()[1], ends.clear
    finally:
        done.set()
        thread.join()
        for end in listener, *every:
            end.close()


def test_a_link_that_goes_silent_without_closing_is_alarmed_and_dialled_again(tmp_path):
    blocks = recording(1)
    with zmq.Context() as context, context.socket(zmq.PUB) as source:
        source.linger = 0
        with cable(source.bind_to_random_port("tcp://127.0.0.1")) as (port, deaden):
            link = {"transport": "zmq", "socket": "sub", "connect": f"tcp://127.0.0.1:{port}"}
            with Daemon(tmp_path, inputs=[link]) as daemon:

                def stream_is(state):
                    source.send_multipart(frames(blocks[0]))
                    status = daemon.status()
                    return status["streams"]["TX"]["state"] == state and status

                wait_for(lambda: stream_is("live"))
                deaden()
                assert alarm(wait_for(lambda: stream_is("silent")), "silent", "TX")
                assert not alarm(wait_for(lambda: stream_is("live")), "silent", "TX")
