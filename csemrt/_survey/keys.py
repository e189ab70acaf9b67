"""The tables and keys of the survey file. The manual says what each means."""

from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import date as Date
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from csemrt._core import settings
from csemrt._core.settings import Kind, Method
from csemrt._core.utc import to_ns
from csemrt._navigation.lines import Line, Lines, checked_line_name
from csemrt._navigation.projection import Projection
from csemrt._survey.links import InputLink, MqttLink, OutputLink, WebKeys, ZmqLink
from csemrt._survey.transmitter import Harmonics, Period, WaveformKeys
from csemrt._survey.values import ClockKeys, FilePath, Keys, Moment, Name, Positive, Scale
from csemrt._timedomain.response import FEWEST_HARMONICS, MOST_HARMONICS
from csemrt._wire.addresses import FeedAddress
from csemrt._wire.inbound import MOST_CHANNELS

MOST_REFERENCE_CHANNELS = 64

_Metres = Annotated[float, Field(ge=0, le=20_000)]

MOST_PERIODS_PER_STACK = 10_000


class StoreKeys(Keys):
    roll_s: Annotated[float, Field(ge=1)] = 3600.0
    roll_mb: Annotated[float, Field(ge=0.1, le=1e6)] = 1000.0
    warn_gb: Annotated[float, Field(ge=0)] = 2.0
    warn_hours: Annotated[float, Field(ge=0)] = 12.0


class MtKeys(Keys):
    references: list[Name] = Field(default_factory=list)
    spares: list[Name] = Field(default_factory=list)
    least_range_m: Positive | None = None
    wait_s: Annotated[float, Field(ge=0, le=600)] = 2.0

    def check(self, channels: Mapping[str, int]) -> None:
        """Refuse wrong references or spares. ``channels`` is how many each receiver has."""
        for key, names in ("references", self.references), ("spares", self.spares):
            for name in names:
                if name not in channels:
                    raise ValueError(f"mt.{key}: {name} is not among the receivers: add it there")
        listed = Counter(self.references + self.spares)
        for name, count in listed.items():
            if count > 1:
                raise ValueError(f"mt: {name} is listed twice: remove one")
        if (total := sum(channels[name] for name in listed)) > MOST_REFERENCE_CHANNELS:
            raise ValueError(
                f"mt: the references and spares have {total} channels, and at most "
                f"{MOST_REFERENCE_CHANNELS} can serve: list fewer"
            )

    def for_engine(self) -> settings.MtSettings | None:
        if not self.references and not self.spares:
            return None
        return settings.MtSettings(tuple(self.references), tuple(self.spares), self.least_range_m)


class TimeDomainKeys(Keys):
    bandwidth_hz: Positive = 10.0
    max_move_m: Positive = 25.0

    def check(self, source: WaveformKeys, period_s: float, method: Method) -> None:
        if method != "robust":
            raise ValueError(f'time_domain needs processing.method = "robust", not "{method}"')
        if source.current != "waveform":
            raise ValueError(
                f'time_domain needs the measured waveform, not current = "{source.current}"'
            )
        period_s = max([period_s, *(entry.period_s or 0 for entry in source.schedule)])
        if not FEWEST_HARMONICS <= self.bandwidth_hz * period_s <= MOST_HARMONICS:
            raise ValueError(
                f"time_domain.bandwidth_hz must be {FEWEST_HARMONICS / period_s:.4g} to "
                f"{MOST_HARMONICS / period_s:.4g}, which is {FEWEST_HARMONICS} to "
                f"{MOST_HARMONICS} harmonics of the {period_s:g} s period"
            )


def _feed(url: str) -> str:
    FeedAddress.parse(url)
    return url


class TowedKeys(Keys):
    station: Name
    beacon: str | None = None
    behind_beacon_m: Annotated[float, Field(ge=-20_000, le=20_000)] = 0.0
    layback_m: _Metres | None = None
    depth_m: _Metres | None = None

    @model_validator(mode="after")
    def _can_be_found(self) -> Self:
        if self.beacon is None and self.layback_m is None:
            raise ValueError("give a beacon, a layback_m or both")
        if self.layback_m is not None and self.depth_m is None:
            raise ValueError("layback_m needs depth_m, the depth at which the station is towed")
        return self


class NavigationKeys(Keys):
    feeds: list[Annotated[str, AfterValidator(_feed)]] = Field(default_factory=list)
    logs: list[FilePath] = Field(default_factory=list)
    date: Date | None = None
    towed: Annotated[list[TowedKeys], Field(min_length=1)]

    def check(self, stations: list[str], crs: str | None) -> None:
        """Refuse what the rest of the survey contradicts."""
        if crs is None:
            raise ValueError('navigation needs a map projection: add crs = "EPSG:…" to [survey]')
        unplaced = set(stations)
        for station in (towed.station for towed in self.towed):
            if station not in unplaced:
                fault = "is listed twice" if station in stations else "is not in the survey"
                raise ValueError(f"navigation.towed: station {station} {fault}")
            unplaced.remove(station)


class LineKeys(Keys):
    name: Annotated[str, AfterValidator(checked_line_name)]
    start: Moment
    end: Moment | None = None

    @property
    def line(self) -> Line:
        return Line(self.name, to_ns(self.start), to_ns(self.end) if self.end else None)


def refuse_repeats(names: Iterable[object], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{what} {name} is listed twice: remove or change one")


class SurveyKeys(Keys):
    name: str
    data_dir: FilePath
    daemon: Name = "daemon"
    crs: str | None = None

    @field_validator("crs")
    @classmethod
    def _a_map_in_metres(cls, crs: str) -> str:
        return Projection(crs).crs


class TransmitterKeys(WaveformKeys):
    station: Name
    channel: Name
    length_m: Positive
    period_s: Period
    start_offset_s: Annotated[float, Field(ge=-86_400, le=86_400)] = 0.0
    scale: Scale = 1.0
    polarity: Literal[1, -1] = 1
    lag_s: Annotated[float, Field(ge=-3600, le=3600)] = 0.0
    full_scale: Positive | None = None
    off_below_a: Annotated[float, Field(ge=0)] = 0.0
    clock: ClockKeys = ClockKeys()


class ProcessingKeys(Keys):
    harmonics: Harmonics = Field(default_factory=lambda: [1, 3, 7, 13])
    stack_s: Annotated[float, Field(gt=0, le=86_400)] = 60.0
    method: Method = "robust"

    @field_validator("harmonics")
    @classmethod
    def _distinct(cls, harmonics: list[int]) -> list[int]:
        refuse_repeats(harmonics, "harmonic")
        return harmonics


class PositionKeys(Keys):
    east_m: float
    north_m: float
    depth_m: float


class ChannelKeys(Keys):
    name: Name
    kind: Kind
    scale: Scale = 1.0
    dipole_m: Positive = 1.0
    azimuth_deg: Annotated[float, Field(ge=-360, le=360)] | None = None
    dip_deg: Annotated[float, Field(ge=-90, le=90)] = 0.0
    full_scale: Positive | None = None
    calibration: FilePath | None = None

    @model_validator(mode="after")
    def _only_electrodes_have_a_dipole(self) -> Self:
        if self.kind == "magnetic" and self.dipole_m != 1:
            raise ValueError("a magnetic channel has no dipole_m: remove it")
        return self


class ReceiverKeys(Keys):
    station: Name
    channels: Annotated[list[ChannelKeys], Field(min_length=1, max_length=MOST_CHANNELS)]
    position: PositionKeys | None = None
    towed: bool = False
    publish: bool = True
    clock: ClockKeys = ClockKeys()

    @field_validator("channels")
    @classmethod
    def _distinct(cls, channels: list[ChannelKeys]) -> list[ChannelKeys]:
        refuse_repeats((channel.name for channel in channels), "channel")
        return channels


class ReceiverTableKeys(Keys):
    """Receivers listed in a CSV file. Loading adds them to ``receivers``."""

    file: FilePath
    channels: Annotated[list[ChannelKeys], Field(min_length=1, max_length=MOST_CHANNELS)]
    date_order: Literal["day-first", "month-first"] | None = None


class SurveyFile(Keys):
    """A whole survey file, with a field for each of its tables."""

    survey: SurveyKeys
    transmitter: TransmitterKeys
    processing: ProcessingKeys = ProcessingKeys()
    receivers: Annotated[list[ReceiverKeys], Field(min_length=1)]
    receiver_tables: list[ReceiverTableKeys] = Field(default_factory=list)
    mt: MtKeys | None = None
    time_domain: TimeDomainKeys | None = None
    navigation: NavigationKeys | None = None
    lines: list[LineKeys] = Field(default_factory=list)
    inputs: list[InputLink] = Field(default_factory=list)
    outputs: list[OutputLink] = Field(default_factory=list)
    web: WebKeys | None = None
    store: StoreKeys = StoreKeys()

    @property
    def stations(self) -> tuple[str, ...]:
        names = self.transmitter.station, *(receiver.station for receiver in self.receivers)
        return tuple(dict.fromkeys(names))

    @property
    def unpublished(self) -> set[str]:
        """The receivers whose stacks another daemon publishes."""
        return {receiver.station for receiver in self.receivers if not receiver.publish}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        stations = [receiver.station for receiver in self.receivers]
        refuse_repeats(stations, "receivers: station")
        links = [link for link in [*self.inputs, *self.outputs] if isinstance(link, ZmqLink)]
        refuse_repeats((link.bind for link in links if link.bind), "inputs and outputs: bind")
        for table, listed in ("inputs", self.inputs), ("outputs", self.outputs):
            refuse_repeats(
                (link.url for link in listed if isinstance(link, MqttLink)), f"{table}: url"
            )
        if self.mt:
            self.mt.check({each.station: len(each.channels) for each in self.receivers})
        if self.navigation:
            self.navigation.check([self.transmitter.station, *stations], self.survey.crs)
        Lines(table.line for table in self.lines)
        if self.time_domain:
            source = self.transmitter
            self.time_domain.check(source, source.period_s, self.processing.method)
        if not 1 <= self.processing.stack_s / self.transmitter.period_s <= MOST_PERIODS_PER_STACK:
            raise ValueError(
                f"processing.stack_s must be 1 to {MOST_PERIODS_PER_STACK} times "
                f"transmitter.period_s, which is {self.transmitter.period_s:g} s"
            )
        return self
