"""Alarms that raise and clear, and the one health value that they add up to."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Literal

from csemrt._store.results import Record
from csemrt._wire.stacks import Message
from csemrt_daemon._store.recorder import Recorder
from csemrt_daemon._system.logs import log

Severity = Literal["degraded", "failed"]
_MOST_LEFT_RAISED = 5000


@dataclass(frozen=True, slots=True)
class Alarm:
    """``station`` is None for a fault of the whole daemon. ``since_ns`` is the host's time."""

    code: str
    station: str | None
    severity: Severity
    text: str
    since_ns: int


def health_of(alarms: Iterable[Alarm]) -> str:
    severities = {alarm.severity for alarm in alarms}
    return "failed" if "failed" in severities else "degraded" if severities else "ok"


class Alarms:
    """Each is stored as a record of kind ``alarm``, which gains ``until_ns`` when it clears."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._active: dict[tuple[str, str | None], Alarm] = {}

    def set(
        self, code: str, station: str | None, text: str | None, severity: Severity = "degraded"
    ) -> None:
        """Raise an alarm or reword it; with no text, clear it."""
        key = code, station
        alarm = self._active.get(key)
        if text is None:
            if alarm:
                log.info("alarm cleared", code=code, station=station)
                self._record(self._active.pop(key), time.time_ns())
        elif alarm:
            self._active[key] = replace(alarm, text=text, severity=severity)
        else:
            alarm = self._active[key] = Alarm(code, station, severity, text, time.time_ns())
            log.warning("alarm raised", code=code, station=station, text=text)
            self._record(alarm, None)

    def clear(self, station: str) -> None:
        """Clear all of a station's."""
        for code, whose in list(self._active):
            if whose == station:
                self.set(code, station, None)

    def close_last_run(self) -> None:
        """Clear those that an earlier run left raised. If they still hold, they will rise again."""
        now_ns = time.time_ns()
        self._recorder.add(
            record._replace(body=record.body | {"until_ns": now_ns})
            for record in self._recorder.store.records("alarm", last=_MOST_LEFT_RAISED)
            if record.body["until_ns"] is None
        )

    def __iter__(self) -> Iterator[Alarm]:
        return iter(list(self._active.values()))

    @property
    def health(self) -> str:
        return health_of(self)

    def messages(self) -> list[Message]:
        return [asdict(alarm) for alarm in self._active.values()]

    def _record(self, alarm: Alarm, until_ns: int | None) -> None:
        key, body = f"{alarm.code}/{alarm.station or ''}", asdict(alarm) | {"until_ns": until_ns}
        self._recorder.add([Record("alarm", key, alarm.since_ns, body)])
