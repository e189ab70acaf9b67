"""A real ``csemrt run`` process, and plain sockets to talk to it that share no code with it."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections import deque
from contextlib import suppress

import msgpack
import numpy as np
import zmq

from tests.rig.command import CSEMRT

PATIENCE_S = 60


def _own_ports():
    """Below those that the system gives to outgoing connections, and not another test worker's."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = range(20_000 + worker, 32_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")))
    return random.Random(os.getpid()).sample(ports, len(ports))  # apart from a second run's, too


_PORTS = deque(_own_ports())


def free_port():
    """A loopback port that stays free until the test gets round to binding it."""
    for _ in range(len(_PORTS)):
        _PORTS.rotate()
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", _PORTS[0]))
            return _PORTS[0]
    raise AssertionError("no loopback port is free")


def wait_for(condition, what="the condition", timeout_s=PATIENCE_S):
    """Poll until ``condition()`` is true, and return its value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


def toml(document):
    """Spell a dictionary as TOML, with inline tables."""

    def spell(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k} = {spell(v)}" for k, v in value.items()) + "}"
        if isinstance(value, list | tuple):
            return "[" + ", ".join(map(spell, value)) + "]"
        return value.isoformat() if hasattr(value, "isoformat") else json.dumps(value)

    return "".join(f"{key} = {spell(value)}\n" for key, value in document.items())


def receiver(station="R1", channels=("Ex",), **more):
    """A ``[[receivers]]`` table. A channel whose name starts with B is magnetic."""
    listed = [
        {"name": c, "kind": "magnetic" if c[0] == "B" else "electric"} if isinstance(c, str) else c
        for c in channels
    ]
    return {"station": station, "channels": listed, **more}


def write_survey(folder, **tables):
    """Write ``survey.toml`` to suit ``tests.rig.synthetic``. A table given is merged in."""
    document = {
        "survey": {"name": "test", "data_dir": "data"},
        "transmitter": {"station": "TX", "channel": "I", "length_m": 250.0, "period_s": 4.0},
        "processing": {"harmonics": [1, 3, 7, 13]},
        "receivers": [receiver()],
    }
    for key, value in tables.items():
        document[key] = document.get(key, {}) | value if isinstance(value, dict) else value
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "survey.toml").write_text(toml(document))
    return folder / "survey.toml"


def frames(block, **changes):
    """A block as the two frames of a ``samples`` message."""
    body = {
        "station": block.station,
        "channels": list(block.channels),
        "t0_ns": block.t0_ns,
        "rate_hz": block.rate_hz,
        "dtype": block.data.dtype.str,
        "data": block.data.tobytes(),
    }
    return [f"csem/samples/{block.station}/v1".encode(), msgpack.packb(body | changes)]


def tf_of(stack, channel="Ex"):
    values = stack["channels"][channel]
    return np.array(values["re"]) + 1j * np.array(values["im"])


class Daemon:
    """A daemon with a ZeroMQ input and output, besides any in ``tables``. Use it in ``with``.

    ``heard`` collects the published messages as (kind, station, body). ``prelude`` is Python to
    run in the daemon's process first.
    """

    def __init__(
        self, folder, socket="pull", inputs=(), outputs=(), env=None, prelude=None, **tables
    ):
        self.input, self.output = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
        self.survey = write_survey(
            folder,
            inputs=[{"transport": "zmq", "socket": socket, "bind": self.input}, *inputs],
            outputs=[{"transport": "zmq", "bind": self.output}, *outputs],
            **tables,
        )
        self.data_dir = folder / "data"
        self.heard = []
        main = "from csemrt_daemon._cli.main import main; main()"
        self._program = [sys.executable, "-c", f"{prelude}\n{main}"] if prelude else CSEMRT
        self._log, self._env = folder / "daemon.log", env
        self._context = zmq.Context()
        self._context.setsockopt(zmq.RECONNECT_IVL, 20)
        self.sender = self._context.socket(
            {"pull": zmq.PUSH, "router": zmq.DEALER, "sub": zmq.PUB}[socket]
        )
        self.sender.sndhwm = 0
        self.sender.connect(self.input)
        self._listener = self._context.socket(zmq.SUB)
        self._listener.rcvhwm = 0
        self._listener.subscribe(b"")
        self._listener.connect(self.output)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, failure, *_):
        try:
            if self.process.poll() is None:
                self.kill() if failure else self.stop()
        finally:
            self.close()
            print(self.log)

    def close(self):
        self._context.destroy(linger=0)

    def start(self):
        with self._log.open("a") as log:
            command = [*self._program, "run", str(self.survey)]
            self.process = subprocess.Popen(command, stderr=log, env=self._env)
        runs = {body["run_id"] for _, _, body in self.listen()}
        try:
            self.status(lambda status: status["run_id"] not in runs)
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE_S) == 0, self.log
        assert "Traceback" not in self.log, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def send(self, blocks):
        for block in blocks:
            self.sender.send_multipart(frames(block))

    def listen(self):
        while self._listener.poll(0):
            topic, payload = self._listener.recv_multipart()
            _, kind, station, _ = topic.decode().split("/")
            self.heard.append((kind, station, msgpack.unpackb(payload)))
        return self.heard

    def wait(self, kind, condition=lambda body: True, since=0):
        """The first message of a kind that meets a condition, from ``heard[since]`` on."""

        def found():
            match = [b for k, _, b in self.listen()[since:] if k == kind and condition(b)]
            assert match or self.process.poll() is None, self.log
            return match

        return wait_for(found, f"a {kind} message")[0]

    def status(self, condition=lambda status: True):
        """The next status that meets a condition."""
        return self.wait("status", condition, since=len(self.listen()))

    def stack(self, start_ns, station="R1", revision=0):
        def wanted(stack):
            return (stack["station"], stack["start_ns"]) == (station, start_ns)

        return self.wait("stack", lambda stack: wanted(stack) and stack["revision"] >= revision)
