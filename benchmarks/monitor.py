"""What the page costs the daemon, with half a day stored and with a week.

    python benchmarks/monitor.py

One simulated hour of the demo's first receiver is copied back in time to fill the store.
"""

import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from csemrt import Block, Fix
from csemrt._navigation.lines import Lines
from csemrt._utc import NS
from csemrt._wire.stacks import stack_to_message
from csemrt_daemon._cli.output import print_table
from csemrt_daemon._reprocess import recompute
from csemrt_daemon._simulate.play import records_of
from csemrt_daemon._simulate.scene import scene_of
from csemrt_daemon._store.raw import Entry, RawWriter
from csemrt_daemon._store.reader import Store
from csemrt_daemon._store.results import ResultsWriter, StackRow
from csemrt_daemon._survey.examples import DEMO
from csemrt_daemon._survey.load import load_setup
from csemrt_daemon._web.query import encode
from csemrt_daemon._web.routes import PARTS
from csemrt_daemon._web.source import Source
from csemrt_drivers._simulator.simulation import Simulation

HOUR_NS = 3600 * NS
START_NS = 1_772_344_800 * NS


def store_raw(setup, blocks):
    writer = RawWriter.create(setup.data_dir / "raw")
    writer.append([Entry(block, block) for block in blocks])
    writer.seal()


def add_hours(setup, hours, blocks, fixes, messages):
    with closing(ResultsWriter(setup.data_dir)) as writer:
        for hour in hours:
            back_ns = hour * HOUR_NS
            store_raw(setup, [replace(block, t0_ns=block.t0_ns - back_ns) for block in blocks[:9]])
            writer.write([replace(fix, t_ns=fix.t_ns - back_ns) for fix in fixes])
            moved = (m | {k: m[k] - back_ns for k in ("start_ns", "end_ns")} for m in messages)
            writer.write(list(map(StackRow, moved)))


def cpu_ms(setup, part):
    """The first load of a part of the page, and the next."""
    source, spent = Source(setup, setup.settings, Lines()), []
    given = {"station": "R1"} if part in ("response", "live", "spectra") else {}
    for _ in range(2):
        began = time.process_time()
        encode(PARTS[part](source, given))
        spent.append(f"{1000 * (time.process_time() - began):.0f}")
    source.store.close()
    return ", ".join(spent)


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "survey.toml")
        path.write_text(DEMO.read_text("utf-8"), "utf-8")
        setup = load_setup(path)
        records = list(records_of(Simulation(scene_of(setup.survey, START_NS)), 3600))
        blocks = [record for record in records if isinstance(record, Block)]
        fixes = [record for record in records if isinstance(record, Fix)]
        store_raw(setup, blocks)
        add_hours(setup, [0], [], fixes, [])
        with Store(setup.data_dir) as store:
            messages = list(map(stack_to_message, recompute(setup, store, ["R1"])))
        columns = []
        for hours in range(13), range(13, 168):
            add_hours(setup, hours, blocks, fixes, messages)
            columns.append([cpu_ms(setup, part) for part in PARTS])
    title = "CPU ms: first load, next load"
    print_table(["part", "13 hours", "168 hours"], zip(PARTS, *columns, strict=True), title)


if __name__ == "__main__":
    main()
