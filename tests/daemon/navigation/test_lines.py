"""``csemrt line``, with the daemon running and without."""

import json
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csemrt._navigation.lines import Line, Lines
from csemrt._store.reader import StoreReader
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon
from tests.rig.synthetic import NS, T0, cut, in_order, signal, times


@pytest.mark.slow
def test_stacks_follow_their_line_as_it_is_started_ended_and_removed(tmp_path):
    def line(verb, *arguments, **options):
        return csemrt("line", verb, daemon.survey, *arguments, **options)

    def labels():
        with StoreReader(daemon.data_dir) as store:
            return [(s.line, s.revision) for s in store.stacks("R1", T0, T0 + 180 * NS)]

    t = times(16, end_s=188)
    field = {"Ex": signal(t, lambda t, f: 1e-12)}
    with Daemon(tmp_path) as daemon:
        daemon.send(in_order(cut("TX", {"I": signal(t)}, t, 16), cut("R1", field, t, 16)))
        daemon.stack(T0 + 120 * NS)
        line("start", "7 east", "--at", "2026-03-01T06:01:00Z")
        assert daemon.stack(T0 + 120 * NS, revision=1)["line"] == "7 east"
    assert labels() == [(None, 0), ("7 east", 1), ("7 east", 1)]

    line("end", "--at", "2026-03-01T06:02:00Z")
    assert labels() == [(None, 0), ("7 east", 1), (None, 2)]
    assert "overlap" in line("start", "8", "--at", "2026-03-01T06:01:30Z", status=1).stderr
    assert json.loads(line("list", "--json").stdout) == [
        {"name": "7 east", "start": "2026-03-01T06:01:00Z", "end": "2026-03-01T06:02:00Z"}
    ]
    line("remove", "7 east")
    assert labels() == [(None, 0), (None, 2), (None, 2)]


@st.composite
def logbooks(draw):
    starts = sorted(draw(st.sets(st.integers(1, 12), max_size=4)))
    names = draw(st.permutations("abcd"))
    return Lines(
        Line(name, start, draw(st.none() | st.integers(start + 1, following)))
        for name, (start, following) in zip(names, pairwise([*starts, 14]), strict=False)
    )


@given(logbooks(), logbooks())
def test_every_time_that_changes_line_is_in_a_changed_span(before, after):
    spans = after.changed_from(before)
    for t_ns in range(16):
        old, new = (line and line.name for line in (before.at(t_ns), after.at(t_ns)))
        assert old == new or any(start <= t_ns < (end or 99) for start, end in spans)
