"""A ring reads as a plain array of all that was written, less what is too old."""

import numpy as np
import pytest

from csemrt._engine.ring import Ring
from tests.rig.synthetic import NS, T0

CAPACITY, ORIGIN = 37, 200


@pytest.mark.parametrize("seed", range(20))
def test_it_holds_the_latest_samples_however_they_come(seed):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(3, 10_000)).astype("f4")
    held, ring = np.full(truth.shape, np.nan), Ring(3, 1.0, T0, CAPACITY)
    first = head = ORIGIN
    for _ in range(150):
        rows = slice(None) if rng.random() < 0.7 else [0, 2]
        stop = first + int(rng.integers(1, CAPACITY // 2))
        ring.write(rows, T0 + (first - ORIGIN) * NS, truth[rows, first:stop].T)
        held[rows, first:stop], head = truth[rows, first:stop], max(head, stop)
        held[:, : head - CAPACITY] = np.nan

        start = head - int(rng.integers(-5, CAPACITY + 30))
        out = np.empty((3, int(rng.integers(1, 50))))
        ring.read(start - ORIGIN, out)
        np.testing.assert_array_equal(out, held[:, start : start + out.shape[1]])
        first = head + int(rng.integers(-60, 50)) * (rng.random() < 0.4)


def test_a_repeat_is_no_news_and_a_second_version_is_a_conflict_across_the_seam():
    ring, data = Ring(2, 1.0, T0, CAPACITY), np.ones((30, 2), "f4")
    assert ring.write(slice(None), T0, data)
    assert ring.write(slice(None), T0 + 30 * NS, data)
    assert not ring.write(slice(None), T0 + 25 * NS, data)
    data[15, 1] = 2  # sample 40, which lies beyond the seam
    assert ring.write(slice(None), T0 + 25 * NS, data)
    for span, expected in ((30, 40), [0, 0]), ((40, 41), [0, 1]), ((41, 60), [0, 0]):
        found = np.zeros(2, bool)
        ring.conflicts(*span, found)
        assert found.tolist() == expected
