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
from csemrt._core.utc import NS
from csemrt._processing.stored import recompute
from csemrt._store.raw import RawEntry, RawWriter
from csemrt._store.reader import StoreReader
from csemrt._store.results import ResultsWriter, StackRow
from csemrt._survey.load import load_survey
from csemrt._wire.stacks import stack_to_message
from csemrt_daemon._cli.options import DEMO
from csemrt_daemon._cli.output import print_table
from csemrt_daemon._cli.verbs.simulate.playback import records_of
from csemrt_daemon._cli.verbs.simulate.scene import scene_of
from csemrt_daemon._web.routes import PARTS
from csemrt_daemon._web.source import PageData, encode
from csemrt_drivers._simulator.simulation import Simulation

HOUR_NS = 3600 * NS
START_NS = 1_772_344_800 * NS


def store_raw(survey, blocks):
    writer = RawWriter.create(survey.data_dir / "raw")
    writer.append([RawEntry(block, block) for block in blocks])
    writer.seal()


def add_hours(survey, hours, blocks, fixes, messages):
    with closing(ResultsWriter(survey.data_dir)) as writer:
        for hour in hours:
            back_ns = hour * HOUR_NS
            store_raw(survey, [replace(block, t0_ns=block.t0_ns - back_ns) for block in blocks[:9]])
            writer.write([replace(fix, t_ns=fix.t_ns - back_ns) for fix in fixes])
            moved = (m | {k: m[k] - back_ns for k in ("start_ns", "end_ns")} for m in messages)
            writer.write(list(map(StackRow, moved)))


def cpu_ms(survey, part):
    """The first load of a part of the page, and the next."""
    source, spent = PageData(survey), []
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
        survey = load_survey(path)
        records = list(records_of(Simulation(scene_of(survey.file, START_NS)), 3600))
        blocks = [record for record in records if isinstance(record, Block)]
        fixes = [record for record in records if isinstance(record, Fix)]
        store_raw(survey, blocks)
        add_hours(survey, [0], [], fixes, [])
        with StoreReader(survey.data_dir) as store:
            messages = list(map(stack_to_message, recompute(survey, store, ["R1"])))
        columns = []
        for hours in range(13), range(13, 168):
            add_hours(survey, hours, blocks, fixes, messages)
            columns.append([cpu_ms(survey, part) for part in PARTS])
    title = "CPU ms: first load, next load"
    print_table(["part", "13 hours", "168 hours"], zip(PARTS, *columns, strict=True), title)


if __name__ == "__main__":
    main()
