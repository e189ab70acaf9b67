"""Write a selection from the store to a file."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Stack
from csemrt._core.settings import Clock
from csemrt._processing.export import ExportOptions
from csemrt._processing.stored import located
from csemrt._store.reader import StoreReader
from csemrt._survey.load import Survey
from csemrt_daemon._cli.selection import Selection, listing, samples, streams
from csemrt_drivers.formats._miniseed import pack_miniseed, seed_codes


def check_destination(survey: Survey, path: Path) -> None:
    """Refuse to write over the survey file or the store, even with ``--overwrite``."""
    target, data_dir = path.resolve(), survey.data_dir.resolve()
    in_store = target.is_relative_to(data_dir) and ".sqlite" in target.name
    if in_store or target == survey.path.resolve():
        raise CsemrtError(f"{path} is the survey's own file: give another name")


@contextmanager
def to_standard_output(kind: str) -> Iterator[Path]:
    """Yield a scratch path, and copy it out unless an error is raised. A csemx goes as a zip."""
    if kind in ("netcdf", "csemx", "mseed") and sys.stdout.isatty():
        raise CsemrtError(f"{kind} is not text: send it to a file or a pipe")
    with tempfile.TemporaryDirectory(prefix="csemrt-") as folder:
        yield (path := Path(folder, "export.zip" if kind == "csemx" else "export"))
        try:
            with path.open("rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        except BrokenPipeError:  # as from head, which has read all that it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def chosen_stacks(
    survey: Survey,
    store: StoreReader,
    selection: Selection,
    export: ExportOptions,
    advance: Callable[[float], None],
) -> Iterator[Stack]:
    """The stacks, located by the present navigation. Warnings follow the last."""
    settings = survey.settings
    current = {settings.identify(s, r) for s in settings.receivers for r in settings.epochs}
    absent, outdated = dict.fromkeys(selection.stations or settings.by_name), set()
    cleaned = total = 0
    for stack in located(survey, store, selection.stacks(store, advance)):
        absent.pop(stack.station, None)
        if stack.settings_id not in current:
            outdated.add(stack.station)
        cleaned += sum(channel.cleaned is not None for channel in stack.channels.values())
        total += len(stack.channels)
        yield stack
    if absent:
        export.warn(f"no stacks of {listing(absent)}: after an import, run csemrt process")
    if outdated:
        export.warn(
            f"stacks of {listing(sorted(outdated))} were made with other settings than the survey "
            "file now has: csemrt process brings them up to date"
        )
    if export.cleaned and not cleaned:
        raise CsemrtError(
            "no stack is cleaned: name [mt] references that have samples and run csemrt process, "
            "or export with --raw"
        )
    if export.cleaned and cleaned < total:
        export.warn(f"{total - cleaned} of {total} channel stacks are not cleaned, and go in raw")


def write_miniseed(
    path: Path,
    survey: Survey,
    store: StoreReader,
    selection: Selection,
    *,
    version: int,
    warn: Callable[[str], None],
    advance: Callable[[float], None],
) -> int:
    """Write the declared channels' samples as they were recorded. Returns how many."""
    stations, spans = streams(survey.settings), selection.spans()
    station_codes = seed_codes(list(stations), 5)
    counts = dict.fromkeys(selection.stations or stations, 0)
    renamed: dict[str, str] = {}

    def blocks(name: str, codes: dict[str, str]) -> Iterator[Block]:
        for span in spans:
            for block in samples(store, stations[name], *span):
                counts[name] += len(block.data) * len(codes.keys() & block.channels)
                advance(1)
                yield block

    with path.open("wb") as file:
        for name in counts:
            codes = seed_codes([channel.name for channel in stations[name].channels], 3)
            file.writelines(pack_miniseed(blocks(name, codes), station_codes[name], codes, version))
            if counts[name]:
                renamed |= {name: station_codes[name]} | codes
    if shortened := [f"{name} as {code}" for name, code in renamed.items() if name != code]:
        warn(f"names are shortened to fit miniSEED: {', '.join(shortened)}")
    if adrift := [name for name in counts if counts[name] and stations[name].clock != Clock()]:
        warn(f"times are the instruments' own, not corrected, for {listing(adrift)}")
    if lacking := [name for name in counts if not counts[name]]:
        if selection.stations or len(lacking) == len(counts):
            raise CsemrtError(f"found no samples of {listing(lacking)} to export")
        warn(f"no samples of {listing(lacking)}")
    return sum(counts.values())
