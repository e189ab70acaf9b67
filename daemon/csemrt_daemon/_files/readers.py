"""Choose each file's reader and station, and import them all."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from csemrt._engine.settings import Station
from csemrt._errors import CsemrtError
from csemrt_daemon._files.importing import Importer, Outcome
from csemrt_daemon._files.selection import station_named, streams
from csemrt_daemon._files.suesi import read_suesi
from csemrt_drivers._files.formats import format_of
from csemrt_drivers._files.miniseed import read_miniseed, stations_in_miniseed
from csemrt_drivers._files.navigation import COLUMNS, read_fixes, stations_in_table
from csemrt_drivers._files.recording import SKIP, Recording
from csemrt_drivers._files.sample_table import read_sample_table
from csemrt_drivers._files.scripps import read_scripps
from csemrt_drivers._files.times import DateOrder


@dataclass(frozen=True, slots=True, kw_only=True)
class Hints:
    """What the user says of the files. ``channels`` is as typed: ``Ex,-,Ey`` or ``Ex=ch1``."""

    station: str | None = None
    format: str | None = None
    channels: str = ""
    start_ns: int | None = None
    rate_hz: float | None = None
    order: DateOrder | None = None
    syncs: Sequence[tuple[int, int] | None] = ()


@dataclass(slots=True)
class Reading:
    """``advance`` is told of bytes read. ``snapshots`` gathers files to write afterwards."""

    importer: Importer
    hints: Hints
    warn: Callable[[str], None]
    advance: Callable[[float], None]
    snapshots: dict[Path, str] = field(default_factory=dict)
    _done: float = 0.0

    def take(self, path: Path) -> Iterator[Outcome]:
        hints, settings = self.hints, self.importer.setup.settings
        named = station_named(settings, hints.station) if hints.station else None
        candidates = [named] if named else streams(settings).values()
        kind = hints.format or format_of(path, {c.name for s in candidates for c in s.channels})
        self._refuse_idle_options(path, kind)
        blank = Recording(path=path, station="", channels=(), warn=self.warn, order=hints.order)
        stations = [named] if named else self._stations(blank, kind)
        size, self._done = path.stat().st_size, 0.0
        for number, station in enumerate(stations):
            channels = tuple(channel.name for channel in station.channels)
            titles, layout = _pairing(hints.channels, COLUMNS if kind == "navigation" else channels)
            recording = replace(
                blank,
                station=station.name,
                channels=channels,
                reached=partial(self._reach, len(stations), number * size),
                titles=titles,
                layout=layout,
                start_ns=hints.start_ns,
                rate_hz=hints.rate_hz,
            )
            yield self._read(recording, kind, [each.name for each in stations])
        self._reach(1, 0, size)

    def _reach(self, passes: int, before: int, at: int) -> None:
        """A file is read once for each of its stations."""
        done = (before + at) / passes
        self.advance(done - self._done)
        self._done = done

    def _read(self, recording: Recording, kind: str, taken: Sequence[str]) -> Outcome:
        importer, setup = self.importer, self.importer.setup
        match kind:
            case "navigation":
                return importer.take_fixes(recording, kind, read_fixes(recording, taken))
            case "mseed":
                blocks = read_miniseed(recording, list(streams(setup.settings)))
            case "scripps":
                blocks = read_scripps(recording)
            case "suesi":
                source = setup.survey.transmitter
                if recording.station != source.station:
                    raise recording.error(
                        f"it is a transmitter's log: use --station {source.station}"
                    )
                recording = replace(recording, channels=(source.channel,))
                blocks = read_suesi(setup, recording, self.hints.syncs, self.snapshots)
            case _:
                blocks = read_sample_table(recording)
        return importer.take_blocks(recording, kind, blocks)

    def _refuse_idle_options(self, path: Path, kind: str) -> None:
        dated = self.hints.start_ns is not None or self.hints.rate_hz is not None
        if dated and kind not in ("text", "scripps"):
            raise CsemrtError(f"{path}: --start and --rate do not apply to a {kind} file")
        if self.hints.channels and kind == "suesi":
            raise CsemrtError(f"{path}: --channels does not apply to a SUESI log")
        paired = "=" in self.hints.channels
        if paired and kind == "scripps":
            raise CsemrtError(f"{path} has no titles: give --channels in order, as in Ex,-,Ey")
        if self.hints.channels and not paired and kind in ("mseed", "navigation"):
            raise CsemrtError(f"{path} names what it holds: give --channels as NAME=TITLE pairs")

    def _stations(self, recording: Recording, kind: str) -> list[Station]:
        """Those that the file names, or else the one that it or its folder is named after."""
        settings, path = self.importer.setup.settings, recording.path
        known = streams(settings)
        names: list[str] = []
        if kind == "suesi":
            names = [settings.transmitter.stream.name]
        elif kind == "mseed":
            names = stations_in_miniseed(recording, list(known))
        elif kind == "navigation":
            names = stations_in_table(recording, list(known))
        for label in (path.stem, path.absolute().parent.name):
            names = names or [name for name in known if name.casefold() == label.casefold()][:1]
        if not names:
            raise recording.error("it names no station of the survey: give --station")
        return [known[name] for name in names]


def _pairing(
    text: str, known: Sequence[str] | Mapping[str, object]
) -> tuple[dict[str, str], tuple[str, ...]]:
    """Read ``--channels`` as titles by channel, or as the channels in the file's order."""

    def spelt(name: str) -> str:
        names = [*known, "time", SKIP]
        alike = [name] if name in names else [n for n in names if n.casefold() == name.casefold()]
        if not alike:
            raise CsemrtError(f"--channels: {name!r} is not one of {', '.join(known)}")
        return alike[0]

    items = [item.partition("=") for item in text.split(",") if item.strip()]
    names = [spelt(name.strip()) for name, _, _ in items]
    if repeated := [name for name in names if name != SKIP and names.count(name) > 1]:
        raise CsemrtError(f"--channels names {repeated[0]} twice")
    if not any(equals for _, equals, _ in items):
        return {}, tuple(names)
    if not all(title.strip() for _, _, title in items):
        raise CsemrtError("--channels takes a list, as in Ex,Ey, or pairs, as in Ex=ch1,Ey=ch2")
    return {name: title.strip() for name, (_, _, title) in zip(names, items, strict=True)}, ()
