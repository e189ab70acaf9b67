"""SUESI logs, built from the documented format with its documented dirt."""

import numpy as np
import pytest

from csemrt import CsemrtError
from csemrt.waveforms import switch_table
from csemrt_drivers.formats._suesi import (
    SuesiLog,
    looks_like_suesi,
    median_snapshot,
    reading_blocks,
)
from tests.rig.recordings import START_NS, TIMING_D, recording, samples_of, suesi_status

D = switch_table("D", 4.0, clock_hz=400)
OPENING = suesi_status(9000, 0) + f"-- TRANSMITTER TIMING:  {TIMING_D} E\n-- GPS Sync OK\n"


def statuses(counters):
    return "".join(suesi_status(counter, 300 + counter % 7) for counter in counters)


def read(tmp_path, text):
    (tmp_path / "suesi.log").write_bytes(text.encode("latin-1"))
    assert looks_like_suesi(text.encode("latin-1"))
    request, notes = recording(tmp_path / "suesi.log", ("I",), "TX")
    return SuesiLog(request), notes


def currents(log, syncs):
    blocks = [b for s, zero in log.zeros_ns(syncs) for b in reading_blocks(log.recording, s, zero)]
    times, values = samples_of(blocks, "I")
    return dict(zip((times / 1e9).tolist(), values.tolist(), strict=True))


def test_readings_are_dated_by_the_operators_note_and_gaps_stay_gaps(tmp_path):
    log, notes = read(tmp_path, OPENING + statuses([100, 103, 200]))
    assert currents(log, [(100, START_NS)]) == {0: 302, 1: 302, 2: 302, 3: 305, 100: 304}
    assert log.spans[0].tables == [(100, D)]
    assert "not synced: 1" in notes[0]


def test_dirt_costs_only_the_readings_that_it_touches(tmp_path):
    counters = list(range(1200, 1290, 3))
    text = OPENING + statuses(counters) + "S=     12"
    text = text.replace("1215", "2115").replace("1230", "1203").replace("S=     1251\n", "")
    text = text.replace("A=????", "\0\0\0\nC=\ns\nsn\nsna\nV=üÿ1483.3").replace("\n", "\r\n")
    log, notes = read(tmp_path, text)
    assert log.spans[0].counters_s == [c for c in counters if c not in (1215, 1230, 1251)]
    assert log.spans[0].currents_a == [300 + c % 7 for c in log.spans[0].counters_s]
    assert "truncated" in notes[0]


def test_each_synchronised_span_needs_its_own_note(tmp_path):
    lost = "csync\n" + statuses([12]) + "!- sync successful\n"
    log, _ = read(tmp_path, OPENING + statuses([7, 8]) + lost + statuses([1]))
    with pytest.raises(CsemrtError, match=r"--sync COUNTER=TIME.*S=7 to 8.*S=1 to 1"):
        log.zeros_ns([(7, START_NS)])
    assert currents(log, [None, (0, START_NS)]) == {1: 301}


def test_a_counter_that_restarts_unannounced_is_refused(tmp_path):
    with pytest.raises(CsemrtError, match="counter falls from 197 to 0"):
        read(tmp_path, OPENING + statuses(range(101, 200, 3)) + statuses(range(0, 30, 3)))


def test_snapshots_give_the_true_harmonics_wherever_they_start(tmp_path):
    harmonics = np.arange(1, 200)
    true = D.spectrum(harmonics) / (1 + (harmonics / 60) ** 2)  # a loss that delays nothing
    text = OPENING + statuses([1])
    for start_s in (0.3217, 1.9, 3.4441):
        t = start_s + np.arange(4000) / 500
        wave = (true * np.exp(0.5j * np.pi * np.outer(t, harmonics))).real.sum(axis=1)
        rows = [
            " ".join(map(str, r)) for r in np.rint(2048 + 900 * wave).astype(int).reshape(-1, 10)
        ]
        text += f"-- starting snap samples/sec=500\n-- snap completed # {rows[0]}\n#|\n{rows[1]}\n"
        text += "".join(f"# {row}\n" for row in rows[2:])
    log, _ = read(tmp_path, text)
    assert [(s.rate_hz, len(s.counts)) for s in log.snapshots] == [(500, 4000)] * 3
    _, period = median_snapshot(log.snapshots, D)
    found = 2 * np.fft.rfft(period)[[1, 3, 7, 13]] / len(period)
    np.testing.assert_allclose(found, true[[0, 2, 6, 12]], rtol=5e-3)
