"""Adds step and impulse responses to a stack, and checks that the antenna stayed still."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csemrt._core.arrays import Complex, Index, Real
from csemrt._core.records import ChannelStack, Pose, Stack
from csemrt._core.responses import ChannelResponse, Synthesis, TimeResponse
from csemrt._core.settings import Channel
from csemrt._signal.windows import Windows, WindowState
from csemrt._timedomain.spectra import stack_spectra, wiener

SOURCE_MOVED = "source_moved"
FEWEST_HARMONICS, MOST_HARMONICS = 16, 2048

_USABLE_BAND = 0.4  # of the sample rate: anti-alias filters take the rest
# Judgements. A real square wave has even harmonics of a few parts in a thousand. A change of 5 %
# is what towing 25 m does at an offset of 1500 m.
_EVEN_SHARE = 0.05
_MOST_CHANGE, _SIGNIFICANT = 0.05, 5.0
_MOST_MISSING = 0.01
# Shares of the step's peak. On the canonical model, the wrap's error passes 2 % at about these.
_MOST_LATE, _MOST_LATE_ODD = 0.02, 0.07
# These concern the few harmonics of the frequency domain, not the response.
_NOT_INHERITED = {"weak_harmonic", "above_nyquist", "poor_fit"}

_MOTION_TIMES = 9  # during a stack: enough to see an antenna that swings out and back


def harmonic_count(period_s: float, bandwidth_hz: float | None) -> int:
    """How many harmonics each window must keep: none if too few would make a response."""
    count = min(math.ceil(period_s * (bandwidth_hz or 0)), MOST_HARMONICS)
    return count if count >= FEWEST_HARMONICS else 0


def with_response(
    stack: Stack,
    channels: Sequence[Channel],
    field: Windows,
    current: Windows,
    current_gain: float,
    bandwidth_hz: float,
) -> Stack:
    """Add step and impulse responses to a stack.

    ``field`` has a row for each channel, and ``current`` one: the stack's own windows.
    """
    used = [_used(stack.channels[channel.name], field) for channel in channels]
    amperes = current.spectrum[0].T * current_gain
    cycles = min(_usable_cycles(field), _usable_cycles(current), amperes.shape[1])
    synthesis = Synthesis(
        stack.period_s,
        min(bandwidth_hz, cycles / stack.period_s),
        _odd_only(amperes[np.unique(np.concatenate(used)), :cycles]),
    )
    columns = synthesis.harmonics - 1
    moment = amperes[:, columns] * stack.source.length_m
    responses = {}
    for channel, spectrum, windows in zip(channels, field.spectrum, used, strict=True):
        gain = np.full(len(columns), channel.gain, np.complex128)
        if channel.calibration:
            with np.errstate(invalid="ignore"):  # NaN beyond its table
                gain /= channel.calibration.at(synthesis.freqs_hz)
        responses[channel.name] = _channel_response(
            synthesis,
            spectrum[columns].T[windows] * gain,
            moment[windows],
            windows,
            stack.channels[channel.name],
        )
    response = TimeResponse(
        period_s=synthesis.period_s,
        bandwidth_hz=synthesis.bandwidth_hz,
        odd_only=synthesis.odd_only,
        channels=responses,
    )
    return replace(stack, response=response)


def _used(stacked: ChannelStack, field: Windows) -> Index:
    rejected = [window for windows in stacked.rejected.values() for window in windows]
    return np.setdiff1d(np.arange(field.state.shape[1]), rejected)


def _usable_cycles(windows: Windows) -> int:
    """The harmonic at which the band must end, for the lowest sample rate in the stack."""
    rates = windows.samples_per_period[windows.state == WindowState.GOOD]
    return max(round(_USABLE_BAND * rates.min()), 2) if rates.size else MOST_HARMONICS


def _odd_only(amperes: Complex) -> bool:
    power = np.abs(amperes) ** 2
    return bool(power[:, 1::2].sum() < _EVEN_SHARE**2 * power[:, ::2].sum())


def _channel_response(
    synthesis: Synthesis, field: Complex, moment: Complex, windows: Index, origin: ChannelStack
) -> ChannelResponse:
    flags = [flag for flag in origin.flags if flag not in _NOT_INHERITED]
    stacked = stack_spectra(field, moment, synthesis.harmonics, windows)
    gain, var = wiener(stacked, synthesis.harmonics)
    known = np.isfinite(stacked.tf)
    share = synthesis.taper / synthesis.harmonics  # of the step, for a flat spectrum
    if len(windows) and share[~known].sum() > _MOST_MISSING * share.sum():
        flags.append("band_incomplete")
    if abs(stacked.change) > max(_MOST_CHANGE, _SIGNIFICANT * stacked.change_sigma):
        flags.append(SOURCE_MOVED)
    tf = np.where(known, gain * stacked.tf, 0) if known.any() else stacked.tf
    step, step_sigma = synthesis.step(tf), np.sqrt(synthesis.step_var(var))
    if _unsettled(step, step_sigma, synthesis.odd_only):
        flags.append("not_settled")
    return ChannelResponse(
        step=step,
        step_sigma=step_sigma,
        impulse=synthesis.impulse(tf),
        impulse_sigma=np.sqrt(synthesis.impulse_var(var)),
        gain=gain,
        units=origin.units,
        windows=len(windows),
        outliers=origin.outliers,
        flags=tuple(flags),
    )


def _unsettled(step: Real, sigma: Real, odd_only: bool) -> bool:
    """Whether the step still moves so much in its second half that the wrap distorts it."""
    middle = len(step) // 2
    most = (_MOST_LATE_ODD if odd_only else _MOST_LATE) * np.abs(step).max()
    noise_margin = 3 * np.nan_to_num(np.hypot(sigma[middle], sigma[-1]))
    return bool(abs(step[-1] - step[middle]) > max(most, noise_margin))


def motion_times(start_ns: int, end_ns: int) -> list[int]:
    """The times during a stack at which the antenna's motion is measured."""
    parts = _MOTION_TIMES - 1
    return [start_ns + (end_ns - start_ns) * part // parts for part in range(_MOTION_TIMES)]


def with_motion(
    response: TimeResponse,
    antennas: Sequence[Pose | None],
    receivers: Sequence[Pose | None],
    most_m: float,
) -> TimeResponse:
    """Set ``moved_m``, the widest spread of the antenna about the receiver over the `motion_times`.

    A receiver whose position is never known is taken to lie still.
    """
    if not any(receivers):
        receivers = [Pose(east_m=0, north_m=0, depth_m=0)] * len(antennas)
    places = np.array(
        [
            (a.east_m - r.east_m, a.north_m - r.north_m, a.depth_m - r.depth_m)
            for a, r in zip(antennas, receivers, strict=True)
            if a and r
        ]
    )
    if len(places) < 2:
        return replace(response, moved_m=None, flags=())
    moved_m = float(np.linalg.norm(places[:, None] - places, axis=-1).max())
    return replace(response, moved_m=moved_m, flags=(SOURCE_MOVED,) if moved_m > most_m else ())
