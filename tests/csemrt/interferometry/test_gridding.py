"""From stacks to a grid, and the reasons that are given when there can be none."""

from dataclasses import replace

import numpy as np
import pytest

from csemrt import Cleaned, CsemrtError
from csemrt.interferometry import grid_stacks, retrieve
from tests.rig.layered_earth import fields_at, graded_offsets, lines, misfits, towed_stacks

pytestmark = pytest.mark.slow

AXIS = 20.0 * np.arange(-12, 13)


def survey(*tows, **model):
    offsets_m, headings_deg = map(np.concatenate, zip(*tows, strict=True))
    return list(towed_stacks(offsets_m, headings_deg, **model))


@pytest.fixture(scope="module")
def stacks():
    return survey(lines(AXIS, AXIS, 0), lines(AXIS, AXIS, 90))


def error(grid, **model):
    expected = fields_at(grid.x_m[:, None], grid.y_m, **model)
    return (np.abs(grid.fields - expected).max((2, 3)) / np.abs(expected).max((2, 3))).max()


def changed(stack, name, **changes):
    return replace(stack, rotated={**stack.rotated, name: replace(stack.rotated[name], **changes)})


@pytest.mark.parametrize("azimuth_deg", [0, 30])
def test_stacks_on_the_nodes_give_back_the_fields(azimuth_deg):
    coverage = grid_stacks(survey(*(lines(AXIS, AXIS, azimuth_deg + a) for a in (90, 0))))
    assert coverage.directions == [
        {"azimuth_deg": azimuth_deg + a, "stacks": 625, "sampling_m": 20} for a in (0, 90)
    ]
    assert (coverage.covered, coverage.missing, coverage.warnings) == (1, {}, {})
    assert coverage.grid.x_m == pytest.approx(AXIS)
    assert error(coverage.grid) < 1e-8


def test_oblique_lines_with_stacks_closer_than_the_lines():
    wide = 20.0 * np.arange(-16, 17)
    along = np.arange(-320, 320, 7.3)
    grid = grid_stacks(survey(lines(along, wide + 6, 10), lines(along, wide - 9, 70))).grid
    assert error(grid) < 2e-3


def test_wandering_feathered_lines_that_widen_with_offset():
    rng = np.random.default_rng(0)
    axis = graded_offsets(near_m=80, far_m=330, growth=0.15)
    tows = []
    for azimuth_deg in (20, 110):
        offsets_m, headings_deg = lines(axis + 30, axis - 15, azimuth_deg)
        wander_m = rng.normal(0, 6, (len(offsets_m), 2)) @ [1, 1j]
        tows.append((offsets_m + wander_m, headings_deg + rng.normal(0, 2, len(offsets_m))))
    coverage = grid_stacks(survey(*tows, height_m=200.0, stated_height_m=230.0))
    assert coverage.grid.conductivity_s_m == pytest.approx(1, abs=5e-4)
    tm, te = misfits(retrieve(coverage.grid, 640))
    assert tm < 0.03
    assert te < 0.01


def test_a_stated_conductivity_is_kept(stacks):
    assert grid_stacks(stacks, conductivity_s_m=0.8).grid.conductivity_s_m == 0.8


def test_repeats_are_averaged_and_cleaned_values_preferred(stacks):
    def off_by(stack, factor):
        channel = stack.rotated["E_inline"]
        cleaned = Cleaned(tf=channel.tf * factor, var=channel.var, references=("REF",))
        return changed(stack, "E_inline", tf=channel.tf * 9, cleaned=cleaned)

    assert error(grid_stacks(off_by(s, f) for f in (0.9, 1.1) for s in stacks).grid) < 1e-8


def test_bad_stacks_are_counted_and_bridged(stacks):
    stacks = [*stacks, *survey((AXIS[:3] + 0j, np.full(3, 45.0)))]
    stacks[100] = changed(stacks[100], "B_inline", tf=np.ones(1), flags=("clipped",))
    stacks[210] = changed(stacks[210], "E_crossline", tf=np.full(1, np.nan))
    stacks[800] = replace(stacks[800], pose=None)
    coverage = grid_stacks(stacks)
    assert coverage.left_out == {
        "clipped": 1,
        "no Ex and Ey": 1,
        "no navigation": 1,
        "turning or on another heading": 3,
    }
    assert error(coverage.grid) < 1e-4


def test_the_grid_stops_short_of_a_gap():
    across = AXIS[(AXIS < 110) | (AXIS > 230)]
    coverage = grid_stacks(survey(lines(AXIS, across, 0), lines(AXIS, AXIS, 90)))
    assert (coverage.grid.x_m[-1], coverage.grid.y_m[0], coverage.grid.y_m[-1]) == (240, -240, 120)
    assert 0.8 < coverage.covered < 0.9


def test_an_antenna_that_rises_and_falls_is_warned_of():
    stacks = survey(lines(AXIS, AXIS[::2], 0), stated_height_m=52)
    stacks += survey(lines(AXIS, AXIS[1::2], 0), lines(AXIS, AXIS, 90))
    assert "height varies by 1 m" in grid_stacks(stacks).warnings["unsteady_source"]


def without(prefix):
    def strip(stack):
        return replace(stack, rotated={k: v for k, v in stack.rotated.items() if k[0] != prefix})

    return lambda stacks: map(strip, stacks)


@pytest.mark.parametrize(
    ("spoil", "name", "words"),
    [
        (without("B"), "component", "Hx and Hy"),
        (without("E"), "component", "Ex and Ey"),
        (lambda stacks: stacks[625:], "direction", "every line runs along 90°"),
        (lambda stacks: [replace(s, pose=None) for s in stacks], "navigation", "position"),
        (lambda stacks: stacks[300:325] + stacks[625:], "sampling", "do not surround"),
        (lambda _: survey(*(lines(AXIS, 25 * AXIS, a) for a in (0, 90))), "sampling", "500 m"),
        (lambda _: survey(*(lines(AXIS, 2 * AXIS, a) for a in (0, 90))), "sampling", "40 m"),
        (lambda _: survey(*(lines(AXIS, AXIS[10:], a) for a in (0, 90))), "sampling", "to 40 m"),
    ],
)
def test_what_is_missing_is_named(stacks, spoil, name, words):
    coverage = grid_stacks(spoil(stacks))
    assert coverage.grid is None
    assert list(coverage.missing) == [name]
    assert words in coverage.missing[name]


def test_everything_that_an_ordinary_survey_lacks_is_named_at_once():
    stacks = without("B")(survey(lines(5 * AXIS, np.zeros(1), 40)))
    assert list(grid_stacks(stacks).missing) == ["component", "direction", "sampling"]


def test_a_sparse_survey_is_gridded_on_request():
    stacks = survey(*(lines(2 * AXIS, 2 * AXIS, a) for a in (0, 90)))
    grid = grid_stacks(stacks, conductivity_s_m=1, allow_sparse=True).grid
    assert "undersampled" in retrieve(grid).warnings


def test_an_absent_frequency_and_an_empty_survey_are_refused(stacks):
    with pytest.raises(CsemrtError, match=r"no stack holds 2 Hz: choose from 0\.5"):
        grid_stacks(stacks, 2.0)
    with pytest.raises(CsemrtError, match="no stacks"):
        grid_stacks([])
