"""Limits, and the rounding of a schedule to period boundaries."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csemrt import CsemrtError
from csemrt._transmitter.entries import ScheduleEntry, plan
from csemrt._transmitter.schedule import Limits
from csemrt.waveforms import switch_table

NS = 10**9
D, SQUARE, PRBS = switch_table("D", 4), switch_table("square", 6), switch_table("prbs7", 5.08)
OFF = ScheduleEntry(0, None)
schedules = st.lists(
    st.builds(ScheduleEntry, st.integers(0, 900 * NS), st.sampled_from([D, SQUARE, PRBS, None])),
    min_size=1,
    max_size=6,
)


def at(seconds, table):
    return ScheduleEntry(round(seconds * NS), table)


def test_a_change_waits_for_a_boundary_of_both_periods():
    assert plan([at(13, SQUARE), at(31, None)], at(0, D), 0) == [at(24, SQUARE), at(36, None)]


def test_periods_that_seldom_meet_are_joined_by_a_moment_off():
    assert plan([at(13, PRBS)], at(0, D), 0) == [at(16, None), at(20.32, PRBS)]


def test_a_missed_change_goes_out_on_the_next_boundary_unless_overtaken():
    assert plan([at(4, SQUARE), at(20, D)], OFF, 21 * NS) == [at(24, D)]


def test_a_table_started_off_the_grid_still_ends_on_its_own_boundary():
    assert plan([at(10, SQUARE)], at(1, D), 0) == [at(13, None), at(18, SQUARE)]


def test_a_third_of_a_second_stays_on_the_grid():
    table = switch_table("square", 1 / 3)
    assert plan([at(1_800_000_000, table)], OFF, 0) == [at(1_800_000_000, table)]


@given(schedules, st.integers(0, 500 * NS), st.integers(0, NS))
def test_every_table_runs_whole_periods_on_its_grid(wanted, earliest_ns, origin_ns):
    changes = plan(wanted, OFF, earliest_ns, origin_ns)
    for before, change in pairwise([OFF, *changes]):
        assert change.from_ns >= max(earliest_ns, before.from_ns + 1)
        for table in filter(None, (before.table, change.table)):
            assert (change.from_ns - origin_ns) % table.period_ns == 0
    assert [OFF, *changes][-1].table == sorted(wanted, key=lambda s: s.from_ns)[-1].table


@given(schedules)
def test_the_plan_does_not_change_as_it_is_carried_out(wanted):
    changes = plan(wanted, OFF, 0)
    for done, (running, following) in enumerate(pairwise(changes), 1):
        for earliest_ns in (running.from_ns + 1, following.from_ns):
            assert plan(wanted, running, earliest_ns) == changes[done:]


@pytest.mark.parametrize(
    ("limits", "table", "reason"),
    [
        ({}, PRBS, "waveform prbs7 .* its mean, 0.00787402, is over max_mean = 0"),
        ({"min_time_s": 0.25}, D, "shortest pulse, 0.2, is under min_time_s = 0.25"),
        ({"min_switch_time_s": 0.08}, D, "reversal, 0, is under min_switch_time_s"),
        ({"max_duty": 0.9, "max_period_s": 2}, D, "max_duty = 0.9; .* max_period_s = 2"),
        ({"max_segments": 10}, D, "its length, 11"),
        ({"min_period_s": 5}, D, "min_period_s"),
        ({"clock_hz": 12}, D, r"ticks of clock_hz = 12 .* is 3\.33333+ s"),
    ],
)
def test_a_table_beyond_a_limit_is_refused_with_the_reason(limits, table, reason):
    with pytest.raises(CsemrtError, match=reason):
        Limits(**limits).admit(table)


def test_a_table_within_the_limits_comes_back_in_the_transmitters_ticks():
    assert Limits(max_mean=0.01, min_time_s=0.04).admit(PRBS) == PRBS
    assert str(Limits(clock_hz=100).admit(switch_table("H:1 L:1", 4))) == "H:200 L:200"
