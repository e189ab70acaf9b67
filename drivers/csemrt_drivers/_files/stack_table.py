"""Writes stacks as CSV: a row for each stack, channel and frequency."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from csemrt._records import Pose, Stack
from csemrt._utc import iso
from csemrt_drivers._files.export import Export

_POSE = ("east_m", "north_m", "depth_m", "azimuth_deg", "dip_deg", "altitude_m")
COLUMNS = (
    *("station", "channel", "start", "freq_hz", "re", "im", "sigma", "amplitude", "phase_deg"),
    *("units", "cleaned", "windows", "flags", "end", "line", "offset_m"),
    *(f"tx_{name}" for name in _POSE),
    *(f"rx_{name}" for name in _POSE),
    *("current", "method", "settings_id", "revision", "current_a"),
)


def inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _place(pose: Pose | None) -> list[float | None]:
    return [getattr(pose, name, None) for name in _POSE]


def write_csv(path: Path, stacks: Iterable[Stack], export: Export) -> int:
    """Returns the number of rows. Numbers are written in full; ``nan`` is no estimate."""
    count = 0
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for stack in stacks:
            station, start = inert(stack.station), iso(stack.start_ns)
            whole = [iso(stack.end_ns), inert(stack.line or ""), stack.offset_m]
            whole += [*_place(stack.source.pose), *_place(stack.pose), stack.source.basis]
            whole += [stack.method, inert(stack.settings_id), stack.revision]
            for name, channel in stack.channels.items():
                tf, sigma, passed, cleaned = export.values(channel)
                flags = " ".join((*channel.flags, *stack.flags))
                own = [channel.units, int(cleaned), channel.windows, inert(flags)]
                numbers = [stack.freqs_hz, tf.real, tf.imag, sigma, np.abs(tf)]
                numbers += [np.angle(tf, deg=True), np.abs(stack.source.current_a)]
                for *values, current_a in np.transpose(numbers)[passed].tolist():
                    writer.writerow([station, inert(name), start, *values, *own, *whole, current_a])
                    count += 1
    return count
