"""The operator's commands: each is checked, recorded, carried out, and then confirmed."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any, Literal

import msgspec

from csemrt import CsemrtError
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS, iso
from csemrt._transmitter.entries import ScheduleEntry, in_force, origin_of
from csemrt._transmitter.epochs import MOST_SEGMENTS_SPELT
from csemrt._transmitter.history import Order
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

_CONFIRM_TIMEOUT_S = 20.0  # for the transmitter's answer, before the operator is given one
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

_MOST_PLANNED = 20


class CommandRequest(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """One command from `csemrt tx`, as it comes over the control socket."""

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
    """Handles the commands of `csemrt tx`.

    With no supervisor, orders only declare what others make the transmitter do.
    """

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
        self._warnings: dict[str, str] = {}  # for each command that is not on disk

    def state(self, trial: Sequence[ScheduleEntry] = (), t_ns: int | None = None) -> dict[str, Any]:
        """What runs, what is uploaded, and what is planned after that, as `ScheduleEntry`s.

        ``trial`` are orders to plan with as if they had been given.
        """
        supervisor, journal = self._supervisor, self._journal
        now_ns = self._now_ns() if t_ns is None else t_ns
        if supervisor is None:
            history = self.schedule.history(journal, trial)
            planned = [entry for entry in history if entry.from_ns > now_ns]
            running, pending, link = in_force(history, now_ns), [], None
        else:
            planner, running = supervisor.planner(now_ns), journal.history.running
            changes = planner.changes(trial)
            held = without_markers(planner.running, journal.held)
            pending = [entry for entry in held if entry in changes or not trial]
            planned = [entry for entry in changes if entry not in pending]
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
        faults = {"not_saved": ". ".join(self._warnings.values())} if self._warnings else {}
        if supervisor := self._supervisor:
            faults |= supervisor.faults
            if supervisor.is_confirmed:
                self._unconfirmed = None
            if self._journal.off_pending:
                faults["off_unconfirmed"] = "off is not confirmed: use the transmitter's own stop"
            elif not (supervisor.is_confirmed or self._in_progress) and (
                text := _risks(supervisor.planner()) or self._unconfirmed
            ):
                faults["unconfirmed"] = text
        return faults

    def on_saved(self) -> None:
        """Clear the warnings, now that the whole journal is on disk."""
        self._warnings = {}

    def plan(self, request: CommandRequest) -> dict[str, Any]:
        return self.state(self._orders(request, self._now_ns()) if request.waveform else ())

    async def obey(self, request: CommandRequest, user: str) -> dict[str, Any]:
        """Carry out a command. Returns the state, once it is saved and the transmitter confirms."""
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
        """Refuse a wrong command, or return its effects on the schedule, for the journal."""
        supervisor, given = self._supervisor, self._journal.orders.given
        if request.command == "set":
            orders = self._orders(request, now_ns)
            effects: LogEntry = {"settings": list(map(to_map, orders))}
            return effects | self._overruled([*given, Order.of(orders)], now_ns, cancels=False)
        if request.command == "cancel":
            starts_ns, ends_ns = self._to_cancel(request.at_ns, now_ns)
            dropped = (o.until_ns for o in given if o.entry.from_ns in starts_ns and o.until_ns)
            effects = {"cancelled": sorted({*starts_ns, *ends_ns, *dropped})}
            effects |= {"unstarted": starts_ns, "unended": ends_ns}
            left = self._journal.orders.without(starts_ns, ends_ns)
            return effects | self._overruled(left, now_ns, cancels=True)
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
        for entry in supervisor.planner().changes():
            if entry.table and self.schedule.limits:
                self.schedule.limits.admit(entry.table)

    def _wanted(self, now_ns: int) -> list[ScheduleEntry]:
        if self._supervisor:
            return self._supervisor.planner(now_ns).wanted()
        return self.schedule.wanted(self._journal)

    def _orders(self, request: CommandRequest, now_ns: int) -> list[ScheduleEntry]:
        from_ns = now_ns + round(request.in_s * NS) if request.at_ns is None else request.at_ns
        if self._supervisor and from_ns < now_ns:
            raise CsemrtError(f"{iso(from_ns)} is past: it is {iso(now_ns // NS * NS)}")
        order = self.schedule.make_entry(
            from_ns, request.waveform, request.period_s, request.harmonics, request.switch_time_s
        )
        until_ns = request.until_ns
        if request.for_s is not None:
            until_ns = from_ns + round(request.for_s * NS)
        if until_ns is None:
            return [order]
        entries = span_entries(order, until_ns, self._wanted(now_ns))
        if self._supervisor:
            planner = self._supervisor.planner(now_ns)
            at_end = in_force([planner.running, *planner.changes(entries)], until_ns - 1)
            if at_end and at_end.table != order.table:
                raise CsemrtError(
                    "the span would be over before it could begin: a change needs "
                    f"{planner.lead_ns / NS:g} s of notice, and then waits for a period to end"
                )
        return entries

    def _to_cancel(self, at_ns: int | None, now_ns: int) -> tuple[list[int], list[int]]:
        """The starts of the orders to cancel, and the ends to take off spans that have begun.

        Only ``at_ns`` can name the off that ends a begun span.
        """
        starts_ns, ends_ns, closing_ns = self._waiting(now_ns)
        waiting_ns = sorted({*starts_ns, *ends_ns, *closing_ns})
        if at_ns is not None:
            named_ns = {t_ns for t_ns in waiting_ns if t_ns // NS == at_ns // NS}
            starts_ns = {o.entry.from_ns for o in self._journal.orders.given} | starts_ns
            starts_ns &= named_ns
            ends_ns = set() if starts_ns else named_ns
        if starts_ns or ends_ns:
            return sorted(starts_ns), sorted(ends_ns)
        if closing_ns and at_ns is None:
            when = iso(min(closing_ns) // NS * NS)
            raise CsemrtError(
                f"no order is waiting but the off at {when}, which ends a span that has begun, and "
                f"stays. To stop now, use csemrt tx off; to run on, csemrt tx cancel --at {when}"
            )
        times = ", ".join(iso(t_ns // NS * NS) for t_ns in waiting_ns) or "none"
        raise CsemrtError(f"no such order is waiting (waiting: {times})")

    def _waiting(self, now_ns: int) -> tuple[set[int], set[int], set[int]]:
        """The start times of orders not yet begun, and the end times of begun spans.

        The ends come in two sets: those that return to a table, and those that return to off.
        """
        if not self._supervisor:
            declared_ns = {entry.from_ns for entry in self._journal.declarations}
            return {t_ns for t_ns in declared_ns if t_ns > now_ns}, set(), set()
        orders, planner = self._journal.orders, self._supervisor.planner(now_ns)
        starts_ns, closing_ns, running = set[int](), set[int](), planner.running
        for order in orders.given:
            entry = order.entry
            # One that is due may still wait for a period to end, or for arming.
            is_due = entry.table not in (None, running.table) and entry.from_ns > running.from_ns
            if entry.from_ns > now_ns or (is_due and (order.until_ns or AFTER_ALL) > now_ns):
                (closing_ns if order.closing else starts_ns).add(entry.from_ns)
        left = orders.without(starts_ns, ())
        ends_ns = {order.until_ns for order in left if order.until_ns and order.until_ns > now_ns}
        returns_ns = {entry.from_ns for entry in planner.wanted(left) if entry.table} & ends_ns
        return starts_ns, returns_ns, closing_ns | (ends_ns - returns_ns)

    def _overruled(self, given: list[Order], now_ns: int, cancels: bool) -> LogEntry:
        """The uploaded changes that these orders take back. Only a cancel takes back an off."""
        if not self._supervisor:
            return {}
        planner = self._supervisor.planner(now_ns)
        before, after = planner.wanted(), planner.wanted(given)

        def table_at(wanted: list[ScheduleEntry], t_ns: int) -> object:
            return (in_force(wanted, t_ns) or ScheduleEntry(0, None)).table

        times_ns = [
            s.from_ns
            for s in self._journal.uploaded
            if table_at(after, s.from_ns) != s.table
            and (s.table or (cancels and table_at(before, s.from_ns) is None))
        ]
        return {"withdrawn": times_ns} if times_ns else {}

    async def _carry_out(self, command: str) -> list[str]:
        """Save a command and have it sent, both at once. Returns what failed, in sentences."""
        supervisor, was_armed, failures = self._supervisor, self._journal.armed, []
        if supervisor:
            supervisor.on_order(command)
        answered = asyncio.create_task(self._wait_for_round())
        if trouble := await self._save():
            warning = f"{command} is not saved, as the disk is full or failing ({trouble})"
            self._warnings[command] = f"{warning}: {_IF_LOST[command]}"
            failures.append(self._warnings[command])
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
                await asyncio.wait_for(self._supervisor.caught_up(), _CONFIRM_TIMEOUT_S)

    def _not_confirmed(
        self, command: str, supervisor: TransmitterSupervisor, was_armed: bool
    ) -> str | None:
        journal, why = self._journal, "; ".join(supervisor.faults.values())
        if journal.off_pending:
            first = "" if command == "off" else f"{command} is recorded, but an earlier "
            return (
                f"{first}OFF IS NOT CONFIRMED ({why or 'no answer yet'}): use the transmitter's "
                "own stop. A daemon sends off again and again while it runs, and when it starts"
            )
        if not supervisor.is_confirmed:
            self._unconfirmed = f"the transmitter has not confirmed {command}"
            risk = _risks(supervisor.planner()) or "the daemon carries it out as soon as it can"
            if journal.armed:
                risk += ". It is armed, so what csemrt tx plan shows may still start"
            return f"{command} is recorded, but not confirmed: {risk} ({why or 'no answer yet'})"
        if was_armed and not journal.armed:
            return f"{command} is not carried out: the daemon has disarmed{why and f' ({why})'}"
        return None


def _risks(planner: QueuePlanner) -> str | None:
    """What the transmitter may yet do against an order."""
    risks = []
    for entry in planner.unwanted_tables()[:1]:
        risks.append(
            "a table may be held. As far as is known, the transmitter still holds a table that "
            f"starts at {iso(entry.from_ns)}: use its own stop"
        )
    held = without_markers(planner.running, planner.journal.history.pending)
    if (stop := planner.ordered_stop()) and (table := planner.running.table):
        soon_ns = max(stop.from_ns, planner.now_ns + planner.lead_ns) + table.period_s * NS
        if all(entry.table or entry.from_ns > soon_ns for entry in held):
            risks.append(f"the current may stay on past {iso(stop.from_ns // NS * NS)}")
    return "; ".join(risks) or None


def state_message(
    state: dict[str, Any],
    schedule: TransmitterSchedule,
    station: str,
    driver: str | None,
    current: str,
    *,
    brief: bool,
) -> dict[str, Any]:
    """`CommandHandler.state` in plain values. ``brief`` bounds its size, for `status`."""

    def show(entry: ScheduleEntry) -> dict[str, Any]:
        table = entry.table
        spelt = not (brief and table and len(table.segments) > MOST_SEGMENTS_SPELT)
        return to_map(entry, spelt) | {
            "from_ns": None if entry.from_ns == BEFORE_ALL else entry.from_ns,
            "harmonics": list(entry.harmonics or schedule.harmonics) if table else [],
            "origin_ns": table and origin_of(entry, schedule.origin_ns),
        }

    return state | {
        "station": station,
        "driver": driver,
        "current": current,
        "running": state["running"] and show(state["running"]),
        "pending": list(map(show, state["pending"])),
        "planned": list(map(show, state["planned"][: _MOST_PLANNED if brief else None])),
    }
