"""The simulator against empymod and against its own stated levels."""

from dataclasses import replace

import empymod
import numpy as np
import pytest
from scipy.signal import coherence, welch

from csemrt.waveforms import switch_table
from csemrt_drivers._simulator.noise import instrument_asd
from csemrt_drivers._simulator.scene import (
    Scene,
    SimulatedAntenna,
    SimulatedReceiver,
    SimulatedSensor,
    TowCourse,
)
from csemrt_drivers._simulator.simulation import Simulation
from csemrt_drivers.transmitters import Change
from tests.rig.synthetic import NS, T0, waveform_d

SENSORS = tuple(
    SimulatedSensor(f"{'EB'[magnetic]}{k}", magnetic, azimuth_deg, dip_deg)
    for magnetic in (False, True)
    for k, (azimuth_deg, dip_deg) in enumerate([(20, 0), (110, 0), (0, 90)])
)


def scene(place=1500j, **changes):
    antenna = SimulatedAntenna("TX", "I", 250.0, switch_table("D", 4.0))
    sites = (
        SimulatedReceiver("R1", place, SENSORS),
        SimulatedReceiver("REF", 60_000, SENSORS, transponder=False),
    )
    return replace(Scene(antenna, TowCourse(0, 3000 + 4000j), sites, T0), **changes)


def recorded(simulation, seconds, changes=None):
    records = [record for _ in range(seconds) for record in simulation.step(changes)[1:]]
    return [
        np.concatenate([r.data for r in records if r.station == station]).astype(float)
        for station in ("TX", "R1", "REF")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("place", [30 + 110j, 900 + 1000j, -2500 + 400j, 4000 + 3000j])
def test_every_component_matches_empymod_at_any_bearing(place):
    freqs_hz = np.array([0.25, 0.75, 3.25])
    true = Simulation(scene(place)).true_tf(T0, freqs_hz)[:6]
    # With z down, x is north and y is east, so empymod's azimuth is the map's.
    modelled = [
        empymod.bipole(
            [-75, 75, -100, 100, 950, 950],
            [place.real, place.imag, 1000, sensor.azimuth_deg, sensor.dip_deg],
            [0, 1000, 2000, 2100],
            [2e14, 0.3, 1, 100, 1],
            freqs_hz,
            srcpts=21,
            mrec=sensor.magnetic,
            verb=1,
        )
        * (4e-7 * np.pi if sensor.magnetic else 1)
        for sensor in SENSORS
    ]
    # Below 1e-22 a field is a hundred thousand times weaker than any noise.
    np.testing.assert_allclose(true, modelled, rtol=3e-3, atol=1e-22)


def test_the_samples_carry_waveform_d_and_the_true_fields():
    still = TowCourse(0, 1j, speed_m_s=0)
    simulation = Simulation(scene(500 + 1500j, course=still, noise=0, mt=0))
    current, field, far = recorded(simulation, 4)
    harmonics = np.array([1, 3, 7, 13])
    amperes, spectrum = (np.fft.rfft(x, axis=0) * 2 / 250 for x in (current[:, 0], field))
    np.testing.assert_allclose(amperes[harmonics], 300 * waveform_d(harmonics), rtol=1e-5)
    assert abs(amperes[113:]).max() < 1e-4  # nothing near the Nyquist frequency
    tf = (spectrum[harmonics].T / amperes[harmonics]) / 250
    np.testing.assert_allclose(tf, simulation.true_tf(T0, harmonics / 4)[:6], rtol=1e-4)
    assert not far.any()


def test_noise_has_its_stated_level_and_mt_is_coherent_between_sites():
    off = [Change(0, None)]
    _, near, far = recorded(Simulation(scene(mt=0)), 1200, off)
    freqs_hz, power = welch(far[:, 0], 62.5, nperseg=1000)
    ratio = np.sqrt(power) / instrument_asd(freqs_hz, magnetic=False)
    assert np.median(ratio[4:64]) == pytest.approx(1, abs=0.05)
    assert abs(near[:, 0]).max() > 20 * far[:, 0].std() > abs(far[:, 0]).max()  # spikes
    _, near, far = recorded(Simulation(scene(noise=0)), 300, off)
    assert coherence(near[:, 3], far[:, 3], nperseg=1000)[1][4] > 0.99


def test_the_seed_decides_the_noise():
    first, again, other = (recorded(Simulation(scene(seed=s)), 2)[1] for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_change_takes_effect_at_its_own_sample():
    changes = [Change(0, switch_table("square", 1.0)), Change(T0 + 3 * NS // 2, None)]
    current = recorded(Simulation(scene(rate_hz=100.0)), 2, changes)[0]
    assert np.flatnonzero(current)[-1] == 149


def test_the_course_is_smooth_and_comes_back_down_the_line():
    course = TowCourse(0, 2000j)
    places, headings = np.array([course.at(t) for t in range(12_000)]).T
    np.testing.assert_allclose(np.diff(places), headings[:-1], atol=2e-3)
    assert np.isclose(places[np.isclose(headings, -1j)], 1000j, atol=1).any()
