import numpy as np
import pytest
from scipy.optimize import brentq

from csemrt import CsemrtError, Noise
from csemrt._transmitter.schedule import Limits
from csemrt.planning._model import CANONICAL, Antenna, Layer, Model, Receiver, Sea
from csemrt.planning._noise import NoiseSpectrum, measured_noise, preset_noise
from csemrt.planning._ranking import rank
from csemrt.planning._reach import Acquisition, extent, reach, strongest_harmonics
from csemrt.waveforms import switch_table

FREQS_HZ = np.geomspace(0.01, 100, 401)


def acquisition(asd=1e-10, relative_error=0.0):
    noise = NoiseSpectrum(FREQS_HZ, asd * np.ones(len(FREQS_HZ)), "test")
    return Acquisition(noise=noise, moment_am=1e5, stack_s=100, relative_error=relative_error)


def test_range_in_a_whole_space_follows_the_closed_form():
    model = Model(Sea(1e5, 1.0), (Layer(1.0),), Antenna(length_m=10, altitude_m=1))
    found = reach(model, switch_table("square", 4), np.array([1, 3]), acquisition(), snr=3)
    for index, n in enumerate([1, 3]):
        sigma = 1e-10 / (1e5 * 4 / (np.pi * n) * 10)
        k = np.sqrt(2j * np.pi * n / 4 * 4e-7 * np.pi)

        def excess(r, k=k, sigma=sigma):
            return abs((1 + k * r) * np.exp(-k * r)) / (2 * np.pi * r**3) / (3 * sigma) - 1

        assert found.sigma[index] == pytest.approx(sigma, rel=1e-9, abs=0)
        assert found.range_m[index] == pytest.approx(brentq(excess, 100, 1e5), rel=2e-3)


def test_a_notch_does_not_end_the_range():
    offsets_m = np.arange(6.0)
    assert extent(offsets_m, np.array([0.1, 10, 0.1, 10, 0.1, 0]), 1) == pytest.approx((0.5, 3.5))
    assert np.isnan(extent(offsets_m, np.full(6, 0.5), 1)).all()


def test_the_strongest_harmonics_of_d_are_those_of_myers_table():
    assert strongest_harmonics(switch_table("D", 4), 5).tolist() == [1, 3, 5, 7, 13]


def test_presets_fall_with_depth_to_the_floor_of_the_electronics():
    levels = [preset_noise(CANONICAL.in_water(d)).at([0.25, 5e3]) for d in (100, 500, 2000)]
    assert levels[0][0] > levels[1][0] > levels[2][0]
    longer = Model(Sea(2000.0), (Layer(1.0),), receiver=Receiver(dipole_m=100))
    assert preset_noise(longer).at(5e3) / levels[2][1] == pytest.approx(0.1, rel=0.01)


def test_measured_noise_passes_over_a_bad_stack_and_goes_on_a_decade_down():
    spectra = [
        Noise(freqs_hz=np.array([0.0, 1, 4]), asd=np.array([9, 4, 1.0]) * level, units="")
        for level in (1, 1000, np.nan, 1)
    ]
    noise = measured_noise(spectra, "at R1", "inline")
    np.testing.assert_allclose(noise.at([0.09, 0.5, 1, 2, 4, 5]), [np.nan, 8, 4, 2, 1, np.nan])
    with pytest.raises(CsemrtError, match="zero or unknown"):
        measured_noise(spectra[2:3], "at R1", "inline")


def test_the_ranking_goes_where_the_noise_is_low():
    model, offsets_m = CANONICAL.in_water(1000), np.arange(2, 9) * 1e3
    for quiet_hz, period_s, harmonic in [(0.25, 4, 1), (0.375, 8, 3)]:
        asd = np.where(np.abs(np.log(FREQS_HZ / quiet_hz)) < 0.1, 1e-10, 1e-7)
        best = rank(model, offsets_m, [1, 4, 8], acquisition(asd), Limits(), 1)[0]
        assert (best.table.period_s, best.harmonics.tolist()) == (period_s, [harmonic])
        # No waveform has more than 4/π in one harmonic.
        assert abs(best.table.spectrum([harmonic])[0]) == pytest.approx(4 / np.pi, rel=1e-3)


def test_the_ranking_keeps_to_the_transmitters_limits():
    def tables(**limits):
        ranked = rank(CANONICAL, np.array([5e3]), [6.2], acquisition(), Limits(**limits), 4)
        return [each.table for each in ranked]

    assert all(table.mean == 0 and table.shortest_s >= 0.5 for table in tables(min_time_s=0.5))
    assert "prbs5" in [table.name for table in tables(max_mean=0.05)]
    assert all(table.gap_s >= 0.05 for table in tables(min_switch_time_s=0.05))
    with pytest.raises(CsemrtError, match="no waveform"):
        tables(min_time_s=4)
