"""The transmitter's state, as messages show it."""

from typing import Any

from csemrt._core.utc import BEFORE_ALL
from csemrt._transmitter.entries import ScheduleEntry, origin_of
from csemrt._transmitter.epochs import MOST_SEGMENTS_SPELT
from csemrt._transmitter.journal import to_map
from csemrt._transmitter.schedule import TransmitterSchedule

_MOST_PLANNED = 20


def shown(
    state: dict[str, Any],
    schedule: TransmitterSchedule,
    station: str,
    driver: str | None,
    current: str,
    *,
    brief: bool,
) -> dict[str, Any]:
    """`CommandHandler.state` in plain values. ``brief`` bounds its size, for `status`."""

    def show(setting: ScheduleEntry) -> dict[str, Any]:
        table = setting.table
        spelt = not (brief and table and len(table.segments) > MOST_SEGMENTS_SPELT)
        return to_map(setting, spelt) | {
            "from_ns": None if setting.from_ns == BEFORE_ALL else setting.from_ns,
            "harmonics": list(setting.harmonics or schedule.harmonics) if table else [],
            "origin_ns": table and origin_of(setting, schedule.origin_ns),
        }

    return state | {
        "station": station,
        "driver": driver,
        "current": current,
        "running": state["running"] and show(state["running"]),
        "pending": list(map(show, state["pending"])),
        "planned": list(map(show, state["planned"][: _MOST_PLANNED if brief else None])),
    }
