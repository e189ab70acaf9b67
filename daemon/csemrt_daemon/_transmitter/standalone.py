"""``csemrt tx plan`` and ``csemrt tx off`` with no daemon running."""

import asyncio
import json
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Any

from csemrt import CsemrtError
from csemrt._store.reader import StoreReader
from csemrt._store.results import TRANSMITTER_LOG, Record, ResultsWriter
from csemrt._survey.load import load_survey
from csemrt._survey.transmitter import with_paths_from
from csemrt._transmitter.journal import Journal, LogEntry
from csemrt._transmitter.schedule import TransmitterSchedule
from csemrt_daemon._transmitter.commands import (
    CommandHandler,
    CommandRequest,
    UnconfirmedError,
    read_request,
    state_message,
)
from csemrt_daemon._transmitter.control import data_dir_of, salvaged_table
from csemrt_daemon._transmitter.queueing import Pace
from csemrt_daemon._transmitter.supervisor import TransmitterSupervisor, driver_for
from csemrt_drivers.transmitters import make_driver

_DISK_TIMEOUT_S = 10.0
_NO_DAEMON: dict[str, Any] = {"link": None, "measured": None, "alarms": {}}


def rehearse(path: Path, order: dict[str, Any]) -> dict[str, Any]:
    """The plan, from the survey file and the store. The driver opens nothing."""

    async def never_called() -> None:
        raise AssertionError("a rehearsal saves nothing")

    survey = load_survey(path)
    source, schedule = survey.file.transmitter, survey.waveforms.schedule
    with StoreReader(survey.data_dir) as store:
        journal = Journal(store.transmitter_log())
    driver, pace = driver_for(survey), Pace(**source.pace.model_dump())
    supervisor = None
    if driver is not None:
        supervisor = TransmitterSupervisor(driver, schedule, journal, pace, never_called)
        # What was uploaded has run since, unless the transmitter was stopped.
        journal.history.running_ns = supervisor.clock.now_ns
    commands = CommandHandler(schedule, journal, supervisor, never_called)
    state = commands.plan(read_request(json.dumps({"command": "plan", **order}).encode()))
    about = source.station, source.driver.name if source.driver else None, source.current
    return state_message(state, schedule, *about, brief=False) | _NO_DAEMON


def switch_off(path: Path, user: str) -> dict[str, Any]:
    """Send off straight through the driver, and log the order for the daemon's next start.

    It reads only the driver's keys. The reply is the daemon's, with ``error`` if it failed.
    """
    source = salvaged_table(path, "transmitter")
    options = source.get("driver")
    if not isinstance(options, dict) or not isinstance(name := options.pop("name", None), str):
        raise CsemrtError(f"nothing was sent: {path} has no [transmitter.driver] that can be read")
    driver = make_driver(name, with_paths_from(path.absolute().parent, name, options))
    station = str(source.get("station", "TX"))
    log, schedule = _StoredLog(path, station), TransmitterSchedule(period_s=1, harmonics=())

    async def send() -> tuple[dict[str, Any], dict[str, str]]:
        supervisor = TransmitterSupervisor(driver, schedule, log.journal, Pace(), log.save)
        commands, failure = CommandHandler(schedule, log.journal, supervisor, log.save), {}
        polling = asyncio.create_task(supervisor.run())
        try:
            await commands.obey(CommandRequest("off"), user)
        except UnconfirmedError as error:
            failure = {"error": str(error)}
        polling.cancel()
        with suppress(asyncio.CancelledError):
            await polling
        await log.save()
        return commands.state(), failure

    state, failure = asyncio.run(send())
    about = station, name, str(source.get("current", "waveform"))
    return state_message(state, schedule, *about, brief=False) | _NO_DAEMON | failure


class _StoredLog:
    """The stored journal, and a way to add to it. A store in trouble never holds up the off."""

    def __init__(self, survey: Path, station: str) -> None:
        self._unsaved: list[Record] = []
        self._unreadable: str | None = None
        self._station, entries = station, []
        try:
            self._data_dir = data_dir_of(survey)
            with StoreReader(self._data_dir) as store:
                entries = store.transmitter_log()
        except (CsemrtError, OSError) as error:
            self._unreadable = str(error)
        self.journal = Journal(entries, self._note)

    def _note(self, entry: LogEntry) -> None:
        self._unsaved.append(Record(TRANSMITTER_LOG, self._station, entry["t_ns"], entry))

    async def save(self) -> str | None:
        if self._unreadable:
            return self._unreadable
        records = list(self._unsaved)
        try:
            await asyncio.wait_for(asyncio.to_thread(self._write, records), _DISK_TIMEOUT_S)
        except (CsemrtError, OSError, sqlite3.Error) as error:
            return str(error) or "no answer from the disk"
        del self._unsaved[: len(records)]
        return None

    def _write(self, records: list[Record]) -> None:
        with ResultsWriter(self._data_dir) as writer:
            writer.write(records)
