"""Latency, CPU and memory while the fleet sends in real time, to 20 clients."""

import contextlib
import io
import multiprocessing
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq

from benchmarks.speed.fleet import LEAD_S
from benchmarks.speed.running import Running, listener, sender
from tests.rig.synthetic import NS

CLIENTS = 20
HEAD_START_S = 96  # sent at once, so that the running stacks are full
# A window reaches half a period past a stack's end, and two samples more.
NEEDED_S = 2
HEAD_BYTES = 96  # of a message: enough to hold its station and its times


def clients(url, pipe):
    """Note when each message reaches each client, and read them only afterwards.

    One process stands in for all, so whatever it spends on one client is counted against the rest.
    It takes each message whole, but keeps only its head.
    """
    poller, heads, times = zmq.Poller(), [], []
    for _ in range(CLIENTS):
        poller.register(listener(url, "stack", "running"), zmq.POLLIN)
    pipe.send("ready")
    while not pipe.poll():
        for socket, _ in poller.poll(100):
            with contextlib.suppress(zmq.Again):
                while socket.recv(zmq.NOBLOCK):
                    heads.append(socket.recv()[:HEAD_BYTES])
                    times.append(time.monotonic())
    pipe.send(list(zip(map(station_and_end, heads), times, strict=True)))


def station_and_end(head):
    reader, found = msgpack.Unpacker(io.BytesIO(head)), {}
    reader.read_map_header()
    while not found.keys() >= {"station", "end_ns"}:
        found |= {reader.unpack(): reader.unpack()}
    return found["station"], found["end_ns"]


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
    keys = [((name, (end - fleet.start_ns) // NS + NEEDED_S), at) for (name, end), at in heard]
    return np.array([at - sent[key] for key, at in keys if key in sent]), load, peak_mb
