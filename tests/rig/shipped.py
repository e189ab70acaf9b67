"""Mosquitto with the configuration that csemrt ships, moved to a free port and a test's folder."""

import os
import re
import subprocess
from pathlib import Path

from tests.rig.broker import Broker

CONFIG = Path(__file__).parents[2] / "config" / "mosquitto.conf"


class ShippedBroker(Broker):
    """With ``tls``, edited as its comments say: ``folder`` then stands for /etc/mosquitto."""

    def __init__(self, folder, tls=False, port=None):
        super().__init__(folder)
        self.port = port or self.port
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self.port}"
        self.link = {"transport": "mqtt", "url": self.url}
        text = CONFIG.read_text()
        if tls:
            text = re.sub(r"(?m)^#(?=\w)|^(listener|allow_anonymous) .*", "", text)
        text = re.sub(r"(?m)^listener .*", f"listener {self.port} 127.0.0.1", text)
        text = re.sub(r"/(etc|var/lib)/mosquitto", str(folder), text)
        self._config.write_text("user root\n" * (os.geteuid() == 0) + text)


def self_signed(stem, address="127.0.0.1"):
    """Make ``stem``.crt and ``stem``.key, and return the first."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = "-keyout", stem.with_suffix(".key"), "-out", stem.with_suffix(".crt")
    named = "-addext", f"subjectAltName=IP:{address}"
    subprocess.run([*command.split(), *named, *files], check=True, capture_output=True)
    return stem.with_suffix(".crt")
