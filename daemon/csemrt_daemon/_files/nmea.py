"""Import a ship's NMEA logs, as fixes of what it towed."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, groupby
from operator import attrgetter
from pathlib import Path

from csemrt._errors import CsemrtError
from csemrt_daemon._files.importing import Importer, Outcome
from csemrt_daemon._files.readers import Hints
from csemrt_daemon._files.selection import station_named
from csemrt_daemon._navigation.nmea import tow_of
from csemrt_drivers._files.recording import Recording
from csemrt_drivers._navigation.logs import Log, merged


def take_logs(
    importer: Importer, paths: Sequence[Path], hints: Hints, warn: Callable[[str], None]
) -> Iterator[Outcome]:
    """The logs are read as one, since a position in one may need a heading from another."""
    setup = importer.setup
    if setup.survey.navigation is None:
        raise CsemrtError(f"{paths[0]}: NMEA needs [navigation] towed in the survey file")
    stations = [table.station for table in setup.survey.navigation.towed]
    if hints.station:
        wanted = station_named(setup.settings, hints.station).name
        if wanted not in stations:
            raise CsemrtError(f"{paths[0]}: {wanted} is not in [navigation] towed")
        stations = [wanted]
    found = False
    for station in stations:
        recording = Recording(path=paths[0], station=station, channels=(), warn=warn)
        tow = tow_of(setup.survey, start_ns=hints.start_ns)
        read = (fix for line in merged(map(Log, paths)) for fix in tow.read(line))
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
