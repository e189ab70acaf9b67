"""The output socket by itself."""

import asyncio
import math

import zmq

from csemrt._wire.topics import FETCH
from csemrt_drivers._links import zeromq
from csemrt_drivers._links.zeromq import Endpoint
from tests.rig.daemon import PATIENCE_S, free_port


def test_a_request_that_comes_during_a_burst_is_taken_at_its_end(monkeypatch):
    monkeypatch.setattr(zeromq, "_LOOK_S", math.inf)
    address, asked = f"tcp://127.0.0.1:{free_port()}", []

    async def bursts():
        output = zeromq.ZmqOutput(Endpoint(address, bind=True), {}, lambda _, t: asked.append(t))
        try:
            async with asyncio.timeout(PATIENCE_S):
                while not asked:
                    output.publish("csem/running/R1/v1", b"", keep=False, latest=False)
                    await asyncio.sleep(0.01)
        finally:
            await output.close()

    with zmq.Context() as context, context.socket(zmq.SUB) as client:
        client.linger = 0
        client.subscribe(f"{FETCH}mine")
        client.connect(address)
        asyncio.run(bursts())
    assert asked == [f"{FETCH}mine"]
