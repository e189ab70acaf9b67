"""Every key of the survey file. The manual's page on it says what each means."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from csemrt._engine.settings import Kind, Method
from csemrt._navigation.lines import Lines
from csemrt._wire.inbound import MOST_CHANNELS
from csemrt_daemon._survey.clock import Clock
from csemrt_daemon._survey.keys import FilePath, Name, Positive, Scale, Table
from csemrt_daemon._survey.links import InputLink, MqttLink, OutputLink, ZmqLink
from csemrt_daemon._survey.mt import Mt
from csemrt_daemon._survey.navigation import Navigation, TowLine
from csemrt_daemon._survey.store import StoreLimits
from csemrt_daemon._survey.time_domain import TimeDomain
from csemrt_daemon._survey.transmitter import Harmonics, Period, Source
from csemrt_daemon._survey.web import Web
from csemrt_drivers._navigation.projection import Projection

MOST_PERIODS_PER_STACK = 10_000


def refuse_repeats(names: Iterable[object], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{what} {name} is listed twice: remove or change one")


class About(Table):
    name: str
    data_dir: FilePath
    daemon: Name = "daemon"
    crs: str | None = None

    @field_validator("crs")
    @classmethod
    def _a_map_in_metres(cls, crs: str) -> str:
        return Projection(crs).crs


class Transmitter(Source):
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
    clock: Clock = Clock()


class Processing(Table):
    harmonics: Harmonics = Field(default_factory=lambda: [1, 3, 7, 13])
    stack_s: Annotated[float, Field(gt=0, le=86_400)] = 60.0
    method: Method = "robust"

    @field_validator("harmonics")
    @classmethod
    def _distinct(cls, harmonics: list[int]) -> list[int]:
        refuse_repeats(harmonics, "harmonic")
        return harmonics


class Position(Table):
    east_m: float
    north_m: float
    depth_m: float


class Channel(Table):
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


class Receiver(Table):
    station: Name
    channels: Annotated[list[Channel], Field(min_length=1, max_length=MOST_CHANNELS)]
    position: Position | None = None
    towed: bool = False
    publish: bool = True
    clock: Clock = Clock()

    @field_validator("channels")
    @classmethod
    def _distinct(cls, channels: list[Channel]) -> list[Channel]:
        refuse_repeats((channel.name for channel in channels), "channel")
        return channels


class ReceiverTable(Table):
    """Receivers listed in a CSV file. Loading adds them to ``receivers``."""

    file: FilePath
    channels: Annotated[list[Channel], Field(min_length=1, max_length=MOST_CHANNELS)]
    date_order: Literal["day-first", "month-first"] | None = None


class Survey(Table):
    survey: About
    transmitter: Transmitter
    processing: Processing = Processing()
    receivers: Annotated[list[Receiver], Field(min_length=1)]
    receiver_tables: list[ReceiverTable] = Field(default_factory=list)
    mt: Mt | None = None
    time_domain: TimeDomain | None = None
    navigation: Navigation | None = None
    lines: list[TowLine] = Field(default_factory=list)
    inputs: list[InputLink] = Field(default_factory=list)
    outputs: list[OutputLink] = Field(default_factory=list)
    web: Web | None = None
    store: StoreLimits = StoreLimits()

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
