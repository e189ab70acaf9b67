"""Wiener deconvolution of the measured current.

With field Y, current I, noise power N and a prior power P for the TF, the Wiener estimate is
Y·I* ÷ (|I|² + N/P). That is the plain ratio Y/I times a gain of P ÷ (P + N/|I|²).
"""

import numpy as np

from csemrt._arrays import Index, Real
from csemrt._timedomain.spectra import Stacked, neighbourhoods, smooth


def wiener(stacked: Stacked, harmonics: Index) -> tuple[Real, Real]:
    """The gain [harmonic], and the variance of either part of gain × TF about the true TF.

    That variance is gain × var: it holds the signal that the filter removes as well as the noise
    that it passes. P comes from the data, since a TF's power is smooth in frequency. With no
    estimate of the noise, the gain is one and the variance NaN.
    """
    known = np.isfinite(stacked.tf)
    if np.isnan(stacked.var).all():
        return known.astype(float), stacked.var
    noise = np.where(known, 2 * stacked.var, 1.0)
    # Weighted by precision, so that a near-null of the current does not swamp its neighbours.
    precision = smooth(noise[known].min() / noise, harmonics, known) / noise[known].min()
    ratio = smooth(np.abs(stacked.tf) ** 2 / noise, harmonics, known)
    doubt = np.maximum(neighbourhoods(harmonics, known), 1) ** -0.5  # the error of that ratio
    usual = 1 / np.where(precision > 0, precision, np.inf)
    # What cannot be told from noise is expected at 0.8 of the doubt, a half-normal's mean. And
    # the earth is a low-pass filter: expect no less than is certainly there at a higher frequency.
    certain = np.maximum.accumulate(((ratio - 1 - 5 * doubt) * usual)[::-1])[::-1]
    prior = np.maximum(np.maximum(ratio - 1, 0.8 * doubt) * usual, certain)
    gain = np.where(known, prior / (prior + noise), 0.0)
    return gain, np.where(known, gain * noise, prior) / 2
