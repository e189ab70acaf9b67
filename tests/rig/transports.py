"""Put a recording through a real daemon, in and out over one transport."""

import contextlib
import time

import msgpack
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.rig.daemon import Daemon, frames, wait_for


@contextlib.contextmanager
def _mqtt(broker, daemon):
    """Yields a function that sends a block, and the stacks heard."""
    stacks, subscribed = [], []
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, m: stacks.append(msgpack.unpackb(m.payload))
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.connect("127.0.0.1", broker.port)
    client.subscribe("csem/stack/+/v1", qos=1)
    client.loop_start()

    def daemon_listens():
        client.publish("csem/samples/probe/v1", b"")
        return daemon.status()["counters"]["refused"]

    def send(block):
        topic, payload = frames(block)
        client.publish(topic.decode(), payload, qos=1)

    try:
        wait_for(lambda: subscribed and daemon_listens(), "both subscriptions")
        yield send, lambda: stacks
    finally:
        client.disconnect()
        client.loop_stop()


@contextlib.contextmanager
def _zmq(daemon):
    yield (
        lambda block: daemon.send([block]),
        lambda: [body for kind, _, body in daemon.listen() if kind == "stack"],
    )


def through_daemon(folder, blocks, wanted, broker=None, pause_s=0.0, **tables):
    """The stacks whose (station, start_ns) are ``wanted``, over MQTT if there is a broker."""
    links = {"inputs": [broker.link], "outputs": [broker.link]} if broker else {}
    with (
        Daemon(folder, **links, **tables) as daemon,
        _mqtt(broker, daemon) if broker else _zmq(daemon) as (send, heard),
    ):
        for block in blocks:
            send(block)
            time.sleep(pause_s)

        def all_heard():
            latest = {(stack["station"], stack["start_ns"]): stack for stack in heard()}
            return all(key in latest for key in wanted) and [latest[key] for key in wanted]

        return wait_for(all_heard, "the stacks")
