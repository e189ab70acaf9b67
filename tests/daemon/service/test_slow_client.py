"""A client that never reads."""

import asyncio

import msgpack
import pytest
import zmq

from csemrt_daemon._live.publish import Outbox
from csemrt_drivers._links.zeromq import Endpoint, ZmqOutput
from tests.rig.daemon import PATIENCE_S, free_port

pytestmark = pytest.mark.slow

QUEUE = 10_000
COUNT = 3 * QUEUE


def test_it_is_owed_a_bounded_queue_delays_nobody_and_can_tell_what_it_missed():
    address = f"tcp://127.0.0.1:{free_port()}"

    def read(client):
        return msgpack.unpackb(client.recv_multipart()[1])["n"]

    async def flood(stalled, reading):
        outbox = Outbox()
        output = ZmqOutput(Endpoint(address, bind=True), outbox.latest, lambda *_: None)
        outbox.outputs.append(output)

        def publish():
            outbox.publish("running", "R1", {"filling": bytes(2000)})

        while not (stalled.poll(10) and reading.poll(10)):
            publish()
        first = outbox.stamp("csem/running/R1/v1")["n"] + 1
        heard = []
        for count in range(1000, COUNT + 1, 1000):
            for _ in range(1000):
                publish()
            while len(heard) < count:
                heard += [n] if (n := read(reading)) >= first else []
        owed = []
        while not owed or owed[-1] < first + COUNT:
            owed.append(read(stalled)) if stalled.poll(100) else publish()
        await output.close()
        return first, heard, owed

    with zmq.Context() as context:
        stalled, reading = context.socket(zmq.SUB), context.socket(zmq.SUB)
        with stalled, reading:
            stalled.rcvhwm, stalled.rcvbuf = 1, 2**16
            for client in stalled, reading:
                client.rcvtimeo, client.linger = PATIENCE_S * 1000, 0
                client.subscribe(b"csem/")
                client.connect(address)
            first, heard, owed = asyncio.run(flood(stalled, reading))
    assert heard == list(range(first, first + COUNT))
    assert len(owed) < 1.5 * QUEUE  # the rest of it is in the kernel's buffers
    assert owed[-1] - owed[0] > len(owed) + QUEUE
