import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csemrt import CsemrtError, Pose
from csemrt._core.settings import Site
from csemrt._navigation.lines import Line, Lines
from csemrt._navigation.navigator import RECEIVER_FIXES, Navigator
from csemrt._processing.steps import apply_steps
from tests.rig.navigation import NS, T0, fix, stack

ORIGIN = Site(Pose(east_m=0, north_m=0, depth_m=1000))


def navigator(fixes, site=ORIGIN, lines=None):
    made = Navigator("TX", {"R1": site}, lines)
    for each in fixes:
        made.add(each)
    return made


def located(fixes, centre_s, site=ORIGIN):
    return apply_steps([stack(centre_s)], navigator(fixes, site))[0]


def eastward(times_s, **more):
    return [fix(t, -1000.0 + t, **{"azimuth_deg": 90.0} | more) for t in times_s]


def geometry(each):
    return each.offset_m, each.pose, each.source.pose, each.flags


@pytest.mark.parametrize(("centre_s", "along_m"), [(33, -967), (1533, 533)])
def test_offset_is_horizontal_and_negative_while_the_receiver_is_ahead(centre_s, along_m):
    result = located(eastward(range(0, 2000, 10), north_m=300.0), centre_s)
    assert result.offset_m == pytest.approx(math.copysign(math.hypot(along_m, 300), along_m))
    assert (result.source.pose.east_m, result.source.pose.depth_m) == pytest.approx((along_m, 950))
    assert result.pose == ORIGIN.pose
    assert result.flags == ()


def test_a_towed_receiver_keeps_its_offset():
    towed = [fix(t, -1500.0 + t, station="R1") for t in range(3, 300, 7)]
    result = located(eastward(range(0, 300, 10)) + towed, 95, Site())
    assert result.offset_m == pytest.approx(500)
    assert result.flags == ()


@pytest.mark.parametrize(("centre_s", "expected"), [(2.5, 359.5), (5, 0), (7.5, 0.5)])
def test_heading_interpolates_through_north(centre_s, expected):
    fixes = [fix(0, 0.0, azimuth_deg=359.0), fix(10, 0.0, azimuth_deg=1.0)]
    assert located(fixes, centre_s).source.pose.azimuth_deg == pytest.approx(expected)


def test_without_a_heading_the_course_gives_the_sign():
    result = located([fix(t, 1000.0 - t) for t in range(100)], 50)
    assert result.offset_m == pytest.approx(-950)
    assert result.source.pose.azimuth_deg == pytest.approx(270)
    assert result.flags == ("heading_from_course",)


def test_an_antenna_at_rest_with_no_heading_says_that_the_sign_is_unknown():
    result = located([fix(t, 400.0) for t in range(100)], 50)
    assert (result.offset_m, result.flags) == (400, ("no_heading",))


@pytest.mark.parametrize(
    ("later_s", "centre_s", "offset_m", "flags"),
    [
        ([], 120, -880, ("nav_extrapolated",)),
        ([], 131, None, ("nav_stale",)),
        ([400], 250, -750, ("nav_stale",)),
        ([4000], 250, None, ("nav_stale",)),
        ([], -5, None, ()),
    ],
)
def test_old_fixes_are_flagged_and_never_carried_far(later_s, centre_s, offset_m, flags):
    result = located(eastward([*range(0, 101, 10), *later_s]), centre_s)
    assert (result.offset_m, result.flags) == (pytest.approx(offset_m), flags)


@pytest.mark.parametrize(("east_m", "offset_m"), [(20.0, -500), (3000.0, None)])
def test_the_declared_position_returns_only_if_the_receiver_was_last_seen_there(east_m, offset_m):
    fixes = [*eastward(range(0, 600, 10)), fix(0, east_m, station="R1")]
    assert located(fixes, 500).offset_m == pytest.approx(offset_m)


def test_a_stack_with_no_navigation_is_untouched():
    bare = stack()
    assert apply_steps([bare], navigator([], Site())) == [bare]


@pytest.mark.slow
@given(st.lists(st.integers(0, 3000), min_size=1, max_size=25, unique=True), st.booleans())
def test_revising_the_spans_that_fixes_touch_equals_reprocessing(times_s, headed):
    fixes = [
        fix(t, t + 9 * math.sin(t), 20 * math.cos(t), azimuth_deg=t % 360 if headed else None)
        for t in times_s
    ]
    live = navigator([])
    stacks = apply_steps(
        [stack(centre_s, flags=("other",)) for centre_s in range(-90, 3900, 37)], live
    )
    for each in fixes:
        start, end = live.add(each)
        assert live.add(each) is None
        stacks = [apply_steps([s], live)[0] if start <= s.centre_ns <= end else s for s in stacks]
    again = apply_steps(stacks, navigator(sorted(fixes, key=lambda each: each.t_ns)))
    assert [geometry(s) for s in stacks] == [geometry(s) for s in again]
    assert all(s.flags.count("other") == 1 for s in again)


def test_tracks_are_bounded_and_say_what_they_forgot():
    made = navigator(fix(t, 0.0, station=name) for t in range(5000) for name in ("R1", "stranger"))
    assert list(made.tracks) == ["R1"]
    assert len(made.tracks["R1"]) <= RECEIVER_FIXES
    assert made.remembers(["R1"], T0 + 4900 * NS)
    assert not made.remembers(["R1"], T0 + 100 * NS)


def test_a_fix_off_the_map_is_refused():
    with pytest.raises(CsemrtError, match="finite east_m"):
        navigator([fix(0, np.nan)])


def test_a_stack_belongs_to_the_line_that_holds_its_centre():
    lines = Lines([Line("B", T0 + 100 * NS, T0 + 200 * NS), Line("A", T0)])
    stacks = apply_steps([stack(t) for t in (-1, 0, 99, 100, 200)], navigator([], lines=lines))
    assert [s.line for s in stacks] == [None, "A", "A", "B", None]
    assert lines.named("A").end_ns == T0 + 100 * NS


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([Line("A", 0, 10), Line("B", 5)], "overlap"),
        ([Line("A", 0), Line("A", 5)], "two tow lines"),
        ([Line("A", 5, 5)], "must end after"),
    ],
)
def test_lines_that_contradict_each_other_are_refused(lines, cause):
    with pytest.raises(CsemrtError, match=cause):
        Lines(lines)
