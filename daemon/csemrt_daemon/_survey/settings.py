"""What a survey file means to the engine."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from csemrt._engine.settings import Channel, Clock, Regime, Settings, Station, Transmitter
from csemrt._errors import CsemrtError
from csemrt._signal.calibration import Calibration
from csemrt._utc import NS, to_ns
from csemrt_daemon._survey import model
from csemrt_daemon._survey.clock import Clock as ClockKeys
from csemrt_drivers._files.calibration import read_calibration


def engine_settings(survey: model.Survey) -> Settings:
    source, processing = survey.transmitter, survey.processing
    regime = Regime(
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
        Transmitter(stream, source.length_m, source.off_below_a),
        _receivers(survey.receivers),
        (regime,),
        round(processing.stack_s * NS),
        processing.method,
        bandwidth_hz=survey.time_domain.bandwidth_hz if survey.time_domain else None,
        mt=survey.mt.for_engine() if survey.mt else None,
    )
    check_calibrations(survey, settings, [k / regime.period_s for k in regime.harmonics])
    return settings


def check_calibrations(survey: model.Survey, settings: Settings, freqs_hz: Sequence[float]) -> None:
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


def _key(receiver: model.Receiver, channel: model.Channel) -> str:
    return f"receivers[{receiver.station}].channels[{channel.name}].calibration"


def _clock(clock: ClockKeys, ahead_s: float = 0.0) -> Clock:
    synced_ns = to_ns(clock.synced) if clock.synced else 0
    return Clock(synced_ns, clock.offset_s + ahead_s, clock.drift_ppm)


def _receivers(receivers: Sequence[model.Receiver]) -> tuple[Station, ...]:
    read = cache(read_calibration)

    def calibration(receiver: model.Receiver, channel: model.Channel) -> Calibration | None:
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
