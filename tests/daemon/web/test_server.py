"""The server by itself: watchers that stall, and a store that has grown."""

import asyncio
import sqlite3
from contextlib import closing

import aiohttp
import pytest

from csemrt._store.results import Record, ResultsWriter, StackRow
from csemrt._survey.load import load_survey
from csemrt._wire.stacks import stack_to_message
from csemrt_daemon._web import routes, server
from csemrt_daemon._web.source import PageData
from tests.rig.daemon import free_port, write_survey
from tests.rig.navigation import NS, T0, channel, fix, stack


def source_in(folder, **tables):
    survey = load_survey(write_survey(folder, **tables))
    return PageData(survey)


@pytest.fixture
async def served(tmp_path):
    # A long name makes each push large, and so soon fills the buffers of a watcher that stalls.
    source, port = source_in(tmp_path, survey={"name": "x" * 500_000}), free_port()
    running = server.Server(source)
    await running.start("127.0.0.1", port)
    async with aiohttp.ClientSession(f"http://127.0.0.1:{port}") as session:
        yield source, running, session
    await running.close()


@pytest.mark.slow
async def test_a_stalled_watcher_holds_up_nobody_and_is_cut_off(served, monkeypatch):
    source, running, session = served
    stalled, lively = [await session.ws_connect("/api/v1/events") for _ in range(2)]
    await lively.receive()
    monkeypatch.setattr(server, "SEND_TIMEOUT_S", 2.0)
    for second in range(100):
        running.show(source.survey, {"t_ns": T0 + second * NS})
        assert f":{second % 60:02}Z" in (await lively.receive_json())["time"]
    await asyncio.sleep(2.5)
    async with asyncio.timeout(60):
        backlog = [push async for push in stalled]  # it ends only if the server has cut it off
    assert len(backlog) < 50


async def test_a_page_from_another_site_may_not_watch(served):
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        await served[2].ws_connect("/api/v1/events", origin="http://elsewhere.invalid")


def stored_hours(folder, hours):
    """A source whose store holds so many hours up to one same time."""
    source = source_in(folder)
    seconds = range(-hours * 3600, 0, 60)
    alarm = {"code": "gap", "station": "R1", "severity": "degraded", "text": "gap", "until_ns": 1}
    with closing(ResultsWriter(source.survey.data_dir)) as writer:
        writer.write([StackRow(stack_to_message(stack(t + 30))) for t in seconds])
        writer.write([fix(t, float(t)) for t in seconds])
        writer.write(
            [Record("alarm", "gap", T0 + t * NS, alarm | {"since_ns": T0}) for t in seconds]
        )
    return source


@pytest.mark.slow
def test_no_view_reads_more_from_a_store_ten_times_as_long(tmp_path, monkeypatch):
    steps, connect = [], sqlite3.connect

    def counting(*args, **options):
        db = connect(*args, **options)
        db.set_progress_handler(lambda: steps.append(None), 10)
        return db

    def work(source):
        """SQLite's own count of instructions, in tens, for each part of the page."""
        counts = {}
        with monkeypatch.context() as patch, closing(source.store):
            patch.setattr(sqlite3, "connect", counting)
            for name, part in routes.PARTS.items():
                steps.clear()
                part(source, {"station": "R1"} if name in ("response", "live", "spectra") else {})
                counts[name] = len(steps)
        return counts

    short, long = (work(stored_hours(tmp_path / str(hours), hours)) for hours in (13, 130))
    assert short["response"] > 1000
    for name, count in long.items():
        assert count <= 1.05 * short[name] + 5, name


def test_a_stack_that_another_process_revises_is_read_afresh(tmp_path):
    source = stored_hours(tmp_path, 1)

    def last_amplitude():
        answer = routes.API["stations/{station}/response"](source, {"station": "R1"})
        return answer["harmonics"][0]["raw"]["amplitude"][-1]

    with closing(source.store), closing(ResultsWriter(source.survey.data_dir)) as writer:
        assert last_amplitude() == 1e-12
        writer.write(
            [StackRow(stack_to_message(stack(-30, channels={"Ex": channel(5e-12)})), replaces=0)]
        )
        assert last_amplitude() == 5e-12
