"""Bearings and distances on the map. A point is (east, north) in metres."""

import math

Point = tuple[float, float]


def displacement(azimuth_deg: float, distance_m: float) -> Point:
    angle = math.radians(azimuth_deg)
    return distance_m * math.sin(angle), distance_m * math.cos(angle)


def moved(start: Point, azimuth_deg: float, distance_m: float) -> Point:
    east_m, north_m = displacement(azimuth_deg, distance_m)
    return start[0] + east_m, start[1] + north_m


def bearing(start: Point, end: Point) -> float:
    return math.degrees(math.atan2(end[0] - start[0], end[1] - start[1])) % 360
