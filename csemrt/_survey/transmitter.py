"""The keys of ``[transmitter]`` that say what it sends, and how it is commanded and watched."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, ValidationInfo, model_validator

from csemrt._survey.values import FilePath, Keys, Moment, Positive

Period = Annotated[float, Field(ge=0.001, le=3600)]
Harmonics = Annotated[
    list[Annotated[int, Field(ge=1, le=100_000)]], Field(min_length=1, max_length=256)
]
_Seconds = Annotated[float, Field(ge=0, le=86_400)]
_Share = Annotated[float, Field(ge=0, le=1)]


class DriverKeys(Keys):
    """``[transmitter.driver]``: a driver's ``name``. The other keys are the driver's own."""

    model_config = ConfigDict(extra="allow")

    name: str

    @model_validator(mode="before")
    @classmethod
    def _files_are_beside_the_survey(cls, keys: Any, info: ValidationInfo) -> Any:
        if isinstance(keys, dict) and isinstance(name := keys.get("name"), str):
            return with_paths_from((info.context or {}).get("folder", Path()), name, keys)
        return keys


class LimitKeys(Keys):
    clock_hz: Positive | None = None
    max_mean: _Share = 0.0
    max_duty: _Share = 1.0
    min_time_s: _Seconds = 0.0
    min_switch_time_s: _Seconds = 0.0
    min_period_s: _Seconds = 0.0
    max_period_s: Positive = 3600.0
    max_segments: Annotated[int, Field(ge=1)] | None = None


class PaceKeys(Keys):
    poll_s: Annotated[float, Field(ge=0.01, le=60)] = 1.0
    lead_s: Annotated[float, Field(ge=0.1, le=3600)] = 2.0
    upload_ahead_s: _Seconds = 60.0
    max_pending: Annotated[int, Field(ge=1, le=12)] = 4


class CurrentAlarmKeys(Keys):
    low_current_a: Positive | None = None
    off_current_a: Positive | None = None
    max_offset_s: Positive = 0.01


class SnapshotKeys(Keys):
    """A recording of one table's current."""

    snapshot: FilePath | None = None
    snapshot_reading_a: Positive | None = None


class ScheduleKeys(SnapshotKeys):
    at: Moment
    until: Moment | None = None
    waveform: str
    period_s: Period | None = None
    switch_time_s: _Seconds | None = None
    harmonics: Harmonics | None = None


class WaveformKeys(SnapshotKeys):
    """The part of ``[transmitter]`` about the waveform, the driver and the schedule."""

    waveform: str | None = None
    switch_time_s: _Seconds = 0.0
    current: Literal["waveform", "readings", "constant"] = "waveform"
    current_a: Positive | None = None
    control_group: str | None = None
    driver: Annotated[DriverKeys | None, Field(exclude=True)] = None  # its url may hold a password
    limits: LimitKeys | None = None
    pace: PaceKeys = PaceKeys()
    alarms: CurrentAlarmKeys = CurrentAlarmKeys()
    schedule: list[ScheduleKeys] = Field(default_factory=list)

    @model_validator(mode="after")
    def _enough_to_normalise_by(self) -> Self:
        if self.current == "waveform":
            if self.snapshot or any(entry.snapshot for entry in self.schedule):
                raise ValueError('a snapshot needs current = "readings" or "constant"')
        elif self.waveform is None:
            raise ValueError(f'current = "{self.current}" needs waveform, to normalise by')
        if self.current == "constant" and self.current_a is None:
            raise ValueError('current = "constant" needs current_a, the peak in amperes')
        return self


def with_paths_from(folder: Path, name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """A driver's options, with the ``controller`` driver's files made relative to a folder."""
    return {
        key: str(folder / Path(value).expanduser())
        if name == "controller" and key.endswith("_file") and isinstance(value, str) and value
        else value
        for key, value in options.items()
    }
