"""Fits each receiver channel's response to the sources: the rows w_k of the paper's eq. 3.

Each row is regressed on the modes of the references, the strongest first, and keeps as many as its
own data support: none if it sees no MT, two under plane waves, more in man-made noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from csemrt._core.arrays import TINY, Complex, Index, Mask, Real
from csemrt._mt.modes import ReferenceModes
from csemrt._mt.segments import SEGMENT_T, SEGMENT_WINDOWS, TrainingSegment, detrender
from csemrt._mt.selection import FEWEST_DOF
from csemrt._signal.rows import quantile
from csemrt._signal.trend import power

_PASSES = 3
_RIDGE = 1e-12
_QUIET = 0.2  # a segment quieter than this quantile gets no more weight for it
# Multiples of the power that a source explains by chance. At the first, a source that is not there
# adds 2 % of the noise that least squares would let in.
_WORTH_A_TERM = 3.0
_CERTAIN = 12.0


@dataclass(frozen=True, slots=True)
class TransferTensor:
    """The fitted response of some receiver channels to the MT sources.

    ``tensor`` [row, column, source] predicts a row's MT from `ReferenceModes.sources`. The rest are
    [row, column]. ``coherence`` is the share of the noise power that it explained in training, with
    ``rank`` modes. ``var_inflation`` multiplies a cleaned variance, for the tensor's own error.
    ``dof`` [row] is the degrees of freedom of the training.
    """

    tensor: Complex
    coherence: Real
    rank: Index
    var_inflation: Real
    dof: Index

    @classmethod
    def join(cls, parts: Sequence["TransferTensor"]) -> "TransferTensor":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, rows: slice) -> "TransferTensor":
        return TransferTensor(*(getattr(self, f.name)[rows] for f in fields(self)))


@dataclass(frozen=True, slots=True)
class _Powers:
    """Cross-powers of the residuals, segment by segment.

    ``own`` is [column, row, segment], and ``cross`` the same by source. The sources must lose the
    same windows and trend as the row, so their matrices ``among`` are [column, pattern, source²],
    and ``pattern`` [row, segment] says which applies. Most rows share one.
    """

    own: Real
    cross: Complex
    among: Complex
    pattern: Index
    dof: Index

    @classmethod
    def of(cls, segments: Sequence[TrainingSegment], modes: ReferenceModes) -> "_Powers":
        had = np.stack([segment.usable for segment in segments], axis=1)
        order = np.stack([segment.order for segment in segments], axis=1)
        usable = had & modes.usable
        codes = (np.arange(len(segments)) * 16 + order << SEGMENT_WINDOWS) + usable @ (
            1 << np.arange(SEGMENT_WINDOWS)
        )
        _, first, pattern = np.unique(codes, return_index=True, return_inverse=True)
        pattern, (rows, numbers) = pattern.reshape(codes.shape), np.divmod(first, len(segments))
        detrend = detrender(SEGMENT_T, usable[rows, numbers], order[rows, numbers])
        sources = modes.past_sources[numbers] @ detrend[:, None]
        among = (sources.conj() @ sources.swapaxes(2, 3)).swapaxes(0, 1)

        own = np.empty((len(among), *codes.shape))
        cross = np.empty((*own.shape, among.shape[-1]), complex)
        for number, segment in enumerate(segments):
            residuals = segment.residuals
            if (usable[:, number] != had[:, number]).any():
                residuals = residuals @ detrend[pattern[:, number]]
            residuals = residuals.swapaxes(0, 1)
            own[..., number] = np.vecdot(residuals, residuals).real
            cross[:, :, number] = residuals @ modes.past_sources[number].conj().swapaxes(1, 2)
        dof = np.maximum(usable.sum(axis=2) - order - 1, 0)
        return cls(own, cross, among.reshape(*among.shape[:2], -1), pattern, dof)

    def pooled(self, weights: Real) -> tuple[Complex, Complex]:
        """The normal equations [column, row, ...], under weights [column, row, segment]."""
        spread = np.zeros((*weights.shape[:2], self.among.shape[1]))
        np.put_along_axis(spread, self.pattern[None], weights, axis=2)
        matrix = (spread @ _as_real(self.among)).view(complex)
        right = (weights[:, :, None] @ _as_real(self.cross)).view(complex)[:, :, 0]
        return matrix.reshape(*right.shape, -1), right

    def left_by(self, tensor: Complex) -> Real:
        """[column, row, segment]: the power that a tensor [column, row, source] leaves."""
        outer = (tensor[..., None] * tensor.conj()[:, :, None]).reshape(*tensor.shape[:2], -1)
        predicted = _as_real(outer) @ _as_real(self.among).swapaxes(1, 2)
        shared = (_as_real(self.cross) @ _as_real(tensor)[..., None])[..., 0]
        left = self.own - 2 * shared + np.take_along_axis(predicted, self.pattern[None], axis=2)
        return np.asarray(np.maximum(left, 100 * _RIDGE * self.own))

    def weights(self, left: Real) -> Real:
        """The inverse of each segment's noise, so that a disturbed one counts for little."""
        usable: Mask = self.dof > 1
        noise = left / np.maximum(self.dof, 1)
        return np.asarray(usable / (np.maximum(noise, quantile(noise, usable, _QUIET)) + TINY))

    def leverage(self, mode_count: int) -> Real:
        """[column, row, segment]: how many times the usual power the sources had, at least one."""
        size = self.cross.shape[-1]
        trace = self.among[..., : mode_count * (size + 1) : size + 1].real.sum(axis=2)
        level = trace[:, self.pattern] / np.maximum(self.dof, 1)
        return np.asarray(np.maximum(level / (quantile(level, self.dof > 1) + TINY), 1))


def fit_transfer(segments: Sequence[TrainingSegment], modes: ReferenceModes) -> TransferTensor:
    """Fit the tensor of the rows in ``segments``, which span the same windows as ``modes``."""
    powers = _Powers.of(segments, modes)
    dof = (powers.dof * (powers.dof > 1)).sum(axis=1)
    # Half of the data must be left to estimate the noise from.
    allowed = (np.arange(powers.cross.shape[-1]) < dof[:, None] // 2) & (dof[:, None] >= FEWEST_DOF)
    weights = powers.weights(powers.own) / powers.leverage(modes.count)
    for remaining in reversed(range(_PASSES)):
        matrix, right = powers.pooled(weights)
        total = np.vecdot(weights, powers.own)
        factor, terms = _orthogonalise(matrix, right)
        explained = power(terms) * allowed
        noise = np.maximum(total - explained.sum(axis=2), _RIDGE * total)
        noise = noise / np.maximum(dof - allowed.sum(axis=1), 1)
        strength = explained / (noise[..., None] + TINY)
        kept = 1 - _WORTH_A_TERM / np.maximum(strength, _WORTH_A_TERM)
        tensor = _back_substitute(factor, terms * kept)
        if remaining:
            weights = powers.weights(powers.left_by(tensor))
    terms_used = kept.sum(axis=2)
    return TransferTensor(
        tensor=tensor.swapaxes(0, 1),
        coherence=(np.vecdot(explained, kept) / (total + TINY)).T,
        rank=(strength[..., : modes.count] > _CERTAIN).sum(axis=2).T,
        var_inflation=((dof + terms_used) / np.maximum(dof - terms_used, 1)).T,
        dof=dof,
    )


def _as_real(values: Complex) -> Real:
    return np.ascontiguousarray(values).view(float)


def _orthogonalise(matrix: Complex, right: Complex) -> tuple[Complex, Complex]:
    """Cholesky's factor, and what each source explains beyond those before it."""
    diagonal = np.einsum("...ii->...i", matrix)
    diagonal += _RIDGE * diagonal.real.sum(axis=-1, keepdims=True) + TINY
    factor = np.asarray(np.linalg.cholesky(matrix), complex)
    terms = np.zeros_like(right)
    for j in range(right.shape[-1]):
        earlier = np.einsum("...i,...i->...", factor[..., j, :j], terms[..., :j])
        terms[..., j] = (right[..., j] - earlier) / factor[..., j, j].real
    return factor, terms


def _back_substitute(factor: Complex, terms: Complex) -> Complex:
    tensor = np.zeros_like(terms)
    for j in reversed(range(terms.shape[-1])):
        later = np.vecdot(factor[..., j + 1 :, j], tensor[..., j + 1 :])
        tensor[..., j] = (terms[..., j] - later) / factor[..., j, j].real
    return tensor
