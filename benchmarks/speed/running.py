"""A daemon under measurement, seen from outside."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import zmq

from tests.rig.daemon import free_port

PATIENCE_MS = 300_000


def address():
    return f"tcp://127.0.0.1:{free_port()}"


def listener(url, *kinds):
    socket = zmq.Context.instance().socket(zmq.SUB)
    socket.rcvhwm, socket.reconnect_ivl, socket.rcvtimeo, socket.linger = 0, 10, PATIENCE_MS, 0
    for kind in kinds:
        socket.subscribe(f"csem/{kind}/")
    socket.connect(url)
    return socket


class Running:
    """Use it in ``with``. It takes samples at ``input``, or from the broker if there is one."""

    def __init__(self, fleet, folder, broker=None, module="csemrt_daemon", **tables):
        self.input, self.output = broker.url if broker else address(), address()
        pull = {"transport": "zmq", "socket": "pull", "bind": self.input}
        outputs = [{"transport": "zmq", "bind": self.output}, *([broker.link] if broker else [])]
        inputs = [broker.link if broker else pull]
        self.survey = fleet.survey(folder, inputs=inputs, outputs=outputs, **tables)
        self._command = [sys.executable, "-m", module, "run", self.survey]
        self._log = folder / "log"

    def __enter__(self):
        with listener(self.output, "status") as status, self._log.open("w") as log:
            started = time.monotonic()
            self.process = subprocess.Popen(self._command, stdout=subprocess.PIPE, stderr=log)
            while "event=ready" not in self._log.read_text():
                assert self.process.poll() is None, self._log.read_text()
                time.sleep(0.01)
            self.start_s = time.monotonic() - started
            for _ in range(2):  # time enough for every link to connect
                status.recv_multipart()
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.said = self.process.communicate()[0]

    @property
    def cpu_s(self):
        return cpu_s(self.process.pid)

    @property
    def peak_mb(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextlib.contextmanager
def sender(url):
    """Yields a function that sends [topic, payload]."""
    if url.startswith("tcp"):
        with zmq.Context.instance().socket(zmq.PUSH) as socket:
            socket.linger = 0
            socket.connect(url)
            yield socket.send_multipart
        return
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion

    client = Client(CallbackAPIVersion.VERSION2)
    client.max_inflight_messages_set(0)
    client.connect("127.0.0.1", int(url.rpartition(":")[2]))
    client.loop_start()
    recent = []

    def send(frames):
        recent.append(client.publish(frames[0].decode(), frames[1], qos=1))
        if len(recent) == 1000:
            recent[499].wait_for_publish()
            del recent[:500]

    yield send
    client.disconnect()
    client.loop_stop()
