"""``[navigation]`` and ``[[lines]]``."""

from datetime import date as Date
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from csemrt._navigation.lines import Line, checked_line_name
from csemrt._utc import to_ns
from csemrt_daemon._survey.keys import FilePath, Moment, Name, Table
from csemrt_drivers._navigation.feeds import Address

_Metres = Annotated[float, Field(ge=0, le=20_000)]


def _feed(url: str) -> str:
    Address.parse(url)
    return url


class TowedStation(Table):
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


class Navigation(Table):
    feeds: list[Annotated[str, AfterValidator(_feed)]] = Field(default_factory=list)
    logs: list[FilePath] = Field(default_factory=list)
    date: Date | None = None
    towed: Annotated[list[TowedStation], Field(min_length=1)]

    def check(self, stations: list[str], crs: str | None) -> None:
        """Refuse what the rest of the survey does not bear out."""
        if crs is None:
            raise ValueError('navigation needs a map projection: add crs = "EPSG:…" to [survey]')
        unplaced = set(stations)
        for station in (towed.station for towed in self.towed):
            if station not in unplaced:
                fault = "is listed twice" if station in stations else "is not in the survey"
                raise ValueError(f"navigation.towed: station {station} {fault}")
            unplaced.remove(station)


class TowLine(Table):
    name: Annotated[str, AfterValidator(checked_line_name)]
    start: Moment
    end: Moment | None = None

    @property
    def line(self) -> Line:
        return Line(self.name, to_ns(self.start), to_ns(self.end) if self.end else None)
