"""How fast a backlog goes through the daemon, and through the bare loop."""

import subprocess
import sys
import tempfile
import time
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from benchmarks.speed.running import Running, address, listener, sender


class Result(NamedTuple):
    """``speed`` is in times real time."""

    speed: float
    cpu_s: float
    peak_mb: float
    said: bytes


def daemon(fleet, messages, broker=None, folder=None, then=None, **options):
    """From the first block sent to the last stack heard. A client takes the running stacks too.

    ``then`` is a signal for the daemon, before it is stopped.
    """
    with (
        tempfile.TemporaryDirectory() as scratch,
        Running(fleet, folder or Path(scratch), broker, **options) as run,
        listener(run.output, "stack", "running") as heard,
        sender(run.input) as send,
    ):
        time.sleep(0.2)
        started, cpu_s = time.monotonic(), run.cpu_s
        for frames in chain.from_iterable(messages):
            send(frames)
        finished = set()
        while len(finished) < len(fleet.channels):
            topic, payload = heard.recv_multipart()
            if topic.startswith(b"csem/stack/") and fleet.is_last(payload):
                finished.add(topic)
        figures = fleet.seconds / (time.monotonic() - started), run.cpu_s - cpu_s, run.peak_mb
        if then:
            run.process.send_signal(then)
    return Result(*figures, run.said)


def bare(fleet, messages, broker=None):
    url, count = broker.url if broker else address(), sum(map(len, messages))
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "benchmarks.speed.bare", url, f"{folder}/db", str(count)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as loop, sender(url) as send:
            assert loop.stdout.readline() == b"ready\n"
            time.sleep(0.2)
            started = time.monotonic()
            for frames in chain.from_iterable(messages):
                send(frames)
            assert loop.stdout.readline() == b"done\n"
            return fleet.seconds / (time.monotonic() - started)
