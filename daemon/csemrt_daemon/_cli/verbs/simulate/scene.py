"""Turns a survey file into a scene and a transmitter for the simulator."""

import cmath
import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import count

import numpy as np

from csemrt._core.records import Block, Fix
from csemrt._core.utc import BEFORE_ALL, NS
from csemrt._survey.keys import ChannelKeys, SurveyFile
from csemrt._survey.load import Survey
from csemrt._transmitter.entries import in_force
from csemrt._transmitter.journal import Journal
from csemrt.waveforms import switch_table
from csemrt_daemon._transmitter.reports import as_change
from csemrt_daemon._transmitter.supervisor import driver_for
from csemrt_drivers._simulator.scene import (
    Scene,
    SimulatedAntenna,
    SimulatedReceiver,
    SimulatedSensor,
    TowCourse,
)
from csemrt_drivers._simulator.simulation import Simulation
from csemrt_drivers._simulator.transmitter import SimulatorDriver, commanded
from csemrt_drivers.transmitters import Change

_EAST = 1j
_PEAK_A = 300.0
_SPACING_M, _REFERENCE_M = 1000.0, 50_000.0  # for stations that have no position
_RUN_IN_M, _RUN_OUT_M = 1500.0, 4000.0

_READING_EVERY_S = 3  # as Scripps's transmitter


def scene_of(survey: SurveyFile, start_ns: int) -> Scene:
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
        SimulatedAntenna(
            source.station,
            source.channel,
            source.length_m,
            switch_table(source.waveform or "D", source.period_s, gap_s=source.switch_time_s),
            origin_ns=round(source.start_offset_s * NS),
            peak_a=source.current_a or _PEAK_A,
            gain=source.polarity / source.scale,
        ),
        TowCourse(first - heading * _RUN_IN_M, last + heading * _RUN_OUT_M),
        tuple(
            SimulatedReceiver(
                r.station,
                places[r.station],
                tuple(_sensor(c, index, line_deg) for index, c in enumerate(r.channels)),
                transponder=r.station not in references,
            )
            for r in survey.receivers
        ),
        start_ns,
    )


def not_simulated(survey: SurveyFile) -> list[str]:
    """The survey's corrections that the simulator's perfect instruments do not need."""
    clocks = [survey.transmitter.clock, *(r.clock for r in survey.receivers)]
    used = {
        "clock": any(clock.offset_s or clock.drift_ppm for clock in clocks),
        "lag_s": bool(survey.transmitter.lag_s),
        "polarity": survey.transmitter.polarity < 0 and survey.transmitter.current != "waveform",
        "calibration": any(c.calibration for r in survey.receivers for c in r.channels),
    }
    return [key for key, is_used in used.items() if is_used]


def _sensor(channel: ChannelKeys, index: int, line_deg: float) -> SimulatedSensor:
    """A channel's sensor. With no azimuth, x is along the line, y across, and others alternate."""
    across = {"x": 0, "y": 1}.get(channel.name[-1].lower(), index % 2)
    return SimulatedSensor(
        channel.name,
        channel.kind == "magnetic",
        line_deg + 90 * across if channel.azimuth_deg is None else channel.azimuth_deg,
        channel.dip_deg,
        channel.dipole_m / channel.scale,
    )


def transmitted(
    survey: Survey, simulation: Simulation, seconds: int | None
) -> Iterator[Block | Fix]:
    """The records of a tow, with the current reported in the way that the survey expects."""
    source, antenna = survey.file.transmitter, simulation.scene.antenna
    driver = driver_for(survey)
    history = survey.waveforms.schedule.declared(Journal())

    def scheduled() -> tuple[list[Change], list[Block | Fix]]:
        now_ns, running = simulation.now_ns, in_force(history, simulation.now_ns)
        first = as_change(running) if running else Change(BEFORE_ALL, antenna.table)
        if first.table and first.from_ns == BEFORE_ALL:
            first = replace(
                first, from_ns=now_ns - (now_ns - antenna.origin_ns) % first.table.period_ns
            )
        changes = [first, *(as_change(s) for s in history if now_ns < s.from_ns < now_ns + NS)]
        return changes, simulation.step(changes)

    with ExitStack() as stack:
        step = scheduled
        if isinstance(driver, SimulatorDriver):
            step = stack.enter_context(commanded(simulation, driver.url))
        for second in count() if seconds is None else range(seconds):
            t_ns = simulation.now_ns
            changes, records = step()
            for record in records:
                is_current = isinstance(record, Block) and record.station == antenna.station
                if source.current == "waveform" or not is_current:
                    yield record
            if source.current == "readings" and second % _READING_EVERY_S == 0:
                reading = np.array([[antenna.gain * antenna.peak_a * bool(changes[0].table)]])
                yield Block(antenna.station, (antenna.channel,), t_ns, 1.0, reading)
