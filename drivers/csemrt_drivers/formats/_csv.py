"""Writes stacks, and their step and impulse responses, as CSV; the latter also as a figure."""

import csv
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csemrt._core.errors import CsemrtError, import_extra
from csemrt._core.records import Stack
from csemrt._core.responses import ChannelResponse, TimeResponse
from csemrt._core.utc import iso
from csemrt._processing.export import ExportOptions
from csemrt._processing.tabular import COLUMNS, table_rows

RESPONSE_COLUMNS = (
    *("station", "channel", "start", "time_s", "step", "step_sigma", "impulse", "impulse_sigma"),
    *("units", "windows", "flags", "end", "line", "offset_m", "moved_m"),
    *("period_s", "bandwidth_hz", "odd_only", "settings_id", "revision"),
)
_DRAWN_CHANNELS, _DRAWN_STACKS = 12, 6


def inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_csv(path: Path, stacks: Iterable[Stack], export: ExportOptions) -> int:
    """Write stacks, and return the number of rows. Numbers are in full; ``nan`` is no estimate."""
    count = 0
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for row in table_rows(stacks, export, iso, inert):
            writer.writerow(row)
            count += 1
    return count


class _Trace(NamedTuple):
    """One channel's time-domain response in one stack."""

    stack: Stack
    response: TimeResponse
    name: str
    channel: ChannelResponse

    @property
    def flags(self) -> str:
        flags = *self.channel.flags, *self.response.flags, *self.stack.flags
        return " ".join(dict.fromkeys(flags))


def write_responses(path: Path, stacks: Iterable[Stack], export: ExportOptions) -> int:
    """A figure if the name asks for one, and otherwise CSV. Returns the number of values."""
    write = _draw if path.suffix.lower() in (".png", ".pdf", ".svg") else _tabulate
    return write(path, _traces(stacks, export))


def _traces(stacks: Iterable[Stack], export: ExportOptions) -> Iterator[_Trace]:
    having = without = 0
    for stack in stacks:
        if stack.response is None:
            without += 1
            continue
        having += 1
        for name, channel in stack.response.channels.items():
            yield _Trace(stack, stack.response, name, channel)
    if not having:
        raise CsemrtError(
            "no stack has a step response: that takes a measured current and [time_domain] in "
            "the survey file (for old stacks, then run csemrt process)"
        )
    if without:
        export.warn(f"left out: {without} stacks that have no step response")


def _tabulate(path: Path, traces: Iterable[_Trace]) -> int:
    """A row for each stack, channel and time. Numbers are in full; ``nan`` is no estimate."""
    count = 0
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(RESPONSE_COLUMNS)
        for trace in traces:
            stack, response, name, c = trace
            key = inert(stack.station), inert(name), iso(stack.start_ns)
            rest = [c.units, c.windows, inert(trace.flags), iso(stack.end_ns)]
            rest += [inert(stack.line or ""), stack.offset_m, response.moved_m]
            rest += [response.period_s, response.bandwidth_hz, int(response.odd_only)]
            rest += [inert(stack.settings_id), stack.revision]
            rows = np.c_[response.times_s, c.step, c.step_sigma, c.impulse, c.impulse_sigma]
            writer.writerows([*key, *values, *rest] for values in rows.tolist())
            count += len(rows)
    return count


def _draw(path: Path, traces: Iterable[_Trace]) -> int:
    """A row for each channel, with its latest stacks in bands of ±σ."""
    figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    latest: defaultdict[str, deque[_Trace]] = defaultdict(lambda: deque(maxlen=_DRAWN_STACKS))
    for trace in traces:
        if np.isfinite(trace.channel.step).any():
            latest[f"{trace.stack.station} {trace.name}"].append(trace)
        if len(latest) > _DRAWN_CHANNELS:
            raise CsemrtError(f"a figure holds {_DRAWN_CHANNELS} channels: choose with --station")
    if not latest:
        return 0
    figure.set_size_inches(11, 0.5 + 3 * len(latest))
    rows = figure.subplots(len(latest), 2, sharex=True, squeeze=False)
    for (step, impulse), (title, shown) in zip(rows, latest.items(), strict=True):
        for trace in shown:
            c, t = trace.channel, trace.response.times_s
            label = f"{iso(trace.stack.start_ns)} {trace.flags}"
            curves = (step, c.step, c.step_sigma), (impulse, c.impulse, c.impulse_sigma)
            for axes, y, sigma in curves:
                (line,) = axes.plot(t[1:], y[1:], label=label)
                band = (y - sigma)[1:], (y + sigma)[1:]
                axes.fill_between(t[1:], *band, color=line.get_color(), alpha=0.25, linewidth=0)
        step.set(title=f"{title}: step", ylabel=c.units, xscale="log")
        impulse.set(title=f"{title}: impulse", ylabel=f"{c.units} per s")
        step.legend(fontsize="x-small")
    for axes in rows[-1]:
        axes.set_xlabel("Time after the switch, s")
    figure.savefig(path, dpi=120)
    return sum(len(trace.channel.step) for shown in latest.values() for trace in shown)
