"""Step and impulse responses from the real daemon: published, stored, revised and exported."""

import csv

import msgpack
import numpy as np
import pytest

from csemrt import CsemrtError
from csemrt._store.reader import StoreReader
from csemrt._survey.load import load_survey
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, write_survey
from tests.rig.long_waveforms import earth_tf, periodic, smoothed_and_wrapped
from tests.rig.synthetic import NS, T0, cut, in_order, times

pytestmark = pytest.mark.slow

T = times(50.0, -60, 240)
TABLES = {
    "transmitter": {"period_s": 30.0},
    "processing": {"stack_s": 180.0, "harmonics": [1, 3]},
    "time_domain": {},
}


def recording(waveform):
    field = periodic(T, waveform, 30, earth_tf())
    field += np.random.default_rng(0).normal(0, 1e-10, len(T))
    current = periodic(T, waveform, 30)
    return in_order(cut("TX", {"I": current}, T, 50.0, 5), cut("R1", {"Ex": field}, T, 50.0, 5))


def assert_matches_empymod(times_s, step, impulse, odd_only):
    within = (np.array(times_s) >= 0.25) & (np.array(times_s) <= 10)
    expected = smoothed_and_wrapped(np.array(times_s)[within], 30, 10, odd_only)
    for trace, truth in zip((step, impulse), expected, strict=True):
        assert np.abs(np.array(trace)[within] - truth).max() < 0.02 * np.abs(truth).max()


@pytest.mark.parametrize("waveform", ["square", "prbs10"])
def test_responses_are_published_stored_reprocessed_and_exported(tmp_path, waveform):
    with Daemon(tmp_path, **TABLES) as daemon:
        daemon.send(recording(waveform))
        response = daemon.stack(T0)["response"]
    found = response["channels"]["Ex"]
    assert (found["flags"], found["windows"], response["moved_m"]) == ([], 6, None)
    assert_matches_empymod(
        response["times_s"], found["step"], found["impulse"], waveform == "square"
    )
    assert "New or changed: 0." in csemrt("process", daemon.survey).stdout
    with StoreReader(daemon.data_dir) as store:
        (stored,) = store.stacks("R1", T0, T0 + 1)
    assert stored.response.times_s.tolist() == response["times_s"]
    assert stored.response.channels["Ex"].step_sigma.tolist() == found["step_sigma"]
    out = tmp_path / ("out.csv" if waveform == "square" else "out.png")
    csemrt("export", daemon.survey, "--format", "responses", "-o", out)
    if out.suffix == ".png":
        assert out.read_bytes().startswith(b"\x89PNG")
        return
    rows = list(csv.DictReader(out.read_text().splitlines()))
    rows = [row for row in rows if row["start"] == "2026-03-01T06:00:00Z"]
    for key in "step", "step_sigma", "impulse", "impulse_sigma":
        assert [float(row[key]) for row in rows] == found[key]


def test_late_samples_and_late_fixes_revise_the_response(tmp_path):
    blocks = recording("square")
    late = [b for b in blocks if b.station == "R1" and b.t0_ns == T0 + 80 * NS]
    with Daemon(tmp_path, **TABLES) as daemon:
        daemon.send(b for b in blocks if b not in late)
        first = daemon.stack(T0)["response"]["channels"]["Ex"]
        daemon.send(late)
        second = daemon.stack(T0, revision=1)["response"]["channels"]["Ex"]
        for t_s in range(-10, 200, 10):
            fix = {"station": "TX", "t_ns": T0 + t_s * NS, "north_m": 0.0, "depth_m": 50.0}
            body = msgpack.packb(fix | {"east_m": 0.5 * t_s})
            daemon.sender.send_multipart([b"csem/nav/TX/v1", body])
        moved = daemon.wait("stack", lambda s: s["response"]["moved_m"] == pytest.approx(90))
    assert moved["response"]["flags"] == ["source_moved"]
    assert "New or changed: 0." in csemrt("process", daemon.survey).stdout
    assert (first["windows"], first["flags"]) == (4, ["gap"])
    assert (second["windows"], second["flags"]) == (6, [])


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"time_domain": {}, "processing": {"method": "myer-mean"}}, 'method = "robust"'),
        ({"time_domain": {"bandwidth_hz": 1.0}}, "must be 4 to 512"),
        (
            {"time_domain": {}, "transmitter": {"waveform": "D", "current": "readings"}},
            "needs the measured waveform",
        ),
        ({"time_domain": {"bandwith_hz": 1.0}}, "bandwidth_hz"),
    ],
)
def test_a_table_that_cannot_work_is_refused(tmp_path, tables, words):
    with pytest.raises(CsemrtError, match=words):
        load_survey(write_survey(tmp_path, **tables))
