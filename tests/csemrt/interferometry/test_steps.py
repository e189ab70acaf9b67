"""Each step alone, against closed forms."""

import empymod
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import mu_0

from csemrt import CsemrtError
from csemrt.interferometry import (
    FieldGrid,
    Layers,
    Modes,
    decompose,
    deconvolve,
    fill_zero_wavenumber,
    synthetic_aperture,
    taper,
    to_space,
)
from tests.rig.layered_earth import reflection


def grid_of(fields, x_m, y_m, conductivity_s_m=1.0):
    fields = np.broadcast_to(fields, (2, 4, len(x_m), len(y_m))).astype(complex)
    return FieldGrid(
        x_m=x_m, y_m=y_m, freq_hz=0.5, conductivity_s_m=conductivity_s_m, fields=fields
    )


def wavenumbers(nodes, spacing_m):
    return 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(nodes, spacing_m))


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def modes_of(down, up):
    kx, ky = (wavenumbers(nodes, 100.0) for nodes in down.shape[2:])
    return Modes(kx=kx, ky=ky, down=down, up=up)


def times(a, b):
    return np.einsum("ij...,jk...->ik...", a, b)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.floats(25, 200), st.integers(190, 210), st.floats(0.9, 1.5))
def test_the_aperture_widens_a_gaussian_as_convolution_does(spacing_m, zero_index, width):
    x_m, y_m = 20.0 * (np.arange(400) - zero_index), 25.0 * np.arange(-150, 151)
    blob = np.exp(-((x_m[:, None] - 70) ** 2 + y_m**2) / (2 * 100**2))
    thinned = synthetic_aperture(grid_of(blob, x_m, y_m), spacing_m, width)
    variance = 100**2 + (width * spacing_m) ** 2
    squares = (thinned.x_m[:, None] - 70) ** 2 + thinned.y_m**2
    assert thinned.steps_m == pytest.approx((spacing_m, spacing_m))
    expected = 100**2 / variance * np.exp(-squares / (2 * variance))
    assert np.abs(thinned.fields[1, 2] - expected).max() < 1e-6


def test_the_aperture_stops_what_would_alias():
    x_m = 20.0 * np.arange(-128, 128)
    wave = np.exp(1.75j * np.pi / 160 * x_m)[:, None]  # thinned alone, it would land at -0.25
    assert np.abs(synthetic_aperture(grid_of(wave, x_m, x_m), 160).fields).max() < 1e-9


@pytest.mark.parametrize(
    ("spacing_m", "cause"),
    [(10, "finer than"), (900, "leaves 3 × 3"), (0, "positive"), (np.nan, "positive")],
)
def test_an_impossible_spacing_is_refused(spacing_m, cause):
    x_m = 20.0 * np.arange(-64, 64)
    with pytest.raises(CsemrtError, match=cause):
        synthetic_aperture(grid_of(1, x_m, x_m), spacing_m)


@given(st.integers(-5, 5), st.integers(1, 5), st.floats(0.1, 5), st.integers(0, 99))
def test_plane_waves_are_told_apart_by_mode_and_direction(i, j, sigma, seed):
    """H comes from Faraday's law, and Ez from div E = 0: no impedance is assumed."""
    x_m, y_m = 300.0 * np.arange(-5, 11), 200.0 * np.arange(-7, 8)
    k = np.array([wavenumbers(16, 300)[8 + i], wavenumbers(15, 200)[7 + j]])
    zeta = 1j * np.pi * mu_0
    along = k / np.hypot(*k)
    amplitudes = complex_normal(np.random.default_rng(seed), 2, 2, 2)  # [way, mode, source]
    fields = np.zeros((2, 4), complex)
    for way, mode, source in np.ndindex(2, 2, 2):
        gradient = np.r_[1j * k, (-1, 1)[way] * np.sqrt(k @ k + zeta * sigma)]
        e = amplitudes[way, mode, source] * (along, np.array([-along[1], along[0]]))[mode]
        h = -np.cross(gradient, np.r_[e, -(gradient[:2] @ e) / gradient[2]]) / zeta
        fields[source] += np.r_[e, h[:2]]
    wave = np.exp(1j * (k[0] * x_m[:, None] + k[1] * y_m))
    modes = decompose(grid_of(fields[..., None, None] * wave, x_m, y_m, sigma))
    found = np.array([modes.down, modes.up]) / (16 * 300 * 15 * 200)
    assert (modes.kx[8 + i], modes.ky[7 + j]) == pytest.approx(tuple(k))
    assert found[..., 8 + i, 7 + j] == pytest.approx(amplitudes, abs=1e-8)


def test_deconvolution_finds_all_four_terms():
    r, down = complex_normal(np.random.default_rng(1), 2, 2, 2, 12, 9)
    assert deconvolve(modes_of(down, times(r, down)), 0) == pytest.approx(r)


@given(st.floats(1e-3, 1), st.integers(0, 99))
def test_stabilisation_is_damped_least_squares(epsilon, seed):
    up, down = complex_normal(np.random.default_rng(seed), 2, 2, 2, 6, 7)
    down /= np.abs(down).max(axis=(0, 2, 3), keepdims=True)
    u, d = (np.moveaxis(each, (0, 1), (2, 3)) for each in (up, down))
    expected = u @ d.conj().mT @ np.linalg.inv(d @ d.conj().mT + epsilon**2 * np.eye(2))
    found = deconvolve(modes_of(down, up), epsilon)
    assert np.moveaxis(found, (0, 1), (2, 3)) == pytest.approx(expected)


@pytest.mark.parametrize("noise", [1e-6, 1e-4])
def test_the_chosen_stabilisation_follows_the_noise(noise):
    """Where the downgoing field has sunk into the noise, plain division blows up."""
    rng = np.random.default_rng(2)
    k = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 64)] * 2))
    down = np.eye(2)[..., None, None] * np.exp(-40 * k**2)
    errors = noise * complex_normal(rng, 2, 2, 2, 64, 64)
    modes = modes_of(down + errors[0], 0.1 * down + errors[1])
    r = deconvolve(modes)
    assert r[0, 0, k < 0.2] == pytest.approx(0.1, abs=30 * noise)
    assert np.abs(r).max() < 2 < 20 < np.abs(deconvolve(modes, 0)).max()


def test_a_wavenumber_that_no_source_excites_gives_zero():
    down = np.eye(2)[..., None, None] * np.ones((8, 8), complex)
    down[:, :, 4, 4] = 0
    assert not deconvolve(modes_of(down, down), 0)[:, :, 4, 4].any()


def test_the_fill_is_the_reflection_at_normal_incidence():
    kx, ky = wavenumbers(16, 1280), wavenumbers(15, 1280)
    truth = np.zeros((2, 2, 16, 15), complex)
    truth[[0, 1], [0, 1]] = reflection(np.hypot(kx[:, None], ky))
    holed = truth.copy()
    holed[:, :, 8, 7] = np.nan
    assert fill_zero_wavenumber(holed) == pytest.approx(truth, rel=5e-3)


def test_the_taper_keeps_the_trusted_band_and_removes_the_rim():
    k = wavenumbers(40, 100)
    fraction = np.hypot(k[:, None], k) * 100 / np.pi
    weights = taper(k, k)
    assert (weights[fraction < 0.599] == 1).all()
    assert not weights[fraction > 0.801].any()
    assert weights[20, 34] == pytest.approx(0.5)


def test_the_transform_of_a_shifted_gaussian():
    kx, ky = wavenumbers(64, 100), wavenumbers(51, 100)
    x_m, y_m = 100.0 * np.arange(-32, 32), 100.0 * np.arange(-25, 26)
    spectrum = np.exp(-(kx[:, None] ** 2 + ky**2) * 300**2 / 2 - 500j * kx[:, None])
    expected = np.exp(-((x_m[:, None] - 500) ** 2 + y_m**2) / (2 * 300**2)) / (2 * np.pi * 300**2)
    assert to_space(spectrum, kx, ky) == pytest.approx(expected, abs=1e-14)


def test_layers_match_the_impedance_recursion_and_empymod():
    k = np.linspace(1e-5, 4e-3, 30)
    found = Layers((1, 100, 1), (1000, 100)).reflection(k, 0.5)
    assert found == pytest.approx(np.array(reflection(k)), rel=1e-9)
    # A source 1 m above a receiver in the top layer: the reflected over the direct TM field.
    spectra = [
        sum(empymod.dipole_k([0, 0, -1], [1, 0, 0], depths, res, 0.5, k, ab=31, verb=0))
        for depths, res in (([1000, 1100], [1, 100, 1]), ([1000], [1, 1]))
    ]
    assert 1 - spectra[0] / spectra[1] == pytest.approx(found[0], rel=1e-5)
