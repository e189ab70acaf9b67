"""What depends on the store: reprocessing, and start-up and page loads after many hours."""

import subprocess
import sys
import time
import urllib.request
from itertools import chain, islice

from benchmarks.speed.fleet import LEAD_S
from benchmarks.speed.running import Running
from csemrt._store.raw import RawEntry, RawWriter
from tests.rig.command import CSEMRT
from tests.rig.daemon import free_port


def fill(fleet, folder):
    """Write the fleet's samples as the daemon would have: a file for each hour."""
    (folder / "data/raw").mkdir(parents=True)
    seconds = fleet.blocks()
    while hour := list(chain.from_iterable(islice(seconds, 3600))):
        writer = RawWriter.create(folder / "data/raw")
        writer.append([RawEntry(block, block) for block in hour])
        writer.seal()


def timed(*command):
    """The seconds that a command takes, the cores that it keeps busy, and its peak MB."""
    said = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.speed.usage", *map(str, command)]
    )
    return tuple(map(float, said.split()))


def process(fleet, folder, method):
    for old in folder.glob("data/results.sqlite*"):
        old.unlink()
    return timed(*CSEMRT, "process", fleet.survey(folder, processing={"method": method}))


def recipe(folder):
    return timed(sys.executable, "-m", "benchmarks.speed.recipe", folder / "data", LEAD_S)


def start_and_load(fleet, folder, paths):
    """The seconds to ``ready`` and to the first answers to these requests, and the peak MB."""
    bind = f"127.0.0.1:{free_port()}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with Running(fleet, folder, web={"bind": bind}) as run:
        started = time.monotonic()
        for path in paths:
            direct.open(f"http://{bind}{path}").read()
        return run.start_s, time.monotonic() - started, run.peak_mb
