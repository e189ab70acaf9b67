"""Clients that join late, go away, or never read."""

import msgpack
import pytest
import zmq

from csemrt.client import Subscriber
from tests.rig.broker import Broker
from tests.rig.daemon import PATIENCE_S, Daemon, receiver
from tests.rig.delivery import MINUTE, Courier, before, recording, stored_stacks
from tests.rig.synthetic import NS, T0

pytestmark = pytest.mark.slow

STATIONS = ("R1", "R10")
MINUTES = 12


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """A daemon that has stacked all of its data, of which one early block came last."""
    blocks = recording(MINUTES, STATIONS, [f"E{n}" for n in range(24)], block_s=8.192)
    late = next(b for b in blocks[before(blocks, 150) :] if b.station == "R1")
    receivers = [receiver(name, late.channels) for name in STATIONS]
    with (
        Broker(tmp_path_factory.mktemp("broker")) as broker,
        Daemon(
            tmp_path_factory.mktemp("idle"), "router", (), [broker.link], receivers=receivers
        ) as daemon,
    ):
        courier = Courier(daemon)
        courier.deliver(block for block in blocks if block is not late)
        for station in STATIONS:
            daemon.stack(T0 + (MINUTES - 1) * MINUTE, station)
        courier.deliver([late])
        daemon.stack(T0 + 2 * MINUTE, revision=1)
        daemon.urls = {"zmq": daemon.output, "mqtt": broker.url}
        yield daemon


@pytest.fixture
def plain(idle):
    """Makes SUB sockets on the daemon's output."""
    context, sockets = zmq.Context(), []

    def subscribe(prefix):
        sockets.append(socket := context.socket(zmq.SUB))
        socket.rcvtimeo = PATIENCE_S * 1000
        socket.subscribe(prefix)
        socket.connect(idle.output)
        return socket

    yield subscribe
    context.destroy(linger=0)


def test_each_late_joiner_gets_the_newest_stack_and_nobody_gets_it_twice(idle, plain):
    for _ in range(3):
        topic, payload = plain(b"csem/stack/R1/").recv_multipart()
        assert topic == b"csem/stack/R1/v1"
        assert msgpack.unpackb(payload)["start_ns"] >= T0 + (MINUTES - 1) * MINUTE
    idle.status()
    counts = [body["n"] for kind, name, body in idle.heard if (kind, name) == ("stack", "R1")]
    assert counts == list(range(len(counts)))


def test_a_running_stack_on_the_minute_is_the_finished_one_without_its_noise(idle):
    stack = idle.stack(T0 + 6 * MINUTE, "R1")
    running = idle.wait("running", lambda m: (m["station"], m["end_ns"]) == ("R1", stack["end_ns"]))
    assert running["start_ns"] == stack["start_ns"]
    assert all(channel["noise"]["asd"] for channel in stack["channels"].values())
    assert running["channels"] == {k: c | {"noise": None} for k, c in stack["channels"].items()}


@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
def test_a_late_joiner_gets_the_latest_of_every_kind(idle, transport):
    kinds, got = ["stack", "running", "status"], {}
    with Subscriber(idle.urls[transport], kinds=kinds, stations=["R1"]) as client:
        while len(got) < 3:
            message = client.receive(PATIENCE_S)
            got.setdefault(message.kind, message.body)
    assert got["stack"]["start_ns"] >= T0 + (MINUTES - 1) * MINUTE
    assert got["running"]["end_ns"] > T0 + MINUTES * MINUTE
    assert got["status"]["counters"]["revisions"] >= 1


@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
def test_a_client_that_was_away_fetches_the_latest_revisions_in_order(idle, transport):
    span = T0 + MINUTE, T0 + 11 * MINUTE
    with Subscriber(idle.urls[transport]) as client:
        fetched = list(client.fetch(*span))
        assert client.receive(PATIENCE_S).kind == "stack"  # the live ones were put by
    wanted = [(name, T0 + m * MINUTE) for m in range(1, 11) for name in STATIONS]
    assert [(stack.station, stack.start_ns) for stack in fetched] == wanted
    stored = stored_stacks(idle)
    for stack in fetched:
        message = stored[stack.station, stack.start_ns]
        assert stack.revision == message["revision"]
        assert stack.channels["E3"].tf.real.tolist() == message["channels"]["E3"]["re"]
    with Subscriber(idle.urls[transport], stations=["R10"]) as client:
        assert [stack.station for stack in client.fetch(*span)] == ["R10"] * 10


def test_a_plain_socket_fetches_page_by_page_and_no_other_client_sees_it(idle, plain):
    start_ns, pages = 0, []
    while start_ns is not None:
        request = f"fetch/me/*/{start_ns}/{T0 + MINUTES * MINUTE}/v1"
        page = msgpack.unpackb(plain(request.encode()).recv_multipart()[1])
        pages.append([(stack["station"], stack["start_ns"]) for stack in page["stacks"]])
        start_ns = page["next_ns"]
    assert len(pages) > 1
    wanted = [key for key in stored_stacks(idle) if key[1] < T0 + MINUTES * MINUTE]
    assert [key for page in pages for key in page] == wanted
    idle.status()  # it hears every topic, and would choke on an answer's


def test_clients_that_come_and_go_or_talk_nonsense_harm_nobody(idle, plain):
    for number in range(200):
        socket = plain([b"", b"csem/", b"fetch/x", b"\xff\0", b"fetch/a/R1/0/1/v1"][number % 5])
        socket.poll(number % 3)
        socket.close(linger=0)
    assert plain(b"csem/running/R10/").recv_multipart()[0] == b"csem/running/R10/v1"
    idle.status()
    counts = [body["n"] for kind, _, body in idle.heard if kind == "status"]
    assert counts == list(range(counts[0], counts[-1] + 1))


def test_after_a_restart_a_client_still_gets_the_latest_stack(tmp_path):
    with Daemon(tmp_path, "router") as daemon:
        Courier(daemon).deliver(recording(1))
        daemon.stop()
        daemon.start()
        with Subscriber(daemon.output) as client:
            assert client.receive(PATIENCE_S).body["end_ns"] == T0 + 120 * NS
