"""Writes recordings as other people's instruments and programs do, with none of our writers."""

import struct
from datetime import UTC, datetime, timedelta

import numpy as np

from csemrt_drivers.formats._recording import Recording

START = datetime(2026, 3, 1, 6, tzinfo=UTC)
START_NS = 1_772_344_800 * 10**9
TIMING_D = "H:160 L:160 H:80 L:80 H:160 L:320 H:160 L:80 H:80 L:160 H:160"


def recording(path, channels=("Ex", "Ey"), station="R1", **options):
    """A `Recording`, and the list that its warnings go to."""
    notes = []
    options |= {"path": path, "station": station, "channels": channels, "warn": notes.append}
    return Recording(**options), notes


def samples_of(blocks, channel):
    """One channel's times, in ns after the start, and values."""
    blocks = [block for block in blocks if channel in block.channels]
    times = [b.t0_ns - START_NS + np.arange(len(b.data)) * (1e9 / b.rate_hz) for b in blocks]
    values = [block.data[:, block.channels.index(channel)] for block in blocks]
    return np.concatenate(times), np.concatenate(values)


def _tag(moment):
    clock = moment.second, moment.minute, moment.hour, moment.day, moment.month, moment.year % 100
    return struct.pack(">H6B", moment.microsecond // 1000, *clock)


def scripps_file(counts, *, firmware="V1.1", rate_hz=62.5, width=3, tag=START, late_s=None):
    """The bytes of a logger's disk. ``late_s(round)`` is added to a round's time tags."""
    size, channels = 498 // width, counts.shape[1]
    rounds = len(counts) // size
    header = bytearray(512)
    struct.pack_into(">I8xI", header, 0, 8 + rounds * channels, 4)
    struct.pack_into(">I32xI2x10s", header, 24, 1, 8, firmware.encode())
    struct.pack_into(">3H6xH", header, 156, int(rate_hz), 0, channels, 2 if width == 3 else 0)
    entry = _tag(tag) + struct.pack(">IIHH", 8, 0, int(rate_hz), rounds * channels)
    parts = [bytes(1024), header, bytes(512), entry.ljust(2048, b"\0")]
    for turn in range(rounds):
        when = tag + timedelta(seconds=turn * size / rate_hz + (late_s(turn) if late_s else 0))
        for channel in range(channels):
            parts.append(_tag(when) + struct.pack(">BBHBB", 0x49, channel, size, 3, size))
            values = counts[turn * size : (turn + 1) * size, channel].tolist()
            parts += [value.to_bytes(width, signed=True) for value in values]
    return b"".join(parts)


def suesi_status(counter_s, current_a):
    return (
        f"S={counter_s:9d}\nO={current_a:6.0f}     8    0\nA=????\nC=  -2.43 2.79 216.60 3.05\n"
        "B=PI=12.00 N 03/13/92 23:32:35\n\n"
    )
