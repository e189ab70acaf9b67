"""Everything that decides a stack, besides the samples."""

import hashlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from csemrt._core.arrays import Complex, Real
from csemrt._core.records import Pose
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS

Method = Literal["robust", "myer-mean", "myer-median"]
Kind = Literal["electric", "magnetic"]


@dataclass(frozen=True, slots=True)
class Calibration:
    """A sensor's response: what it records for a field of one, with time as exp(+iωt).

    Frequencies rise. Between rows, log amplitude and unwrapped phase are linear in log frequency,
    which is exact for the power laws that coils and filters follow. Nothing is extrapolated.
    """

    freqs_hz: tuple[float, ...]
    response: tuple[complex, ...]

    def at(self, freqs_hz: Sequence[float] | Real) -> Complex:
        """The response; NaN beyond the table."""
        wanted, known = np.log(freqs_hz), np.log(self.freqs_hz)
        logs = np.log(np.abs(self.response)) + 1j * np.unwrap(np.angle(self.response))
        inside = (wanted >= known[0] - 1e-9) & (wanted <= known[-1] + 1e-9)
        return np.where(inside, np.exp(np.interp(wanted, known, logs)), np.nan)


@dataclass(frozen=True, slots=True)
class Clock:
    """An instrument's clock error.

    An instrument reads true time + ``offset_s`` + drift × (true time − ``synced_ns``).
    """

    synced_ns: int = 0
    offset_s: float = 0.0
    drift_ppm: float = 0.0

    def error_ns(self, true_ns: int) -> float:
        """How far ahead the instrument is."""
        return self.offset_s * NS + self.drift_ppm * 1e-6 * (true_ns - self.synced_ns)

    def instrument_ns(self, true_ns: int) -> int:
        return true_ns + round(self.error_ns(true_ns))

    def true_ns(self, instrument_ns: int) -> int:
        if not (self.offset_s or self.drift_ppm):
            return instrument_ns
        return instrument_ns - round(self.error_ns(instrument_ns) / (1 + self.drift_ppm * 1e-6))


@dataclass(frozen=True, slots=True)
class Channel:
    """One sensor's name, kind and scaling.

    A sample times ``gain``, over the calibration, is V/m, tesla or amperes.
    """

    name: str
    kind: Kind = "electric"
    gain: float = 1.0
    full_scale: float = math.inf
    calibration: Calibration | None = None

    @property
    def tf_units(self) -> str:
        return "V/(A·m²)" if self.kind == "electric" else "T/(A·m)"

    @property
    def noise_units(self) -> str:
        return "V/m/√Hz" if self.kind == "electric" else "T/√Hz"


@dataclass(frozen=True, slots=True)
class Station:
    name: str
    channels: tuple[Channel, ...]
    clock: Clock = Clock()


@dataclass(frozen=True, slots=True)
class TransmitterSettings:
    """The transmitter's current stream and antenna length.

    ``stream`` has one channel, the current. Its gain holds the polarity, its clock the lag.
    """

    stream: Station
    length_m: float
    least_current_a: float = 0.0


@dataclass(frozen=True, slots=True)
class NominalCurrentSettings:
    """A current that is not recorded: ``spectrum`` [harmonic], for a peak of one, times a level.

    The level is ``current_a`` or, if that is None, the slow readings in the transmitter's stream.
    ``off`` are the spans of time, in order, in which the transmitter is known to be off.
    """

    spectrum: tuple[complex, ...]
    shape: Literal["table", "snapshot"] = "table"
    current_a: float | None = None
    off: tuple[tuple[int, int], ...] = ()

    @property
    def basis(self) -> str:
        return f"{self.shape}_times_{'reading' if self.current_a is None else 'constant'}"


@dataclass(frozen=True, slots=True)
class WaveformEpoch:
    """A stretch of time under one waveform. Periods and stacks count from ``origin_ns``."""

    period_s: float
    harmonics: tuple[int, ...]
    waveform: str | None = None
    origin_ns: int = 0
    from_ns: int = BEFORE_ALL
    until_ns: int = AFTER_ALL
    nominal: NominalCurrentSettings | None = None

    @property
    def period_ns(self) -> Fraction:
        """Exact, so that a period of a third of a second does not creep."""
        return Fraction(self.period_s).limit_denominator(10**7) * NS


@dataclass(frozen=True, slots=True)
class MtSettings:
    """The receivers to subtract MT with.

    ``spares`` serve while free of the transmitter's signal.
    """

    references: tuple[str, ...]
    spares: tuple[str, ...] = ()
    least_range_m: float | None = None

    @property
    def stations(self) -> tuple[str, ...]:
        return self.references + self.spares


class Sensor(NamedTuple):
    """A channel of known direction. ``kind`` is ``electric`` or ``magnetic``."""

    name: str
    kind: str
    azimuth_deg: float
    dip_deg: float = 0.0


@dataclass(frozen=True, slots=True)
class Site:
    """A station's position and sensor directions, as the survey gives them.

    ``pose`` is where it stands, if it is fixed. ``sensors`` are its channels of known direction;
    if it ``turns``, their azimuths count from its own heading and not from grid north.
    """

    pose: Pose | None = None
    sensors: tuple[Sensor, ...] = ()
    turns: bool = False
    max_move_m: float = math.inf
    """How far the antenna may move against it during a time-domain response."""


@dataclass(frozen=True)
class Settings:
    """The settings of the processing. ``epochs`` are in order of time, and do not overlap."""

    transmitter: TransmitterSettings
    receivers: tuple[Station, ...]
    epochs: tuple[WaveformEpoch, ...]
    stack_ns: int = 60 * NS
    method: Method = "robust"
    bandwidth_hz: float | None = None
    """The bandwidth of step and impulse responses, if wanted. They need tapered windows."""
    mt: MtSettings | None = None
    sites: Mapping[str, Site] = field(default_factory=dict)
    crs: str | None = None
    taken_ids: frozenset[str] = frozenset()
    """The ids that stand, in the store, for these settings with other `sites`. See `identify`."""

    @property
    def tapered(self) -> bool:
        return self.method == "robust"

    @cached_property
    def by_name(self) -> dict[str, Station]:
        return {station.name: station for station in self.receivers}

    def narrowed(self, stations: Collection[str]) -> "Settings":
        """The settings for these receivers alone, and the references that they need."""
        mt = self.mt if self.mt and set(stations) - set(self.mt.references) else None
        names = dict.fromkeys([*stations, *(mt.stations if mt else ())])
        return replace(self, receivers=tuple(self.by_name[name] for name in names), mt=mt)

    def identify(self, receiver: Station, epoch: WaveformEpoch) -> str:
        """The ``settings_id``: it changes when anything that decides these stacks does.

        Release 0.1.0 left geometry out, and its ids must stay. So the first geometry that a store
        sees has the plain id, and any other has an id of its own.
        """
        waveform = (epoch.period_s, epoch.harmonics, epoch.waveform, epoch.origin_ns)
        text = _id_text(
            (self.transmitter, epoch.nominal, receiver, waveform, self.stack_ns, self.method)
        )
        text += repr(self.bandwidth_hz) if self.bandwidth_hz else ""
        if self.mt and receiver.name not in self.mt.references:
            text += _id_text((self.mt, [self.by_name[name] for name in self.mt.stations]))
        if _digest(text) in self.taken_ids:
            text += _id_text((self.sites.get(receiver.name), self.crs))
        return _digest(text)


# What a settings_id is made of. Stored stacks carry ids, so these words never change, whatever the
# classes come to be called. A new field may count only where it differs from its default.
_ID_WORDS: dict[type, str] = {
    NominalCurrentSettings: "Assumed spectrum shape current_a",
    Calibration: "Calibration freqs_hz response",
    Channel: "Channel name kind gain full_scale calibration",
    Clock: "Clock synced_ns offset_s drift_ppm",
    MtSettings: "Mt references spares least_range_m",
    Pose: "Pose east_m north_m depth_m",
    Sensor: "Sensor name kind azimuth_deg dip_deg",
    Site: "Site pose sensors turns max_move_m",
    Station: "Station name channels clock",
    TransmitterSettings: "Transmitter stream length_m least_current_a",
}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _id_text(value: object) -> str:
    if words := _ID_WORDS.get(type(value)):
        label, *names = words.split()
        return f"{label}({', '.join(f'{n}={_id_text(getattr(value, n))}' for n in names)})"
    if isinstance(value, list):
        return f"[{', '.join(map(_id_text, value))}]"
    if isinstance(value, tuple):
        return f"({', '.join(map(_id_text, value))}{',' * (len(value) == 1)})"
    return repr(value)
