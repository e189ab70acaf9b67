"""The yardstick for ``csemrt process``: the paper's recipe in plain NumPy, on the same store."""

import sqlite3
import sys
from pathlib import Path

import numpy as np

RATE_HZ, PERIOD_S, PER_STACK = 250, 4, 15
HARMONICS = np.array([1, 3, 7, 13])


def coefficients(data_dir, station, width, lead_s):
    """[window, harmonic, channel]: difference, transform, post-darken."""
    query = "SELECT data FROM blocks WHERE station = ? ORDER BY t0_ns"
    files = sorted(Path(data_dir).glob("raw/*.sqlite"))
    rows = [row[0] for file in files for row in sqlite3.connect(file).execute(query, (station,))]
    samples = np.frombuffer(b"".join(rows), "<f4").reshape(-1, width)[lead_s * RATE_HZ - 1 :]
    size = RATE_HZ * PERIOD_S
    count = (len(samples) - 1) // (size * PER_STACK) * PER_STACK
    steps = np.diff(samples[: count * size + 1].astype(float), axis=0).reshape(count, size, width)
    darkening = 1 - np.exp(-2j * np.pi * HARMONICS / size)
    return np.fft.rfft(steps, axis=1)[:, HARMONICS] / darkening[:, None]


if __name__ == "__main__":
    data_dir, lead_s = sys.argv[1], int(sys.argv[2])
    tf = coefficients(data_dir, "R0", 6, lead_s) / coefficients(data_dir, "TX", 1, lead_s) / 250
    tf = tf.reshape(-1, PER_STACK, *tf.shape[1:])
    t = (np.arange(PER_STACK) - (PER_STACK - 1) / 2)[:, None, None]
    mean = tf.mean(axis=1, keepdims=True)
    residual = tf - mean - t * (t * tf).sum(axis=1, keepdims=True) / (t**2).sum()
    var = (abs(residual) ** 2).sum(axis=1) / (2 * (PER_STACK - 2) * PER_STACK)
    np.savez(Path(data_dir) / "recipe.npz", tf=mean[:, 0], var=var)
