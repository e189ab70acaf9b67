"""The operator's commands: each is checked, recorded, carried out, and then confirmed."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any, Literal

import msgspec

from csemrt import CsemrtError
from csemrt._core.utc import NS, iso
from csemrt._transmitter.entries import ScheduleEntry, in_force
from csemrt._transmitter.journal import Journal, LogEntry, to_map
from csemrt._transmitter.schedule import TransmitterSchedule, span_entries
from csemrt_daemon._transmitter.queueing import QueuePlanner, without_markers
from csemrt_daemon._transmitter.supervisor import Save, TransmitterSupervisor

COMMAND_FAULTS = (
    "link_lost",
    "refused",
    "unexpected",
    "off_unconfirmed",
    "unconfirmed",
    "not_saved",
)

_PATIENCE_S = 20.0  # for the transmitter's answer, before the operator is given one
_IF_LOST = {
    "off": "after a restart off is not sent again, and arming can bring the current back",
    "cancel": "after a restart the cancelled orders stand again",
    "disarm": "after a restart a table that has begun meanwhile is left running",
    "set": "no new table is sent until it is, and a restart before then forgets the order",
    "arm": "it is disarmed again",
}
_Time = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
_Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e8)]
_Harmonics = Annotated[
    list[Annotated[int, msgspec.Meta(ge=1, le=100_000)]], msgspec.Meta(max_length=256)
]


class CommandRequest(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    command: Literal["status", "plan", "arm", "disarm", "set", "cancel", "off"]
    waveform: str = ""
    period_s: _Seconds | None = None
    harmonics: _Harmonics | None = None
    switch_time_s: _Seconds | None = None
    at_ns: _Time | None = None
    in_s: _Seconds = 0.0
    until_ns: _Time | None = None
    for_s: _Seconds | None = None


def read_request(line: bytes) -> CommandRequest:
    try:
        return msgspec.json.decode(line, type=CommandRequest)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise CsemrtError(f"the request cannot be read: {error}") from error


class UnconfirmedError(CsemrtError):
    """A command was taken, but is not on disk, or the transmitter has not confirmed its effect."""


class CommandHandler:
    """Obeys `csemrt tx`. With no supervisor, orders declare what others make the transmitter do."""

    def __init__(
        self,
        schedule: TransmitterSchedule,
        journal: Journal,
        supervisor: TransmitterSupervisor | None,
        save: Save,
    ) -> None:
        self.schedule, self._journal, self._supervisor = schedule, journal, supervisor
        self._save = save
        self._in_progress = 0
        self._unconfirmed: str | None = None
        self._unsaved: str | None = None

    def state(self, trial: Sequence[ScheduleEntry] = (), t_ns: int | None = None) -> dict[str, Any]:
        """What runs, what is uploaded, and what is planned after that, as `ScheduleEntry`s.

        ``trial`` are orders to plan with as if they had been given.
        """
        supervisor, journal = self._supervisor, self._journal
        now_ns = self._now_ns() if t_ns is None else t_ns
        if supervisor is None:
            history = self.schedule.history(journal, trial)
            planned = [setting for setting in history if setting.from_ns > now_ns]
            running, pending, link = in_force(history, now_ns), [], None
        else:
            planner, running = supervisor.planner(now_ns), journal.history.running
            changes = planner.changes(trial)
            held = without_markers(planner.running, journal.held)
            pending = [setting for setting in held if setting in changes or not trial]
            planned = [setting for setting in changes if setting not in pending]
            link = "up" if supervisor.linked else "down"
        return {
            "t_ns": now_ns,
            "link": link,
            "armed": journal.armed,
            "running": running,
            "pending": pending,
            "planned": planned,
        }

    def faults(self) -> dict[str, str]:
        """Those of `COMMAND_FAULTS` that hold, each with a sentence."""
        faults = {"not_saved": self._unsaved} if self._unsaved else {}
        if supervisor := self._supervisor:
            faults |= supervisor.faults
            if supervisor.is_confirmed:
                self._unconfirmed = None
            if self._journal.off_pending:
                faults["off_unconfirmed"] = "off is not confirmed: use the transmitter's own stop"
            elif not (supervisor.is_confirmed or self._in_progress) and (
                text := _dangers(supervisor.planner()) or self._unconfirmed
            ):
                faults["unconfirmed"] = text
        return faults

    def on_saved(self) -> None:
        """The whole journal is on disk."""
        self._unsaved = None

    def plan(self, request: CommandRequest) -> dict[str, Any]:
        return self.state(self._orders(request, self._now_ns()) if request.waveform else ())

    async def obey(self, request: CommandRequest, user: str) -> dict[str, Any]:
        """The state, once the order is on disk and the transmitter has confirmed its effect."""
        command, supervisor = request.command, self._supervisor
        if command in ("status", "plan"):
            return self.plan(request)
        keys, now_ns = msgspec.to_builtins(request) | {"user": user}, self._now_ns()
        try:
            effects = self._check(request, now_ns)
        except CsemrtError as error:
            self._journal.add("command", **keys, error=str(error))
            raise
        self._journal.add(
            "command", **keys, **effects, **({"clock_ns": now_ns} if supervisor else {})
        )
        self._in_progress += 1
        try:
            failures = await self._carry_out(command)
        finally:
            self._in_progress -= 1
        if failures:
            raise UnconfirmedError(". ".join(failures))
        return self.state()

    def _now_ns(self) -> int:
        return self._supervisor.clock.now_ns if self._supervisor else time.time_ns()

    def _check(self, request: CommandRequest, now_ns: int) -> LogEntry:
        """What the command does to the schedule."""
        supervisor = self._supervisor
        if request.command == "set":
            orders = self._orders(request, now_ns)
            overruled = self._overruled(orders, (), now_ns)
            return {"settings": list(map(to_map, orders))} | overruled
        if request.command == "cancel":
            cancelled = self._to_cancel(request.at_ns, now_ns)
            return {"cancelled": cancelled} | self._overruled((), cancelled, now_ns)
        if supervisor is None:
            raise CsemrtError("nothing was sent: the survey file has no [transmitter.driver]")
        if request.command == "off":
            return {"settings": [to_map(ScheduleEntry(now_ns, None))]}
        if request.command == "arm":
            self._check_arming(supervisor)
        return {}

    def _check_arming(self, supervisor: TransmitterSupervisor) -> None:
        if not supervisor.linked:
            why = supervisor.faults.get("link_lost", "the transmitter has not answered yet")
            raise CsemrtError(f"not armed: {why}")
        if self._journal.off_pending:
            raise CsemrtError("not armed: the transmitter has not confirmed the last off")
        # The limits may have been tightened since an order was given.
        for setting in supervisor.planner().changes():
            if setting.table and self.schedule.limits:
                self.schedule.limits.admit(setting.table)

    def _wanted(self, now_ns: int) -> list[ScheduleEntry]:
        if self._supervisor:
            return self._supervisor.planner(now_ns).wanted()
        return self.schedule.wanted(self._journal)

    def _orders(self, request: CommandRequest, now_ns: int) -> list[ScheduleEntry]:
        from_ns = now_ns + round(request.in_s * NS) if request.at_ns is None else request.at_ns
        if self._supervisor and from_ns < now_ns:
            raise CsemrtError(f"{iso(from_ns)} is past: it is {iso(now_ns // NS * NS)}")
        order = self.schedule.setting(
            from_ns, request.waveform, request.period_s, request.harmonics, request.switch_time_s
        )
        until_ns = request.until_ns
        if request.for_s is not None:
            until_ns = from_ns + round(request.for_s * NS)
        return [order] if until_ns is None else span_entries(order, until_ns, self._wanted(now_ns))

    def _to_cancel(self, at_ns: int | None, now_ns: int) -> list[int]:
        """The times of the orders that are waiting. The off that ends a begun span is not one."""
        journal = self._journal
        orders = journal.orders.settings if self._supervisor else journal.declarations
        waiting = {order.from_ns for order in orders if order.from_ns > now_ns}
        if self._supervisor and (running := journal.history.running):
            waiting |= {  # those that are due, and wait for a boundary or for arming
                order.from_ns
                for order in orders
                if order.table not in (None, running.table) and order.from_ns > running.from_ns
            }
        starts = journal.orders.span_starts
        closing = {t_ns for t_ns in waiting if t_ns in starts and starts[t_ns] not in waiting}
        chosen = waiting - closing
        if at_ns is not None:
            chosen = {t_ns for t_ns in waiting if t_ns // NS == at_ns // NS}
        if not chosen and closing and at_ns is None:
            when = iso(min(closing) // NS * NS)
            raise CsemrtError(
                f"no order is waiting but the off at {when}, which ends a span that has begun, and "
                f"stays. To stop now, use csemrt tx off; to run on, csemrt tx cancel --at {when}"
            )
        if not chosen:
            times = ", ".join(iso(t_ns // NS * NS) for t_ns in sorted(waiting)) or "none"
            raise CsemrtError(f"no such order is waiting (waiting: {times})")
        return sorted(chosen)

    def _overruled(
        self, added: Sequence[ScheduleEntry], cancelled: Sequence[int], now_ns: int
    ) -> LogEntry:
        """The uploaded changes that a command takes back. Only cancel takes back an off."""
        if not self._supervisor:
            return {}
        orders = self._journal.orders.settings
        before = self._wanted(now_ns)
        after = [s for s in before if not (s.from_ns in cancelled and s in orders)]
        after = sorted([*after, *added], key=lambda setting: setting.from_ns)

        def table_at(wanted: list[ScheduleEntry], t_ns: int) -> object:
            return (in_force(wanted, t_ns) or ScheduleEntry(0, None)).table

        times_ns = [
            s.from_ns
            for s in self._journal.uploaded
            if table_at(after, s.from_ns) != s.table
            and (s.table or (cancelled and table_at(before, s.from_ns) is None))
        ]
        return {"withdrawn": times_ns} if times_ns else {}

    async def _carry_out(self, command: str) -> list[str]:
        """What is not settled, in sentences. The disk and the transmitter wait for neither."""
        supervisor, was_armed, failures = self._supervisor, self._journal.armed, []
        if supervisor:
            supervisor.on_order(command)
        answered = asyncio.create_task(self._wait_for_round())
        if trouble := await self._save():
            self._unsaved = f"{command} is not saved, as the disk is full or failing ({trouble})"
            self._unsaved += f": {_IF_LOST[command]}"
            failures.append(self._unsaved)
            if supervisor and command == "arm":
                supervisor.disarm("the order to arm could not be saved")
                await self._wait_for_round()
        await answered
        if supervisor and (failure := self._not_confirmed(command, supervisor, was_armed)):
            failures.insert(0, failure)
        elif failures and command == "off":
            failures.insert(0, "The transmitter has confirmed that it is off")
        return failures

    async def _wait_for_round(self) -> None:
        if self._supervisor:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._supervisor.caught_up(), _PATIENCE_S)

    def _not_confirmed(
        self, command: str, supervisor: TransmitterSupervisor, was_armed: bool
    ) -> str | None:
        journal, why = self._journal, "; ".join(supervisor.faults.values())
        if journal.off_pending:
            return (
                "OFF IS NOT CONFIRMED: use the transmitter's own stop. The daemon sends off for "
                f"as long as it runs ({why or 'no answer yet'})"
            )
        if not supervisor.is_confirmed:
            self._unconfirmed = f"the transmitter has not confirmed {command}"
            risk = _dangers(supervisor.planner()) or "the daemon carries it out as soon as it can"
            if journal.armed:
                risk += ". It is armed, so what csemrt tx plan shows may still start"
            return f"{command} is recorded, but not confirmed: {risk} ({why or 'no answer yet'})"
        if was_armed and not journal.armed:
            return f"{command} is not carried out: the daemon has disarmed{why and f' ({why})'}"
        return None


def _dangers(planner: QueuePlanner) -> str | None:
    """What the transmitter may yet do against an order."""
    dangers = []
    for table in planner.unwanted_tables()[:1]:
        dangers.append(
            "a table may be held. As far as is known, the transmitter still holds a table that "
            f"starts at {iso(table.from_ns)}: use its own stop"
        )
    held = without_markers(planner.running, planner.journal.history.pending)
    if (stop := planner.ordered_stop()) and all(setting.table for setting in held):
        dangers.append(f"the current may stay on past {iso(stop.from_ns // NS * NS)}")
    return "; ".join(dangers) or None
