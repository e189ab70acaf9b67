"""The one task that talks to the transmitter."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import TypeVar

from csemrt import CsemrtError
from csemrt._transmitter.schedule import Setting, plan
from csemrt._utc import NS, iso
from csemrt_daemon._transmitter.agenda import Agenda
from csemrt_daemon._transmitter.journal import Journal, to_map
from csemrt_daemon._transmitter.reconcile import as_change, reconcile
from csemrt_drivers.transmitters import LinkError, RefusedError, Report, Transmitter

T = TypeVar("T")
FAULTS = ("link_lost", "refused", "unexpected")

_MOST_REFUSALS = 3  # in a row; one may only mean that an upload was slow
# Drivers keep their own timeouts. These are for one that does not.
_OFF_TIMEOUT_S, _TABLES_TIMEOUT_S = 30.0, 600.0


@dataclass(frozen=True, kw_only=True)
class Pace:
    """A change is uploaded between ``upload_ahead_s`` and ``lead_s`` before its time."""

    poll_s: float = 1.0
    lead_s: float = 2.0
    upload_ahead_s: float = 60.0
    max_pending: int = 4


class Conductor:
    """Polls the transmitter, and while armed keeps its pending changes equal to the plan.

    Disarmed, it sends only questions, off, and the withdrawal of what it uploaded. It disarms when
    the transmitter does anything that it was not told to, so that it never restarts one that has
    tripped or that somebody has stopped. Times are by the transmitter's clock.
    """

    def __init__(self, driver: Transmitter, agenda: Agenda, journal: Journal, pace: Pace) -> None:
        self.armed = False
        self.faults: dict[str, str] = {}
        self.report: Report | None = None
        self.on_report: Callable[[Report], None] = lambda report: None
        self._driver, self.agenda, self._journal, self._pace = driver, agenda, journal, pace
        self._read_at_ns = 0
        self._settled_ns = journal.running_ns
        self._sent: Sequence[Setting] = ()
        self._withdraw = self._sending_off = False
        self._refusals = 0
        self._off_failed = False
        self._lead_ns = round(pace.lead_s * NS)
        self._wake = asyncio.Event()
        self._step: asyncio.Task[None] | None = None
        self._waiting: list[asyncio.Event] = []

    @property
    def linked(self) -> bool:
        return self.report is not None and "link_lost" not in self.faults

    @property
    def now_ns(self) -> int:
        if self.report is None:
            return time.time_ns()
        return self.report.t_ns + time.monotonic_ns() - self._read_at_ns

    @property
    def pending(self) -> list[Setting]:
        return [s for s in self._journal.history if s.from_ns > self._journal.running_ns]

    def changes(self, now_ns: int, trial: Sequence[Setting] = ()) -> list[Setting]:
        """All that should happen from now on. What is too near to alter stands."""
        earliest_ns = now_ns + self._lead_ns
        near = [setting for setting in self.pending if setting.from_ns < earliest_ns]
        fixed = [s for s in self._journal.history if s.from_ns <= self._journal.running_ns] + near
        running = fixed[-1] if fixed else Setting(0, None)
        wanted = [*self.agenda.wanted(self._journal), *trial]
        return near + plan(wanted, running, earliest_ns, self.agenda.origin_ns)

    def arm(self) -> None:
        self.armed, self._withdraw, self._refusals = True, False, 0
        self.faults.pop("unexpected", None)
        self.faults.pop("refused", None)

    def disarm(self) -> None:
        self.armed, self._withdraw = False, True

    def interrupt(self) -> None:
        """Drop whatever is being said, to make way for the off that the journal now owes."""
        self.armed = False
        if self._step and not self._sending_off:
            self._step.cancel()
        self._wake.set()

    async def caught_up(self) -> None:
        """Wait until a round that started after this call has ended."""
        self._waiting.append(done := asyncio.Event())
        self._wake.set()
        await done.wait()

    async def run(self) -> None:
        try:
            while True:
                self._wake.clear()
                waiting, self._waiting = self._waiting, []
                self._step = asyncio.create_task(self._round())
                await asyncio.wait([self._step])
                if not self._step.cancelled():
                    self._step.result()
                for done in waiting:
                    done.set()
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._pace.poll_s):
                        await self._wake.wait()
        finally:
            if self._step:
                self._step.cancel()
                await asyncio.wait([self._step])
            with suppress(CsemrtError):
                await _guarded(self._driver.close(), 2.0)

    async def _round(self) -> None:
        try:
            if self._journal.off_owed:
                await self._switch_off()
            report = await self._read()
            if self._withdraw:
                await self._upload(list(takewhile(lambda s: s.table is None, self.pending)))
                self._withdraw = False
            elif self.armed:
                await self._upload(self._due(report.t_ns))
        except LinkError as error:
            self.faults["link_lost"] = f"no link to the transmitter: {error}"
        except RefusedError as error:
            self.faults["refused"] = f"the transmitter refused: {error}"
            self._refusals += 1
            if self._refusals >= _MOST_REFUSALS:
                self._stand_down(self.faults["refused"])
                self._withdraw = False

    async def _switch_off(self) -> None:
        """An off is confirmed by a report, not by its reply."""
        self._sending_off, self._sent, self._withdraw = True, (), False
        try:
            await _guarded(self._driver.off(), _OFF_TIMEOUT_S)
            report = await self._read()
            if report.running.table or report.pending:
                raise RefusedError("it answered off, but reports that it is not off")
        except CsemrtError as error:
            if not self._off_failed:  # once, however long it goes on failing
                self._off_failed = True
                self._journal.add("failed", command="off", error=str(error))
            raise
        finally:
            self._sending_off = False
        self._off_failed = False
        self.faults.clear()
        self._journal.add("sent", command="off")

    async def _read(self) -> Report:
        report = await _guarded(self._driver.read(), _TABLES_TIMEOUT_S)
        self.report, self._read_at_ns = report, time.monotonic_ns()
        self.faults.pop("link_lost", None)
        if report.t_ns < self._journal.running_ns:
            self._surprised(f"its clock has gone back to {iso(report.t_ns)}")
            return report
        settled_ns = max(min(self._settled_ns, report.t_ns - 1), self._journal.running_ns)
        found = reconcile(self._journal.history, settled_ns, self._sent, report, self.agenda.adopt)
        self._settled_ns = report.t_ns
        self._journal.confirm(found.history, found.running)
        if found.surprise and not self._journal.off_owed:
            self._surprised(found.surprise)
        self.on_report(report)
        return report

    def _due(self, now_ns: int) -> list[Setting]:
        """The next changes. An off goes out however far ahead, in case the link is lost."""
        changes = self.changes(now_ns)
        if self.pending and self.pending[0].from_ns < now_ns + self._lead_ns:
            return self.pending  # an upload now would race with the transmitter's own switch
        horizon_ns = now_ns + max(self._pace.upload_ahead_s * NS, 2 * self._lead_ns)
        due = takewhile(lambda s: s.from_ns <= horizon_ns or s.table is None, changes)
        return list(due)[: self._pace.max_pending]

    async def _upload(self, settings: list[Setting]) -> None:
        if settings == self.pending:
            return
        self._sent, began_ns = settings, time.monotonic_ns()
        changes = [as_change(setting) for setting in settings]
        self._journal.add("sent", command="upload", settings=list(map(to_map, settings)))
        try:
            await _guarded(self._driver.upload(changes), _TABLES_TIMEOUT_S)
        except CsemrtError as error:
            self._journal.add("failed", command="upload", error=str(error))
            raise
        finally:
            # A long table on a slow line needs more notice than the survey file may give.
            took_ns = time.monotonic_ns() - began_ns
            self._lead_ns = max(round(self._pace.lead_s * NS), 2 * took_ns)
        report = await self._read()
        if list(report.pending) != [change for change in changes if change.from_ns > report.t_ns]:
            self._stand_down("an upload read back differently")
            self._withdraw = True
            self._wake.set()
            self._journal.add("failed", command="upload", error="it read back differently")
            raise RefusedError("what was read back differs from what was uploaded")
        self._refusals = 0
        if self.armed:
            self.faults.pop("refused", None)

    def _surprised(self, surprise: str) -> None:
        self.faults["unexpected"] = f"the transmitter did not do as told: {surprise}"
        if self.armed:
            self._stand_down(surprise)
            self._withdraw = True

    def _stand_down(self, reason: str) -> None:
        if self.armed:
            self.armed = False
            self._journal.add("disarmed", reason=reason)


async def _guarded(call: Awaitable[T], timeout_s: float) -> T:
    """A driver may be anybody's: whatever else it raises means that nothing is known."""
    try:
        async with asyncio.timeout(timeout_s):
            return await call
    except (LinkError, RefusedError):
        raise
    except Exception as error:
        raise LinkError(f"the driver failed with {error!r}") from error
