"""The transmitter in the running daemon: its commands, its journal and its alarms."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import AsyncExitStack, suppress
from typing import Protocol

from csemrt import CsemrtError
from csemrt._core.records import Block
from csemrt._core.utc import AFTER_ALL, NS
from csemrt._store.reader import StoreReader
from csemrt._store.results import TRANSMITTER_LOG, Record
from csemrt._survey.load import Survey
from csemrt._transmitter import check
from csemrt._transmitter.entries import ScheduleEntry
from csemrt._transmitter.journal import Journal, LogEntry
from csemrt._wire.stacks import Message
from csemrt_daemon._health.alarms import Alarms
from csemrt_daemon._system.logs import log
from csemrt_daemon._transmitter import commands, control
from csemrt_daemon._transmitter.commands import (
    CommandHandler,
    UnconfirmedError,
    read_request,
    state_message,
)
from csemrt_daemon._transmitter.current import CurrentMonitor
from csemrt_daemon._transmitter.queueing import Pace
from csemrt_daemon._transmitter.supervisor import TransmitterSupervisor, driver_for
from csemrt_daemon._transmitter.wording import log_row
from csemrt_drivers.transmitters import Report

_FAULTS = (*check.CURRENT_FAULTS, *commands.COMMAND_FAULTS, "disarmed")
_DISK_TIMEOUT_S = 10.0
_STOP_TIMEOUT_S = 3.0  # for the transmitter, when the daemon stops


class Storage(Protocol):
    """What the transmitter needs of the daemon's recorder."""

    store: StoreReader
    trouble: str | None

    def add(self, results: Iterable[Record], *, then: Callable[[], None]) -> bool: ...
    async def flushed_or_failing(self) -> bool: ...


class LiveTransmitter:
    """Serves ``csemrt tx``, stores and publishes the journal, and raises the transmitter's alarms.

    The journal is the one record of what ran. ``on_history`` gets that history whenever it may have
    changed, and ``on_readings`` gets the driver's readings of the current as blocks.
    """

    def __init__(
        self,
        survey: Survey,
        recorder: Storage,
        alarms: Alarms,
        current: CurrentMonitor,
        publish: Callable[[str, str, Message, bool], None],
        on_history: Callable[[Sequence[ScheduleEntry]], None],
        on_readings: Callable[[Sequence[Block]], None],
    ) -> None:
        self._survey, self._recorder = survey, recorder
        self._alarms, self._current = alarms, current
        self._publish, self._on_history, self._on_readings = publish, on_history, on_readings
        self._journal = journal = Journal(recorder.store.transmitter_log(), self._record)
        schedule, self._supervisor = survey.waveforms.schedule, None
        if (driver := driver_for(survey)) is not None:
            pace = Pace(**survey.file.transmitter.pace.model_dump())
            self._supervisor = TransmitterSupervisor(
                driver, schedule, journal, pace, self._save, self._take_reading
            )
        self._commands = CommandHandler(schedule, journal, self._supervisor, self._save)
        self._unsaved = 0  # how many entries are not yet on disk
        self._unstored: list[Record] = []  # those that the recorder had no room for
        self._socket = AsyncExitStack()
        current.check.entries = self.history(survey)

    def history(self, survey: Survey) -> list[ScheduleEntry]:
        """What ran when, by the journal and a survey file's schedule."""
        return survey.waveforms.schedule.history(self._journal)

    async def start(self) -> None:
        survey = self._survey
        source, path = survey.file.transmitter, survey.data_dir / control.SOCKET_NAME
        try:
            serving = control.serve(path, source.control_group, self._handle_request)
            await self._socket.enter_async_context(serving)
        except OSError as error:
            if self._supervisor:
                raise CsemrtError(f"{path}: no control socket: {error.strerror}") from None
            log.warning("csemrt tx will not work: no control socket", reason=error.strerror)
        if source.driver or self._journal.undriven[-1][1] != AFTER_ALL:
            self._journal.add("started", driver=source.driver and source.driver.name)

    async def run(self) -> None:
        if self._supervisor:
            await self._supervisor.run()

    async def close(self) -> None:
        """Stop serving, and withdraw any uploaded start: a stopped daemon cannot be disarmed."""
        await self._socket.aclose()
        if self._supervisor and self._supervisor.planner().may_start():
            self._supervisor.disarm("the daemon is stopping")
            with suppress(TimeoutError):
                await asyncio.wait_for(self._supervisor.caught_up(), _STOP_TIMEOUT_S)
        self._store()

    def reload(self, survey: Survey) -> None:
        self._survey, self._commands.schedule = survey, survey.waveforms.schedule
        self._current.reload(survey)
        self._current.check.entries = self.history(survey)
        if self._supervisor:
            self._supervisor.reload(survey.waveforms.schedule)

    def status(self) -> Message:
        self._store()
        # With no driver there is no transmitter's clock, and the data's time stands in for it.
        state = self._commands.state(t_ns=None if self._supervisor else self._current.latest_ns)
        self._raise_alarms(self._faults(state))
        return self._shown(state, brief=True)

    async def _handle_request(self, line: bytes, user: str) -> Message:
        failure = {}
        try:
            state = await self._commands.obey(read_request(line), user)
        except UnconfirmedError as error:
            state, failure = self._commands.state(), {"error": str(error)}
        except CsemrtError as error:
            await self._save()
            return {"error": str(error)}
        faults = self._faults(state)
        self._raise_alarms(faults)
        alarms = {f"tx_{fault}": text for fault, text in faults.items()}
        return self._shown(state, brief=False) | {"alarms": alarms} | failure

    async def _save(self) -> str | None:
        recorder = self._recorder
        self._store()
        if self._unsaved:
            try:
                if not await asyncio.wait_for(recorder.flushed_or_failing(), _DISK_TIMEOUT_S):
                    return recorder.trouble or "the disk refused"
            except TimeoutError:
                return f"no answer from the disk in {_DISK_TIMEOUT_S:g} s"
        return None

    def _shown(self, state: Message, *, brief: bool) -> Message:
        survey = self._survey
        source = survey.file.transmitter
        about = source.station, source.driver.name if source.driver else None, source.current
        measured = {"measured": self._current.message()}
        return state_message(state, survey.waveforms.schedule, *about, brief=brief) | measured

    def _faults(self, state: Message) -> dict[str, str]:
        faults = self._current.check.faults | self._commands.faults()
        if self._supervisor:
            ahead_ns = self._survey.file.transmitter.pace.upload_ahead_s * NS
            due = [s for s in state["planned"] if s.from_ns < state["t_ns"] + ahead_ns]
            if due and not state["armed"] and state["link"] == "up":
                faults["disarmed"] = "a scheduled change waits for csemrt tx arm"
        return faults

    def _raise_alarms(self, faults: dict[str, str]) -> None:
        station = self._survey.file.transmitter.station
        for fault in _FAULTS:
            text = faults.get(fault)
            self._alarms.set(f"tx_{fault}", station, text and f"{station}: {text}")

    def _take_reading(self, report: Report) -> None:
        wanted = self._survey.file.transmitter.current == "readings"
        if wanted and report.current_a is not None:
            self._on_readings(self._current.reading(report.t_ns, report.current_a))

    def _record(self, entry: LogEntry) -> None:
        station = self._survey.file.transmitter.station
        self._unstored.append(Record(TRANSMITTER_LOG, station, entry["t_ns"], entry))
        self._unsaved += 1
        self._store()
        self._publish(TRANSMITTER_LOG, station, {"station": station} | entry, True)
        _, user, event, details = log_row(entry)
        log.info(f"transmitter: {event}", text=details, **({"user": user} if user else {}))
        self._current.check.entries = history = self.history(self._survey)
        self._on_history(history)

    def _store(self) -> None:
        def on_disk(count: int = len(self._unstored)) -> None:
            self._unsaved -= count
            if not self._unsaved:
                self._commands.on_saved()

        if self._unstored and self._recorder.add(self._unstored, then=on_disk):
            self._unstored = []
