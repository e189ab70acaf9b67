"""Feed a real daemon and broker, and disturb them."""

import contextlib
import random
import socket
import statistics
import subprocess
import time
from collections import Counter
from itertools import count

import msgpack

from benchmarks.soak.junk import junk_like, publish, send_junk
from benchmarks.speed.running import listener
from csemrt import CsemrtError, Fix
from csemrt.client import Publisher
from csemrt_daemon._system.sockets import STATUS_SOCKET, ask_daemon
from tests.rig.command import CSEMRT
from tests.rig.daemon import wait_for
from tests.rig.memory import resident_mb
from tests.rig.synthetic import NS

_PATIENCE_S = 300
_BURST_S = 240  # of data, after which the senders wait for the running stacks to catch up
_JUNK_EVERY_S = 600
_MEMORY_MINUTES = 10  # a reading is the median of so many


def lasting_port():
    """One below the range that outgoing connections draw on, so that it stays free in a restart."""
    while True:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", random.randrange(20_000, 32_000)))
            return probe.getsockname()[1]


class Voyage:
    """Every second stream goes through the broker, and the rest to a ``router`` input.

    A new process starts with new memory, so kills would hide a leak. They all fall in the second
    to the sixth of each 24 parts of the run: one process then lives through three quarters of it.
    """

    def __init__(self, fleet, folder, broker, kills, restarts, seed):
        self._fleet, self._broker, self._rng = fleet, broker, random.Random(seed)
        self._input, output = (f"tcp://127.0.0.1:{lasting_port()}" for _ in range(2))
        self.survey = fleet.survey(
            folder,
            inputs=[{"transport": "zmq", "socket": "router", "bind": self._input}, broker.link],
            outputs=[{"transport": "zmq", "bind": output}, broker.link],
            web={"bind": f"127.0.0.1:{lasting_port()}"},
        )
        self.log = folder / "daemon.log"
        self._listener = listener(output, "running")
        self._reached_ns = dict.fromkeys(fleet.channels, fleet.start_ns)
        part, step = fleet.seconds // 24, fleet.block_s
        self._kills = set(self._rng.sample(range(120 + part // 60 * 60, 6 * part, step), kills))
        self._restarts = set(self._rng.sample(range(0, fleet.seconds - 120, step), restarts))
        self.counts, self._memory_mb = Counter(), []

    @property
    def last_kill_minute(self):
        return max(self._kills, default=0) // 60

    def memory_mb(self, minute):
        """The daemon's resident memory in the minutes up to this one."""
        return statistics.median(self._memory_mb[:minute][-_MEMORY_MINUTES:])

    def run(self, on_minute):
        self._start()
        try:
            # A broker keeps nothing for a client that has never subscribed.
            wait_for(self._has_subscribed, "the daemon's subscription")
            with (
                Publisher(self._input, timeout_s=_PATIENCE_S) as direct,
                Publisher(self._broker.url, timeout_s=_PATIENCE_S) as brokered,
            ):
                self._feed((direct, brokered), on_minute)
            self._await(self._fleet.start_ns + self._fleet.minutes * 60 * NS, direct=None)
            wait_for(self._is_quiet, "the daemon to finish", _PATIENCE_S)
            self._process.terminate()
            assert self._process.wait(_PATIENCE_S) == 0, self.log.read_text()[-2000:]
        finally:
            self._process.kill()
            self._process.wait()
            self._listener.close()

    def _feed(self, publishers, on_minute):
        for second, blocks in zip(count(0, self._fleet.block_s), self._fleet.blocks()):
            for number, block in enumerate(blocks):
                publishers[number % 2].send(block)
            t_ns = blocks[0].t0_ns
            publishers[0].send(
                Fix(station="TX", t_ns=t_ns, east_m=0.75 * second, north_m=0.0, depth_m=950.0)
            )
            self._disturb(second, blocks)
            if second and second % _BURST_S == 0:
                self._await(t_ns - 60 * NS, publishers[0])
            if second and second % 60 == 0:
                self._memory_mb.append(resident_mb(self._process.pid))
                on_minute(len(self._memory_mb))

    def _disturb(self, second, blocks):
        if second in self._kills:
            time.sleep(self._rng.uniform(0, 0.05))
            self._process.kill()
            self._process.wait()
            self._start()
            self.counts["kills"] += 1
        if second in self._restarts:
            self._broker.stop()
            self._broker.start()
            self.counts["broker_restarts"] += 1
        if second % _JUNK_EVERY_S == 0:
            messages = junk_like(self._rng.choice(blocks), self._rng)
            send_junk(messages, self._input, self._broker)
            self.counts["junk_messages"] += 2 * len(messages) + 1

    def _start(self):
        with self.log.open("a") as log:
            self._process = subprocess.Popen([*CSEMRT, "run", self.survey], stderr=log)

    def _await(self, t_ns, direct):
        """Wait until every receiver's running stack has reached a time."""
        if direct:
            direct.flush()
        deadline = time.monotonic() + _PATIENCE_S
        while self._listener.poll(100 * (min(self._reached_ns.values()) < t_ns)) or (
            min(self._reached_ns.values()) < t_ns
        ):
            assert self._process.poll() is None, self.log.read_text()[-2000:]
            assert time.monotonic() < deadline, f"the stacks stopped at {self._reached_ns}"
            if self._listener.poll(0):
                stack = msgpack.unpackb(self._listener.recv_multipart()[1])
                name = stack["station"]
                self._reached_ns[name] = max(self._reached_ns[name], stack["end_ns"])

    def _counters(self):
        try:
            return ask_daemon(self.survey.parent / "data", STATUS_SOCKET, _PATIENCE_S)["counters"]
        except CsemrtError:
            assert self._process.poll() is None, self.log.read_text()[-2000:]
            return {}

    def _has_subscribed(self):
        publish([[b"csem/samples/probe/v1", b""]], self._broker)
        time.sleep(1)
        return self._counters().get("refused")

    def _is_quiet(self):
        before = self._counters()
        time.sleep(3)
        return before == self._counters()
