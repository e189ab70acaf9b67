"""What is simulated: the antenna, its course and the receivers.

A place is a complex number, north + i·east in metres, so that its angle is an azimuth.
"""

import cmath
import math
from dataclasses import dataclass

from csemrt.waveforms import SwitchTable

_TURN_RADIUS_M = 400.0


@dataclass(frozen=True, slots=True)
class TowCourse:
    """A line that is towed back and forth, with a turn at each end."""

    start: complex
    end: complex
    speed_m_s: float = 1.0

    @property
    def line_s(self) -> float:
        return abs(self.end - self.start) / self.speed_m_s

    @property
    def lap_s(self) -> float:
        """A line and the turn after it."""
        return self.line_s + (2 * math.pi + 2) * _TURN_RADIUS_M / self.speed_m_s

    def at(self, time_s: float) -> tuple[complex, complex]:
        """The place, and the heading as a number of size 1."""
        radius, line_m = _TURN_RADIUS_M, abs(self.end - self.start)
        # A quarter turn to port and three quarters to starboard lead back onto the line.
        legs = [
            (line_m, 0.0),
            (math.pi / 2 * radius, -1 / radius),
            (3 * math.pi / 2 * radius, 1 / radius),
            (2 * radius, 0.0),
        ]
        laps, left_m = divmod(self.speed_m_s * time_s, sum(length for length, _ in legs))
        place, goal = (self.end, self.start) if laps % 2 else (self.start, self.end)
        heading = (goal - place) / line_m
        for length_m, curvature in legs:
            step_m = min(length_m, left_m)
            turned = cmath.exp(1j * curvature * step_m)
            place += heading * ((turned - 1) / (1j * curvature) if curvature else step_m)
            heading, left_m = heading * turned, left_m - step_m
        return place, heading


@dataclass(frozen=True, slots=True)
class SimulatedSensor:
    """A sensor and its direction. ``gain`` turns V/m or T into a sample."""

    name: str
    magnetic: bool
    azimuth_deg: float
    dip_deg: float = 0.0
    gain: float = 1.0


@dataclass(frozen=True, slots=True)
class SimulatedReceiver:
    """A receiver on the seafloor. One with a transponder records its own pings as spikes."""

    station: str
    place: complex
    sensors: tuple[SimulatedSensor, ...]
    transponder: bool = True


@dataclass(frozen=True, slots=True)
class SimulatedAntenna:
    """The antenna. ``table`` repeats from ``origin_ns``; ``gain`` turns amperes into a sample."""

    station: str
    channel: str
    length_m: float
    table: SwitchTable
    origin_ns: int = 0
    peak_a: float = 300.0
    gain: float = 1.0


@dataclass(frozen=True, slots=True)
class Scene:
    """A simulated survey.

    ``noise`` and ``mt`` scale the instruments' noise, spikes included, and the MT field.
    """

    antenna: SimulatedAntenna
    course: TowCourse
    sites: tuple[SimulatedReceiver, ...]
    start_ns: int
    rate_hz: float = 62.5
    seed: int = 0
    noise: float = 1.0
    mt: float = 1.0
