"""What a survey has measured that planning can use: a receiver's noise, and the current."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csemrt import CsemrtError, Stack
from csemrt._core.arrays import Real
from csemrt._core.utc import iso
from csemrt._navigation.rotation import LEVEL_DEG
from csemrt._store.reader import StoreReader
from csemrt._survey.keys import ChannelKeys, ReceiverKeys
from csemrt._survey.load import Survey
from csemrt._wire.stacks import stack_from_message
from csemrt.planning._forward import Component
from csemrt.planning._noise import NoiseSpectrum, after_subtraction, measured_noise
from csemrt.waveforms import switch_table

# Four hours of the usual stacks: the antenna is near for a small part of that, and the weather
# is still today's.
_STACKS = 240


class MeasuredConditions(NamedTuple):
    """A receiver's measured noise, and the current.

    ``current_a`` is the peak current, or None if no stack shows it.
    """

    receiver: ReceiverKeys
    noise: NoiseSpectrum
    current_a: float | None


def surveyed(
    survey: Survey, station: str | None, name: str | None, cleaned: bool
) -> MeasuredConditions:
    receiver = _receiver(survey, station)
    channel = _channel(receiver, name)
    where = f"{receiver.station} {channel.name}"
    component = _component(channel, where)
    with StoreReader.existing(survey.data_dir) as store:
        messages = store.last_stack_messages(receiver.station, _STACKS)
    stacks = [stack_from_message(m) for m in messages if channel.name in m["channels"]]
    spectra = [each for stack in stacks if (each := stack.channels[channel.name].noise)]
    if not spectra:
        raise CsemrtError(
            f"the store holds no noise spectrum of {where}: that takes a stack of at least three "
            "periods (after an import, run csemrt process)"
        )
    origin = f"measured on {where} in {len(spectra)} stacks up to {iso(stacks[-1].end_ns)}"
    noise = measured_noise(spectra, origin, component)
    if cleaned:
        noise = after_subtraction(noise, *_left_by_subtraction(stacks, channel.name, where))
    return MeasuredConditions(receiver, noise, _peak_current(stacks))


def _left_by_subtraction(stacks: Sequence[Stack], name: str, where: str) -> tuple[Real, Real]:
    """The harmonics, and the median of the cleaned error ÷ the raw one at each."""
    ratios = defaultdict(list)
    for stack in stacks:
        raw = stack.channels[name]
        if raw.cleaned:
            for freq_hz, before, after in zip(
                stack.freqs_hz, raw.var, raw.cleaned.var, strict=True
            ):
                if before > 0 and after > 0:
                    ratios[freq_hz].append(np.sqrt(after / before))
    if not ratios:
        raise CsemrtError(f"no recent stack of {where} is cleaned: leave out --cleaned")
    freqs_hz = sorted(ratios)
    return np.array(freqs_hz), np.array([np.median(ratios[freq_hz]) for freq_hz in freqs_hz])


def _receiver(survey: Survey, station: str | None) -> ReceiverKeys:
    receivers = {receiver.station: receiver for receiver in survey.file.receivers}
    if station is None and len(receivers) == 1:
        (station,) = receivers
    if station not in receivers:
        cause = f"there is no receiver {station!r}." if station else "whose noise?"
        names = ", ".join(list(receivers)[:12]) + ", ..." * (len(receivers) > 12)
        raise CsemrtError(f"{survey.path}: {cause} Give --station, one of {names}")
    return receivers[station]


def _channel(receiver: ReceiverKeys, name: str | None) -> ChannelKeys:
    if name is None:
        return min(receiver.channels, key=lambda c: (c.kind != "electric", abs(c.dip_deg) > 45))
    for channel in receiver.channels:
        if channel.name == name:
            return channel
    names = ", ".join(channel.name for channel in receiver.channels)
    raise CsemrtError(f"{receiver.station} has no channel {name!r}: choose from {names}")


def _component(channel: ChannelKeys, where: str) -> Component:
    """The field on the tow line that such a sensor would see, were it turned the best way."""
    if abs(channel.dip_deg) <= LEVEL_DEG:
        return "inline" if channel.kind == "electric" else "crossline"
    if channel.kind == "electric" and abs(channel.dip_deg) >= 90 - LEVEL_DEG:
        return "vertical"
    raise CsemrtError(
        f"{where} dips {channel.dip_deg:g}°: choose a level channel, or a vertical electric one"
    )


def _peak_current(stacks: Sequence[Stack]) -> float | None:
    """The peak current: each stack's harmonics, over those of its waveform at a peak of one."""
    peaks = []
    for stack in stacks:
        amperes = np.abs(stack.source.current_a)
        sending = any(channel.windows for channel in stack.channels.values())
        if stack.source.waveform and sending and np.isfinite(amperes).all():
            harmonics = np.rint(stack.freqs_hz * stack.period_s).astype(int)
            try:
                unit = switch_table(stack.source.waveform, stack.period_s).spectrum(harmonics)
            except CsemrtError:  # a name that says nothing of the table
                continue
            if (size := np.linalg.norm(unit)) > 1e-6:
                peaks.append(np.linalg.norm(amperes) / size)
    return float(np.median(peaks)) if peaks else None
