"""A sensor's complex response, from a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csemrt._arrays import Complex, Real


@dataclass(frozen=True, slots=True)
class Calibration:
    """What a sensor records for a field of one, at rising frequencies, with time as exp(+iωt).

    Between rows, log amplitude and unwrapped phase are linear in log frequency, which is exact
    for the power laws that coils and filters follow. Nothing is extrapolated.
    """

    freqs_hz: tuple[float, ...]
    response: tuple[complex, ...]

    def at(self, freqs_hz: Sequence[float] | Real) -> Complex:
        """The response; NaN beyond the table."""
        wanted, known = np.log(freqs_hz), np.log(self.freqs_hz)
        logs = np.log(np.abs(self.response)) + 1j * np.unwrap(np.angle(self.response))
        inside = (wanted >= known[0] - 1e-9) & (wanted <= known[-1] + 1e-9)
        return np.where(inside, np.exp(np.interp(wanted, known, logs)), np.nan)
