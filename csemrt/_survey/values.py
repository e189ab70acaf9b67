"""The kinds of value that a survey file holds, an instrument's clock among them."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from csemrt._tables.times import parse_time
from csemrt._wire.topics import checked_name

_MOST_PPM = 10_000
_Offset = Annotated[float, Field(ge=-1e9, le=1e9)]


class Keys(BaseModel):
    """A TOML table. A key that it does not know is an error, and so is a number in quotes."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _from_folder(text: Any, info: ValidationInfo) -> Path:
    if not isinstance(text, str) or not text or "\0" in text:
        raise ValueError('must be a path in quotes, such as "data"')
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / Path(text).expanduser()


def _utc(moment: Any) -> datetime:
    if isinstance(moment, str):
        return datetime.fromtimestamp(parse_time(moment, None) / 1e9, UTC)
    if not isinstance(moment, datetime):
        raise ValueError("must be a date and time, such as 2026-03-01T00:00:00Z")
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _not_zero(value: float) -> float:
    if value == 0:
        raise ValueError("must not be zero")
    return value


Name = Annotated[str, AfterValidator(lambda name: checked_name(name, "the name"))]
FilePath = Annotated[Path, BeforeValidator(_from_folder)]
"""Relative to the survey file's folder."""
Moment = Annotated[datetime, BeforeValidator(_utc)]
Positive = Annotated[float, Field(gt=0)]
Scale = Annotated[float, AfterValidator(_not_zero)]


class ClockKeys(Keys):
    """An instrument's clock error: an offset and a drift, or two checks of the clock.

    A check is a true time, with how far ahead the instrument was or else what it read. Once valid,
    ``offset_s`` and ``drift_ppm`` hold what the checks imply.
    """

    synced: Moment | None = None
    drift_ppm: Annotated[float, Field(ge=-_MOST_PPM, le=_MOST_PPM)] = 0.0
    offset_s: _Offset = 0.0
    synced_reads: Moment | None = None
    recovered: Moment | None = None
    recovered_offset_s: _Offset | None = None
    recovered_reads: Moment | None = None

    @model_validator(mode="after")
    def _from_checks(self) -> Self:
        first_s = self._ahead_s("synced", self.synced, self.synced_reads, "offset_s") or 0.0
        last_s = self._ahead_s(
            "recovered", self.recovered, self.recovered_reads, "recovered_offset_s"
        )
        if self.synced is None and (self.drift_ppm or self.recovered):
            key = "drift_ppm" if self.drift_ppm else "recovered"
            raise ValueError(f"{key} needs synced, the time at which the clock was set")
        drift_ppm = self.drift_ppm
        if last_s is not None:
            if self.synced is None or self.recovered is None:
                raise ValueError("recovered_offset_s needs recovered, the true time of that check")
            if "drift_ppm" in self.model_fields_set:
                raise ValueError("give drift_ppm or the check at recovery, not both")
            if self.recovered <= self.synced:
                raise ValueError("recovered must come after synced")
            drift_ppm = 1e6 * (last_s - first_s) / (self.recovered - self.synced).total_seconds()
            if abs(drift_ppm) > _MOST_PPM:
                raise ValueError(f"the checks give a drift of {drift_ppm:.0f} ppm: look for a slip")
        elif self.recovered and "drift_ppm" not in self.model_fields_set:
            raise ValueError("recovered needs recovered_offset_s or recovered_reads")
        if (first_s, drift_ppm) == (self.offset_s, self.drift_ppm):
            return self
        return self.model_copy(update={"offset_s": first_s, "drift_ppm": drift_ppm})

    def _ahead_s(
        self, check: str, true: datetime | None, reads: datetime | None, offset_key: str
    ) -> float | None:
        if reads is None:
            offset_s: float | None = getattr(self, offset_key)
            return offset_s
        if true is None:
            raise ValueError(f"{check}_reads needs {check}, the true time of that check")
        if offset_key in self.model_fields_set:
            raise ValueError(f"give {offset_key} or {check}_reads, not both")
        return (reads - true).total_seconds()
