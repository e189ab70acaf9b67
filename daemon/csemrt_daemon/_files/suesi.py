"""What a SUESI log means to a survey: readings to store, and the shapes that they multiply."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from csemrt._records import Block
from csemrt._transmitter.schedule import in_force
from csemrt._utc import NS, iso
from csemrt.waveforms import SwitchTable
from csemrt_daemon._survey.load import Setup
from csemrt_drivers._files.recording import Recording
from csemrt_drivers._files.suesi import Log, median_snapshot, reading_blocks

_NOTED_WITHIN_NS = 30 * NS  # the log shows a table when it is sent, a little before it runs


def read_suesi(
    setup: Setup,
    recording: Recording,
    syncs: Sequence[tuple[int, int] | None],
    snapshots: dict[Path, str],
) -> Iterator[Block]:
    """Yield the readings. Each timing table's median snapshot goes into ``snapshots``, as CSV."""
    log, schedule = Log(recording), setup.programme.agenda.schedule
    if setup.survey.transmitter.current != "readings":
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
            snapshots[setup.data_dir / "snapshots" / f"{name}.csv"] = f"time_s,current_a\n{rows}"


def _alike(logged: SwitchTable, declared: SwitchTable) -> bool:
    """The same but for the clock's rate, and the short time off at each reversal."""
    harmonics = np.arange(1, 16)
    apart = np.abs(logged.spectrum(harmonics) - declared.spectrum(harmonics))
    return logged.period_ns == declared.period_ns and bool(apart.max() < 0.02)
