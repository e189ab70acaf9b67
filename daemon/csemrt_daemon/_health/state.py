"""What a check is given, once a second, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from csemrt._core.records import Stack
from csemrt._engine.references import ReferenceReport
from csemrt._navigation.navigator import Navigator
from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message
from csemrt_daemon._health.streams import StationArrivals
from csemrt_drivers._links.link import Link


class DiskState(NamedTuple):
    """``refusal`` is why writes fail. ``deleted`` files were found so lately, and put back."""

    refusal: str | None
    free_bytes: int | None
    damaged: Sequence[str]
    deleted: Sequence[str]


class NmeaState(NamedTuple):
    """``faults`` are by feed or log. ``counts`` are of sentences, fixes and each kind of reject."""

    faults: Mapping[str, str]
    beacons_lost: Sequence[str]
    counts: Mapping[str, int]


@dataclass(frozen=True, slots=True, kw_only=True)
class DaemonState:
    """The daemon at one moment. ``now`` and ``antenna_heard`` are on the host's monotonic clock.

    ``running`` are the running stacks since the last look, so that a fault shows even when data
    come fast; but one is left out if the next has the same flags.
    """

    now: float
    survey: Survey
    arrivals: Mapping[str, StationArrivals]
    running: Sequence[Stack]
    navigator: Navigator
    antenna_heard: float | None
    mt: ReferenceReport | None
    nmea: NmeaState | None
    links: Sequence[Link]
    disk: DiskState


@dataclass(slots=True)
class Findings:
    """A check's alarms, and the keys that it adds to ``status``, its streams and its counters.

    An alarm that the check does not raise again is cleared.
    """

    alarms: dict[tuple[str, str | None], str] = field(default_factory=dict)
    status: Message = field(default_factory=dict)
    streams: dict[str, Message] = field(default_factory=dict)
    counters: dict[str, int] = field(default_factory=dict)


class Check(Protocol):
    def run(self, state: DaemonState, found: Findings) -> None:
        """Add to ``found``. It runs on the event loop, so it must not block."""
