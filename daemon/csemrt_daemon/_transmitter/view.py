"""The transmitter's state, as messages show it."""

from typing import Any

from csemrt._engine.settings import BEFORE_ALL
from csemrt._transmitter.regimes import MOST_SEGMENTS_SPELT
from csemrt._transmitter.schedule import Setting, origin_of
from csemrt_daemon._transmitter.agenda import Agenda
from csemrt_daemon._transmitter.journal import to_map

_MOST_PLANNED = 20


def shown(
    state: dict[str, Any],
    agenda: Agenda,
    station: str,
    driver: str | None,
    current: str,
    *,
    brief: bool,
) -> dict[str, Any]:
    """`CommandHandler.state` in plain values. ``brief`` bounds its size, for `status`."""

    def show(setting: Setting) -> dict[str, Any]:
        table = setting.table
        spelt = not (brief and table and len(table.segments) > MOST_SEGMENTS_SPELT)
        return to_map(setting, spelt) | {
            "from_ns": None if setting.from_ns == BEFORE_ALL else setting.from_ns,
            "harmonics": list(setting.harmonics or agenda.harmonics) if table else [],
            "origin_ns": table and origin_of(setting, agenda.origin_ns),
        }

    return state | {
        "station": station,
        "driver": driver,
        "current": current,
        "running": state["running"] and show(state["running"]),
        "pending": list(map(show, state["pending"])),
        "planned": list(map(show, state["planned"][: _MOST_PLANNED if brief else None])),
    }
