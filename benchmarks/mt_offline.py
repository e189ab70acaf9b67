"""The offline method of de la Kethulle de Ryhove & Maaø (2008), sharing no code with the engine."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tests.rig.magnetotellurics import FREQS_HZ, PERIOD_S
from tests.rig.synthetic import LENGTH_M

MODES = 2
WINDOWS_A_MINUTE = 15
HUBER = 1.5


def coefficients(samples, t):
    """[frequency, channel, window] of samples [channel, time]: Hann windows of two periods.

    Window n is centred on period n after t = 0. Where there are no samples it holds zeros.
    """
    size = round(PERIOD_S / (t[1] - t[0]))
    changes = np.pad(np.diff(samples, prepend=samples[:, :1]), ((0, 0), (size, size)))
    first = np.searchsorted(t, -1e-9) + size // 2
    windows = sliding_window_view(changes[:, first:], 2 * size, axis=1)[:, ::size]
    within_s = np.arange(2 * size) * PERIOD_S / size
    taper = np.sin(np.pi * within_s / (2 * PERIOD_S)) ** 2
    kernels = taper[:, None] * np.exp(-2j * np.pi * within_s[:, None] * FREQS_HZ)
    return (windows @ kernels).transpose(2, 0, 1)


def train(x):
    """Eq. 1 after Egbert (1997), for x [channel, window]: W, and each channel's noise."""
    weights = np.ones(x.shape[1])
    size = np.median(np.abs(x), axis=1, keepdims=True)
    x = x / size
    for _ in range(20):
        matrix = (x * weights) @ x.conj().T / weights.sum()
        precision = np.linalg.inv(matrix)
        distance = np.sqrt(np.vecdot(x, precision @ x, axis=0).real / len(x))
        weights = np.minimum(HUBER / distance, 1) ** 2
    noise = np.diag(precision).real[:, None] ** -0.5  # what the other channels do not explain
    vectors = np.linalg.eigh(matrix / noise / noise.T)[1][:, -MODES:]
    return vectors * noise * size, noise * size


def cleaned(receivers, references, quiet_minutes):
    """Eq. 3 on coefficients, with the sources estimated from all the reference channels."""
    count, quiet = receivers.shape[1], quiet_minutes * WINDOWS_A_MINUTE
    result = receivers.copy()
    for y, out in zip(np.concatenate([receivers, references], axis=1), result, strict=True):
        w, noise = train(y[:, 1 : quiet - 1])
        sources = np.linalg.lstsq(w[count:] / noise[count:], y[count:] / noise[count:])[0]
        out -= w[:count] @ sources
    return result


def stacks(field, current, minutes):
    """TFs [minute, channel, frequency] from coefficients, as plain means, in a range of minutes."""
    windows = slice(minutes.start * WINDOWS_A_MINUTE, minutes.stop * WINDOWS_A_MINUTE)
    tf = field[..., windows] / (LENGTH_M * current[..., windows])
    return tf.reshape(*tf.shape[:2], -1, WINDOWS_A_MINUTE).mean(axis=3).T
