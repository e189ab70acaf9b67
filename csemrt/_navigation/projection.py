"""The survey's map: latitude and longitude (WGS 84) to metres, and bearings on it."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Fix

Point = tuple[float, float]

_STEP_M = 10.0


def displacement(azimuth_deg: float, distance_m: float) -> Point:
    angle = math.radians(azimuth_deg)
    return distance_m * math.sin(angle), distance_m * math.cos(angle)


def moved(start: Point, azimuth_deg: float, distance_m: float) -> Point:
    east_m, north_m = displacement(azimuth_deg, distance_m)
    return start[0] + east_m, start[1] + north_m


def bearing(start: Point, end: Point) -> float:
    return math.degrees(math.atan2(end[0] - start[0], end[1] - start[1])) % 360


class Projection:
    """A projected coordinate system in metres, such as ``EPSG:32750``."""

    def __init__(self, crs: str) -> None:
        from pyproj import CRS, Geod, Transformer  # slow, and most surveys start without it
        from pyproj.exceptions import ProjError

        try:
            system = CRS.from_user_input(crs)
            self._forward = Transformer.from_crs("EPSG:4326", system, always_xy=True)
        except ProjError:
            raise CsemrtError(
                f"crs {crs!r} is not a known coordinate system: name one like 'EPSG:32750'"
            ) from None
        axes = system.axis_info[:2]
        if not system.is_projected or any(axis.unit_conversion_factor != 1 for axis in axes):
            raise CsemrtError(
                f"crs {crs!r} ({system.name}) is not a map projection in metres: "
                "name the survey's UTM zone, like 'EPSG:32750'"
            )
        if {axis.direction for axis in axes} & {"west"}:
            raise CsemrtError(f"crs {crs!r} ({system.name}) counts westward: name a UTM zone")
        self._ellipsoid = Geod(ellps="WGS84")
        self.crs = crs

    def to_map(self, lat_deg: float, lon_deg: float) -> tuple[float, float]:
        """East and north, in metres."""
        east_m, north_m = self._forward.transform(lon_deg, lat_deg)
        if not (math.isfinite(east_m) and math.isfinite(north_m)):
            raise CsemrtError(
                f"latitude {lat_deg}, longitude {lon_deg} is off the map of {self.crs}: check crs"
            )
        return east_m, north_m

    def true_north(self, lat_deg: float, lon_deg: float) -> tuple[float, float]:
        """The grid azimuth of true north, and the map's metres per metre on the ground."""
        lon_ahead, lat_ahead, _ = self._ellipsoid.fwd(lon_deg, lat_deg, 0.0, _STEP_M)
        here, ahead = self.to_map(lat_deg, lon_deg), self.to_map(lat_ahead, lon_ahead)
        azimuth_deg = math.degrees(math.atan2(ahead[0] - here[0], ahead[1] - here[1]))
        return azimuth_deg, math.dist(here, ahead) / _STEP_M

    def place(self, fix: Fix) -> Fix:
        """Put a fix on the map, unless it is there already."""
        if fix.lat_deg is None or fix.lon_deg is None or None not in (fix.east_m, fix.north_m):
            return fix
        east_m, north_m = self.to_map(fix.lat_deg, fix.lon_deg)
        return replace(fix, east_m=east_m, north_m=north_m)


projection_of = lru_cache(maxsize=4)(Projection)


def on_map(crs: str | None, fix: Fix) -> Fix:
    """A fix with east and north. They are stored as they came, so a wrong ``crs`` loses nothing."""
    if fix.east_m is not None and fix.north_m is not None:
        return fix
    if crs is None:
        raise CsemrtError("fixes by latitude and longitude need crs in [survey]")
    return projection_of(crs).place(fix)


def placed(crs: str | None, fixes: Iterable[Fix]) -> Iterator[Fix]:
    """Those of the fixes that can be put on the map."""
    for fix in fixes:
        with suppress(CsemrtError):
            yield on_map(crs, fix)
