import empymod
import numpy as np
import pytest

from csemrt.planning._model import CANONICAL
from csemrt.planning._noise import preset_noise
from csemrt.planning._reach import Acquisition
from csemrt.planning._resolution import FACTORS, Perturbations
from csemrt.waveforms import switch_table

pytestmark = pytest.mark.slow

OFFSETS_M = np.arange(1, 12) * 1e3
NOISE = preset_noise(CANONICAL)


@pytest.fixture(scope="module")
def fields():
    return Perturbations(CANONICAL, OFFSETS_M, bandwidth_hz=10)


def acquisition(stack_s, relative_error):
    return Acquisition(noise=NOISE, moment_am=1e5, stack_s=stack_s, relative_error=relative_error)


def modelled(freqs_hz, thickness_m=100, ohm_m=100):
    return empymod.bipole(
        [-100, 100, 0, 0, 50, 50],
        [OFFSETS_M, 0 * OFFSETS_M, 100, 0, 0],
        [0, 100, 1100, 1100 + thickness_m],
        [1e12, 0.3, 1, ohm_m, 1],
        freqs_hz,
        srcpts=5,
        verb=0,
    )


@pytest.mark.parametrize(("row", "column"), [(33, 28), (47, 12), (22, 31)])
def test_the_surface_is_the_mean_of_eq_4_over_noisy_amplitudes_and_phases(fields, row, column):
    table = switch_table("D", 10)
    harmonics = np.argsort(-np.abs(table.spectrum(np.arange(1, 60))))[:7] + 1
    freqs_hz, truth = harmonics / 10, modelled(harmonics / 10)
    other = modelled(freqs_hz, 100 * FACTORS[row], 100 * FACTORS[column])
    absolute = NOISE.at(freqs_hz) / (1e5 * np.abs(table.spectrum(harmonics)) * np.sqrt(600))
    sigma = np.hypot(0.01 * np.abs(truth), absolute[:, None])
    data = truth + sigma * (np.random.default_rng(0).normal(size=(400, 7, 11, 2)) @ [1, 1j])
    residuals = [np.abs(data) - np.abs(other), np.angle(data / other) * np.abs(truth)]
    rms = np.sqrt(np.mean((residuals / sigma) ** 2))
    found = fields.surface("D", acquisition(600, 0.01), 1.5).rms[row, column]
    assert found == pytest.approx(rms, rel=0.05)


@pytest.mark.parametrize("method", ["D", "step", "prbs"])
def test_the_product_is_bounded_better_than_its_factors(fields, method):
    surface = fields.surface(method, acquisition(3750, 0.01), 1.5)
    assert surface.rms[30, 30] == pytest.approx(1)
    assert np.ptp(np.log(surface.product)) < np.ptp(np.log(surface.thickness)) / 3
    assert surface.area == pytest.approx((surface.rms <= 1.5).sum() / 30**2, rel=0.3)


def test_with_no_relative_error_the_area_goes_as_one_over_the_stack(fields):
    short, long = (fields.surface("D", acquisition(s, 0), 1.5).area for s in (600, 60000))
    assert short / long == pytest.approx(100, rel=0.05)


def test_the_extra_stacking_follows_from_the_power_near_the_best_frequency(fields):
    given = acquisition(180, 0)
    area = fields.surface("D", given, 1.5).area
    step, prbs = (fields.stack_to_match(m, given, 1.5, "area") / 180 for m in ("step", "prbs"))
    assert 7 < step < 25  # the paper's Figs 7 and 8 have 7.5 and 20
    assert prbs == pytest.approx((0.8818 / (2 * 32 / 1023)) ** 2, rel=0.3)
    assert fields.stack_to_match("step", given, 1.5, "length") / 180 > step
    matched = fields.surface("step", acquisition(180 * step, 0), 1.5)
    assert matched.area == pytest.approx(area, rel=0.02)
