"""The transmitter in the running daemon: its commands, its alarms, and the engine that follows."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress

from csemrt import CsemrtError
from csemrt._engine.regime import Span
from csemrt._engine.settings import AFTER_ALL, BEFORE_ALL
from csemrt._records import Block, Stack
from csemrt._transmitter import check
from csemrt._transmitter.regimes import first_difference
from csemrt._utc import NS
from csemrt._wire.stacks import Message
from csemrt_daemon._service.alarms import Severity
from csemrt_daemon._service.feature import Context, Feature
from csemrt_daemon._service.intake import Intake
from csemrt_daemon._service.logs import log
from csemrt_daemon._service.pipeline import Pipeline
from csemrt_daemon._store.results import Record
from csemrt_daemon._survey.load import Setup
from csemrt_daemon._transmitter import conductor, control
from csemrt_daemon._transmitter.conductor import Conductor, Pace
from csemrt_daemon._transmitter.desk import Desk
from csemrt_daemon._transmitter.journal import KIND, Entry, Journal
from csemrt_daemon._transmitter.programme import driver_for
from csemrt_daemon._transmitter.view import shown
from csemrt_daemon._transmitter.watch import Watch
from csemrt_daemon._transmitter.wording import log_row
from csemrt_drivers.transmitters import Report

_FAULTS = (*check.FAULTS, *conductor.FAULTS, "off_unconfirmed", "disarmed")
_DANGEROUS = ("current_while_off", "off_unconfirmed")
_DISK_PATIENCE_S = 2.0


class Transmitting(Feature):
    """The journal is the one record: the engine, the check and `csemrt process` all follow it."""

    def __init__(self, context: Context, pipeline: Pipeline, intake: Intake) -> None:
        self._context, self._pipeline, self._intake = context, pipeline, intake
        setup = context.setup
        self._journal = journal = Journal.stored(context.store)
        journal.sink = self._record
        agenda, pace = setup.programme.agenda, Pace(**setup.survey.transmitter.pace.model_dump())
        driver = driver_for(setup.survey)
        self._conductor = None if driver is None else Conductor(driver, agenda, journal, pace)
        if self._conductor:
            self._conductor.on_report = self._take_reading
        self._desk = Desk(agenda, journal, self._conductor, self._now_ns)
        self._watch = Watch(setup)
        self._watch.check.settings = agenda.history(journal)
        self._unstored: list[Record] = []
        self._regimes = setup.programme.settings(setup.settings, agenda.history(journal)).regimes
        self._overtaken_ns = AFTER_ALL
        self._newest_ns = max(
            (
                message["end_ns"]
                for name in setup.settings.by_name
                for message in context.store.last_stack_messages(name, 1)
            ),
            default=BEFORE_ALL,
        )
        self._socket = AsyncExitStack()

    async def start(self) -> None:
        setup = self._context.setup
        source, path = setup.survey.transmitter, setup.data_dir / control.SOCKET_NAME
        try:
            serving = control.serve(path, source.control_group, self._obey)
            await self._socket.enter_async_context(serving)
        except OSError as error:
            if self._conductor:
                raise CsemrtError(f"{path}: no control socket: {error.strerror}") from None
            log.warning("csemrt tx will not work: no control socket", reason=error.strerror)
        if source.driver or self._journal.undriven[-1][1] != AFTER_ALL:
            self._journal.add("started", driver=source.driver and source.driver.name)

    async def run(self) -> None:
        if self._conductor:
            await self._conductor.run()

    async def close(self) -> None:
        await self._socket.aclose()
        self._store()

    def on_blocks(self, blocks: Sequence[Block]) -> None:
        if self._watch.see(blocks):
            self._raise_alarms(check.FAULTS, self._watch.check.faults)

    def complete(self, stacks: list[Stack]) -> list[Stack]:
        """While the disk is full the engine cannot be rebuilt: keep back what it has got wrong."""
        since_ns = first_difference(self._pipeline.engine.settings.regimes, self._regimes)
        wrong = [stack for stack in stacks if stack.end_ns > since_ns]
        self._context.revise(set(map(Span.of, wrong)))
        self._newest_ns = max([self._newest_ns, *(stack.end_ns for stack in stacks)])
        return [stack for stack in stacks if stack.end_ns <= since_ns]

    def carries_on(self, old: Setup, new: Setup) -> bool:
        before, after = old.survey.transmitter, new.survey.transmitter
        for key in ("driver", "control_group", "pace"):
            if getattr(before, key) != getattr(after, key):
                raise CsemrtError(f"a change to transmitter.{key} needs a restart")
        return True

    def on_reload(self) -> None:
        """What was armed is the old plan, so a new one must be armed afresh."""
        setup, old = self._context.setup, self._desk.agenda
        agenda = self._desk.agenda = setup.programme.agenda
        if self._conductor:
            self._conductor.agenda = agenda
            if self._conductor.armed and agenda != old:
                self._conductor.disarm()
                self._journal.add("disarmed", reason="the survey file's schedule or limits changed")
        if not self._watch.suits(setup):
            self._watch = Watch(setup)
        self._watch.check.settings = history = agenda.history(self._journal)
        self._regimes = setup.programme.settings(setup.settings, history).regimes

    def status(self) -> Message:
        if self._unstored:
            self._store()
            self._follow()
        # With no driver there is no transmitter's clock, and the data's time stands in for it.
        state = self._desk.state(t_ns=None if self._conductor else self._watch.latest_ns)
        self._raise_alarms(_FAULTS, self._faults(state))
        return {"transmitter": self._shown(state, brief=True)}

    def _now_ns(self) -> int:
        return self._conductor.now_ns if self._conductor else time.time_ns()

    async def _obey(self, request: bytes, user: str) -> Message:
        try:
            state = await self._desk.obey(request, user)
            alarms = {f"tx_{fault}": text for fault, text in self._faults(state).items()}
            reply = self._shown(state, brief=False) | {"alarms": alarms}
        except CsemrtError as error:
            reply = {"error": str(error)}
        with suppress(TimeoutError):
            await asyncio.wait_for(self._context.recorder.flushed(), _DISK_PATIENCE_S)
        return reply

    def _shown(self, state: Message, *, brief: bool) -> Message:
        return shown(state, self._context.setup, brief=brief) | {"measured": self._watch.message()}

    def _faults(self, state: Message) -> dict[str, str]:
        faults = dict(self._watch.check.faults)
        if self._conductor:
            faults |= self._conductor.faults
            if self._journal.off_owed:
                faults["off_unconfirmed"] = "off is not confirmed: use the transmitter's own stop"
            ahead_ns = self._context.setup.survey.transmitter.pace.upload_ahead_s * NS
            due = [s for s in state["planned"] if s.from_ns < state["t_ns"] + ahead_ns]
            if due and not state["armed"] and state["link"] == "up":
                faults["disarmed"] = "a scheduled change waits for csemrt tx arm"
        return faults

    def _raise_alarms(self, kinds: Sequence[str], faults: dict[str, str]) -> None:
        station = self._context.setup.survey.transmitter.station
        for fault in kinds:
            text = faults.get(fault)
            severity: Severity = "failed" if fault in _DANGEROUS else "degraded"
            self._context.alarms.set(
                f"tx_{fault}", station, text and f"{station}: {text}", severity
            )

    def _take_reading(self, report: Report) -> None:
        wanted = self._context.setup.survey.transmitter.current == "readings"
        if wanted and report.current_a is not None:
            self._intake.take(self._watch.reading(report.t_ns, report.current_a), ())

    def _record(self, entry: Entry) -> None:
        context = self._context
        station = context.setup.survey.transmitter.station
        self._unstored.append(Record(KIND, station, entry["t_ns"], entry))
        self._store()
        context.outbox.publish(KIND, station, {"station": station} | entry, keep=True)
        _, user, event, details = log_row(entry)
        log.info(f"transmitter: {event}", text=details, **({"user": user} if user else {}))
        self._follow()

    def _store(self) -> None:
        if self._unstored and self._context.recorder.add(self._unstored):
            self._unstored = []

    def _follow(self) -> None:
        """Give the check and the engine the new history, and revise what it has overtaken."""
        context = self._context
        setup = context.setup
        self._watch.check.settings = history = setup.programme.agenda.history(self._journal)
        old, self._regimes = (
            self._regimes,
            setup.programme.settings(setup.settings, history).regimes,
        )
        self._overtaken_ns = min(self._overtaken_ns, first_difference(old, self._regimes))
        if self._overtaken_ns == AFTER_ALL or self._unstored:
            return
        since_ns, self._overtaken_ns = self._overtaken_ns, AFTER_ALL
        self._pipeline.rebuild()
        from_ns = max(since_ns - 2 * setup.settings.stack_ns, BEFORE_ALL)
        if since_ns < self._newest_ns + setup.settings.stack_ns:
            context.revise(Span(name, from_ns, self._newest_ns) for name in setup.settings.by_name)
