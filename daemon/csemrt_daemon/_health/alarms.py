"""Every alarm's code and severity, the alarms that stand, and the health that they add up to."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace

from csemrt._store.reader import StoreReader
from csemrt._store.results import Record
from csemrt._wire.stacks import Message
from csemrt_daemon._system.logs import log

_FAILED = """no_data disk_full engine_fault
    tx_current_while_off tx_off_unconfirmed tx_unconfirmed"""
_DEGRADED = """silent misdated unfit_rate missing_channel out_of_step
    gap clipped flat burst clock_step no_current current_clipped
    link_down disk_low damaged_file file_deleted reload_refused revision_failed check_failed
    nav_stale nav_unplaced nav_revision nmea_down nmea_unusable beacon_lost
    mt_hears_transmitter mt_too_near mt_spikes mt_flat mt_clipped mt_silent mt_late
    tx_wrong_waveform tx_reversed_polarity tx_timing_offset tx_low_current
    tx_link_lost tx_refused tx_unexpected tx_not_saved tx_disarmed"""
SEVERITIES = dict.fromkeys(_FAILED.split(), "failed") | dict.fromkeys(_DEGRADED.split(), "degraded")
"""Every code. The manual's table of alarms says what each means, and a test keeps the two alike."""

_MOST_LEFT_RAISED = 5000
_SHOWN_S, _RESTART_S = 60.0, 1.0


@dataclass(frozen=True, slots=True)
class Alarm:
    """``station`` is None for a fault of the whole daemon. ``since_ns`` is the host's time."""

    code: str
    station: str | None
    severity: str
    text: str
    since_ns: int


def health_of(alarms: Iterable[Alarm]) -> str:
    severities = {alarm.severity for alarm in alarms}
    return "failed" if "failed" in severities else "degraded" if severities else "ok"


class Alarms:
    """The alarms that stand. Each is stored as a record, which gains ``until_ns`` on clearing."""

    def __init__(self, store: Callable[[Iterable[Record]], object]) -> None:
        self._store = store
        self._active: dict[tuple[str, str | None], Alarm] = {}
        self._expiries: dict[str, float] = {}

    def __iter__(self) -> Iterator[Alarm]:
        return iter(list(self._active.values()))

    def set(self, code: str, station: str | None, text: str | None) -> None:
        """Raise an alarm or reword it; with no text, clear it."""
        key = code, station
        alarm = self._active.get(key)
        if text is None:
            if alarm:
                log.info("alarm cleared", code=code, station=station)
                self._record(self._active.pop(key), time.time_ns())
        elif alarm:
            self._active[key] = replace(alarm, text=text)
        else:
            alarm = self._active[key] = Alarm(code, station, SEVERITIES[code], text, time.time_ns())
            log.warning("alarm raised", code=code, station=station, text=text)
            self._record(alarm, None)

    def note_event(self, code: str, text: str, shown_s: float = _SHOWN_S) -> bool:
        """Raise an alarm of the daemon's that clears by itself. Returns whether it is new."""
        is_new = code not in self._expiries
        self._expiries[code] = time.monotonic() + shown_s
        self.set(code, None, text)
        return is_new

    def clear_expired(self) -> None:
        for code in [code for code, until in self._expiries.items() if until < time.monotonic()]:
            del self._expiries[code]
            self.set(code, None, None)

    @contextmanager
    def contain(self, name: str) -> Iterator[None]:
        """Turn an error in an optional part into an alarm, so that recording goes on."""
        try:
            yield
        except Exception as error:
            self.note_failure(name, error)

    def note_failure(self, name: str, error: BaseException) -> None:
        if self.note_event("check_failed", f"{name} failed ({error!r}). Recording goes on"):
            log.error("an optional part failed", part=name, exc_info=error)

    async def keep_running(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        """Run an optional task, and start it again if it fails."""
        while True:
            with self.contain(name):
                return await job()
            await asyncio.sleep(_RESTART_S)

    def close_last_run(self, store: StoreReader) -> None:
        """Clear those that an earlier run left raised. If they still hold, they will rise again."""
        now_ns = time.time_ns()
        self._store(
            record._replace(body=record.body | {"until_ns": now_ns})
            for record in store.records("alarm", last=_MOST_LEFT_RAISED)
            if record.body["until_ns"] is None
        )

    def messages(self) -> list[Message]:
        return [asdict(alarm) for alarm in self._active.values()]

    def _record(self, alarm: Alarm, until_ns: int | None) -> None:
        key, body = f"{alarm.code}/{alarm.station or ''}", asdict(alarm) | {"until_ns": until_ns}
        self._store([Record("alarm", key, alarm.since_ns, body)])
