"""Chooses each file's reader and station, and imports it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby
from operator import attrgetter
from pathlib import Path

import numpy as np

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block
from csemrt._core.settings import Station
from csemrt._core.utc import NS, iso
from csemrt._survey.load import Survey
from csemrt._tables.times import DateOrder
from csemrt._transmitter.entries import in_force
from csemrt.waveforms import SwitchTable
from csemrt_daemon._cli.selection import station_named, streams
from csemrt_daemon._cli.verbs.import_.importer import Importer, ImportSummary
from csemrt_daemon._live.nmea import tow_tracker
from csemrt_drivers._nmea.feeds import NmeaLog, merged
from csemrt_drivers.formats._miniseed import read_miniseed, stations_in_miniseed
from csemrt_drivers.formats._navigation import COLUMNS, read_fixes, stations_in_table
from csemrt_drivers.formats._read import format_of
from csemrt_drivers.formats._recording import SKIP, Recording
from csemrt_drivers.formats._sample_table import read_sample_table
from csemrt_drivers.formats._scripps import read_scripps
from csemrt_drivers.formats._suesi import SuesiLog, median_snapshot, reading_blocks

_NOTED_WITHIN_NS = 30 * NS  # the log shows a table when it is sent, a little before it runs


def read_suesi(
    survey: Survey,
    recording: Recording,
    syncs: Sequence[tuple[int, int] | None],
    snapshots: dict[Path, str],
) -> Iterator[Block]:
    """Yield the readings. Each timing table's median snapshot goes into ``snapshots``, as CSV."""
    log, schedule = SuesiLog(recording), survey.waveforms.schedule.entries
    if survey.file.transmitter.current != "readings":
        recording.note('its readings are used only with current = "readings" in [transmitter]')
    tables: list[SwitchTable] = []
    for span, zero_ns in log.zeros_ns(syncs):
        yield from reading_blocks(recording, span, zero_ns)
        for counter_s, table in span.tables:
            t_ns = zero_ns + counter_s * NS
            declared = in_force(schedule, t_ns + _NOTED_WITHIN_NS)
            if not (declared and declared.table and _alike(table, declared.table)):
                recording.note(
                    f"from {iso(t_ns)} its timing table is not the survey's: [transmitter], or its "
                    f'schedule, needs waveform = "{table}" and period_s = {table.period_s:g}'
                )
            tables.append(table)
    tables = list(dict.fromkeys(tables)) or [each.table for each in schedule[:1] if each.table]
    for number, table in enumerate(tables, 1):
        if period := median_snapshot(log.snapshots, table):
            name = recording.path.stem + (f"-{number}" if len(tables) > 1 else "")
            rows = "".join(f"{t:.9f},{level:.6f}\n" for t, level in zip(*period, strict=True))
            snapshots[survey.data_dir / "snapshots" / f"{name}.csv"] = f"time_s,current_a\n{rows}"


def _alike(logged: SwitchTable, declared: SwitchTable) -> bool:
    """Whether two tables differ only in the clock's rate and the time off at reversals."""
    harmonics = np.arange(1, 16)
    apart = np.abs(logged.spectrum(harmonics) - declared.spectrum(harmonics))
    return logged.period_ns == declared.period_ns and bool(apart.max() < 0.02)


@dataclass(frozen=True, slots=True, kw_only=True)
class ImportOptions:
    """What the user says of the files. ``channels`` is as typed: ``Ex,-,Ey`` or ``Ex=ch1``."""

    station: str | None = None
    format: str | None = None
    channels: str = ""
    start_ns: int | None = None
    rate_hz: float | None = None
    order: DateOrder | None = None
    syncs: Sequence[tuple[int, int] | None] = ()


@dataclass(slots=True)
class FileImporter:
    """Reads each file with its format's reader, and passes the records to an `Importer`.

    ``advance`` is told of bytes read. ``snapshots`` gathers files to write afterwards.
    """

    importer: Importer
    hints: ImportOptions
    warn: Callable[[str], None]
    advance: Callable[[float], None]
    snapshots: dict[Path, str] = field(default_factory=dict)
    _done: float = 0.0

    def take(self, path: Path) -> Iterator[ImportSummary]:
        hints, settings = self.hints, self.importer.survey.settings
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
        """Report progress. A file is read once for each of its stations."""
        done = (before + at) / passes
        self.advance(done - self._done)
        self._done = done

    def _read(self, recording: Recording, kind: str, taken: Sequence[str]) -> ImportSummary:
        importer, survey = self.importer, self.importer.survey
        match kind:
            case "navigation":
                return importer.take_fixes(recording, kind, read_fixes(recording, taken))
            case "mseed":
                blocks = read_miniseed(recording, list(streams(survey.settings)))
            case "scripps":
                blocks = read_scripps(recording)
            case "suesi":
                source = survey.file.transmitter
                if recording.station != source.station:
                    raise recording.error(
                        f"it is a transmitter's log: use --station {source.station}"
                    )
                recording = replace(recording, channels=(source.channel,))
                blocks = read_suesi(survey, recording, self.hints.syncs, self.snapshots)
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
        """The stations that the file names, or else the one in its name or its folder's."""
        settings, path = self.importer.survey.settings, recording.path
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


def take_logs(
    importer: Importer, paths: Sequence[Path], hints: ImportOptions, warn: Callable[[str], None]
) -> Iterator[ImportSummary]:
    """Import NMEA logs as one, since a position in one may need a heading from another."""
    survey = importer.survey
    if survey.file.navigation is None:
        raise CsemrtError(f"{paths[0]}: NMEA needs [navigation] towed in the survey file")
    stations = [table.station for table in survey.file.navigation.towed]
    if hints.station:
        wanted = station_named(survey.settings, hints.station).name
        if wanted not in stations:
            raise CsemrtError(f"{paths[0]}: {wanted} is not in [navigation] towed")
        stations = [wanted]
    found = False
    for station in stations:
        recording = Recording(path=paths[0], station=station, channels=(), warn=warn)
        tow = tow_tracker(survey.file, start_ns=hints.start_ns)
        read = (fix for line in merged(map(NmeaLog, paths)) for fix in tow.read(line))
        own = (fix for fix in read if fix.station == station)
        fixes = (next(alike) for _, alike in groupby(own, attrgetter("t_ns")))
        if first := next(fixes, None):
            found = True
            yield importer.take_fixes(recording, "nmea", chain([first], fixes))
        else:
            recording.note(f"it gives no position of {station}")
        if tow.beacons_lost:
            recording.note(f"it ends with no acoustic fixes of {', '.join(tow.beacons_lost)}")
    account = _account(tow.counters)
    if not found:
        hint = ": give --start, the day that it begins" if tow.counters["undated"] else ""
        raise CsemrtError(f"{paths[0]} gives no position ({account}){hint}")
    if tow.counters.keys() - {"sentences", "fixes"}:
        recording.note(account)


def _account(counters: Counter[str]) -> str:
    counts = {"sentences": 0, **counters}
    return ", ".join(
        f"{name.replace('_', ' ')}: {n}" for name, n in counts.items() if name != "fixes"
    )
