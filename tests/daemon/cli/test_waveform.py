"""``csemrt waveform``, as a user runs it."""

import json

import pytest

from tests.rig.command import csemrt

pytestmark = pytest.mark.slow

D_SEGMENTS = [2, 2, 1, 1, 2, 4, 2, 1, 1, 2, 2]


def test_show_prints_myers_table_1():
    rows = [
        line.split() for line in csemrt("waveform", "show", "D", "--period", 4).stdout.split("\n")
    ]
    assert ["3", "0.75", "0.8818", "0.0"] in rows
    assert ["7", "1.75", "0.7417", "180.0"] in rows


def test_search_finds_d():
    command = "waveform search --period 1 --clock 400 --min-time 0.04 --maximize 3,7 --json"
    found = json.loads(csemrt(*command.split()).stdout)
    assert found["segments"] == [[n / 20, (-1) ** i] for i, n in enumerate(D_SEGMENTS)]
    assert (found["name"], found["count"]) == ("D", 60_331)


def test_a_designed_table_can_be_shown_again():
    command = "waveform design --period 4 --target 1:34,2:33,4:33 --switch-time 0.08 --min-time 0.2"
    found = json.loads(csemrt(*command.split(), "--json").stdout)
    assert sum(seconds * level for seconds, level in found["segments"]) == pytest.approx(0)
    assert [h["harmonic"] for h in found["harmonics"] if h["amplitude"] > 0.6] == [1, 2, 4]
    shown = json.loads(csemrt("waveform", "show", found["table"], "--json").stdout)
    assert shown["harmonics"] == found["harmonics"]


def test_several_waveforms_share_a_figure(tmp_path):
    csemrt("waveform", "show", "D", "cox", "prbs9", "--plot", tmp_path / "three.svg")
    drawing = (tmp_path / "three.svg").read_text()
    assert all(label in drawing for label in ("cox", "prbs9", "Frequency coverage (decades)"))


def test_a_mistake_gets_one_line():
    done = csemrt("waveform", "search", "--period", 1, "--maximize", "3;7", status=1)
    assert done.stderr.startswith("csemrt: --maximize: '3;7'")
    assert done.stderr.count("\n") == 1
