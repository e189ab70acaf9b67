"""A channel's transfer functions along a line, its noise floor, and the range it can see to."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from csemrt._arrays import Complex, Real
from csemrt._records import ChannelStack, Stack
from csemrt._utc import iso
from csemrt_daemon._navigation.stored import sites
from csemrt_daemon._planning.overlay import predict, stored_curves
from csemrt_daemon._web.query import Json, Query
from csemrt_daemon._web.source import Source, Unknown

MOST_STACKS = 2000
CLEAR_OF_NOISE = 2.0  # noise alone exceeds twice its RMS in 2 % of stacks
_FLOOR_STACKS = 5
_SUNK_STACKS = 3  # fewer than this in the noise may be a null or a burst, and not the limit


def component(stack: Stack, name: str) -> ChannelStack | None:
    """A recorded channel, or a rotated one."""
    return stack.channels.get(name) or stack.rotated.get(name)


def stacks_for(source: Source, query: Query) -> list[Stack]:
    """The stacks asked for: of a long span, just over the last `MOST_STACKS`."""
    if query.station not in source.settings.by_name:
        raise Unknown(f"{query.station} is not a receiver")
    return source.stacks(query.station, query.start_ns, query.end_ns, MOST_STACKS + 2)


def response(source: Source, query: Query, stacks: Sequence[Stack] | None = None) -> Json:
    cut = False
    if stacks is None:
        stacks = stacks_for(source, query)
        cut = len(stacks) > MOST_STACKS
        stacks = stacks[-MOST_STACKS:]
    declared = source.stream(query.station).channels
    name = query.channel or declared[0].name
    units = {channel.name: channel.tf_units for channel in declared}
    # A component may be asked for over a span that has none yet.
    running = source.latest.get(query.station)
    units |= {key: each.units for key, each in running.rotated.items()} if running else {}
    units |= {key: each.units for stack in stacks for key, each in stack.rotated.items()}
    if name not in units:
        raise Unknown(f"{query.station} has no channel named {name!r} here")
    pairs = [(stack, each) for stack in stacks if (each := component(stack, name))]
    stacks = [stack for stack, _ in pairs]
    freqs_hz = np.unique([f for stack in stacks for f in stack.freqs_hz.tolist()])
    offset_m = np.array([stack.offset_m for stack in stacks], dtype=float)

    # [raw or cleaned, stack, frequency]. The waveform, and so the frequencies, may change.
    tf = np.full((2, len(stacks), len(freqs_hz)), complex(np.nan, np.nan))
    var = np.full(tf.shape, np.nan)
    for row, (stack, each) in enumerate(pairs):
        columns = np.searchsorted(freqs_hz, stack.freqs_hz)
        tf[0, row, columns], var[0, row, columns] = each.tf, each.var
        if each.cleaned:
            tf[1, row, columns], var[1, row, columns] = each.cleaned.tf, each.cleaned.var
    cleaned = any(each.cleaned for _, each in pairs)
    model = _predicted(source, stacks, name, freqs_hz)
    return {
        "station": query.station,
        "channel": name,
        "units": units[name],
        "line": query.line,
        "truncated": cut,
        "time": [iso(stack.centre_ns) for stack in stacks],
        "offset_m": offset_m,
        "windows": [each.windows for _, each in pairs],
        "outliers": [each.outliers for _, each in pairs],
        "flags": [(*each.flags, *stack.flags) for stack, each in pairs],
        "harmonics": [
            {
                "freq_hz": freq_hz,
                "raw": _curve(tf[0, :, i], var[0, :, i], offset_m),
                "cleaned": _curve(tf[1, :, i], var[1, :, i], offset_m) if cleaned else None,
                "predicted": None if model is None else _polar(model[:, i]),
            }
            for i, freq_hz in enumerate(freqs_hz.tolist())
        ],
    }


def _predicted(source: Source, stacks: list[Stack], channel: str, freqs_hz: Real) -> Complex | None:
    if not stacks or (curves := stored_curves(source.store)) is None:
        return None
    site = sites(source.setup.survey)[stacks[0].station]
    model = np.full((len(stacks), len(freqs_hz)), complex(np.nan, np.nan))
    for freqs, group in groupby(range(len(stacks)), lambda row: stacks[row].freqs_hz.tolist()):
        rows = list(group)
        tf = predict(curves, site, [stacks[row] for row in rows], channel)
        model[np.ix_(rows, np.searchsorted(freqs_hz, freqs))] = tf
    return model if np.isfinite(model).any() else None


def _polar(tf: Complex) -> Json:
    return {"amplitude": np.abs(tf), "phase_deg": np.angle(tf, deg=True)}


def _curve(tf: Complex, var: Real, offset_m: Real) -> Json:
    floor = noise_floor(var)
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = np.abs(tf) / floor
    return {
        "re": tf.real,
        "im": tf.imag,
        "sigma": np.sqrt(var),
        **_polar(tf),
        "noise_floor": floor,
        "range": {
            "approaching": sinking_range(-offset_m[offset_m < 0], snr[offset_m < 0]),
            "leaving": sinking_range(offset_m[offset_m >= 0], snr[offset_m >= 0]),
        },
    }


def noise_floor(var: Real) -> Real:
    """The RMS amplitude that noise alone would give a stack, √(2 var), as a running median."""
    floor = np.sqrt(2 * var)
    known = np.isfinite(floor)
    if known.any():
        padded = np.pad(floor[known], _FLOOR_STACKS // 2, mode="reflect")
        floor[known] = np.median(sliding_window_view(padded, _FLOOR_STACKS), axis=1)
    return floor


def sinking_range(distance_m: Real, snr: Real) -> Json | None:
    """Where the signal stops being clear of the noise.

    This is the distance that best parts the clear stacks from the rest, so that one null or one
    lucky stack does not move it. ``bound`` is ``at``; or ``beyond`` if the signal is still clear at
    the furthest stack; or ``within`` if it is lost even at the nearest.
    """
    known = ~np.isnan(snr)
    if known.sum() < _SUNK_STACKS:
        return None
    order = np.argsort(distance_m[known])
    distance_m, clear = distance_m[known][order], snr[known][order] > CLEAR_OF_NOISE
    split = int(np.argmax(np.r_[0, np.cumsum(np.where(clear, 1, -1))]))
    if split == 0:
        return {"bound": "within", "distance_m": distance_m[0]}
    if len(clear) - split < _SUNK_STACKS:
        return {"bound": "beyond", "distance_m": distance_m[split - 1]}
    return {"bound": "at", "distance_m": distance_m[split - 1 : split + 1].mean()}
