"""Fill a store directly, for tests of what reads one."""

from contextlib import closing

from csemrt_daemon._store.raw import Entry, RawWriter
from csemrt_daemon._store.results import ResultsWriter


def store_blocks(data_dir, blocks):
    writer = RawWriter.create(data_dir / "raw")
    writer.append([Entry(block, block) for block in blocks])
    writer.seal()


def store_results(data_dir, results):
    with closing(ResultsWriter(data_dir)) as writer:
        writer.write(list(results))
