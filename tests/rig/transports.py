"""Put a recording through a real daemon, in and out over one transport."""

import contextlib
import time

from tests.rig.broker import mqtt_client
from tests.rig.daemon import Daemon, frames, wait_for


def wait_until_subscribed(client, daemon):
    """Send junk through the broker until the daemon refuses some."""

    def listens():
        client.publish("csem/samples/TX/v1", b"")
        return daemon.status()["counters"]["refused"]

    wait_for(listens, "the daemon's subscription")


def publish(client, blocks):
    for topic, payload in map(frames, blocks):
        client.publish(topic.decode(), payload, qos=1)


@contextlib.contextmanager
def _mqtt(broker, daemon):
    """Yields a function that sends a block, and one that lists the stacks heard."""
    with mqtt_client(broker, "stack") as (client, heard):
        wait_until_subscribed(client, daemon)
        yield lambda block: publish(client, [block]), lambda: [body for *_, body in list(heard)]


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
