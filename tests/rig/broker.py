"""A real Mosquitto on a free loopback port."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import msgpack
import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.rig.daemon import free_port, wait_for

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


class Broker:
    """Use it in ``with``. ``settings`` are more lines for its configuration."""

    def __init__(self, folder, settings="allow_anonymous true"):
        if not MOSQUITTO:
            pytest.skip("needs Mosquitto: sudo apt-get install mosquitto")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.link = {"transport": "mqtt", "url": self.url}
        self._config = folder / "mosquitto.conf"
        # As root it would change to a user who cannot read the test's folder.
        user = "user root\n" if os.geteuid() == 0 else ""
        self._config.write_text(
            f"{user}max_queued_messages 0\nset_tcp_nodelay true\n"
            f"persistence true\npersistence_location {folder}/\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self._process = subprocess.Popen([MOSQUITTO, "-c", self._config], stderr=subprocess.DEVNULL)
        wait_for(self._listening, "the broker")
        return self

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def _listening(self):
        assert self._process.poll() is None, "the broker would not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def bridge_to(port):
    """The settings of a broker with the shipped bridge, which calls a loopback port without TLS."""
    shipped = (Path(__file__).parents[2] / "config/bridge.conf").read_text()
    plain = re.sub(r"(?m)^bridge_(ca|cert|key)file .*$", "", shipped)
    return "allow_anonymous true\n" + re.sub(
        r"(?m)^address .*$", f"address 127.0.0.1:{port}", plain
    )


@contextlib.contextmanager
def mqtt_client(broker, *kinds):
    """Yields a plain client, and the (kind, station, body) of each such message that it hears."""
    heard, subscribed = [], []
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: heard.append(
        (*message.topic.split("/")[1:3], msgpack.unpackb(message.payload))
    )
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.connect("127.0.0.1", broker.port)
    for kind in kinds:
        client.subscribe(f"csem/{kind}/+/v1", qos=1)
    client.loop_start()
    try:
        wait_for(lambda: len(subscribed) == len(kinds), "the subscriptions")
        yield client, heard
    finally:
        client.disconnect()
        client.loop_stop()
