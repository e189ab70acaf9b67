"""The principal components of the natural field, from the reference channels' recent past.

This is the training of eq. 1, after Egbert (1997): a robust spectral matrix, each channel scaled by
its incoherent noise so that units do not matter, and its eigenvectors W. It also predicts what any
channel should read, given the others, and so which of them spike.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from csemrt._core.arrays import TINY, Complex, Mask, Real
from csemrt._mt.segments import LEAST_ORDER, SEGMENT_T, ReferenceSegment, detrender, partners
from csemrt._signal.rows import quantile
from csemrt._signal.trend import power
from csemrt._signal.windows import SpectraLayout

MOST_MODES = 8
_POLARISATIONS = 2
_RIDGE = 1e-10  # of a channel's power: keeps parallel, noiseless channels solvable
# Judgements, as multiples of the usual power, averaged over the columns. Gaussian noise stays
# under 6.
_LOUD = 15.0  # too loud to start the search for what is usual
_SPIKE = 30.0  # unexplained by the other channels
_GROSS = 1e4  # a spike even if no other channel can tell, and not a burst of the field itself
_REPLACEABLE = 0.1  # other channels can replace one if they leave less of its power than this


class ReferenceModes:
    """The modes of a set of reference channels, fitted to their segments.

    ``usable`` [segment, window] marks the windows that every channel had, without a spike.
    """

    def __init__(self, segments: Sequence[ReferenceSegment], layout: SpectraLayout) -> None:
        self._fitted, self._partners = len(layout.fitted), partners(layout)
        self._values = np.stack([segment.values for segment in segments]).transpose(2, 0, 1, 3)
        """[column, segment, channel, window]"""
        whole = np.array([segment.whole.all(axis=0) for segment in segments])
        flat = self._values.transpose(0, 2, 1, 3).reshape(*self._values.shape[::2], -1)
        self._usual = quantile(power(flat), whole.ravel()) / np.log(2) + TINY
        loud = self._loudness(flat).max(axis=0).reshape(whole.shape) > _LOUD
        self._fit(whole & ~loud)
        self._allowance = np.ones(flat.shape[:2])[: self._fitted, :, None]
        excess = power(self._innovations(flat, np.ones(flat.shape[1], bool)))
        # A steady line is no spike, and real noise has longer tails than the matrix allows for.
        self._allowance = np.maximum(quantile(excess, whole.ravel()) / np.log(2), 1)
        spikes = self.spikes(flat.transpose(1, 0, 2), np.tile(whole.ravel(), (flat.shape[1], 1)))
        self.usable: Mask = whole & ~spikes.any(axis=0).reshape(whole.shape)
        self._fit(self.usable)

    def _fit(self, usable: Mask) -> None:
        residuals = self._values @ detrender(SEGMENT_T, usable, LEAST_ORDER)
        # A burst counts as no more than a few ordinary windows.
        loudness = (power(residuals) / self._usual[:, None]).max(axis=2, keepdims=True)
        residuals /= np.sqrt(np.maximum(loudness / _LOUD, 1))
        self.dof = int(np.maximum(usable.sum(axis=1) - LEAST_ORDER - 1, 0).sum())
        matrix = (residuals @ residuals.conj().swapaxes(2, 3)).sum(axis=1) / max(self.dof, 1)
        size = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2).real)
        self._size = size[..., None]
        self._scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)[..., None]
        self._coherence = matrix * self._scale * self._scale.swapaxes(1, 2)
        self._coherence += _RIDGE * np.eye(size.shape[1])
        self._precisions: dict[bytes, Complex] = {}
        self._separators: dict[bytes, Complex] = {}

    def precision(self, channels: Mask) -> Complex:
        """[column, channel, channel]: the inverse of these channels' matrix of coherences."""
        key = channels.tobytes()
        if key not in self._precisions:
            self._precisions[key] = np.linalg.inv(self._coherence[:, channels][..., channels])
        return self._precisions[key]

    def standardise(self, values: Complex) -> Complex:
        """Values [column, channel, ...] of the first columns, over each channel's usual size."""
        return np.asarray(values * self._scale[: len(values)])

    def _separator(self, channels: Mask) -> Complex:
        """[column, mode, channel]: from these standardised channels to sources, strongest first."""
        key = channels.tobytes()
        if key not in self._separators:
            over_noise = np.sqrt(np.diagonal(self.precision(channels), axis1=1, axis2=2).real)
            coherence = self._coherence[:, channels][..., channels]
            strengths, vectors = np.linalg.eigh(
                coherence * over_noise[:, None] * over_noise[..., None]
            )
            modes = vectors.conj() / np.sqrt(np.maximum(strengths, _RIDGE))[:, None]
            modes = modes.swapaxes(1, 2) * over_noise[:, None]
            self._separators[key] = modes[:, ::-1][:, :MOST_MODES]
        return self._separators[key]

    @property
    def count(self) -> int:
        return min(self._scale.shape[1], MOST_MODES)

    def sources(self, values: Complex) -> Complex:
        """[column, source, window] from the channels' values [channel, column, window].

        First the modes, α in the paper. Then the same in the partner column: a window is wide
        enough for the transfer tensor to change across it, and these let it have a slope.
        """
        modes = self._separator(np.ones(len(values), bool)) @ self.standardise(
            values.transpose(1, 0, 2)
        )
        paired = self._partners != np.arange(len(modes))
        # The weaker half is mostly the loggers' noise.
        sloped = max(_POLARISATIONS, self.count // 2)
        slopes = modes[self._partners, :sloped] * paired[:, None, None]
        return np.concatenate([modes, slopes], axis=1)

    @cached_property
    def past_sources(self) -> Complex:
        """[segment, column, source, window]: the sources during the training segments."""
        return np.array([self.sources(values) for values in self._values.transpose(1, 2, 0, 3)])

    def spikes(self, values: Complex, present: Mask) -> Mask:
        """[channel, window]: which ``present`` values [channel, column, window] cannot be right."""
        values = values.transpose(1, 0, 2)
        spikes = np.zeros_like(present)
        for channels, windows in _alike(present):
            excess = self._unexplained_power(values[..., windows], channels)
            for window in np.flatnonzero(windows)[excess.max(axis=0, initial=0) > _SPIKE]:
                spikes[:, window] = self._isolate_spikes(values[..., window, None], channels)
        return spikes

    def _isolate_spikes(self, values: Complex, present: Mask) -> Mask:
        """[channel]: one window's spikes, found by leaving out channels until the rest agree."""
        loudness, trusted = self._loudness(values)[:, 0], present.copy()
        while trusted.any() and (excess := self._unexplained_power(values, trusted)).max() > _SPIKE:
            evidence = loudness[trusted] if loudness[trusted].max() > _SPIKE else excess[:, 0]
            trusted[np.flatnonzero(trusted)[evidence.argmax()]] = False
        spiked: Mask = present & ~trusted & (self._replaceable(trusted) | (loudness > _GROSS))
        return spiked

    def repair(self, values: Complex, trusted: Mask) -> tuple[Complex, Mask]:
        """Replace the values not ``trusted`` [channel, window] by what the others imply.

        Also returns the windows in which the others could do that.
        """
        repaired, sound = values.copy(), np.asarray(trusted.all(axis=0))
        for channels, windows in _alike(trusted):
            if not channels.all():
                known = self.standardise(values[..., windows].transpose(1, 0, 2))[:, channels]
                implied = self._coherence[..., channels] @ self.precision(channels) @ known
                repaired[..., windows] = (implied * self._size).transpose(1, 0, 2)
                sound[windows] = self._replaceable(channels)[~channels].all()
        return np.where(trusted[:, None], values, repaired), sound

    def _replaceable(self, trusted: Mask) -> Mask:
        """[channel]: whether the trusted channels tell nearly all about it."""
        shared = self._coherence[: self._fitted][..., trusted]
        explained = np.vecdot(shared, shared @ self.precision(trusted)[: self._fitted]).real
        return np.asarray(np.median(explained, axis=0) > 1 - _REPLACEABLE)

    def _loudness(self, values: Complex) -> Real:
        """[channel, window]: the power of values [column, channel, window], in usual powers."""
        return np.asarray((power(values) / self._usual)[: self._fitted].mean(axis=0))

    def _unexplained_power(self, values: Complex, channels: Mask) -> Real:
        """[channel, window]: the power that the other channels do not explain, in usual powers."""
        excess = power(self._innovations(values, channels))
        if excess.mean(axis=0).max(initial=0) > _SPIKE:
            excess /= 1 + self._leverage(values, channels, excess) / max(self.dof, 1)
        return np.asarray((excess / self._allowance[:, channels]).mean(axis=0))

    def _leverage(self, values: Complex, channels: Mask, unexplained: Real) -> Real:
        """[column, channel, window]: the field's power by the other channels, in usual powers.

        A fit made on a calm day predicts a storm less well, in proportion.
        """
        known = self.standardise(values[: self._fitted])[:, channels]
        others = (known.conj() * (self.precision(channels)[: self._fitted] @ known)).real.sum(1)
        field = power(self._separator(channels)[: self._fitted, :_POLARISATIONS] @ known).sum(
            axis=1
        )
        return np.asarray(np.clip(others[:, None] - unexplained, 0, field[:, None]))

    def _innovations(self, values: Complex, channels: Mask) -> Complex:
        precision = self.precision(channels)[: self._fitted]
        spread = np.sqrt(np.diagonal(precision, axis1=1, axis2=2).real)[..., None]
        innovations: Complex = precision @ self.standardise(values[: self._fitted])[:, channels]
        return innovations / spread


def _alike(mask: Mask) -> list[tuple[Mask, Mask]]:
    """Group the windows of a mask [channel, window]: each distinct column, and where it occurs."""
    if mask.all():
        return [(mask[:, 0], mask[0])]
    columns, which = np.unique(mask.T, axis=0, return_inverse=True)
    return [(column, which.ravel() == number) for number, column in enumerate(columns)]
