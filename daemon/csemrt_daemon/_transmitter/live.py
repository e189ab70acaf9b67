"""The transmitter in the running daemon: its commands, its alarms, and the engine that follows."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress

from csemrt import CsemrtError
from csemrt._core.records import Block, Span, Stack
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS
from csemrt._store.results import Record
from csemrt._survey.load import Survey
from csemrt._survey.settings import driver_for
from csemrt._transmitter import check
from csemrt._transmitter.epochs import first_difference
from csemrt._transmitter.journal import TRANSMITTER_LOG, Journal, LogEntry
from csemrt._wire.stacks import Message
from csemrt_daemon._service.alarms import Severity
from csemrt_daemon._service.feature import Context, Feature
from csemrt_daemon._service.intake import Intake
from csemrt_daemon._service.pipeline import Pipeline
from csemrt_daemon._system.logs import log
from csemrt_daemon._transmitter import commands, control
from csemrt_daemon._transmitter.commands import CommandHandler, UnconfirmedError, read_request
from csemrt_daemon._transmitter.queueing import Pace
from csemrt_daemon._transmitter.supervisor import TransmitterSupervisor
from csemrt_daemon._transmitter.view import shown
from csemrt_daemon._transmitter.watch import CurrentMonitor
from csemrt_daemon._transmitter.wording import log_row
from csemrt_drivers.transmitters import Report

_FAULTS = (*check.CURRENT_FAULTS, *commands.COMMAND_FAULTS, "disarmed")
_DANGEROUS = ("current_while_off", "off_unconfirmed", "unconfirmed")
_DISK_PATIENCE_S = 10.0
_LAST_WORD_S = 3.0  # for the transmitter, when the daemon stops


class Transmitting(Feature):
    """The journal is the one record: the engine, the check and `csemrt process` all follow it."""

    def __init__(self, context: Context, pipeline: Pipeline, intake: Intake) -> None:
        self._context, self._pipeline, self._intake = context, pipeline, intake
        survey = context.survey
        self._journal = journal = Journal.stored(context.store)
        journal._sink = self._record
        schedule, pace = (
            survey.waveforms.schedule,
            Pace(**survey.file.transmitter.pace.model_dump()),
        )
        driver = driver_for(survey.file)
        self._supervisor = None
        if driver is not None:
            self._supervisor = TransmitterSupervisor(
                driver, schedule, journal, pace, self._save, self._take_reading
            )
        self._commands = CommandHandler(schedule, journal, self._supervisor, self._save)
        self._unsaved = 0  # the entries that are not yet on disk
        self._watch = CurrentMonitor(survey)
        self._watch.check.settings = schedule.history(journal)
        self._unstored: list[Record] = []
        self._epochs = survey.waveforms.settings(survey.settings, schedule.history(journal)).epochs
        self._overtaken_ns = AFTER_ALL
        self._newest_ns = max(
            (
                message["end_ns"]
                for name in survey.settings.by_name
                for message in context.store.last_stack_messages(name, 1)
            ),
            default=BEFORE_ALL,
        )
        self._socket = AsyncExitStack()

    async def start(self) -> None:
        survey = self._context.survey
        source, path = survey.file.transmitter, survey.data_dir / control.SOCKET_NAME
        try:
            serving = control.serve(path, source.control_group, self._obey)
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
        """A daemon that has stopped cannot be told to disarm, so it leaves no start behind."""
        await self._socket.aclose()
        if self._supervisor and self._supervisor.planner().may_start():
            self._supervisor.disarm("the daemon is stopping")
            with suppress(TimeoutError):
                await asyncio.wait_for(self._supervisor.caught_up(), _LAST_WORD_S)
        self._store()

    def on_blocks(self, blocks: Sequence[Block]) -> None:
        if self._watch.see(blocks):
            self._raise_alarms(check.CURRENT_FAULTS, self._watch.check.faults)

    def complete(self, stacks: list[Stack]) -> list[Stack]:
        """While the disk is full the engine cannot be rebuilt: keep back what it has got wrong."""
        since_ns = first_difference(self._pipeline.engine.settings.epochs, self._epochs)
        wrong = [stack for stack in stacks if stack.end_ns > since_ns]
        self._context.revise(set(map(Span.of, wrong)))
        self._newest_ns = max([self._newest_ns, *(stack.end_ns for stack in stacks)])
        return [stack for stack in stacks if stack.end_ns <= since_ns]

    def carries_on(self, old: Survey, new: Survey) -> bool:
        before, after = old.file.transmitter, new.file.transmitter
        for key in ("driver", "control_group", "pace"):
            if getattr(before, key) != getattr(after, key):
                raise CsemrtError(f"a change to transmitter.{key} needs a restart")
        return True

    def on_reload(self) -> None:
        survey = self._context.survey
        schedule = self._commands.schedule = survey.waveforms.schedule
        if self._supervisor:
            self._supervisor.reload(schedule)
        if not self._watch.suits(survey):
            self._watch = CurrentMonitor(survey)
        self._watch.check.settings = history = schedule.history(self._journal)
        self._epochs = survey.waveforms.settings(survey.settings, history).epochs

    def status(self) -> Message:
        if self._unstored:
            self._store()
            self._follow()
        # With no driver there is no transmitter's clock, and the data's time stands in for it.
        state = self._commands.state(t_ns=None if self._supervisor else self._watch.latest_ns)
        self._raise_alarms(_FAULTS, self._faults(state))
        return {"transmitter": self._shown(state, brief=True)}

    async def _obey(self, line: bytes, user: str) -> Message:
        failure = {}
        try:
            state = await self._commands.obey(read_request(line), user)
        except UnconfirmedError as error:
            state, failure = self._commands.state(), {"error": str(error)}
        except CsemrtError as error:
            await self._save()
            return {"error": str(error)}
        faults = self._faults(state)
        self._raise_alarms(_FAULTS, faults)
        alarms = {f"tx_{fault}": text for fault, text in faults.items()}
        return self._shown(state, brief=False) | {"alarms": alarms} | failure

    async def _save(self) -> str | None:
        recorder = self._context.recorder
        self._store()
        if self._unsaved:
            try:
                if not await asyncio.wait_for(recorder.flushed_or_failing(), _DISK_PATIENCE_S):
                    return recorder.trouble or "the disk refused"
            except TimeoutError:
                return f"no answer from the disk in {_DISK_PATIENCE_S:g} s"
        return None

    def _shown(self, state: Message, *, brief: bool) -> Message:
        survey = self._context.survey
        source = survey.file.transmitter
        about = source.station, source.driver.name if source.driver else None, source.current
        measured = {"measured": self._watch.message()}
        return shown(state, survey.waveforms.schedule, *about, brief=brief) | measured

    def _faults(self, state: Message) -> dict[str, str]:
        faults = self._watch.check.faults | self._commands.faults()
        if self._supervisor:
            ahead_ns = self._context.survey.file.transmitter.pace.upload_ahead_s * NS
            due = [s for s in state["planned"] if s.from_ns < state["t_ns"] + ahead_ns]
            if due and not state["armed"] and state["link"] == "up":
                faults["disarmed"] = "a scheduled change waits for csemrt tx arm"
        return faults

    def _raise_alarms(self, kinds: Sequence[str], faults: dict[str, str]) -> None:
        station = self._context.survey.file.transmitter.station
        for fault in kinds:
            text = faults.get(fault)
            severity: Severity = "failed" if fault in _DANGEROUS else "degraded"
            self._context.alarms.set(
                f"tx_{fault}", station, text and f"{station}: {text}", severity
            )

    def _take_reading(self, report: Report) -> None:
        wanted = self._context.survey.file.transmitter.current == "readings"
        if wanted and report.current_a is not None:
            self._intake.take(self._watch.reading(report.t_ns, report.current_a), ())

    def _record(self, entry: LogEntry) -> None:
        context = self._context
        station = context.survey.file.transmitter.station
        self._unstored.append(Record(TRANSMITTER_LOG, station, entry["t_ns"], entry))
        self._unsaved += 1
        self._store()
        context.outbox.publish(TRANSMITTER_LOG, station, {"station": station} | entry, keep=True)
        _, user, event, details = log_row(entry)
        log.info(f"transmitter: {event}", text=details, **({"user": user} if user else {}))
        self._follow()

    def _store(self) -> None:
        def on_disk(count: int = len(self._unstored)) -> None:
            self._unsaved -= count
            if not self._unsaved:
                self._commands.on_saved()

        if self._unstored and self._context.recorder.add(self._unstored, then=on_disk):
            self._unstored = []

    def _follow(self) -> None:
        """Give the check and the engine the new history, and revise what it has overtaken."""
        context = self._context
        survey = context.survey
        self._watch.check.settings = history = survey.waveforms.schedule.history(self._journal)
        old, self._epochs = (
            self._epochs,
            survey.waveforms.settings(survey.settings, history).epochs,
        )
        self._overtaken_ns = min(self._overtaken_ns, first_difference(old, self._epochs))
        if self._overtaken_ns == AFTER_ALL or self._unstored:
            return
        since_ns, self._overtaken_ns = self._overtaken_ns, AFTER_ALL
        self._pipeline.rebuild()
        from_ns = max(since_ns - 2 * survey.settings.stack_ns, BEFORE_ALL)
        if since_ns < self._newest_ns + survey.settings.stack_ns:
            context.revise(Span(name, from_ns, self._newest_ns) for name in survey.settings.by_name)
