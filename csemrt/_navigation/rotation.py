"""Inline and crossline components, from channels of known direction.

Inline is along the antenna's heading and crossline is 90° clockwise from it. Channels need not be
at right angles, and more than two are combined by least squares. Their errors are taken as
independent, so variances combine by the squares of the coefficients.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from csemrt._core.arrays import Real
from csemrt._core.records import ChannelStack, Cleaned
from csemrt._core.settings import Sensor

# A channel within this dip may stand for a horizontal one when the vertical field is unknown.
LEVEL_DEG = 10.0
# Channels so nearly parallel that they would magnify errors more than this resolve nothing.
MAX_GAIN = 4.0

_PREFIX = {"electric": "E", "magnetic": "B"}


class RotationInput(NamedTuple):
    """One receiver's channels, and the inline direction in the frame of their azimuths."""

    sensors: tuple[Sensor, ...]
    channels: Mapping[str, ChannelStack]
    inline_deg: float


class _Field(NamedTuple):
    """A field to rotate: ``weights`` [north and east, channel] apply to ``channels``."""

    prefix: str
    channels: list[ChannelStack]
    weights: Real
    inline_deg: float
    into: dict[str, ChannelStack]


def rotate(requests: Sequence[RotationInput]) -> list[dict[str, ChannelStack]]:
    """``E_inline``, ``E_crossline``, ``B_inline`` and ``B_crossline``, where they are resolved."""
    results: list[dict[str, ChannelStack]] = [{} for _ in requests]
    batches: dict[tuple[int, int, bool], list[_Field]] = defaultdict(list)
    for (sensors, channels, inline_deg), into in zip(requests, results, strict=True):
        alive = tuple(s for s in sensors if s.name in channels and channels[s.name].windows)
        for prefix, names, weights in _solutions(alive):
            used = [channels[name] for name in names]
            shape = len(used), len(used[0].tf), all(channel.cleaned for channel in used)
            batches[shape].append(_Field(prefix, used, weights, inline_deg, into))
    for fields in batches.values():
        _rotate_alike(fields)
    return results


@lru_cache(maxsize=4096)
def _solutions(sensors: tuple[Sensor, ...]) -> list[tuple[str, list[str], Real]]:
    """For each field that the sensors resolve: its prefix, the channels and their weights."""
    found = []
    for kind, prefix in _PREFIX.items():
        alike = [sensor for sensor in sensors if sensor.kind == kind]
        level = [sensor for sensor in alike if abs(sensor.dip_deg) <= LEVEL_DEG]
        for chosen, axes in ((alike, 3), (level, 2)):
            weights = _weights(chosen, axes)
            if weights is not None:
                # A vertical channel has no weight, and its flags and NaNs must not spread.
                matters = np.flatnonzero(np.abs(weights).max(axis=0) > 1e-9)
                found.append((prefix, [chosen[i].name for i in matters], weights[:, matters]))
                break
    return found


def _weights(sensors: list[Sensor], axes: int) -> Real | None:
    if len(sensors) < axes:
        return None
    azimuth, dip = np.radians([(sensor.azimuth_deg, sensor.dip_deg) for sensor in sensors]).T
    pointing = np.c_[np.cos(dip) * np.cos(azimuth), np.cos(dip) * np.sin(azimuth), np.sin(dip)]
    if np.linalg.svd(pointing[:, :axes], compute_uv=False)[-1] < 1 / MAX_GAIN:
        return None
    return np.asarray(np.linalg.pinv(pointing[:, :axes])[:2], dtype=np.float64)


def _rotate_alike(fields: list[_Field]) -> None:
    """Rotate fields of one shape together. Arrays are [field, channel or component, frequency]."""
    angle = np.radians([field.inline_deg for field in fields])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    weights = turn.transpose(2, 0, 1) @ np.array([field.weights for field in fields])
    squares = weights**2
    channels = [channel for field in fields for channel in field.channels]
    shape = len(fields), len(fields[0].channels), len(channels[0].tf)

    tf = weights @ np.concatenate([channel.tf for channel in channels]).reshape(shape)
    parts = np.concatenate([channel.var for channel in channels]).reshape(shape)
    var = squares @ parts
    dofs = np.concatenate([channel.dof for channel in channels]).reshape(shape)
    with np.errstate(all="ignore"):
        dof = var**2 / (squares**2 @ (parts**2 / dofs))  # Welch and Satterthwaite

    cleaned = [channel.cleaned for channel in channels if channel.cleaned]
    if all_cleaned := len(cleaned) == len(channels):
        clean_tf = weights @ np.concatenate([each.tf for each in cleaned]).reshape(shape)
        clean_var = squares @ np.concatenate([each.var for each in cleaned]).reshape(shape)

    for index, field in enumerate(fields):
        windows = min([channel.windows for channel in field.channels])
        outliers = tuple(sorted({i for channel in field.channels for i in channel.outliers}))
        flags = tuple(sorted({flag for channel in field.channels for flag in channel.flags}))
        references = _references(field.channels) if all_cleaned else ()
        for axis, name in enumerate(("_inline", "_crossline")):
            at = index, axis
            field.into[field.prefix + name] = ChannelStack(
                tf=tf[at],
                var=var[at],
                dof=dof[at],
                units=field.channels[0].units,
                windows=windows,
                outliers=outliers,
                flags=flags,
                cleaned=Cleaned(tf=clean_tf[at], var=clean_var[at], references=references)
                if all_cleaned
                else None,
            )


def _references(channels: list[ChannelStack]) -> tuple[str, ...]:
    return tuple(sorted({name for c in channels if c.cleaned for name in c.cleaned.references}))
