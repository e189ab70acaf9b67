"""Search and design against the papers' results, and against brute force on small cases."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csemrt import CsemrtError
from csemrt.waveforms import design, search, switch_table


def amplitudes(levels, harmonics):
    """Of rows of one level a tick, by FFT and the transform of one tick."""
    n, ticks = np.array(harmonics), levels.shape[-1]
    return 2 / ticks * np.abs(np.fft.fft(levels)[..., n] * np.sinc(n / ticks))


def lasting(levels, shortest):
    """The rows in which no run, taken cyclically, is shorter than this."""
    switches = levels != np.roll(levels, 1, axis=1)
    crowded = np.zeros_like(switches)
    for distance in range(1, shortest):
        crowded |= switches & np.roll(switches, distance, axis=1)
    return levels[~crowded.any(axis=1)]


def doubly_symmetric(half, shortest):
    quarter = np.array([(1, *rest) for rest in product((1, -1), repeat=(half - 1) // 2)])
    first = np.hstack([quarter, quarter[:, : half // 2][:, ::-1]])
    return lasting(np.hstack([first, -first]), shortest)


@pytest.mark.parametrize("method", [None, "dynamic", "stochastic"])
def test_the_papers_search_finds_waveform_d_among_60331(method):
    found = search(1, [3, 7], clock_hz=400, min_time_s=0.04, method=method)
    assert found.table == switch_table("D", 1)
    assert (found.table.name, found.count) == ("D", 60_331)
    assert found.exact == (method != "stochastic")


@given(
    half=st.integers(12, 25),
    shortest=st.integers(1, 6),
    weights=st.dictionaries(st.sampled_from([1, 3, 5, 7, 9]), st.integers(1, 4), min_size=1),
)
def test_exact_methods_equal_brute_force(half, shortest, weights):
    every = doubly_symmetric(half, shortest)
    weighted = amplitudes(every, list(weights)) * list(weights.values())
    for criterion, method, reduce in [
        ("sum", "enumerate", np.sum),
        ("sum", "dynamic", np.sum),
        ("weakest", "enumerate", np.min),
    ]:
        found = search(
            2 * half, weights, clock_hz=1, min_time_s=shortest, criterion=criterion, method=method
        )
        own = np.abs(found.table.spectrum(list(weights))) * list(weights.values())
        assert found.score == pytest.approx(reduce(weighted, axis=1).max())
        assert found.score == pytest.approx(reduce(own))
        assert found.count == len(every) - 1
        assert found.table.shortest_s >= shortest
        assert found.table.symmetry == "double"


def test_a_search_too_large_to_enumerate_reaches_the_bound_of_a_free_waveform():
    n = np.array([1, 5, 9, 21])
    sines = np.sin(np.outer(n, (np.arange(20_000) + 0.5) / 20_000 * 2 * np.pi))
    bound = 2 * np.abs(np.array(list(product((1, -1), repeat=4))) @ sines).mean(axis=1).max()
    found = search(8, n.tolist())
    assert found.exact
    assert found.count > 1e17
    assert bound - 1e-4 < np.abs(found.table.spectrum(n)).sum() < bound + 1e-6


@pytest.mark.slow
def test_the_stochastic_search_finds_the_enumerated_optimum_and_repeats_itself():
    options = {"criterion": "weakest", "gap_s": 0.01, "min_time_s": 0.03}
    first, second = (search(1, [1, 3, 9], method="stochastic", seed=4, **options) for _ in "12")
    assert first == second
    assert first.score == pytest.approx(search(1, [1, 3, 9], **options).score)
    assert first.score == pytest.approx(np.abs(first.table.spectrum([1, 3, 9])).min())
    assert (first.table.gap_s, first.table.shortest_s >= 0.03) == (0.01, True)


@pytest.mark.slow
def test_mittets_example_has_four_switches_and_three_harmonics_above_600_amperes():
    found = design(4, {1: 34, 2: 33, 4: 33}, gap_s=0.08, min_time_s=0.2)
    assert (found.switches, found.table.mean, found.table.gap_s) == (4, 0, 0.08)
    assert found.table.shortest_s >= 0.2
    assert np.all(np.abs(found.table.spectrum([1, 2, 4])) > 0.6)


@pytest.mark.slow
@settings(max_examples=3)
@given(st.dictionaries(st.integers(1, 6), st.integers(1, 3), min_size=2, max_size=3))
def test_design_reaches_the_least_misfit_of_every_waveform(target):
    every = np.array([(1, *rest) for rest in product((1, -1), repeat=15)])
    spectra = amplitudes(lasting(every[every.sum(axis=1) == 0], 2), range(1, 9))
    wanted = np.array([target.get(n, 0) for n in range(1, 9)])
    scale = spectra @ wanted / (wanted @ wanted)
    least = ((spectra - np.outer(scale, wanted)) ** 2).sum(axis=1).min()
    assert design(1, target, clock_hz=16, min_time_s=0.125).misfit == pytest.approx(least)


@pytest.mark.slow
def test_design_goes_past_twenty_switches_when_the_target_needs_it():
    found = design(4, {1: 1, 24: 2}, min_time_s=0.02, max_freq_hz=8)
    assert found.switches > 20
    assert found.table.mean == 0
    assert np.all(np.abs(found.table.spectrum([1, 24])) > [0.3, 0.9])


@pytest.mark.parametrize(
    ("find", "cause"),
    [
        (lambda: search(1, [2, 3]), "no harmonic 2"),
        (lambda: search(1, []), "at least one harmonic"),
        (lambda: search(1, [3], min_time_s=0.6), "not even a square wave fits"),
        (lambda: search(8, [3], method="enumerate"), "too many"),
        (lambda: search(1.001, [3]), "not a whole number of ticks"),
        (lambda: design(1, {1: -5}), "weight of harmonic 1"),
        (lambda: design(1, {1: 1}, switches=3), "must be even"),
    ],
)
def test_an_impossible_request_is_refused_with_the_cause(find, cause):
    with pytest.raises(CsemrtError, match=cause):
        find()
