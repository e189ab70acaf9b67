"""The simulated transmitter: commanded through its driver, or running the survey's schedule."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import count

import numpy as np

from csemrt._engine.settings import BEFORE_ALL
from csemrt._records import Block, Fix
from csemrt._transmitter.schedule import in_force
from csemrt._utc import NS
from csemrt_daemon._survey.load import Setup
from csemrt_daemon._transmitter.journal import Journal
from csemrt_daemon._transmitter.programme import driver_for
from csemrt_daemon._transmitter.reconcile import as_change
from csemrt_drivers._simulator.simulation import Simulation
from csemrt_drivers._simulator.transmitter import SimulatorDriver, commanded
from csemrt_drivers.transmitters import Change

_READING_EVERY_S = 3  # as Scripps's transmitter


def transmitted(setup: Setup, simulation: Simulation, seconds: int | None) -> Iterator[Block | Fix]:
    """The records of a tow, with the current reported in the way that the survey expects."""
    source, antenna = setup.survey.transmitter, simulation.scene.antenna
    driver = driver_for(setup.survey)
    history = setup.programme.agenda.declared(Journal())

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
