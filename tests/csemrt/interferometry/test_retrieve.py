"""The whole method on empymod's fields, against the layered earth's reflection coefficients."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from csemrt.interferometry import FieldGrid, Layers, draw, retrieve
from tests.rig.layered_earth import grid_arrays, misfits, reflection, trusted

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def canonical():
    """1024 × 1024 nodes 20 m apart, under 1000 m of water, with the source 50 m up."""
    return FieldGrid(**grid_arrays())


@pytest.fixture(scope="module")
def small():
    """A higher source needs fewer nodes."""
    return FieldGrid(**grid_arrays(256, 80.0, height_m=200.0))


def change(one, other):
    band = trusted(one)
    return np.abs(other.r[0, 0, band] / one.r[0, 0, band] - 1).max()


@pytest.mark.parametrize(
    ("spacing_m", "warnings"), [(160, []), (320, []), (640, ["aliased"]), (1280, ["aliased"])]
)
def test_both_modes_match_the_layered_earth(canonical, spacing_m, warnings):
    response = retrieve(canonical, spacing_m)
    tm, te = misfits(response)
    assert tm < 0.03
    assert te < 0.01
    assert np.abs(response.kx).max() == pytest.approx(np.pi / spacing_m)
    assert list(response.warnings) == warnings


@pytest.mark.parametrize("model", [{"water_m": 200.0}, {"height_m": 75.0}])
def test_what_lies_above_the_receivers_does_not_matter(canonical, model):
    other = FieldGrid(**grid_arrays(**model))
    assert np.abs(other.fields[0, 0, 512] / canonical.fields[0, 0, 512] - 1).max() > 0.5
    assert change(retrieve(canonical, 640), retrieve(other, 640)) < 0.03


def test_neither_sources_strength_phase_or_heading_matters(small):
    mixed = np.einsum("ab,b...->a...", [[1e6, 2e5], [0, 0.7j]], small.fields)
    assert change(retrieve(small, 640), retrieve(replace(small, fields=mixed), 640)) < 1e-6


def test_the_space_domain_is_the_hankel_transform(small):
    response = retrieve(small, 160)
    offsets_m = response.x_m[64:104]
    k = np.linspace(0, 0.012, 6001)
    expected = np.trapezoid(reflection(k)[0] * j0(offsets_m[:, None] * k) * k, k) / (2 * np.pi)
    assert offsets_m[0] == 0
    assert response.r_space[0, 0, 64:104, 64] == pytest.approx(expected, rel=0.03, abs=0)


def test_an_uneven_grid_and_spacing(small):
    grid = replace(small, x_m=small.x_m[3:], fields=small.fields[:, :, 3:])
    assert misfits(retrieve(grid, 500))[0] < 0.03


def test_the_default_spacing_is_not_aliased(small):
    response = retrieve(small)
    assert (response.spacing_m, response.warnings) == (160, {})


def test_a_body_off_to_one_side_is_not_layered(small):
    """A weak copy of the field from a displaced, turned source stands in for a scatterer."""
    scattered = 0.01 * np.roll(small.fields[::-1], (20, 12), axis=(2, 3))
    scattered[:, 2:] *= -1  # mirrored, so that it comes up
    response = retrieve(replace(small, fields=small.fields + scattered), 320)
    assert "not_layered" in response.warnings


def test_a_near_field_that_is_not_resolved_is_warned_of():
    response = retrieve(FieldGrid(**grid_arrays(512, 40.0)), 640)
    assert misfits(response)[0] > 0.5
    assert "undersampled" in response.warnings


def test_short_offsets_are_warned_of():
    response = retrieve(FieldGrid(**grid_arrays(128, 80.0, height_m=200.0)), 320)
    assert misfits(response)[0] > 0.03
    assert list(response.warnings) == ["short_offsets"]


@pytest.mark.parametrize("factor", [-1, 4e-7 * np.pi], ids=["left-handed", "tesla"])
def test_a_wrong_magnetic_convention_is_warned_of(small, factor):
    fields = small.fields * np.array([1, 1, factor, factor])[:, None, None]
    assert "unphysical" in retrieve(replace(small, fields=fields), 640).warnings


@pytest.mark.parametrize(
    ("layers", "low", "high"),
    [(None, 0, 1), (Layers((1, 100, 1), (1000, 100)), 0, 1), (Layers((1, 9), (500,)), 20, 1e9)],
)
def test_the_figure_shows_the_response_and_its_error(small, layers, low, high):
    response = retrieve(small, 640)
    for domain, values in zip(
        draw([response], layers).subfigs, (response.r, response.r_space), strict=True
    ):
        shown, error = (axes.images[0].get_array() for axes in domain.axes[:2])
        assert np.array_equal(shown, np.abs(values[0, 0]).T)
        assert low <= np.ma.median(error[10:22, 10:22]) < high
