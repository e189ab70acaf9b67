"""Latency, CPU and memory while the fleet sends in real time, to 20 clients."""

import multiprocessing
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np
import zmq

from benchmarks.speed.fleet import LEAD_S
from benchmarks.speed.running import Running, listener, sender
from tests.rig.synthetic import NS

CLIENTS = 20
HEAD_START_S = 96  # sent at once, so that the running stacks are full
# A window reaches half a period past a stack's end, and two samples more.
NEEDED_S = 2


class Head(msgspec.Struct):
    station: str
    end_ns: int


def clients(url, pipe):
    """Note when each message reaches each client, and read them only afterwards."""
    poller, heard = zmq.Poller(), []
    for _ in range(CLIENTS):
        poller.register(listener(url, "stack", "running"), zmq.POLLIN)
    pipe.send("ready")
    while not pipe.poll():
        for socket, _ in poller.poll(100):
            while socket.get(zmq.EVENTS):
                socket.recv()
                heard.append((socket.recv(), time.monotonic()))
    pipe.send([(msgspec.msgpack.decode(payload, type=Head), at) for payload, at in heard])


def measure(fleet):
    """Returns the latencies in seconds, the share of one core, and the peak memory in MB."""
    messages, sent = fleet.messages(), {}
    ours, theirs = multiprocessing.Pipe()
    with (
        tempfile.TemporaryDirectory() as folder,
        Running(fleet, Path(folder)) as run,
        sender(run.input) as send,
    ):
        watchers = multiprocessing.get_context("spawn").Process(
            target=clients, args=(run.output, theirs)
        )
        watchers.start()
        ours.recv()
        for second in messages[:HEAD_START_S]:
            for frames in second:
                send(frames)
            time.sleep(0.15)
        time.sleep(3 if len(fleet.channels) > 400 else 1)
        started, cpu_s = time.monotonic(), run.cpu_s
        for index, second in enumerate(messages[HEAD_START_S:]):
            for frames in second:
                send(frames)
                station = frames[0].split(b"/")[2].decode()
                sent[station, index + HEAD_START_S - LEAD_S] = time.monotonic()
            time.sleep(max(started + index + 1 - time.monotonic(), 0))
        load, peak_mb = (run.cpu_s - cpu_s) / (time.monotonic() - started), run.peak_mb
        ours.send("stop")
        heard = ours.recv()
        watchers.join()
    keys = [((h.station, (h.end_ns - fleet.start_ns) // NS + NEEDED_S), at) for h, at in heard]
    return np.array([at - sent[key] for key, at in keys if key in sent]), load, peak_mb
