"""What a confused sender might put on the wire."""

import logging
from dataclasses import replace

import zmq
from paho.mqtt.publish import multiple

from tests.rig.daemon import frames


def junk_like(block, rng):
    """Messages that must leave every stack as it is: all but the last two are to be refused."""
    topic, payload = frames(block)
    return [
        [topic, rng.randbytes(rng.randrange(1, 5000))],
        [topic, payload[: rng.randrange(len(payload))]],
        [topic, b"\x81\xa1x" + b"\x91" * 20_000],
        [b"csem/samples/%d/v2" % rng.randrange(10**9), payload],
        frames(block, rate_hz=float("nan")),
        frames(block, dtype="O"),
        frames(block, channels=[f"c{rng.randrange(10**9)}"] * 2),
        frames(replace(block, station=f"stray{rng.randrange(10**9)}")),
        [topic, payload],
    ]


def send_junk(messages, address, broker):
    """Over new connections each time, so that whatever a connection leaves behind adds up."""
    with zmq.Context.instance().socket(zmq.DEALER) as socket:
        socket.linger = 2000
        socket.connect(address)
        for message in *messages, [b"one frame"]:
            socket.send_multipart(message)
    publish(messages, broker)


def publish(messages, broker):
    logging.getLogger("paho").setLevel(logging.CRITICAL)  # it complains of its own disconnection
    listed = [(topic.decode(), payload, 1, False) for topic, payload in messages]
    multiple(listed, "127.0.0.1", broker.port)
