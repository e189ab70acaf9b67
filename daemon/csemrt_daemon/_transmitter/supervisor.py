"""The one task that talks to the transmitter."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from csemrt import CsemrtError
from csemrt._core.utc import BEFORE_ALL, NS, iso
from csemrt._survey.load import Survey
from csemrt._transmitter.entries import ScheduleEntry
from csemrt._transmitter.journal import Journal, to_map
from csemrt._transmitter.schedule import TransmitterSchedule
from csemrt_daemon._transmitter.queueing import Pace, QueuePlanner
from csemrt_daemon._transmitter.reports import Reconciled, TransmitterClock, as_change, reconcile
from csemrt_drivers.transmitters import LinkError, RefusedError, Report, Transmitter, make_driver

T = TypeVar("T")
Save = Callable[[], Awaitable[str | None]]
"""Waits until the journal is on disk. If it is not, gives the reason."""

_MOST_REFUSALS = 3  # in a row; one may only mean that an upload was slow
_MOST_UPLOADS = 3  # in a round: a withdrawal, and then the plan
# Drivers keep their own timeouts. These are for one that does not.
_OFF_TIMEOUT_S, _TABLES_TIMEOUT_S = 30.0, 600.0


class TransmitterSupervisor:
    """Polls the transmitter, and makes its queue the one that `QueuePlanner` gives.

    It disarms when the transmitter does anything that it was not told to, so that it never
    restarts one that has tripped or that somebody has stopped. No table is sent before the
    journal says on disk that it was, so a restart knows what to withdraw. If a withdrawn table
    starts the current all the same, it switches off.
    """

    def __init__(
        self,
        driver: Transmitter,
        schedule: TransmitterSchedule,
        journal: Journal,
        pace: Pace,
        save: Save,
        on_report: Callable[[Report], None] = lambda report: None,
    ) -> None:
        self.schedule = schedule
        self.faults: dict[str, str] = {}
        self.is_confirmed = False
        """Whether, since the last order, the transmitter has reported all that it should hold."""
        self.clock = TransmitterClock(journal, getattr(driver, "real_time", True))
        self._driver, self._journal, self._pace = driver, journal, pace
        self._save, self._on_report = save, on_report
        self._report: Report | None = None
        self._refusals = 0
        self._failed: object = None  # the command that is failing, which is logged only once
        self._was_refused = False
        self._sending_off = self._sending_tables = False
        self._lead_ns = round(pace.lead_s * NS)
        self._wake = asyncio.Event()
        self._round_task: asyncio.Task[None] | None = None
        self._waiting: list[asyncio.Event] = []

    @property
    def linked(self) -> bool:
        return self._report is not None and "link_lost" not in self.faults

    def planner(self, now_ns: int | None = None) -> QueuePlanner:
        now_ns = self.clock.now_ns if now_ns is None else now_ns
        return QueuePlanner(self.schedule, self._journal, self._pace, now_ns, self._lead_ns)

    def on_order(self, command: str) -> None:
        """React to a new order in the journal: cancel any exchange that it may overrule."""
        self.is_confirmed = False
        if command in ("arm", "off"):
            self._refusals = 0
            self.faults.pop("unexpected", None)
            self.faults.pop("refused", None)
        is_in_the_way = not self._sending_off if command == "off" else self._sending_tables
        if self._round_task and is_in_the_way and command != "arm":
            self._round_task.cancel()
        self._wake.set()

    def disarm(self, reason: str) -> None:
        if self._journal.armed:
            self._journal.add("disarmed", reason=reason)
            if asyncio.current_task() is not self._round_task:
                self.on_order("disarm")

    def reload(self, schedule: TransmitterSchedule) -> None:
        """Take a new schedule. If it differs, disarm: only the old one was armed."""
        old, self.schedule = self.schedule, schedule
        if schedule != old:
            self.disarm("the survey file's schedule or limits changed")

    async def caught_up(self) -> None:
        """Wait until a round that started after this call has run to its end."""
        self._waiting.append(done := asyncio.Event())
        self._wake.set()
        await done.wait()

    async def run(self) -> None:
        try:
            while True:
                self._wake.clear()
                waiting, self._waiting = self._waiting, []
                self._round_task = asyncio.create_task(self._round(urgent=bool(waiting)))
                await asyncio.wait([self._round_task])
                if self._round_task.cancelled():
                    self._waiting += waiting
                    continue
                self._round_task.result()
                for done in waiting:
                    done.set()
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._pace.poll_s):
                        await self._wake.wait()
        finally:
            if self._round_task:
                self._round_task.cancel()
                await asyncio.wait([self._round_task])
            with suppress(CsemrtError):
                await _guarded(self._driver.close(), 2.0)

    async def _round(self, urgent: bool) -> None:
        try:
            if not self._journal.off_pending:
                await self._read()
            for _ in range(_MOST_UPLOADS + 1):
                if self._journal.off_pending:
                    await self._switch_off()
                if not await self._correct_queue(urgent or not self.is_confirmed):
                    break
        except LinkError as error:
            self.faults["link_lost"] = f"no link to the transmitter: {error}"
        except RefusedError as error:
            self.faults["refused"] = f"the transmitter refused: {error}"
            self._refusals += 1
            if self._refusals >= _MOST_REFUSALS:
                self.disarm(self.faults["refused"])

    async def _correct_queue(self, urgent: bool) -> bool:
        """Upload what the transmitter should hold, if it does not. Returns whether it did not."""
        planner, held = self._planner_at_report(), self._journal.history.pending
        queue = planner.queue()
        if queue == held:
            self.is_confirmed = True
            return False
        if held and held[0].from_ns < planner.now_ns + self._lead_ns and not urgent:
            return False  # an upload now would race with the transmitter's own switch
        if any(entry.table and entry not in held for entry in queue):
            if await self._upload_tables(queue):
                return True
            queue = self._planner_at_report().queue(new_tables=False)
            if queue == held:
                return False
        self._log_upload(queue)
        try:
            await self._upload(queue)
        except RefusedError:
            planner = self.planner()
            if planner.unwanted_tables() and not (
                planner.running.table or self._journal.off_pending
            ):
                self._demand_off("it refused to give up a table")  # which empties its queue too
            raise
        return True

    def _planner_at_report(self) -> QueuePlanner:
        assert self._report
        return self.planner(max(self._report.t_ns, self._journal.clock_seen_ns))

    async def _upload_tables(self, queue: list[ScheduleEntry]) -> bool:
        """Log and upload a queue. Returns False, with nothing sent, if the log cannot be saved."""
        self._sending_tables = True
        try:
            if await self._save():
                return False
            self._log_upload(queue)
            if trouble := await self._save():
                self._was_refused = True
                self._journal.add("failed", command="upload", error=f"not saved: {trouble}")
                return False
            await self._upload(queue)
            return True
        finally:
            self._sending_tables = False

    def _log_upload(self, queue: list[ScheduleEntry]) -> None:
        self._was_refused = False
        if queue != self._failed or any(entry.table for entry in queue):
            self._journal.add("sent", command="upload", settings=list(map(to_map, queue)))
        else:
            self._journal.unanswered = queue

    async def _upload(self, queue: list[ScheduleEntry]) -> None:
        changes, began_ns = list(map(as_change, queue)), time.monotonic_ns()
        try:
            await _guarded(self._driver.upload(changes), _TABLES_TIMEOUT_S)
        except CsemrtError as error:
            self._was_refused = isinstance(error, RefusedError)
            if self._was_refused and not any(entry.table for entry in queue):
                self._journal.unanswered = None
            self._log_failure(queue, "upload", error)
            raise
        finally:
            # A long table on a slow line needs more notice than the survey file may give.
            took_ns = time.monotonic_ns() - began_ns
            self._lead_ns = max(round(self._pace.lead_s * NS), 2 * took_ns)
        self._sending_tables = False
        report = await self._read()
        if list(report.pending) != [change for change in changes if change.from_ns > report.t_ns]:
            self.disarm("an upload read back differently")
            differs = RefusedError("what was read back differs from what was uploaded")
            if self._log_failure(queue, "upload", differs):
                self._wake.set()
            raise differs
        self._refusals, self._failed = 0, None
        if self._journal.armed or not any(entry.table for entry in queue):
            self.faults.pop("refused", None)

    async def _switch_off(self) -> None:
        """Send off, and confirm it by a report, not by its reply."""
        self._sending_off = True
        try:
            await _guarded(self._driver.off(), _OFF_TIMEOUT_S)
            report = await self._read()
            if report.running.table or report.pending:
                raise RefusedError("it answered off, but reports that it is not off")
        except CsemrtError as error:
            self._log_failure("off", "off", error)
            raise
        finally:
            self._sending_off = False
        self._failed = None
        self.faults.pop("refused", None)
        self._journal.add("sent", command="off")

    def _log_failure(self, what: object, command: str, error: CsemrtError) -> bool:
        """Log a failure once, however long it goes on failing. Returns whether it is new."""
        is_new, self._failed = what != self._failed, what
        if is_new:
            self._journal.add("failed", command=command, error=str(error))
        return is_new

    async def _read(self) -> Report:
        """Read a report, check its clock and then its queue, and log it if anything changed."""
        journal, history, asked_ns = self._journal, self._journal.history, time.monotonic_ns()
        report = await _guarded(self._driver.read(), _TABLES_TIMEOUT_S)
        was_lost = self.faults.pop("link_lost", None) is not None
        last, self._report = self._report, report
        if step := self.clock.take(report.t_ns, asked_ns):
            self._on_unexpected(
                f"its clock, or the host's, has stepped: it now reads {iso(report.t_ns)}. "
                "Orders for tables that were still to come are cancelled"
            )
        # After a step has disarmed it, and before the step makes the journal forget the queue.
        self._stop_if_withdrawn(ScheduleEntry(report.running.from_ns, report.running.table))
        if step:
            kept = self.planner(step["seen_ns"]).orders_after_step(step["due_ns"], report.t_ns)
            orders = [to_map(order.entry) | {"closing": order.closing} for order in kept]
            journal.add("clock", **step, orders=orders)
            last = None
        expected = [history.running, *history.pending] if history.running else []
        settled_ns = max(
            min(last.t_ns, report.t_ns - 1) if last else BEFORE_ALL, history.running_ns
        )
        found = reconcile(expected, journal.unanswered, settled_ns, report, self.schedule.adopt)
        if not journal.off_pending and (
            discrepancy := found.discrepancy or self._stopped(last, found)
        ):
            self._on_unexpected(discrepancy)
        differs = (found.past, found.pending) != (expected[:1], expected[1:])
        has_changed = differs or journal.unanswered is not None
        is_withdrawn = journal.withdrawing and not any(s.table for s in found.pending)
        if has_changed or is_withdrawn or was_lost or self.clock.has_drifted():
            journal.add(
                "confirmed",
                running_ns=found.past[-1].from_ns,
                settings=list(map(to_map, found.past + found.pending)),
                clock_ns=report.t_ns,
                clock_ahead_ns=report.t_ns - time.time_ns(),
            )
        self._on_report(report)
        return report

    def _stop_if_withdrawn(self, running: ScheduleEntry) -> None:
        journal = self._journal
        before = [journal.history.running or ScheduleEntry(BEFORE_ALL, None), *journal.held]
        was_off = any(s.table is None and s.from_ns < running.from_ns for s in before)
        if running.table and was_off and journal.is_withdrawn(running) and not journal.off_pending:
            self._demand_off("a table started the current before it could be withdrawn")

    def _stopped(self, last: Report | None, found: Reconciled) -> str | None:
        """Signs that a transmitter which was off anyway has been stopped by hand, or rebooted."""
        journal, report = self._journal, self._report
        if not (journal.armed and last and report) or len(found.past) > 1 or report.running.table:
            return None
        if report.running != last.running:
            return "it was stopped, or has rebooted, while it was off"
        starts = [s for s in journal.unanswered or () if s.table and not journal.is_withdrawn(s)]
        if starts and not (report.pending or self._was_refused):
            return "it does not hold the table that was sent, and may have been stopped since"
        return None

    def _on_unexpected(self, discrepancy: str) -> None:
        self.faults["unexpected"] = f"the transmitter did not do as told: {discrepancy}"
        self.disarm(discrepancy)

    def _demand_off(self, reason: str) -> None:
        self.faults["unexpected"] = f"the daemon switched the transmitter off: {reason}"
        self._journal.add("disarmed", reason=reason, off=True)
        self.is_confirmed = False
        self._wake.set()


def driver_for(survey: Survey) -> Transmitter | None:
    """The driver that a survey names. Making it opens nothing."""
    driver = survey.file.transmitter.driver
    try:
        return make_driver(driver.name, driver.model_extra or {}) if driver else None
    except CsemrtError as error:
        raise CsemrtError(f"{survey.path}: transmitter.driver: {error}") from None


async def _guarded(call: Awaitable[T], timeout_s: float) -> T:
    """Await a driver's call. Any unexpected error, or a timeout, becomes a `LinkError`.

    A driver may be anybody's, so such an error means that nothing is known.
    """
    try:
        async with asyncio.timeout(timeout_s):
            return await call
    except (LinkError, RefusedError):
        raise
    except Exception as error:
        raise LinkError(f"the driver failed with {error!r}") from error
