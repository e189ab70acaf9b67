"""The engine's settings and the transmitter's schedule that a survey file gives."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Pose
from csemrt._core.settings import (
    Calibration,
    Channel,
    Clock,
    Sensor,
    Settings,
    Site,
    Station,
    TransmitterSettings,
    WaveformEpoch,
)
from csemrt._core.utc import BEFORE_ALL, NS, iso, to_ns
from csemrt._survey.keys import MOST_PERIODS_PER_STACK, ChannelKeys, ReceiverKeys, SurveyFile
from csemrt._survey.transmitter import ScheduleKeys, SnapshotKeys
from csemrt._survey.values import ClockKeys
from csemrt._tables.calibration import read_calibration, read_snapshot
from csemrt._transmitter.comparison import Snapshot
from csemrt._transmitter.entries import ScheduleEntry
from csemrt._transmitter.epochs import UnrecordedCurrent, epochs_of
from csemrt._transmitter.journal import Journal
from csemrt._transmitter.schedule import Limits, TransmitterSchedule, span_entries
from csemrt.waveforms import SwitchTable


def engine_settings(survey: SurveyFile) -> Settings:
    source, processing = survey.transmitter, survey.processing
    epoch = WaveformEpoch(
        source.period_s,
        tuple(processing.harmonics),
        source.waveform,
        origin_ns=round(source.start_offset_s * NS),
    )
    gain = source.scale * source.polarity
    current = Channel(source.channel, gain=gain, full_scale=source.full_scale or math.inf)
    # The antenna's current follows the logged one by the lag, as if the log's clock were behind.
    stream = Station(source.station, (current,), _clock(source.clock, -source.lag_s))
    settings = Settings(
        TransmitterSettings(stream, source.length_m, source.off_below_a),
        _receivers(survey.receivers),
        (epoch,),
        round(processing.stack_s * NS),
        processing.method,
        bandwidth_hz=survey.time_domain.bandwidth_hz if survey.time_domain else None,
        mt=survey.mt.for_engine() if survey.mt else None,
        sites=sites_of(survey.model_dump(include={"receivers", "time_domain"})),
        crs=survey.survey.crs,
    )
    check_calibrations(survey, settings, [k / epoch.period_s for k in epoch.harmonics])
    return settings


def sites_of(tables: Mapping[str, Any]) -> dict[str, Site]:
    """Each receiver's geometry, from a survey file's tables as plain values."""
    return {
        receiver["station"]: Site(
            Pose(**receiver["position"]) if receiver.get("position") else None,
            tuple(
                Sensor(c["name"], c["kind"], c.get("azimuth_deg") or 0.0, c["dip_deg"])
                for c in receiver["channels"]
                if c.get("azimuth_deg") is not None or abs(c["dip_deg"]) == 90
            ),
            receiver["towed"],
            (tables.get("time_domain") or {}).get("max_move_m", math.inf),
        )
        for receiver in tables["receivers"]
    }


def check_calibrations(survey: SurveyFile, settings: Settings, freqs_hz: Sequence[float]) -> None:
    """Refuse a calibration table that does not reach all of these frequencies."""
    for receiver, station in zip(survey.receivers, settings.receivers, strict=True):
        for declared, channel in zip(receiver.channels, station.channels, strict=True):
            if table := channel.calibration:
                for freq_hz in np.compress(np.isnan(table.at(freqs_hz)), freqs_hz):
                    raise CsemrtError(
                        f"{_key(receiver, declared)}: {declared.calibration} covers "
                        f"{table.freqs_hz[0]:g} to {table.freqs_hz[-1]:g} Hz, not the harmonic at "
                        f"{freq_hz:g} Hz: extend the table or drop the harmonic"
                    )


def _key(receiver: ReceiverKeys, channel: ChannelKeys) -> str:
    return f"receivers[{receiver.station}].channels[{channel.name}].calibration"


def _clock(clock: ClockKeys, ahead_s: float = 0.0) -> Clock:
    synced_ns = to_ns(clock.synced) if clock.synced else 0
    return Clock(synced_ns, clock.offset_s + ahead_s, clock.drift_ppm)


def _receivers(receivers: Sequence[ReceiverKeys]) -> tuple[Station, ...]:
    read = cache(read_calibration)

    def calibration(receiver: ReceiverKeys, channel: ChannelKeys) -> Calibration | None:
        try:
            return read(channel.calibration, channel.kind) if channel.calibration else None
        except OSError as error:
            where = f"{_key(receiver, channel)}: {channel.calibration}"
            raise CsemrtError(f"{where}: {error.strerror}") from None
        except CsemrtError as error:
            raise CsemrtError(f"{_key(receiver, channel)}: {error}") from None

    return tuple(
        Station(
            receiver.station,
            tuple(
                Channel(
                    c.name,
                    c.kind,
                    c.scale / c.dipole_m,
                    c.full_scale or math.inf,
                    calibration(receiver, c),
                )
                for c in receiver.channels
            ),
            _clock(receiver.clock),
        )
        for receiver in receivers
    )


@dataclass(frozen=True)
class WaveformHistory:
    """Turns the transmitter's history into the engine's waveform epochs.

    ``first`` is the epoch that the survey file gives if no table is known.
    """

    schedule: TransmitterSchedule
    first: WaveformEpoch
    unrecorded: UnrecordedCurrent | None

    def settings(self, base: Settings, history: Sequence[ScheduleEntry] | None = None) -> Settings:
        """The engine's settings for a history; by default, that of the survey file alone."""
        history = self.schedule.declared(Journal()) if history is None else history
        return replace(base, epochs=epochs_of(history, self.first, self.unrecorded))


def read_waveforms(survey: SurveyFile, base: Settings) -> WaveformHistory:
    """Build the schedule. Refuses a table that could not be sent, or not be stacked."""
    source, (first,) = survey.transmitter, base.epochs
    snapshots: dict[SwitchTable, Snapshot] = {}
    unrecorded = None
    if source.current != "waveform":
        unrecorded = UnrecordedCurrent(
            current_a=source.current_a if source.current == "constant" else None,
            snapshots=snapshots,
            polarity=source.polarity,
            lag_s=source.lag_s,
        )

    limits = Limits() if source.driver else None
    schedule = TransmitterSchedule(
        period_s=source.period_s,
        harmonics=first.harmonics,
        gap_s=source.switch_time_s,
        origin_ns=first.origin_ns,
        limits=Limits(**source.limits.model_dump()) if source.limits else limits,
        vet=partial(_require_stackable, survey, base, unrecorded),
    )
    planned: list[ScheduleEntry] = []
    if source.waveform is not None:
        with _under_key("transmitter"):
            planned.append(schedule.make_entry(BEFORE_ALL, source.waveform))
            snapshots.update(_snapshot(source, planned[0], first.harmonics))
    # The plain entries first, so that a span returns to whichever of them it interrupted.
    entries = sorted(enumerate(source.schedule, 1), key=lambda e: (bool(e[1].until), e[1].at))
    _refuse_same_time(source.schedule)
    for number, entry in entries:
        with _under_key(f"transmitter.schedule[{number}]"):
            scheduled = schedule.make_entry(
                to_ns(entry.at),
                entry.waveform,
                entry.period_s,
                entry.harmonics,
                entry.switch_time_s,
            )
            snapshots.update(_snapshot(entry, scheduled, first.harmonics))
            planned += (
                span_entries(scheduled, to_ns(entry.until), planned) if entry.until else [scheduled]
            )
            planned.sort(key=lambda each: each.from_ns)
    return WaveformHistory(replace(schedule, entries=tuple(planned)), first, unrecorded)


@contextmanager
def _under_key(name: str) -> Iterator[None]:
    try:
        yield
    except CsemrtError as error:
        raise CsemrtError(f"{name}: {error}") from None


def _refuse_same_time(entries: Sequence[ScheduleKeys]) -> None:
    times_ns = [to_ns(entry.at) for entry in entries]
    for t_ns in sorted({t_ns for t_ns in times_ns if times_ns.count(t_ns) > 1}):
        raise CsemrtError(f"transmitter.schedule: two entries start at {iso(t_ns)}: remove one")


def _require_stackable(
    survey: SurveyFile,
    base: Settings,
    unrecorded: UnrecordedCurrent | None,
    table: SwitchTable,
    harmonics: Sequence[int],
) -> None:
    stack_s, period_s = survey.processing.stack_s, table.period_s
    if not 1 - 1e-9 <= stack_s / period_s <= MOST_PERIODS_PER_STACK + 1e-6:
        raise CsemrtError(
            f"a period of {period_s:g} s does not suit processing.stack_s = {stack_s:g}, which "
            f"must be 1 to {MOST_PERIODS_PER_STACK} periods"
        )
    check_calibrations(survey, base, [k / period_s for k in harmonics])
    if unrecorded:
        unrecorded.nominal_for(table, harmonics)


def _snapshot(
    keys: SnapshotKeys, scheduled: ScheduleEntry, usual: Sequence[int]
) -> dict[SwitchTable, Snapshot]:
    if keys.snapshot is None:
        return {}
    if scheduled.table is None:
        raise CsemrtError("off takes no snapshot")
    try:
        t_s, current_a = read_snapshot(keys.snapshot)
    except OSError as error:
        raise CsemrtError(f"snapshot {keys.snapshot}: {error.strerror}") from None
    with _under_key(f"snapshot {keys.snapshot}"):
        snapshot = Snapshot.of(t_s, current_a, scheduled.table.period_s, keys.snapshot_reading_a)
        snapshot.require_like(scheduled.table)
        snapshot.spectrum([*usual, *scheduled.harmonics])
    return {scheduled.table: snapshot}
