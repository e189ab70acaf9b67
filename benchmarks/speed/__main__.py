"""Print the speed figures, or only the parts that are named. All of them take about 25 minutes."""

import argparse
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from signal import SIGUSR1

import numpy as np

from benchmarks.speed import bridge, bursts, realtime, stored, throughput
from benchmarks.speed.fleet import Fleet
from benchmarks.speed.running import Running
from tests.rig.broker import Broker
from tests.rig.command import CSEMRT

FLEET = Fleet()
PAGE = ["/", "/api/v1/overview", "/api/v1/stations/R0/response", "/api/v1/stations/R0/trace"]


def row(measure, figure):
    print(f"| {measure} | {figure} |", flush=True)


def medians(repeats, *measures):
    """The measures take turns, so that a busy spell on the machine falls on all alike."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return np.median(rounds, axis=0)


def zeromq(folder, repeats):
    fleet = replace(FLEET, minutes=8)  # the first is untrained, which would flatter MT subtraction
    with_mt = replace(fleet, mt=True)
    messages, mt_messages = fleet.messages(), with_mt.messages()
    bare, plain, mt = medians(
        repeats,
        lambda: throughput.bare(fleet, messages),
        lambda: throughput.daemon(fleet, messages).speed,
        lambda: throughput.daemon(with_mt, mt_messages).speed,
    )
    row("ZeroMQ", f"{plain:.1f} times real time: {plain / bare:.2f} of the bare loop's {bare:.0f}")
    row("With MT subtraction", f"{mt:.1f} times: {mt / plain:.2f} of the rate without")


def mqtt(folder, repeats):
    fleet = replace(FLEET, minutes=2)
    messages = fleet.messages()

    def through_broker(measure):
        with tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch)) as broker:
            return measure(fleet, messages, broker)

    bare, ours = medians(
        repeats,
        lambda: through_broker(throughput.bare),
        lambda: through_broker(throughput.daemon).speed,
    )
    row("MQTT, in and out", f"{ours:.1f} times: {ours / bare:.2f} of the bare loop's {bare:.1f}")


def live(folder, repeats):
    def figures():
        latency_s, load, peak_mb = realtime.measure(replace(FLEET, minutes=3))
        return *1000 * np.quantile(latency_s, [0.5, 0.99]), load, peak_mb

    runs = np.array([figures() for _ in range(repeats)])
    half, most, load, peak_mb = np.median(runs, axis=0)
    spread = f"{runs[:, 1].min():.0f} to {runs[:, 1].max():.0f} in single runs"
    row("Latency at real time", f"half within {half:.0f} ms, 99 % within {most:.0f} ms ({spread})")
    row("At real time", f"{100 * load:.1f} % of one core, {peak_mb:.0f} MB")


def stall(folder, repeats):
    def longest_s(fleet, messages):
        watched = throughput.daemon(fleet, messages, module="benchmarks.speed.stalls", then=SIGUSR1)
        return float(watched.said)

    fleets = FLEET, replace(FLEET, mt=True)
    plain_s, mt_s = medians(repeats, *(partial(longest_s, f, f.messages()) for f in fleets))
    row("Longest stall under a backlog", f"{1000 * plain_s:.0f} ms; with MT {1000 * mt_s:.0f} ms")


def burst(folder, repeats):
    six = partial(bursts.long_block, 250.0, ("Ex", "Ey", "Ez", "Bx", "By", "Bz"))
    one_ms, six_ms, fix_ms = 1000 * medians(repeats, bursts.long_block, six, bursts.late_fix)
    row("Longest stall under a 10 MiB block", f"{one_ms:.0f} ms; of six channels {six_ms:.0f} ms")
    row("Longest stall under a fix 22 hours late", f"{fix_ms:.0f} ms")


def process(folder, repeats):
    node = Fleet(stations=1, minutes=1440)
    stored.fill(node, folder / "node")
    recipe_s, mean_s, robust_s = medians(
        repeats,
        lambda: stored.recipe(folder / "node")[0],
        lambda: stored.process(node, folder / "node", "myer-mean")[0],
        lambda: stored.process(node, folder / "node", "robust")[0],
    )
    row("A node's day by the NumPy script", f"{recipe_s:.1f} s")
    row("by `myer-mean`", f"{mean_s:.1f} s: {mean_s / recipe_s:.2f} times as long")
    row("by `robust`", f"{robust_s:.1f} s: {robust_s / recipe_s:.2f} times as long")
    several = Fleet(stations=8, minutes=240)
    stored.fill(several, folder / "several")
    took_s, cores, _ = stored.process(several, folder / "several", "robust")
    row("Eight nodes' four hours", f"{took_s:.1f} s, on {cores:.1f} cores")


def growth(folder, repeats):
    def cost(fleet, messages):
        result = throughput.daemon(fleet, messages)
        return result.cpu_s, result.peak_mb

    small = Fleet(stations=20, minutes=2)
    fleets = small, replace(small, stations=200), replace(small, rate_hz=2500)
    base, *larger = medians(repeats, *(partial(cost, f, f.messages()) for f in fleets))
    for what, (time, memory) in zip(("stations", "sample rate"), larger / base, strict=True):
        row(f"Ten times the {what}", f"{time:.1f} times the CPU, {memory:.1f} times the memory")


def hours(folder, repeats):
    stores = [(Fleet(stations=1, rate_hz=10, minutes=60 * h), folder / str(h)) for h in (36, 360)]
    for fleet, place in stores:
        stored.fill(fleet, place)
    took_s, _, process_mb = np.transpose([stored.process(*store, "robust") for store in stores])
    starts = (partial(stored.start_and_load, *store, PAGE) for store in stores)
    start_s, load_s, daemon_mb = medians(repeats, *starts).T
    for what, (few, many) in {"process": took_s, "start": start_s, "a first page": load_s}.items():
        row(f"From 36 hours stored to 360: {what}", f"{few:.2f} s to {many:.2f} s")
    for what, (few, many) in {"process": process_mb, "the daemon": daemon_mb}.items():
        row(f"The peak memory of {what}", f"{few:.0f} MB to {many:.0f} MB")


def start(folder, repeats):
    def to_ready():
        with Running(FLEET, folder) as run:
            return run.start_s

    help_s, ready_s = medians(repeats, lambda: stored.timed(*CSEMRT, "--help")[0], to_ready)
    row("`csemrt --help`; start to ready", f"{help_s:.2f} s; {ready_s:.2f} s")


def ashore(folder, repeats):
    for stations in 20, 200:
        stacks, status = bridge.measure(Fleet(stations, minutes=2), folder / str(stations))
        figures = f"{stacks / 1000:.0f} kB of stacks a minute, {status / 1000:.1f} kB a status"
        row(f"The bridge, {stations} stations", figures)


def main():
    every = zeromq, mqtt, live, stall, burst, process, growth, hours, start, ashore
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--repeats", type=int, default=3, help="a figure is the median of these")
    options = parser.parse_args()
    for name in options.parts or parts:
        if name not in parts:
            parser.error(f"no part {name!r}")
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), options.repeats)


if __name__ == "__main__":
    main()
