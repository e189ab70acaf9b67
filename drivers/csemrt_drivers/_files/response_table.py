"""Writes step and impulse responses as CSV: a row for each stack, channel and time."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from csemrt._errors import CsemrtError
from csemrt._records import Stack
from csemrt._utc import iso
from csemrt_drivers._files.export import Export
from csemrt_drivers._files.stack_table import inert

COLUMNS = (
    *("station", "channel", "start", "time_s", "step", "step_sigma", "impulse", "impulse_sigma"),
    *("units", "windows", "flags", "end", "line", "offset_m", "moved_m"),
    *("period_s", "bandwidth_hz", "odd_only", "settings_id", "revision"),
)


def write_responses(path: Path, stacks: Iterable[Stack], export: Export) -> int:
    """Returns the number of rows. Numbers are written in full; ``nan`` is no estimate."""
    if export.cleaned or export.min_snr or export.error_floor:
        raise CsemrtError("responses are written as measured: no cleaning, cut or floor applies")
    count = without = 0
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for stack in stacks:
            if (response := stack.response) is None:
                without += 1
                continue
            whole = [iso(stack.end_ns), inert(stack.line or ""), stack.offset_m, response.moved_m]
            whole += [response.period_s, response.bandwidth_hz, int(response.odd_only)]
            whole += [inert(stack.settings_id), stack.revision]
            for name, c in response.channels.items():
                if name not in stack.channels:
                    continue  # the user chose other channels
                key = inert(stack.station), inert(name), iso(stack.start_ns)
                flags = " ".join(dict.fromkeys((*c.flags, *response.flags, *stack.flags)))
                traces = response.times_s, c.step, c.step_sigma, c.impulse, c.impulse_sigma
                for values in np.transpose(traces).tolist():
                    writer.writerow([*key, *values, c.units, c.windows, inert(flags), *whole])
                    count += 1
    if without and not count:
        raise CsemrtError(
            "no stack has a step response: add [time_domain] to the survey file, and run "
            "csemrt process (the current must be measured)"
        )
    if without:
        export.warn(f"left out: {without} stacks that have no step response")
    return count
