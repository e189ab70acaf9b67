"""The kinds of value that a survey file holds, and the table that holds them."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from csemrt._wire.topics import checked_name
from csemrt_drivers._files.times import parse_time


class Table(BaseModel):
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
