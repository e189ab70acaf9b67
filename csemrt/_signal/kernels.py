"""Each linear measurement of a window, as a vector to multiply its samples by.

Pre-whitening, taper, Fourier transform and post-darkening are all linear, so they fold into one
matrix. Only a few frequencies are wanted, which makes a matrix product cheaper than an FFT, and
frees the period from holding a whole number of samples.

A coefficient A describes Re(A·exp(2πi·harmonic·t)), with t in periods from a period's start.
"""

import math
from functools import lru_cache

import numpy as np

from csemrt._core.arrays import Complex, Real

_MOST_FITTED_HARMONICS = 150  # bounds the least-squares fit; higher ones leak little


def is_whole(samples: float) -> bool:
    return abs(samples - round(samples)) < 1e-6


def resolved(harmonics: tuple[int, ...], samples_per_period: float) -> list[bool]:
    """Which harmonics lie far enough below the Nyquist frequency to be clear of their alias."""
    clearance = 1 if is_whole(2 * samples_per_period) else 3
    return [samples_per_period - 2 * k >= clearance - 1e-6 for k in harmonics]


def _second_difference_first(kernel: Real) -> Real:
    """Turn kernels [sample, column] meant for twice-differenced data into kernels for the data.

    The first and last weights must be zero.
    """
    return np.diff(np.pad(kernel, ((1, 1), (0, 0))), 2, axis=0)


def _parts(kernel: Complex) -> list[Real]:
    return [kernel.real, kernel.imag]


@lru_cache(maxsize=64)
def tapered(samples_per_period: float, delay: float, columns: tuple[int, ...], wanted: int) -> Real:
    """The ``robust`` window: two periods, centred on one, starting ``delay`` samples in.

    Returns [sample, measurement]. The measurements are the real and imaginary coefficients of
    ``columns``, then the real and imaginary *ramps* of the first ``wanted`` of them.

    A coefficient is exact for steady harmonics. When they change, it is off by the time
    derivative of its ramp: partly because post-darkening assumes a steady amplitude, partly
    because the other harmonics' slopes leak in.
    """
    n = samples_per_period
    t = (np.arange(math.ceil(delay + 2 * n - 1e-6) + 1)[:, None] - delay) / n - 0.5
    taper = np.where(np.abs(t - 0.5) < 1, np.cos(np.pi / 2 * (t - 0.5)) ** 2, 0.0)
    taper[[0, -1]] = 0
    taper /= taper.sum()
    harmonics = np.array(columns)
    usable = np.array(resolved(columns, n))
    half_step = np.pi * np.where(usable, harmonics / n, 0.25)
    darkening = usable / (-4 * np.sin(half_step) ** 2)
    coefficient = 2 * taper * np.exp(-2j * np.pi * harmonics * t) * darkening

    ramp = (coefficient * (t - 0.5 - 1j / (n * np.tan(half_step))))[:, :wanted]
    # Whitened harmonics have no mean, so the ramp is free to ignore the mean: red noise is there.
    ramp -= taper * ramp.sum(axis=0)
    return _second_difference_first(np.hstack([*_parts(coefficient), *_parts(ramp)]))


@lru_cache(maxsize=64)
def untapered(samples_per_period: float, columns: tuple[int, ...]) -> Real:
    """The window of Myer et al. (2011, eqs 7 and 8): one period, differenced once.

    Returns [sample, measurement]: the real, then the imaginary coefficients of ``columns``. If the
    period holds no whole number of samples, the harmonics are fitted by least squares, of which
    the Fourier transform is the special case.
    """
    n = samples_per_period
    t = np.arange(math.ceil(n - 1e-6))[:, None] / n
    harmonics = np.array(columns)
    usable = np.array(resolved(columns, n))
    if is_whole(n):
        transform = 2 / n * np.exp(-2j * np.pi * harmonics * t)
    else:
        lowest = np.arange(1, min(int((n - 0.5) / 2), _MOST_FITTED_HARMONICS) + 1)
        fitted = np.union1d(lowest, harmonics[usable])
        angle = 2 * np.pi * fitted * t
        solve = np.linalg.pinv(np.hstack([np.cos(angle), np.sin(angle), np.ones_like(t)])).T
        place = np.searchsorted(fitted, harmonics) * usable
        transform = solve[:, place] - 1j * solve[:, place + len(fitted)]
    transform *= usable / (np.exp(2j * np.pi * np.where(usable, harmonics / n, 0.25)) - 1)
    return -np.diff(np.pad(np.hstack(_parts(transform)), ((1, 1), (0, 0))), axis=0)
