"""Switch tables against the papers' figures and against numerical integration."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from csemrt import CsemrtError
from csemrt.waveforms import SwitchTable, switch_table

SCRIPPS_D = "H:160 L:160 H:80 L:80 H:160 L:320 H:160 L:80 H:80 L:160 H:160"
# Myer et al. (2011), Table 1: a negative amplitude stands for a phase of 180°.
TABLE_1 = {1: 0.35, 3: 0.88, 5: 0.25, 7: -0.74, 9: 0.24, 11: -0.20, 13: 0.40, 17: -0.16}
TABLE_1 |= {23: 0.12, 27: -0.19, 33: 0.16, 47: -0.11}

tables = (
    st.lists(st.tuples(st.integers(1, 30), st.sampled_from([1, 0, -1])), min_size=1, max_size=9)
    .filter(lambda segments: any(level for _, level in segments))
    .map(lambda segments: SwitchTable(tuple(segments), 100.0))
)


def each_tick(table):
    return np.concatenate([np.full(ticks, level) for ticks, level in table.segments])


def test_d_is_the_table_that_scripps_sends_and_the_papers_table_1():
    table = switch_table("D", 4.0)
    assert (str(table), table.clock_hz) == (SCRIPPS_D, 400)
    assert table.harmonics_above(0.1).tolist() == list(TABLE_1)
    assert table.spectrum(list(TABLE_1)) == pytest.approx(list(TABLE_1.values()), abs=0.005)
    assert (table.symmetry, table.mean, table.duty) == ("double", 0, 1)
    assert table.coverage(0.1) == pytest.approx(np.log10(47))


def test_d_matches_the_corrected_closed_form():
    n = np.arange(1, 200, 2)
    sines = 4 / (np.pi * n) * (1 - 2 * np.cos(0.1 * np.pi * n) + 2 * np.cos(0.3 * np.pi * n))
    assert np.abs(switch_table("D", 4).spectrum(n)) == pytest.approx(np.abs(sines), abs=1e-12)


def test_a_square_wave_with_gaps_matches_mittets_equation_13():
    table = switch_table("square", 4, gap_s=0.1)
    assert str(table) == "O:20 H:760 O:40 L:760 O:20"
    assert table.spectrum([1, 3, 5]) == pytest.approx([-1.2693j, -0.4127j, -0.2353j], abs=1e-4)


def test_cox_is_as_myer_describes_it():
    table = switch_table("cox", 4)
    assert np.abs(table.spectrum([1, 3])) == pytest.approx(0.78, abs=0.02)
    assert 1 - table.duty == pytest.approx(0.31, abs=0.005)
    assert table.symmetry == "double"
    assert 1 < table.coverage(0.1) < 1.2
    assert 0.4 < table.coverage(0.3) < 0.5


@pytest.mark.parametrize("order", range(3, 16))
def test_a_prbs_has_the_flat_spectrum_of_a_maximal_sequence(order):
    chips = 2**order - 1
    table = switch_table(f"PRBS-{order}", 4.1)
    n = np.arange(1, chips)
    flat = 2 * np.sqrt(chips + 1) / chips * np.sinc(n / chips)
    np.testing.assert_allclose(np.abs(table.spectrum(n)), flat, atol=1e-12)
    assert table.mean == pytest.approx(1 / chips)
    assert table.period_ns == 4_100_000_000


@given(tables)
def test_the_spectrum_is_the_fourier_integral(table):
    fine = np.repeat(each_tick(table), 400)
    t = (np.arange(fine.size) + 0.5) / fine.size
    integral = [2 * np.mean(fine * np.exp(-2j * np.pi * n * t)) for n in (1, 2, 7)]
    assert table.spectrum([1, 2, 7]) == pytest.approx(integral, abs=1e-3)
    assert table.level_at((t - 3) * table.period_s).tolist() == fine.tolist()


@given(tables)
def test_the_notation_reads_what_it_writes(table):
    assert switch_table(str(table), clock_hz=100) == table


@given(tables)
def test_symmetry_is_found_about_any_time(table):
    levels = each_tick(table)
    mirror, rotational = (
        any(np.array_equal(np.roll(sign * levels[::-1], k), levels) for k in range(levels.size))
        for sign in (1, -1)
    )
    classes = ["asymmetric", "mirror", "rotational", "double"]
    assert table.symmetry == classes[mirror + 2 * rotational]


@given(tables, st.integers(1, 6))
def test_a_gap_only_switches_off_and_only_about_reversals(table, gap):
    assume(table.shortest_s * 100 > gap + 0.5)
    gapped = table.with_gap(gap / 100)
    before, after = each_tick(table), each_tick(gapped)
    assert np.all((after == before) | (after == 0))
    assert gapped.gap_s == max(table.gap_s, gap / 100)
    for tick in np.flatnonzero(after != before):
        assert -before[tick] in before.take(range(tick - gap, tick + gap + 1), mode="wrap")


def test_a_table_is_read_as_it_stands_in_a_log():
    assert switch_table(f"-- TRANSMITTER TIMING:\r\n{SCRIPPS_D.lower()} E") == switch_table("D", 4)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("sine", {"period_s": 4}, "unknown waveform 'sine'"),
        ("D", {}, "needs a period"),
        ("D", {"period_s": float("nan")}, "positive"),
        ("prbs5", {"period_s": 4, "clock_hz": 400}, "nearest period that fits is 4.03 s"),
        ("D", {"period_s": 4, "gap_s": 0.2}, "leaves nothing of a 0.2 s pulse"),
        ("H:10 X:10", {}, "segment 2"),
        ("H:10 L:0", {}, "segment 2"),
        ("O:10", {}, "never on"),
        ("H:10 L:10", {"period_s": 4, "clock_hz": 400}, "last 0.05 s"),
    ],
)
def test_bad_text_is_refused_with_the_cause(text, options, cause):
    with pytest.raises(CsemrtError, match=cause):
        switch_table(text, **options)
