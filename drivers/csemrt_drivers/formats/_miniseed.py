"""Reads and writes miniSEED 2 and 3, through pymseed."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csemrt._core.errors import import_extra
from csemrt._core.records import Block
from csemrt_drivers.formats._recording import BLOCK_SAMPLES, Recording, SampleTimes

_NETWORK = "XX"  # the FDSN's code for data that belong to no network
_RECORD_BYTES = 4096
_WRITE_SAMPLES = 1 << 16
_STEIM2_STEP = 1 << 29
_TEXT = 0
# Version 3's mark, or version 2's sequence number, quality, codes and a year in either byte order.
_RECORD_START = re.compile(
    rb"MS\x03|[\d \0]{6}[DRQM][ \0][ -~\0]{12}([\x07\x08].|.[\x07\x08])", re.DOTALL
)


def looks_like_miniseed(head: bytes) -> bool:
    return bool(_RECORD_START.match(head))


def seed_codes(names: Sequence[str], width: int) -> dict[str, str]:
    """A distinct code for each name: itself where it fits, else its first and last characters."""
    codes = {name: name for name in names if len(name) <= width and "_" not in name}
    for name in names:
        if name not in codes:
            plain = re.sub("[_-]", "", name) or "X"
            short = plain if len(plain) <= width else plain[0] + plain[1 - width :]
            numbered = (short[: width - len(str(n))] + str(n) for n in count(1))
            while short in codes.values():
                short = next(numbered)
            codes[name] = short
    return {name: codes[name] for name in names}


@dataclass(slots=True)
class _Run:
    """One channel's contiguous samples that are not yet handed on, from sample ``first``."""

    grid: SampleTimes
    first: int = 0
    held: int = 0
    parts: list[NDArray[Any]] = field(default_factory=list)
    dtype: Any = None

    def continues(self, t0_ns: int, rate_hz: float, data: NDArray[Any], slack_ns: float) -> bool:
        due_ns = self.grid.time_ns(self.first + self.held)
        alike = rate_hz == self.grid.rate_hz and data.dtype == self.dtype
        return bool(alike and abs(t0_ns - due_ns) <= slack_ns)

    def add(self, data: NDArray[Any]) -> None:
        self.parts.append(data)
        self.held += len(data)

    def take(self) -> tuple[int, NDArray[Any]]:
        first, data = self.first, np.concatenate(self.parts or [np.empty(0)])
        self.first, self.held, self.parts = first + self.held, 0, []
        return first, data


def _split(source_id: str) -> tuple[str, str, str]:
    """The station, location and channel of ``FDSN:XX_R1_00_L_Q_N``."""
    _, station, location, *channel = [*source_id.split("_"), "", ""]
    return station, location, "".join(channel)


def _records(recording: Recording, *, unpack: bool) -> Iterator[Any]:
    """Yield the records that hold samples, passing over damage."""
    pymseed = import_extra("pymseed", "formats")
    size, at, lost = recording.path.stat().st_size, 0, 0
    while at < size:
        try:
            # An absolute path, because libmseed would take some relative ones for addresses.
            for record in pymseed.MS3Record.from_file(
                recording.path.absolute(), unpack_data=unpack, start_byte_offset=at
            ):
                at += record.reclen
                if record.samplecnt and record.samprate > 0 and record.encoding != _TEXT:
                    yield record
                if unpack:
                    recording.reached(at)
            break
        except pymseed.MiniSEEDError:
            if (resume := _next_record(recording.path, at + 1)) is None:
                break
            lost, at = lost + resume - at, resume
    if unpack and lost:
        recording.note(f"left out {lost} bytes of damaged records")
    if unpack and at < size:
        recording.note(f"truncated: the last {size - at} bytes are not a whole record")


def _next_record(path: Path, at: int) -> int | None:
    with path.open("rb") as file:
        while True:
            file.seek(at)
            data = file.read(1 << 20)
            if found := _RECORD_START.search(data):
                return at + found.start()
            if len(data) < 1 << 20:
                return None
            at += len(data) - 64


def _pair(recording: Recording, sources: list[str], stations: Sequence[str]) -> dict[str, str]:
    """Map the file's source identifiers to the station's channels."""
    held = sorted({_split(source)[0] for source in sources})
    ours = (recording.station, seed_codes(stations, 5)[recording.station])
    wanted = [code for code in held if code in ours] or [
        code for code in held if code.casefold() in map(str.casefold, ours) or len(held) == 1
    ]
    if len(wanted) != 1:
        raise recording.error(f"it holds stations {', '.join(held)}, and not {recording.station}")
    if wanted[0] not in ours and wanted[0] in stations:
        recording.note(f"its records are marked {wanted[0]}, not {recording.station}")
    codes = {source: _split(source)[1:] for source in sources if _split(source)[0] == wanted[0]}
    pairs: dict[str, str] = {}
    for name, short in seed_codes(recording.channels, 3).items():
        titles = {recording.titles[name]} if name in recording.titles else {name, short}
        for spell in (str, str.casefold):
            found = [
                source
                for source, (place, code) in codes.items()
                if {spell(code), spell(f"{place}.{code}")} & set(map(spell, titles))
            ]
            if found:
                break
        if len(found) > 1:
            choices = " or ".join(f"{name}={'.'.join(codes[source])}" for source in found)
            raise recording.error(f"{name} is in it more than once: give --channels {choices}")
        pairs |= dict.fromkeys(found, name)
    unpaired = ", ".join(codes[source][1] for source in codes if source not in pairs)
    if not pairs:
        raise recording.error(
            f"none of its channels ({unpaired}) is one of {recording.station}'s "
            f"({', '.join(recording.channels)}): pair them with --channels, "
            f"as in {recording.channels[0]}={unpaired.partition(',')[0]}"
        )
    if absent := [name for name in recording.channels if name not in pairs.values()]:
        others = f" (it also has {unpaired})" if unpaired else ""
        recording.note(f"no records for {', '.join(absent)}{others}")
    return pairs


def stations_in_miniseed(recording: Recording, stations: Sequence[str]) -> list[str]:
    """Those of the survey's ``stations`` that the file has records of."""
    held = {_split(record.sourceid)[0].casefold() for record in _records(recording, unpack=False)}
    codes = seed_codes(stations, 5)
    return [name for name in stations if held & {name.casefold(), codes[name].casefold()}]


def read_miniseed(recording: Recording, stations: Sequence[str] = ()) -> Iterator[Block]:
    """Yield a station's samples, one channel to a block. ``stations`` are all the survey's."""
    sources = list(dict.fromkeys(record.sourceid for record in _records(recording, unpack=False)))
    if not sources:
        raise recording.error("it holds no whole miniSEED record of samples")
    pairs = _pair(recording, sources, stations or [recording.station])
    runs: dict[str, _Run] = {}

    def flush(name: str) -> Iterator[Block]:
        first, data = runs[name].take()
        return runs[name].grid.blocks(recording.station, (name,), first, data[:, None])

    for record in _records(recording, unpack=True):
        if name := pairs.get(record.sourceid):
            t0_ns, rate_hz, data = record.starttime, record.samprate, record.np_datasamples.copy()
            # Version 2 rounds a record's time to 100 µs, or to 1 µs with blockette 1001.
            slack_ns = 2 if record.formatversion > 2 else 1000 if t0_ns % 100_000 else 100_000
            if name not in runs or not runs[name].continues(t0_ns, rate_hz, data, slack_ns):
                if name in runs:
                    yield from flush(name)
                runs[name] = _Run(SampleTimes(t0_ns, rate_hz), dtype=data.dtype)
            if runs[name].held + len(data) > BLOCK_SAMPLES:
                yield from flush(name)
            runs[name].add(data)
    for name in runs:
        yield from flush(name)


def _pack(station: str, channel: str, run: _Run, version: int) -> Iterator[bytes]:
    pymseed = import_extra("pymseed", "formats")
    first, data = run.take()
    if data.dtype.kind == "i":
        steps = np.abs(np.diff(data.astype(np.int64), prepend=0))
        encoding, kind = "STEIM2" if steps.max() < _STEIM2_STEP else "INT32", "i"
        data = data.astype(np.int32)
    else:
        encoding, kind = ("FLOAT32", "f") if data.itemsize == 4 else ("FLOAT64", "d")
    record = pymseed.MS3Record()
    record.formatversion, record.reclen = version, _RECORD_BYTES
    record.encoding = pymseed.DataEncoding[encoding]
    record.starttime, record.samprate = run.grid.time_ns(first), run.grid.rate_hz
    if version > 2:
        parts = channel if len(channel) == 3 else ("", channel, "")
        record.sourceid = f"FDSN:{_NETWORK}_{station}__{'_'.join(parts)}"
        yield from record.generate(data, kind)
    else:  # libmseed packs only channel codes of three characters, though the format pads others
        record.sourceid = f"FDSN:{_NETWORK}_{station}__X_X_X"
        for packed in record.generate(data, kind):
            yield packed[:15] + channel.ljust(3).encode() + packed[18:]


def pack_miniseed(
    blocks: Iterable[Block], station: str, channels: Mapping[str, str], version: int
) -> Iterator[bytes]:
    """Pack one station's samples exactly, with the instrument's own times.

    ``station`` is its code in the file, and ``channels`` maps each that is wanted to its code.
    """
    runs: dict[str, _Run] = {}
    for block in blocks:
        for name, data in zip(block.channels, block.data.T, strict=True):
            if name not in channels or not len(data):
                continue
            run = runs.get(name)
            goes_on = run and run.continues(block.t0_ns, block.rate_hz, data, slack_ns=2)
            if run and (not goes_on or run.held >= _WRITE_SAMPLES):
                yield from _pack(station, channels[name], run, version)
            if not goes_on:
                runs[name] = _Run(SampleTimes(block.t0_ns, block.rate_hz), dtype=data.dtype)
            runs[name].add(data)
    for name, run in runs.items():
        yield from _pack(station, channels[name], run, version)
