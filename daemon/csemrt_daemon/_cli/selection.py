"""The part of a store that the user asks for: by station, tow line and time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Stack
from csemrt._core.settings import Settings, Station
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, iso
from csemrt._navigation.lines import Line, Lines
from csemrt._store.reader import StoreReader
from csemrt._wire.stacks import stack_from_message


def streams(settings: Settings) -> dict[str, Station]:
    """Every station that has samples. The transmitter's may be a receiver too."""
    source, found = settings.transmitter.stream, dict(settings.by_name)
    both = found.get(source.name, replace(source, channels=()))
    names = {channel.name for channel in both.channels}
    current = tuple(channel for channel in source.channels if channel.name not in names)
    return found | {source.name: replace(both, channels=both.channels + current)}


def station_named(settings: Settings, name: str) -> Station:
    """The station of a name. Letter case is ignored where only one could be meant."""
    known = streams(settings)
    alike = [name] if name in known else [n for n in known if n.casefold() == name.casefold()]
    if len(alike) != 1:
        raise CsemrtError(f"the survey has no station {name!r} (it has {listing(known)})")
    return known[alike[0]]


@dataclass(frozen=True, slots=True)
class Selection:
    """The stations, tow lines and span of time that the user chose.

    No stations, or no lines, means all. The span is ``[start_ns, end_ns)`` in true time.
    """

    stations: tuple[str, ...] = ()
    lines: tuple[Line, ...] = ()
    start_ns: int = BEFORE_ALL
    end_ns: int = AFTER_ALL

    def __post_init__(self) -> None:
        if self.end_ns <= self.start_ns:
            raise CsemrtError("--end must come after --start")

    def stacks(self, store: StoreReader, advance: Callable[[float], None]) -> Iterator[Stack]:
        """The stacks that start within the span, and whose centres lie on the lines.

        If there are none, the error says what the store has.
        """
        only = self.stations[0] if len(self.stations) == 1 else None
        lines, found = Lines(self.lines), set[str]()
        for message in store.stack_messages(only, self.start_ns, self.end_ns):
            station, centre_ns = message["station"], (message["start_ns"] + message["end_ns"]) // 2
            if station in (self.stations or [station]) and (not self.lines or lines.at(centre_ns)):
                found.add(station)
                advance(1)
                yield stack_from_message(message)
        if not found or not found.issuperset(self.stations):
            lacking = ", ".join(name for name in self.stations if name not in found)
            of = f" of {lacking}" if lacking else ""
            raise CsemrtError(f"found no stack{of} to export: {_contents(store)}")

    def spans(self) -> list[tuple[int, int]]:
        """The chosen times, in order."""
        spans = [(line.start_ns, line.end_ns or AFTER_ALL) for line in Lines(self.lines)]
        return [
            (max(start_ns, self.start_ns), min(end_ns, self.end_ns))
            for start_ns, end_ns in spans or [(BEFORE_ALL, AFTER_ALL)]
        ]


def listing(names: Iterable[str]) -> str:
    """The first dozen names, so that a message stays one line."""
    names = list(names)
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _contents(store: StoreReader) -> str:
    starts_ns, stations = set(), set()
    for message in store.stack_messages():
        starts_ns.add(message["start_ns"])
        stations.add(message["station"])
    if not starts_ns:
        return "the store has none yet (after an import, run csemrt process)"
    return (
        f"the store has those of {listing(sorted(stations))}, "
        f"from {iso(min(starts_ns))} to {iso(max(starts_ns))}"
    )


def samples(store: StoreReader, station: Station, start_ns: int, end_ns: int) -> Iterator[Block]:
    """A station's samples in a span of true time."""
    start_ns, end_ns = (
        t_ns if t_ns in (BEFORE_ALL, AFTER_ALL) else station.clock.instrument_ns(t_ns)
        for t_ns in (start_ns, end_ns)
    )
    return store.samples(station.name, start_ns, end_ns)
