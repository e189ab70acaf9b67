"""The daemon's queue to the disk."""

import asyncio

import pytest

from csemrt._store.raw import RawEntry
from csemrt._store.results import SavedState
from csemrt_daemon._live.record import Recorder
from tests.rig import synthetic
from tests.rig.daemon import PATIENCE_S


@pytest.fixture
async def recorder(tmp_path):
    recorder = Recorder(tmp_path)
    writing = asyncio.create_task(recorder.run())
    yield recorder
    writing.cancel()
    recorder.close()


async def test_gathered_results_are_written_at_the_end_with_nothing_more_to_prompt_it(recorder):
    written = asyncio.Event()
    with recorder.gathering():
        recorder.add([SavedState("key", {"n": 1})], then=written.set)
        await asyncio.sleep(0.2)
        assert recorder.store.state("key") is None
    await asyncio.wait_for(written.wait(), PATIENCE_S)
    assert recorder.store.state("key") == {"n": 1}


async def test_blocks_never_wait_for_results_to_be_gathered(recorder):
    t, written = synthetic.times(10.0, 0, 1), asyncio.Event()
    (block,) = synthetic.cut("TX", {"I": t}, t, 10.0)
    with recorder.gathering():
        recorder.add(entries=[RawEntry(block, block)], then=written.set)
        await asyncio.wait_for(written.wait(), PATIENCE_S)
        assert [stored.t0_ns for stored in recorder.store.blocks("TX")] == [block.t0_ns]
