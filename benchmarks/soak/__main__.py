"""python -m benchmarks.soak: exits 1 if a block is lost, a stack is wrong or memory grows."""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.soak.audit import blocks_lost, stacks_wrong
from benchmarks.soak.stream import Stream
from benchmarks.soak.voyage import Voyage, lasting_port
from tests.rig.shipped import ShippedBroker

MOST_GROWTH = 0.10


def soak(options, folder):
    minutes = round(options.hours * 60)
    fleet = Stream(options.stations, options.rate_hz, minutes, options.mt, block_s=options.block_s)
    started, hour = time.monotonic(), 60

    def on_minute(minute):
        if minute % hour == 0:
            spent_s, megabytes = time.monotonic() - started, voyage.memory_mb(minute)
            print(f"{minute / 60:5.1f} h in {spent_s:4.0f} s: {megabytes:.1f} MB", file=sys.stderr)

    with ShippedBroker(folder, port=lasting_port()) as broker:
        voyage = Voyage(fleet, folder, broker, options.kills, options.restarts, options.seed)
        voyage.run(on_minute)
    speed = fleet.seconds / (time.monotonic() - started)
    blocks, lost = blocks_lost(fleet, folder / "data")
    stacks, wrong = stacks_wrong(fleet, voyage.survey)
    return {
        "hours": options.hours,
        "times_real_speed": round(speed),
        **voyage.counts,
        "blocks_sent": blocks,
        "blocks_lost": lost,
        "stacks": stacks,
        "stacks_missing_or_different": wrong,
        "tracebacks": sum("Traceback" in line for line in voyage.log.read_text().splitlines()),
        "memory_after_first_hour_mb": round(voyage.memory_mb(hour), 1),
        "memory_an_hour_after_last_kill_mb": round(
            voyage.memory_mb(voyage.last_kill_minute + hour), 1
        ),
        "memory_at_end_mb": round(voyage.memory_mb(fleet.minutes), 1),
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--hours", type=float, default=24, help="of data; at least 2")
    parser.add_argument("--stations", type=int, default=2, help="of six channels each")
    parser.add_argument("--rate-hz", type=int, default=25)
    parser.add_argument("--block-s", type=int, default=10, choices=[1, 2, 3, 4, 5, 6, 10])
    parser.add_argument("--mt", action="store_true", help="add two references, and subtract MT")
    parser.add_argument("--kills", type=int, default=8)
    parser.add_argument("--restarts", type=int, default=8, help="of the broker")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new one, for store and log")
    options = parser.parse_args()
    if options.hours < 2:
        parser.error("--hours must be at least 2")
    if options.keep:
        options.keep.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        result = soak(options, (options.keep or Path(scratch)).absolute())
    print(json.dumps(result, indent=2))
    growth = result["memory_at_end_mb"] / result["memory_after_first_hour_mb"] - 1
    print(f"Memory changed by {growth:+.1%}; the bound is {MOST_GROWTH:.0%}.", file=sys.stderr)
    faults = result["blocks_lost"] + result["stacks_missing_or_different"] + result["tracebacks"]
    return int(faults > 0 or growth > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
