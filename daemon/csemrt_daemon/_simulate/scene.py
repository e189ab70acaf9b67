"""Turn a survey file into a scene for the simulator."""

import cmath
import math

from csemrt._utc import NS
from csemrt.waveforms import switch_table
from csemrt_daemon._survey import model
from csemrt_drivers._simulator.course import Course
from csemrt_drivers._simulator.scene import Antenna, Scene, Sensor, Site

_EAST = 1j
_PEAK_A = 300.0
_SPACING_M, _REFERENCE_M = 1000.0, 50_000.0  # for stations that have no position
_RUN_IN_M, _RUN_OUT_M = 1500.0, 4000.0


def scene_of(survey: model.Survey, start_ns: int) -> Scene:
    """Tow along the line from the first receiver to the last, or to the east past a single one."""
    references = survey.mt.references if survey.mt else []
    near = [r for r in survey.receivers if r.station not in references] or survey.receivers
    places = {
        r.station: complex(r.position.north_m, r.position.east_m)
        for r in survey.receivers
        if r.position
    }
    origin = next((places[r.station] for r in near if r.station in places), 0j)
    for index, receiver in enumerate(near):
        places.setdefault(receiver.station, origin + _EAST * _SPACING_M * index)
    for index, station in enumerate(references):
        places.setdefault(station, origin + _REFERENCE_M * cmath.exp(1j * index))
    first, last = places[near[0].station], places[near[-1].station]
    heading = (last - first) / abs(last - first) if last != first else _EAST
    line_deg = math.degrees(cmath.phase(heading))
    source = survey.transmitter
    return Scene(
        Antenna(
            source.station,
            source.channel,
            source.length_m,
            switch_table(source.waveform or "D", source.period_s, gap_s=source.switch_time_s),
            origin_ns=round(source.start_offset_s * NS),
            peak_a=source.current_a or _PEAK_A,
            gain=source.polarity / source.scale,
        ),
        Course(first - heading * _RUN_IN_M, last + heading * _RUN_OUT_M),
        tuple(
            Site(
                r.station,
                places[r.station],
                tuple(_sensor(c, index, line_deg) for index, c in enumerate(r.channels)),
                transponder=r.station not in references,
            )
            for r in survey.receivers
        ),
        start_ns,
    )


def not_simulated(survey: model.Survey) -> list[str]:
    """The survey's corrections that the simulator's perfect instruments do not need."""
    clocks = [survey.transmitter.clock, *(r.clock for r in survey.receivers)]
    used = {
        "clock": any(clock.offset_s or clock.drift_ppm for clock in clocks),
        "lag_s": bool(survey.transmitter.lag_s),
        "polarity": survey.transmitter.polarity < 0 and survey.transmitter.current != "waveform",
        "calibration": any(c.calibration for r in survey.receivers for c in r.channels),
    }
    return [key for key, is_used in used.items() if is_used]


def _sensor(channel: model.Channel, index: int, line_deg: float) -> Sensor:
    """With no azimuth, x is along the line and y across it; other names take turns."""
    across = {"x": 0, "y": 1}.get(channel.name[-1].lower(), index % 2)
    return Sensor(
        channel.name,
        channel.kind == "magnetic",
        line_deg + 90 * across if channel.azimuth_deg is None else channel.azimuth_deg,
        channel.dip_deg,
        channel.dipole_m / channel.scale,
    )
