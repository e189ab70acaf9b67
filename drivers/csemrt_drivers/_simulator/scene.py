"""What is simulated. A place is north + i·east, in metres."""

from dataclasses import dataclass

from csemrt.waveforms import SwitchTable
from csemrt_drivers._simulator.course import Course


@dataclass(frozen=True, slots=True)
class Sensor:
    """``gain`` turns V/m or T into a sample."""

    name: str
    magnetic: bool
    azimuth_deg: float
    dip_deg: float = 0.0
    gain: float = 1.0


@dataclass(frozen=True, slots=True)
class Site:
    """A receiver on the seafloor. One with a transponder answers the ship, and hears itself."""

    station: str
    place: complex
    sensors: tuple[Sensor, ...]
    transponder: bool = True


@dataclass(frozen=True, slots=True)
class Antenna:
    """``table`` repeats from ``origin_ns``. ``gain`` turns amperes into a sample."""

    station: str
    channel: str
    length_m: float
    table: SwitchTable
    origin_ns: int = 0
    peak_a: float = 300.0
    gain: float = 1.0


@dataclass(frozen=True, slots=True)
class Scene:
    """``noise`` and ``mt`` scale the instruments' noise, spikes included, and the MT field."""

    antenna: Antenna
    course: Course
    sites: tuple[Site, ...]
    start_ns: int
    rate_hz: float = 62.5
    seed: int = 0
    noise: float = 1.0
    mt: float = 1.0
