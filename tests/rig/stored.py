"""Fill a store directly, for tests of what reads one."""

from contextlib import closing

from csemrt._store.raw import RawEntry, RawWriter
from csemrt._store.results import ResultsWriter


def store_blocks(data_dir, blocks):
    writer = RawWriter.create(data_dir / "raw")
    writer.append([RawEntry(block, block) for block in blocks])
    writer.seal()


def store_results(data_dir, results):
    with closing(ResultsWriter(data_dir)) as writer:
        writer.write(list(results))
