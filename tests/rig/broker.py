"""A real Mosquitto on a free loopback port."""

import os
import shutil
import socket
import subprocess

import pytest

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
