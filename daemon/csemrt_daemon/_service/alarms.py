"""Alarms that raise and clear, and the one health value that they add up to."""

import time
from dataclasses import asdict, dataclass, replace
from typing import Literal

from csemrt._wire.stacks import Message
from csemrt_daemon._service.logs import log
from csemrt_daemon._store.recorder import Recorder
from csemrt_daemon._store.results import Record

Severity = Literal["degraded", "failed"]


@dataclass(frozen=True, slots=True)
class Alarm:
    """``station`` is None for a fault of the whole daemon. ``since_ns`` is the host's time."""

    code: str
    station: str | None
    severity: Severity
    text: str
    since_ns: int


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

    @property
    def health(self) -> str:
        severities = {alarm.severity for alarm in self._active.values()}
        return "failed" if "failed" in severities else "degraded" if severities else "ok"

    def messages(self) -> list[Message]:
        return [asdict(alarm) for alarm in self._active.values()]

    def _record(self, alarm: Alarm, until_ns: int | None) -> None:
        key, body = f"{alarm.code}/{alarm.station or ''}", asdict(alarm) | {"until_ns": until_ns}
        self._recorder.add([Record("alarm", key, alarm.since_ns, body)])
