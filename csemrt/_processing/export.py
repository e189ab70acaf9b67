"""What every writer of stacks is told, and the values that it writes."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from csemrt._core.arrays import Complex, Mask, Real
from csemrt._core.errors import CsemrtError
from csemrt._core.records import ChannelStack, Pose, Stack
from csemrt._navigation.track import STALE
from csemrt._survey.load import Survey

# A stack that merely lost some windows is as good as its error bar says. Any other flag is doubt.
_HARMLESS = frozenset({"gap"})

# Links are left out: they decide no number, and a broker's address may hold a password.
_SETTINGS = {"transmitter", "processing", "receivers", "mt", "time_domain"}


@dataclass(frozen=True, slots=True, kw_only=True)
class SensorMount:
    """How a channel's sensor lies. If it ``turns``, its azimuth counts from the receiver's."""

    kind: str
    azimuth_deg: float | None = None
    dip_deg: float = 0.0
    dipole_m: float = 1.0
    turns: bool = False

    def azimuth_at(self, pose: Pose) -> float | None:
        """Clockwise from grid north. A vertical sensor needs none declared."""
        if abs(self.dip_deg) == 90:
            return 0.0
        heading_deg = pose.azimuth_deg if self.turns else 0.0
        if self.azimuth_deg is None or heading_deg is None:
            return None
        return (self.azimuth_deg + heading_deg) % 360


class ExportedValues(NamedTuple):
    """Arrays are [frequency]. ``passed`` is false where the signal-to-noise cut takes a value."""

    tf: Complex
    sigma: Real
    passed: Mask
    cleaned: bool

    @property
    def usable(self) -> Mask:
        return self.passed & np.isfinite(self.tf) & np.isfinite(self.sigma)


class LocatedStack(NamedTuple):
    """A stack with all that an inversion needs. ``mounts`` have azimuths from grid north."""

    stack: Stack
    antenna: Pose
    heading_deg: float
    receiver: Pose
    mounts: dict[str, SensorMount]


@dataclass(frozen=True, slots=True, kw_only=True)
class ExportOptions:
    """The survey, as writers need it, and the user's choices.

    ``mounts`` is by station and channel. ``error_floor`` is a fraction of the amplitude.
    """

    name: str = ""
    warn: Callable[[str], None] = warnings.warn
    mounts: Mapping[str, Mapping[str, SensorMount]] = field(default_factory=dict)
    crs: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    cleaned: bool = False
    error_floor: float = 0.0
    min_snr: float = 0.0
    contractor: str = "unspecified"
    line_azimuth_deg: float | None = None
    real_imag: bool = False

    def values(self, channel: ChannelStack) -> ExportedValues:
        """Choose raw or cleaned, cut on the measured error, and only then apply the floor."""
        chosen = channel.cleaned if self.cleaned and channel.cleaned else channel
        amplitude, sigma = np.abs(chosen.tf), np.sqrt(chosen.var)
        passed = amplitude >= self.min_snr * sigma if self.min_snr else np.ones(len(sigma), bool)
        if self.error_floor:
            sigma = np.maximum(sigma, self.error_floor * amplitude)
        return ExportedValues(chosen.tf, sigma, passed, cleaned=chosen is not channel)

    def locate(self, stacks: Iterable[Stack]) -> Iterator[LocatedStack]:
        """Pass on what has geometry. Name what the rest lack: an error if nothing is left."""
        lacks: Counter[str] = Counter()
        kept = 0
        for stack in stacks:
            if located := self._locate(stack, lacks):
                kept += 1
                yield located
        if lacks and not kept:
            raise CsemrtError(f"nothing to export: {'; '.join(list(lacks)[:4])}")
        for lack, count in lacks.items():
            self.warn(f"left out, in {count} stacks: {lack}")

    def _locate(self, stack: Stack, lacks: Counter[str]) -> LocatedStack | None:
        antenna, receiver = stack.source.pose, stack.pose
        if antenna is None:
            lacks["the transmitter has no navigation (add it with csemrt import)"] += 1
        elif antenna.azimuth_deg is None:
            lacks["the transmitter's navigation has no azimuth_deg, and shows no course"] += 1
        if receiver is None:
            lacks[f"{stack.station} has no position in the survey file, and no navigation"] += 1
        if antenna is None or antenna.azimuth_deg is None or receiver is None:
            return None
        mounts = {}
        for name in stack.channels:
            mount = self.mounts.get(stack.station, {}).get(name)
            if mount is None:
                lacks[f"{stack.station} {name} is not in the survey file"] += 1
            elif (azimuth_deg := mount.azimuth_at(receiver)) is None:
                where = "the survey file" if mount.azimuth_deg is None else "its navigation"
                lacks[f"{stack.station} {name} has no azimuth_deg in {where}"] += 1
            else:
                mounts[name] = replace(mount, azimuth_deg=azimuth_deg, turns=False)
        return (
            LocatedStack(stack, antenna, antenna.azimuth_deg, receiver, mounts) if mounts else None
        )


def unfit_flags(stack: Stack, channel: ChannelStack) -> list[str]:
    """The flags that make a value unfit to invert as it stands."""
    flags = [flag for flag in channel.flags if flag not in _HARMLESS]
    return [*flags, STALE] if STALE in stack.flags else flags


def export_options(survey: Survey, warn: Callable[[str], None]) -> ExportOptions:
    """The survey, as the writers need it."""
    survey_file = survey.file
    mounts = {
        receiver.station: {
            channel.name: SensorMount(
                kind=channel.kind,
                azimuth_deg=channel.azimuth_deg,
                dip_deg=channel.dip_deg,
                dipole_m=channel.dipole_m,
                turns=receiver.towed,
            )
            for channel in receiver.channels
        }
        for receiver in survey_file.receivers
    }
    settings = survey_file.model_dump(mode="json", include=_SETTINGS, exclude_none=True)
    return ExportOptions(
        name=survey_file.survey.name,
        warn=warn,
        mounts=mounts,
        crs=survey_file.survey.crs,
        settings=settings,
    )


def checked_stacks(stacks: Iterable[Stack]) -> Iterator[Stack]:
    """The stacks that a user gives, with anything else refused."""
    for stack in stacks if isinstance(stacks, Iterable) else [stacks]:
        if not isinstance(stack, Stack):
            raise CsemrtError(f"expected stacks, and got {type(stack).__name__}")
        yield stack
