"""What a SUESI log means to a survey: readings to store, and the shapes that they multiply."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from csemrt._records import Block
from csemrt._utc import NS, iso
from csemrt.waveforms import SwitchTable, switch_table
from csemrt_daemon._survey.load import Setup
from csemrt_drivers._files.recording import Recording
from csemrt_drivers._files.suesi import Log, median_snapshot, reading_blocks


def read_suesi(
    setup: Setup,
    recording: Recording,
    syncs: Sequence[tuple[int, int] | None],
    snapshots: dict[Path, str],
) -> Iterator[Block]:
    """Yield the readings. Each timing table's median snapshot goes into ``snapshots``, as CSV."""
    log, source = Log(recording), setup.survey.transmitter
    declared = switch_table(source.waveform, source.period_s) if source.waveform else None
    tables: dict[SwitchTable, int] = {}
    for span, zero_ns in log.zeros_ns(syncs):
        yield from reading_blocks(recording, span, zero_ns)
        for counter_s, table in span.tables:
            tables.setdefault(table, zero_ns + counter_s * NS)
    for table, t_ns in tables.items():
        if table != declared:
            recording.note(
                f"from {iso(t_ns)} its timing table is not the survey's: [transmitter] would need "
                f'waveform = "{table}" and period_s = {table.period_s:g}'
            )
    if declared and not tables:
        tables[declared] = 0
    for number, table in enumerate(tables, 1):
        if period := median_snapshot(log.snapshots, table):
            name = recording.path.stem + (f"-{number}" if len(tables) > 1 else "")
            rows = "".join(f"{t:.9f},{level:.6f}\n" for t, level in zip(*period, strict=True))
            snapshots[setup.data_dir / "snapshots" / f"{name}.csv"] = f"time_s,current_a\n{rows}"
