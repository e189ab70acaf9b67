"""The operator's commands: each is checked, recorded, and only then carried out."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from typing import Annotated, Any, Literal

import msgspec

from csemrt import CsemrtError
from csemrt._transmitter.schedule import Setting, in_force
from csemrt._utc import NS, iso
from csemrt_daemon._transmitter.agenda import Agenda, span
from csemrt_daemon._transmitter.conductor import Conductor
from csemrt_daemon._transmitter.journal import Entry, Journal, to_map

_PATIENCE_S = 20.0  # for the transmitter's answer, before the operator is given one
_OFF = Setting(0, None)
_Time = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
_Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e8)]
_Harmonics = Annotated[
    list[Annotated[int, msgspec.Meta(ge=1, le=100_000)]], msgspec.Meta(max_length=256)
]


class Request(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    command: Literal["status", "plan", "arm", "disarm", "set", "cancel", "off"]
    waveform: str = ""
    period_s: _Seconds | None = None
    harmonics: _Harmonics | None = None
    switch_time_s: _Seconds | None = None
    at_ns: _Time | None = None
    in_s: _Seconds = 0.0
    until_ns: _Time | None = None
    for_s: _Seconds | None = None


def read_request(line: bytes) -> Request:
    try:
        return msgspec.json.decode(line, type=Request)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise CsemrtError(f"the request cannot be read: {error}") from error


class Desk:
    """With no conductor, orders only declare what a transmitter that others run will do."""

    def __init__(
        self,
        agenda: Agenda,
        journal: Journal,
        conductor: Conductor | None,
        now_ns: Callable[[], int],
    ) -> None:
        self.agenda, self._journal, self._conductor = agenda, journal, conductor
        self._now_ns = now_ns

    def state(self, trial: Sequence[Setting] = (), t_ns: int | None = None) -> dict[str, Any]:
        """What runs, what is uploaded, and what is planned after that, as `Setting`s.

        ``trial`` are orders to plan with as if they had been given.
        """
        conductor, now_ns = self._conductor, self._now_ns() if t_ns is None else t_ns
        journal = copy(self._journal)
        journal.orders = [*journal.orders, *trial]
        if conductor is None:
            history = self.agenda.history(journal)
            planned = [setting for setting in history if setting.from_ns > now_ns]
            running, pending, link = in_force(history, now_ns), [], None
        else:
            running = in_force(journal.history, journal.running_ns)
            changes = conductor.changes(now_ns, trial)
            pending = [s for s in conductor.pending if s in changes or not trial]
            planned = [setting for setting in changes if setting not in pending]
            link = "up" if conductor.linked else "down"
        return {
            "t_ns": now_ns,
            "link": link,
            "armed": bool(conductor and conductor.armed),
            "running": running,
            "pending": pending,
            "planned": planned,
        }

    def plan(self, request: Request) -> dict[str, Any]:
        return self.state(self._orders(request, self._now_ns()) if request.waveform else ())

    async def obey(self, line: bytes, user: str) -> dict[str, Any]:
        """The state once the transmitter has had its chance to answer; or the reason why not."""
        request = read_request(line)
        if request.command in ("status", "plan"):
            return self.plan(request)
        keys = msgspec.to_builtins(request) | {"user": user}
        try:
            effects = self._check(request)
        except CsemrtError as error:
            self._journal.add("command", **keys, error=str(error))
            raise
        self._journal.add("command", **keys, **effects)
        if self._conductor:
            await self._carry_out(request.command, self._conductor)
            self._require_withdrawn(request.command, self._conductor)
        return self.state()

    def _check(self, request: Request) -> Entry:
        """What the command does to the schedule."""
        now_ns = self._now_ns()
        if request.command == "set":
            return {"settings": list(map(to_map, self._orders(request, now_ns)))}
        if request.command == "cancel":
            return {"cancelled": self._to_cancel(request.at_ns, now_ns)}
        if self._conductor is None:
            raise CsemrtError("nothing was sent: the survey file has no [transmitter.driver]")
        if request.command == "off":
            return {"settings": [to_map(Setting(now_ns, None))]}
        if request.command == "arm":
            self._check_arming(self._conductor, now_ns)
        return {}

    def _check_arming(self, conductor: Conductor, now_ns: int) -> None:
        if not conductor.linked:
            why = conductor.faults.get("link_lost", "the transmitter has not answered yet")
            raise CsemrtError(f"not armed: {why}")
        if self._journal.off_owed:
            raise CsemrtError("not armed: the transmitter has not confirmed the last off")
        # The limits may have been tightened since an order was given.
        for setting in conductor.changes(now_ns):
            if setting.table and self.agenda.limits:
                self.agenda.limits.admit(setting.table)

    def _orders(self, request: Request, now_ns: int) -> list[Setting]:
        from_ns = now_ns + round(request.in_s * NS) if request.at_ns is None else request.at_ns
        if self._conductor and from_ns < now_ns:
            raise CsemrtError(f"{iso(from_ns)} is past: it is {iso(now_ns // NS * NS)}")
        order = self.agenda.setting(
            from_ns, request.waveform, request.period_s, request.harmonics, request.switch_time_s
        )
        until_ns = request.until_ns
        if request.for_s is not None:
            until_ns = from_ns + round(request.for_s * NS)
        if until_ns is None:
            return [order]
        return span(order, until_ns, self.agenda.wanted(self._journal))

    def _to_cancel(self, at_ns: int | None, now_ns: int) -> list[int]:
        coming = sorted({s.from_ns for s in self._journal.orders if s.from_ns > now_ns})
        chosen = [t_ns for t_ns in coming if at_ns is None or t_ns // NS == at_ns // NS]
        if not chosen:
            times = ", ".join(iso(t_ns // NS * NS) for t_ns in coming) or "none"
            raise CsemrtError(f"no such order is waiting (waiting: {times})")
        return chosen

    def _require_withdrawn(self, command: str, conductor: Conductor) -> None:
        """Nobody may walk away believing that a table will not start, when it will."""
        held = conductor.pending
        if command == "cancel":
            wanted = self.agenda.wanted(self._journal)
            held = [s for s in held if not s.same_as(in_force(wanted, s.from_ns) or _OFF)]
        elif command != "disarm":
            return
        if coming := [setting for setting in held if setting.table]:
            why = "; ".join(conductor.faults.values()) or (
                "it is too near to withdraw" if conductor.armed else "csemrt tx disarm withdraws it"
            )
            raise CsemrtError(
                f"{command} is recorded, but the transmitter still holds a table that starts at "
                f"{iso(coming[0].from_ns)}: {why}"
            )

    async def _carry_out(self, command: str, conductor: Conductor) -> None:
        if command == "off":
            conductor.interrupt()
        elif command == "arm":
            conductor.arm()
        elif command == "disarm":
            conductor.disarm()
        with suppress(TimeoutError):
            await asyncio.wait_for(conductor.caught_up(), _PATIENCE_S)
        if command == "off" and self._journal.off_owed:
            why = "; ".join(conductor.faults.values()) or "no answer yet"
            raise CsemrtError(
                f"OFF IS NOT CONFIRMED: use the transmitter's own stop. The daemon keeps sending "
                f"off ({why})"
            )
