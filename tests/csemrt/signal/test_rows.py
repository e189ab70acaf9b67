"""Many rows are laid out in memory otherwise than few. No result may tell."""

import numpy as np
import pytest

from csemrt._signal import rows
from csemrt._signal.rows import quantile
from csemrt._signal.trend import HIGHEST_ORDER, Basis, Fit
from tests.rig.synthetic import cut, feed, in_order, settings, signal, stack_all, times

pytestmark = pytest.mark.parametrize("count", [3, 40])


@pytest.mark.parametrize("windows", [1, 2, 15, 16, 17, 100])
def test_the_stand_ins_give_what_numpy_does(count, windows):
    rng = np.random.default_rng(windows)
    a, b = (rows.arranged(rng.normal(size=(count, 4, windows))) for _ in range(2))
    usable = rng.random((count, 1, windows)) < 0.8
    usable[..., 0] = True
    kept = a.copy()
    np.testing.assert_allclose(rows.dot(a, b), np.vecdot(a, b), atol=1e-12)
    np.testing.assert_allclose(rows.product(a + 1j * b, b.mT), (a + 1j * b) @ b.mT, atol=1e-12)
    np.testing.assert_allclose(rows.product(a + 1j, b[:1].mT), (a + 1j) @ b[:1].mT, atol=1e-12)
    np.testing.assert_allclose(rows.running_sum(a), np.cumsum(a, axis=2), atol=1e-12)
    np.testing.assert_allclose(rows.running_sum(a, axis=1), np.cumsum(a, axis=1), atol=1e-12)
    np.testing.assert_array_equal(rows.running_least(a), np.minimum.accumulate(a, axis=2))
    expected = np.nanquantile(np.where(usable, a, np.nan), 0.25, 2, method="midpoint")
    np.testing.assert_allclose(quantile(a, usable, 0.25)[..., 0], expected, atol=1e-12)
    np.testing.assert_array_equal(rows.stacked(a, b), np.concatenate([a, b]))
    np.testing.assert_array_equal(a, kept)


@pytest.mark.parametrize("order", range(HIGHEST_ORDER + 1))
def test_a_trend_and_its_derivatives_are_those_of_weighted_least_squares(count, order):
    rng, t = np.random.default_rng(order), np.arange(15.0) - 6.7
    data = rows.arranged(rng.normal(size=(count, 1, 15)) + 1j * rng.normal(size=(count, 1, 15)))
    weights = rows.arranged(rng.random((count, 15)) * (np.arange(15) % 6 != 2))
    basis = Basis.on(t, weights)
    terms = basis.project(data) * (np.arange(HIGHEST_ORDER + 1) <= order)
    fits = [
        np.polynomial.Polynomial.fit(t, row[0], order, w=np.sqrt(weight))
        for row, weight in zip(data, weights, strict=True)
    ]
    for derivative in range(3):
        expected = [[fit.deriv(derivative)(0)] for fit in fits]
        shares = basis.filter(np.full((count, 1), order), derivative)
        np.testing.assert_allclose(basis.at_centre(terms, derivative), expected, atol=1e-10)
        np.testing.assert_allclose((data * shares).sum(axis=2), expected, atol=1e-10)


@pytest.mark.parametrize("odd", [0, 2, 30])
def test_rows_that_share_their_weights_fit_as_well_as_those_that_do_not(count, odd):
    rng, t = np.random.default_rng(odd), np.arange(15.0) - 6.7
    noise = rng.normal(size=(count, 2, 15)) + 1j * rng.normal(size=(count, 2, 15))
    data = rows.arranged(noise + rng.integers(2, size=(count, 2, 1)) * t**3)
    weights = rows.arranged(np.tile(1 + rng.random(15), (count, 1)))
    weights[:odd, 4] = 0
    for _ in range(2):  # the first fit must not spoil the basis that the second shares
        fit = Fit.through(t, data, weights.copy("K"))
        for row, column in np.ndindex(count, 2):
            values, order = data[row, column], fit.order[row, column]
            trend = np.polynomial.Polynomial.fit(t, values, order, w=np.sqrt(weights[row]))
            np.testing.assert_allclose(fit.residuals[row, column], values - trend(t), atol=1e-9)
        np.testing.assert_array_equal(fit.order >= 3, (data != noise).any(axis=2))
        np.testing.assert_array_equal(fit.basis.weights, weights)
        fit.redo(np.array([0]), data[:1], np.ones((1, 15)))


@pytest.mark.slow
@pytest.mark.parametrize("live", [True, False])
def test_a_channel_stacks_among_others_as_it_does_alone(count, live):
    rng, t = np.random.default_rng(count), times(50)
    current = signal(t) * (1 + 0.001 * t) * ((t < 70) | (t > 82))
    fields = {}
    for n in range(count):
        noise = rng.normal(size=len(t)) * np.exp(n % 3 * np.sin(t / 5 + n))
        noise[rng.integers(len(t), size=n % 4)] += 300
        noise[rng.integers(len(t), size=n % 2)] = np.nan
        fields[f"E{n}"] = current * np.exp(np.sin(t / 40 + n)) + noise

    def stacks(names):
        channels = {name: fields[name] for name in names}
        blocks = in_order(cut("TX", {"I": current}, t, 50, 4), cut("R1", channels, t, 50, 4))
        if not live:
            return list(stack_all(settings(names), blocks))
        finished, running, _ = feed(blocks, settings(names))
        return finished + running

    together, reasons = stacks(list(fields)), set()
    for name in list(fields)[-3:]:
        for among, alone in zip(together, stacks([name]), strict=True):
            a, b = among.channels[name], alone.channels[name]
            np.testing.assert_allclose(a.tf, b.tf, rtol=1e-9)
            np.testing.assert_allclose(a.var, b.var, rtol=1e-7)
            assert (a.flags, a.outliers, a.rejected) == (b.flags, b.outliers, b.rejected)
            reasons |= set(a.rejected)
    assert reasons >= {"gap", "transient", "transmitter_off"}
