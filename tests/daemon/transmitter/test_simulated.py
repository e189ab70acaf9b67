"""The simulator as a transmitter."""

import asyncio
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from csemrt import Block
from csemrt._survey.load import load_survey
from csemrt_daemon._cli.verbs.simulate.scene import scene_of, transmitted
from csemrt_drivers._simulator.simulation import Simulation
from csemrt_drivers._simulator.transmitter import commanded
from csemrt_drivers.transmitters import check_conformance, make_driver
from tests.rig.daemon import free_port, write_survey
from tests.rig.synthetic import NS, T0, stack_all


def simulation_of(folder, **keys):
    survey = load_survey(write_survey(folder, transmitter=keys))
    return survey, Simulation(replace(scene_of(survey.file, T0), noise=0, mt=0))


@pytest.mark.slow
async def test_its_driver_conforms(tmp_path):
    url = f"tcp://127.0.0.1:{free_port()}"
    with commanded(simulation_of(tmp_path)[1], url) as step:
        test = asyncio.create_task(
            check_conformance(make_driver("simulator", {"url": url}), ahead_s=60)
        )
        while not test.done():
            step()
            await asyncio.sleep(0.02)
        await test


@pytest.mark.parametrize("current", ["waveform", "readings", "constant"])
def test_with_no_driver_it_runs_the_schedule(tmp_path, current):
    change = {"at": datetime.fromtimestamp(T0 / NS + 120, UTC), "waveform": "cox", "period_s": 2.0}
    keys = {"waveform": "D", "switch_time_s": 0.02, "current": current, "current_a": 500.0}
    survey, simulation = simulation_of(tmp_path, **keys, schedule=[change | {"harmonics": [1, 3]}])
    blocks = [r for r in transmitted(survey, simulation, 184) if isinstance(r, Block)]
    sent = sum(len(block.data) for block in blocks if block.station == "TX")
    assert sent == {"waveform": 11_500, "readings": 62, "constant": 0}[current]
    stacks = [s for s in stack_all(survey.settings, blocks) if s.start_ns < T0 + 180 * NS]
    assert [stack.source.waveform for stack in stacks] == ["D", "D", "cox"]
    for stack in stacks:
        (expected,) = simulation.true_tf(stack.centre_ns, stack.freqs_hz)
        assert stack.channels["Ex"].tf == pytest.approx(expected, rel=0.01, abs=0)
    assert np.abs(stacks[2].source.current_a) == pytest.approx([0.78 * 500] * 2, rel=0.05)
