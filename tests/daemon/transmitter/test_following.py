"""The real daemon follows a schedule, normalises with no recorded current, and raises alarms."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from csemrt import Block
from csemrt._store.reader import StoreReader
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, tf_of, wait_for, write_survey
from tests.rig.synthetic import AMPERES, HARMONICS, NS, T0, cut, in_order, signal, times
from tests.rig.synthetic import whole_space as field_at

pytestmark = pytest.mark.slow

RATE_HZ = 62.5
T = times(RATE_HZ, -8, 190)
ODD = tuple(range(1, 50, 2))


def at(seconds):
    return datetime.fromtimestamp(T0 / NS + seconds, UTC)


def earth(t, freq_hz):
    return field_at(1000, freq_hz)


def square(harmonics):
    return 4 / (1j * np.pi * np.array(harmonics))


def d(t, tf=None):
    return signal(t, tf, harmonics=ODD)


def d_then_square(t, tf=None):
    return np.where(t < 92, d(t, tf), signal(t, tf, 2.0, ODD, square))


def recording(waveform, current=True):
    field = cut("R1", {"Ex": waveform(T, earth)}, T, RATE_HZ)
    return in_order(cut("TX", {"I": waveform(T)}, T, RATE_HZ) if current else [], field)


def stored(daemon):
    with StoreReader(daemon.data_dir) as store:
        return list(store.stack_messages("R1", T0, T0 + 180 * NS))


def outline(stacks):
    return [
        ((s["start_ns"] - T0) / NS, (s["end_ns"] - T0) / NS, s["source"]["waveform"])
        for s in stacks
    ]


SPLIT = [(0, 60, "D"), (60, 92, "D"), (92, 120, "square"), (120, 180, "square")]


def assert_split_and_true(stacks):
    assert outline(stacks) == SPLIT
    for stack, freqs_hz in zip(
        stacks, 2 * [[0.25, 0.75, 1.75, 3.25]] + 2 * [[0.5, 2.5]], strict=True
    ):
        assert stack["freqs_hz"] == freqs_hz
        assert tf_of(stack) == pytest.approx(earth(0, np.array(freqs_hz)), rel=1e-4, abs=0)
        assert stack["channels"]["Ex"]["flags"] == []
    rejected = [stack["channels"]["Ex"]["rejected"] for stack in stacks]
    assert rejected == [{}, {"waveform_change": [7]}, {"waveform_change": [0]}, {}]


def test_a_scheduled_change_of_period_splits_its_stack_live_and_reprocessed(tmp_path):
    change = {"at": at(90), "waveform": "square", "period_s": 2.0, "harmonics": [1, 5]}
    with Daemon(tmp_path, transmitter={"waveform": "D", "schedule": [change]}) as daemon:
        daemon.send(recording(d_then_square))
        assert_split_and_true([daemon.stack(T0 + start * NS) for start, _, _ in SPLIT])
        status = daemon.status()
    state = status["transmitter"]
    assert (state["running"]["waveform"], state["running"]["from_ns"]) == ("square", T0 + 92 * NS)
    assert state["measured"]["current_a"] == pytest.approx(AMPERES, rel=0.02)
    assert "tx_" not in daemon.log
    assert "New or changed: 0." in csemrt("process", daemon.survey).stdout
    assert_split_and_true(stored(daemon))


def test_a_change_declared_afterwards_revises_the_stacks_and_clears_the_alarm(tmp_path):
    blocks = recording(d_then_square)
    with Daemon(tmp_path, transmitter={"waveform": "D"}) as daemon:
        daemon.send(b for b in blocks if b.t0_ns < T0 + 150 * NS)
        daemon.stack(T0 + 60 * NS)
        daemon.status(lambda s: "tx_wrong_waveform" in codes(s))
        order = "--waveform", "square", "--period", 2, "--harmonics", "1,5", "--at", at(92)
        csemrt("tx", "set", daemon.survey, *order)
        daemon.send(b for b in blocks if b.t0_ns >= T0 + 150 * NS)
        wait_for(lambda: outline(stored(daemon)) == SPLIT, "the revised stacks")
        daemon.status(lambda s: "tx_wrong_waveform" not in codes(s))
        assert daemon.wait("transmitter")["settings"][0]["from_ns"] == T0 + 92 * NS
    assert_split_and_true(stored(daemon))
    assert "New or changed: 0." in csemrt("process", daemon.survey).stdout


def codes(status):
    return {alarm["code"] for alarm in status["alarms"] if alarm["code"].startswith("tx_")}


def test_each_fault_in_the_current_raises_its_own_alarm(tmp_path):
    faults = {
        "tx_reversed_polarity": lambda t: -d(t),
        "tx_timing_offset": lambda t: d(t - 0.05),
        "tx_low_current": lambda t: 0.6 * d(t),
        "tx_wrong_waveform": lambda t: signal(t, None, 4.0, ODD, square),
        None: d,
        "tx_current_while_off": d,
    }
    keys = {"waveform": "D", "current_a": AMPERES, "schedule": [{"at": at(100), "waveform": "off"}]}
    with Daemon(tmp_path, transmitter=keys) as daemon:
        for index, (code, current) in enumerate(faults.items()):
            t = times(RATE_HZ, 20 * index, 20 * index + 20)
            daemon.send(cut("TX", {"I": current(t)}, t, RATE_HZ))
            status = daemon.status(lambda s, code=code: codes(s) == {code} - {None})
    assert status["health"] == "failed"


def test_a_constant_current_needs_no_stream_and_is_off_when_scheduled(tmp_path):
    pause = {"at": at(72), "until": at(88), "waveform": "off"}
    keys = {"waveform": "D", "current": "constant", "current_a": AMPERES, "schedule": [pause]}
    with Daemon(tmp_path, transmitter=keys) as daemon:
        daemon.send(recording(lambda t, tf: d(t, tf) * ((t < 72) | (t >= 88)), current=False))
        stacks = [daemon.stack(T0 + start * NS) for start in (0, 60, 120)]
        assert list(daemon.status()["streams"]) == ["R1"]
    for stack in stacks:
        assert tf_of(stack) == pytest.approx(earth(0, np.array(HARMONICS) / 4), rel=1e-4, abs=0)
        assert (stack["source"]["basis"], stack["source"]["measured"]) == (
            "table_times_constant",
            False,
        )
    assert [s["channels"]["Ex"]["flags"] for s in stacks] == [[], ["transmitter_off"], []]
    assert "New or changed: 0." in csemrt("process", daemon.survey).stdout


def test_a_snapshot_times_readings_takes_out_the_rise_time_of_the_current(tmp_path):
    def rise(t, freq_hz):  # 10 ms: at the 13th harmonic, the table alone would be 20 % out
        return 1 / (1 + 2j * np.pi * freq_hz * 0.01)

    t = np.arange(3600) / 900
    rows = np.column_stack([t, signal(t, lambda t, f: rise(t, f) / 250, harmonics=ODD)])
    np.savetxt(tmp_path / "snap.csv", rows, delimiter=",", header="time_s,current_a", comments="")
    keys = {"waveform": "D", "current": "readings"}
    keys |= {"snapshot": "snap.csv", "snapshot_reading_a": AMPERES}
    readings = [
        Block("TX", ("I",), T0 + s * NS, 1.0, np.array([[2 * AMPERES]])) for s in range(-8, 190, 3)
    ]
    field = 2 * d(T, lambda t, f: earth(t, f) * rise(t, f))
    with Daemon(tmp_path, transmitter=keys) as daemon:
        daemon.send(in_order(readings, cut("R1", {"Ex": field}, T, RATE_HZ)))
        stack = daemon.stack(T0 + 60 * NS)
        status = daemon.status()
    assert tf_of(stack) == pytest.approx(earth(0, np.array(HARMONICS) / 4), rel=1e-4, abs=0)
    assert stack["source"]["basis"] == "snapshot_times_reading"
    assert (status["transmitter"]["measured"]["current_a"], codes(status)) == (2 * AMPERES, set())


def test_plan_needs_no_daemon_and_sends_nothing(tmp_path):
    pause = {"at": at(2e9), "until": at(2e9 + 600), "waveform": "off"}
    driver = {"name": "line", "url": str(tmp_path / "no-such-port")}
    keys = {"waveform": "D", "driver": driver, "schedule": [pause], "limits": {"clock_hz": 800.0}}
    survey = write_survey(tmp_path, transmitter=keys)
    trial = "--waveform", "square", "--at", at(2e9 - 11)
    planned = json.loads(csemrt("tx", "plan", survey, *trial, "--json").stdout)["planned"]
    assert [s["waveform"] for s in planned] == ["D", "square", "off", "D"]
    assert [(s["from_ns"] - T0) / NS - 2e9 for s in planned[1:]] == [-8, 0, 600]
    assert planned[1]["table"] == "H:1600 L:1600"
    assert not (tmp_path / "data").exists()
