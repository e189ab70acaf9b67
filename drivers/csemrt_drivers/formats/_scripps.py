"""Reads the binary files of Scripps Mk II, III and IV loggers, as counts.

The layout and the start-time rules are those that the WAVE and lcheapo readers document. Blocks
are 512 bytes and hold one channel each. The channels take turns, and one turn of all is a round.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from csemrt._core.arrays import Index, Mask
from csemrt._core.records import Block
from csemrt._core.utc import NS, iso
from csemrt_drivers.formats._recording import SKIP, Recording, SampleTimes

Bytes = NDArray[np.uint8]

_BLOCK = 512
_ROUNDS_AT_ONCE = 2048
_NO_TIME = -1
_RATES_HZ = {31: 31.25, 32: 31.25, 62: 62.5, 63: 62.5}
_SAMPLES = {2: 249, 3: 166}  # in a block, by the bytes in a sample
_VOLTS_PER_COUNT = {"II": 9 / 10485759, "III/IV": 2.5 / 6291455}
# Single time tags are often wrong by a second. A step is accepted once this many rounds agree on
# it (a judgement), and never if it is one second.
_ROUNDS_TO_AGREE = 8
_AGREE_NS = 20_000_000


@dataclass(frozen=True, slots=True, kw_only=True)
class _Layout:
    """Where the data blocks are, and how to read them. ``claimed`` is where they should end."""

    first: int
    claimed: int
    channels: int
    width: int
    rate_hz: float
    start_ns: int


def _tags_ns(blocks: Bytes) -> Index:
    """The time tags that begin the rows, or `_NO_TIME` where one is not a time."""
    high, low, second, minute, hour, day, month, year = blocks[:, :8].T.astype(np.int64)
    ms = high * 256 + low
    valid = (ms < 1000) & (second < 61) & (minute < 60) & (hour < 24) & (year < 100)
    valid &= (day >= 1) & (day <= 31) & (month >= 1) & (month <= 12)
    year = np.select([year == 72, year == 73, year >= 92], [2000, 2001, 1900 + year], 2000 + year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(np.int64) + day - 1
    t_ns = (((days * 24 + hour) * 60 + minute) * 60 + second) * NS + ms * 1_000_000
    return np.where(valid, t_ns, _NO_TIME)


def _as_blocks(data: bytes) -> Bytes:
    return np.frombuffer(data, np.uint8, len(data) // _BLOCK * _BLOCK).reshape(-1, _BLOCK)


def _is_bare(head: bytes) -> bool:
    """Whether a file starts with data blocks, as a piece cut from a disk image does."""
    blocks = _as_blocks(head)[:3]
    counts = blocks[:, 10].astype(int) * 256 + blocks[:, 11]
    return len(blocks) > 0 and bool(
        np.isin(counts, list(_SAMPLES.values())).all() and (_tags_ns(blocks) != _NO_TIME).all()
    )


def looks_like_scripps(head: bytes) -> bool:
    """Whether a file's first 2048 bytes are those of a Scripps logger."""
    if _is_bare(head) or len(head) < 1200:
        return _is_bare(head)
    rate, _, channels = struct.unpack_from(">3H", head, 1024 + 156)
    (kind,) = struct.unpack_from(">H", head, 1024 + 168)
    return rate > 0 and 1 <= channels <= 16 and kind <= 3 and head[1024 + 12] == 0


def first_sample_ns(tag_ns: int, mark: str, rate_hz: float) -> int | None:
    """When a logger that woke on the minute took its first sample; None if it woke off it."""
    minute_ns = (tag_ns + NS) // (60 * NS) * 60 * NS
    if tag_ns - minute_ns >= 2 * NS:
        return None
    ms = tag_ns % NS // 1_000_000
    if mark == "II":
        return minute_ns - (8_000_000 if rate_hz == 62.5 and ms == 0 else 0)
    return minute_ns - round((0.03 if rate_hz == 62.5 and ms < 500 else 0.53) * NS / rate_hz)


def _start_ns(recording: Recording, tag_ns: int, firmware: str, rate_hz: float) -> int:
    mark = "II" if firmware.startswith(("8", "9")) else "III/IV"
    known = mark == "II" or firmware.upper().startswith(("1", "V1"))
    if known:
        recording.note(
            f"a Mk {mark} logger, stored as counts: each channel's scale should be "
            f"{_VOLTS_PER_COUNT[mark]:.9g} V divided by its amplifier's gain"
        )
    if recording.start_ns is not None:
        return recording.start_ns
    if not known:
        raise recording.error(
            f"no start-time rule is known for firmware {firmware!r}: give --start"
        )
    if tag_ns == _NO_TIME:
        raise recording.error("its directory has no start time: give --start")
    start_ns = first_sample_ns(tag_ns, mark, rate_hz)
    if start_ns is None:
        recording.note(
            f"it starts at {iso(tag_ns)}, not on a minute, so the start-time rule does not apply "
            "and that time is used as it is; --start overrides it"
        )
    return tag_ns if start_ns is None else start_ns


def _layout_from_header(recording: Recording, file: BinaryIO) -> _Layout:
    header = file.read(3 * _BLOCK)[1024:]
    if len(header) < _BLOCK:
        raise recording.error("it ends inside its disk header")
    write_block, directory = struct.unpack_from(">I8xI", header)
    rate, _, channels, kind = struct.unpack_from(">3H6xH", header, 156)
    if not rate or not 1 <= channels <= 16:
        raise recording.error("it has no Scripps disk header")
    firmware = header[66:76].partition(b"\0")[0].decode("latin-1").strip()
    file.seek(directory * _BLOCK)
    entry = file.read(32)
    if len(entry) < 32:
        raise recording.error("it ends before its directory, and holds no samples")
    first = int.from_bytes(entry[8:12]) or int.from_bytes(header[60:64])
    file.seek(first * _BLOCK)
    count = int.from_bytes(file.read(_BLOCK)[10:12])
    width = 3 if kind else 2
    if kind in (1, 3):  # lcheapo calls these compressed, and WAVE reads them as plain
        if count not in _SAMPLES.values():
            raise recording.error("its samples are compressed, in a way that is not documented")
        width = 2 if count == _SAMPLES[2] else 3
        recording.note("marked as compressed, but its blocks are of full length: read as plain")
    rate_hz = recording.rate_hz or _RATES_HZ.get(rate, float(rate))
    tag_ns = int(_tags_ns(np.frombuffer(entry, np.uint8)[None])[0])
    return _Layout(
        first=first,
        claimed=write_block if write_block > first else 0,
        channels=channels,
        width=width,
        rate_hz=rate_hz,
        start_ns=_start_ns(recording, tag_ns, firmware, rate_hz),
    )


def _layout_from_blocks(recording: Recording, blocks: Bytes) -> _Layout:
    first = int(np.argmin(blocks[:, 9]))
    channels = int(blocks[:, 9].max()) + 1
    width = 2 if blocks[0, 11] == _SAMPLES[2] else 3
    tags_ns = _tags_ns(blocks[first::channels])
    rate_hz = recording.rate_hz
    if rate_hz is None:
        round_ns = float(np.median(np.diff(tags_ns))) if len(tags_ns) > 1 else 0.0
        if round_ns <= 0:
            raise recording.error("it has no disk header, and its tags show no rate: give --rate")
        rate_hz = round(4 * _SAMPLES[width] * NS / round_ns) / 4
    if recording.start_ns is None:
        recording.note("it has no disk header: the first block's time tag is used as it is")
    start_ns = int(tags_ns[0]) if recording.start_ns is None else recording.start_ns
    return _Layout(
        first=first, claimed=0, channels=channels, width=width, rate_hz=rate_hz, start_ns=start_ns
    )


def _counts(rounds: Bytes, width: int) -> NDArray[np.int32]:
    """Decode [round, channel, byte] to [sample, channel]."""
    count, channels, _ = rounds.shape
    wide = np.zeros((count, channels, _SAMPLES[width], 4), np.uint8)
    wide[..., :width] = rounds[..., 14:].reshape(count, channels, -1, width)
    values = wide.view(">i4")[..., 0] >> 8 * (4 - width)
    return np.asarray(values.transpose(0, 2, 1).reshape(-1, channels), np.int32)


class _ScrippsReader:
    """Counts samples from the start, and moves on the grid where the tags show a break."""

    def __init__(self, recording: Recording, layout: _Layout) -> None:
        self.recording, self.layout = recording, layout
        self.names = recording.layout or recording.channels
        if len(self.names) != layout.channels:
            raise recording.error(
                f"it has {layout.channels} channels, but {len(self.names)} are named "
                f"({', '.join(self.names)}): list them in order with --channels, "
                f"with {SKIP} for one to leave out"
            )
        self.grid = SampleTimes(layout.start_ns, layout.rate_hz)
        self.samples = _SAMPLES[layout.width]
        self.round_ns = self.samples * NS / layout.rate_hz
        self.done = 0  # rounds since the grid's start
        self.lead_ns: float | None = None  # how far the tags are ahead of the grid
        self.turn: NDArray[np.uint8] | None = None  # the channel numbers of a whole round

    def blocks(self, file: BinaryIO, end: int) -> Iterator[Block]:
        channels, at = self.layout.channels, self.layout.first
        while at < end:
            file.seek(at * _BLOCK)
            blocks = _as_blocks(file.read(min(_ROUNDS_AT_ONCE * channels, end - at) * _BLOCK))
            if not blocks.any():
                return  # the part of a disk that was never written
            blocks = blocks[: np.flatnonzero(blocks.any(axis=1))[-1] + 1]
            if len(blocks) < channels:
                yield from self._emit(blocks[None])
                return
            rounds = blocks[: len(blocks) // channels * channels].reshape(-1, channels, _BLOCK)
            whole = _leading(self._in_turn(rounds))
            if whole:
                whole = self._until_break(_tags_ns(rounds[:whole, 0]), at)
                yield from self._emit(rounds[:whole])
                at += whole * channels
            else:
                at += self._skip_damage(blocks, at)
            self.recording.reached(at * _BLOCK)

    def _in_turn(self, rounds: Bytes) -> Mask:
        if self.turn is None:
            self.turn = rounds[0, :, 9].copy()
        return np.asarray((rounds[:, :, 9] == self.turn).all(axis=1))

    def _skip_damage(self, blocks: Bytes, at: int) -> int:
        turns = sliding_window_view(blocks[:, 9], self.layout.channels)
        skipped = max(1, _leading(~(turns == self.turn).all(axis=1)))
        self.recording.note(f"left out {skipped} blocks from block {at}: channels out of turn")
        self.done += -(-skipped // self.layout.channels)
        return skipped

    def _until_break(self, tags_ns: Index, at: int) -> int:
        """How many rounds run on without a break. If one opens with a break, follow it."""
        lead = tags_ns - self.grid.time_ns(self.done * self.samples)
        lead_ns = lead - np.arange(len(lead)) * self.round_ns
        if len(lead_ns) < _ROUNDS_TO_AGREE:
            return len(lead_ns)
        steady = np.ptp(sliding_window_view(lead_ns, _ROUNDS_TO_AGREE), axis=1) < _AGREE_NS
        if not steady.any():
            return len(lead_ns)
        if self.lead_ns is None:
            self.lead_ns = float(lead_ns[np.argmax(steady)])
        step_ns = lead_ns[: len(steady)] - self.lead_ns
        plausible = (np.abs(step_ns) > 5 * _AGREE_NS) & (np.abs(np.abs(step_ns) - NS) > _AGREE_NS)
        unbroken = _leading(~(steady & plausible))
        if unbroken == 0:
            self._follow(float(step_ns[0]), at)
        return unbroken

    def _follow(self, step_ns: float, at: int) -> None:
        self.recording.note(
            f"its time tags step by {step_ns / NS:.3f} s at block {at}, and stay so"
        )
        rounds = round(step_ns / self.round_ns)
        if abs(step_ns - rounds * self.round_ns) < 2e6:  # whole rounds were lost
            self.done += rounds
        else:
            self.grid = SampleTimes(self.grid.t0_ns + round(step_ns), self.grid.rate_hz)

    def _emit(self, rounds: Bytes) -> Iterator[Block]:
        kept = [i for i, name in enumerate(self.names[: rounds.shape[1]]) if name != SKIP]
        if kept and len(rounds):
            names = tuple(self.names[i] for i in kept)
            data = _counts(rounds[:, kept], self.layout.width)
            yield from self.grid.blocks(
                self.recording.station, names, self.done * self.samples, data
            )
        self.done += len(rounds)


def _leading(mask: Mask) -> int:
    """How many are true before the first that is false."""
    return len(mask) if mask.all() else int(np.argmin(mask))


def read_scripps(recording: Recording) -> Iterator[Block]:
    """Yield every whole block of a logger's file, or of a piece of one with no disk header."""
    held, spare = divmod(recording.path.stat().st_size, _BLOCK)
    with recording.path.open("rb") as file:
        head = file.read(256 * _BLOCK)
        file.seek(0)
        if _is_bare(head):
            layout = _layout_from_blocks(recording, _as_blocks(head))
        else:
            layout = _layout_from_header(recording, file)
        if held <= layout.first:
            raise recording.error("it has a disk header but no samples")
        end = min(held, layout.claimed or held)
        if held < layout.claimed:
            recording.note(
                f"truncated: it holds {held - layout.first} whole blocks "
                f"of the {layout.claimed - layout.first} that were written"
            )
        elif (spare and end == held) or (end - layout.first) % layout.channels:
            recording.note(f"truncated: it ends after {end - layout.first} whole blocks")
        yield from _ScrippsReader(recording, layout).blocks(file, end)
