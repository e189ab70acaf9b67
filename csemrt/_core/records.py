"""The records that go into the engine and come out: blocks, fixes and stacks.

Time dependence is exp(+iωt). A transfer function (TF) is the field divided by the complex
current and the antenna's length: V/(A·m²) if electric, T/(A·m) if magnetic.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csemrt._core.arrays import Complex, Real
from csemrt._core.responses import TimeResponse
from csemrt._core.utc import NS
from csemrt._version import __version__

_ROUNDING = 1e-6  # of a sample


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """Evenly spaced samples as an instrument sent them.

    ``data`` is [sample, channel]. ``t0_ns`` is the instrument's own time of the first sample.
    """

    station: str
    channels: tuple[str, ...]
    t0_ns: int
    rate_hz: float
    data: NDArray[Any]
    seq: int | None = None

    @property
    def end_ns(self) -> int:
        """When the sample after the last one is due."""
        return self.t0_ns + round(len(self.data) * NS / self.rate_hz)


@dataclass(frozen=True, slots=True, kw_only=True)
class Fix:
    """Where the centre of an antenna or receiver was: on the map, or by latitude and longitude."""

    station: str
    t_ns: int
    depth_m: float
    east_m: float | None = None
    north_m: float | None = None
    lat_deg: float | None = None
    lon_deg: float | None = None
    azimuth_deg: float | None = None
    dip_deg: float | None = None
    altitude_m: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Pose:
    """A place on the map and an attitude.

    Depth and dip are positive down. Azimuth is clockwise from grid north.
    """

    east_m: float
    north_m: float
    depth_m: float
    azimuth_deg: float | None = None
    dip_deg: float | None = None
    altitude_m: float | None = None


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Source:
    """The transmitter during a stack.

    ``current_a`` [frequency] is the complex amplitude that the fields were divided by. ``basis``
    says where it came from: ``measured``, or the ``table`` or a ``snapshot`` times a reading or a
    constant. ``pose`` is the antenna's centre at mid-stack, if there is navigation.
    """

    current_a: Complex
    length_m: float
    basis: str = "measured"
    waveform: str | None = None
    pose: Pose | None = None

    @property
    def measured(self) -> bool:
        """Whether the current's waveform was recorded during the stack."""
        return self.basis == "measured"


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Cleaned:
    """A channel's TF and variance [frequency] after MT subtraction, and the stations used."""

    tf: Complex
    var: Real
    references: tuple[str, ...]


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Noise:
    """One-sided amplitude spectral density of what is left once the signal is fitted."""

    freqs_hz: Real
    asd: Real
    units: str


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class ChannelStack:
    """One channel's TF at the centre of a stack. Arrays are [frequency], NaN if not estimated.

    ``var`` is the variance of the real part, and equally of the imaginary part; ``dof`` is the
    degrees of freedom behind it. ``outliers`` are the waveform periods, counted from 0, that held
    a transient. ``rejected`` maps a reason to the windows left out for it. ``flags`` is empty
    when all is well.
    """

    tf: Complex
    var: Real
    units: str
    windows: int
    dof: Real
    outliers: tuple[int, ...] = ()
    flags: tuple[str, ...] = ()
    rejected: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    noise: Noise | None = None
    cleaned: Cleaned | None = None

    @property
    def sigma(self) -> Real:
        """The error bar that inversion codes expect."""
        return np.sqrt(self.var)


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Stack:
    """One receiver's transfer functions over ``[start_ns, end_ns)``.

    ``offset_m`` is the horizontal distance to the antenna's centre at mid-stack, negative when
    the receiver lies ahead of it. ``pose`` is the receiver's own, ``line`` the tow line's name,
    and ``rotated`` holds inline and crossline components. ``flags`` concern the whole stack.
    ``response`` is there if the survey asks for the time domain.
    """

    station: str
    start_ns: int
    end_ns: int
    freqs_hz: Real
    period_s: float
    method: str
    settings_id: str
    source: Source
    channels: Mapping[str, ChannelStack]
    revision: int = 0
    version: str = __version__
    offset_m: float | None = None
    pose: Pose | None = None
    line: str | None = None
    rotated: Mapping[str, ChannelStack] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    response: TimeResponse | None = None

    @property
    def centre_ns(self) -> int:
        """The time that the TFs hold for."""
        return (self.start_ns + self.end_ns) // 2


class StaleSpan(NamedTuple):
    """A request to revise the stacks that start in a span, of one station or (None) of all.

    ``work`` is ``samples`` to compute them again, or ``geometry`` to locate them again. The store's
    queue has three more kinds, which `csemrt_daemon._live.revise` describes.
    """

    station: str | None
    start_ns: int
    end_ns: int
    work: str = "samples"


class Span(NamedTuple):
    """The time that one stack of a station covers."""

    station: str
    start_ns: int
    end_ns: int

    @classmethod
    def of(cls, stack: Stack) -> "Span":
        return cls(stack.station, stack.start_ns, stack.end_ns)


def merged(spans: Iterable[StaleSpan]) -> list[StaleSpan]:
    """The same requests, with those that touch joined."""
    joined: list[StaleSpan] = []
    for span in sorted(spans, key=lambda span: (span.work, span.station or "", span.start_ns)):
        last = joined[-1] if joined else None
        if (
            last
            and (last.work, last.station) == (span.work, span.station)
            and span.start_ns <= last.end_ns
        ):
            joined[-1] = last._replace(end_ns=max(last.end_ns, span.end_ns))
        else:
            joined.append(span)
    return joined


def index_at(block: Block, t_ns: int) -> int:
    """The first of a block's samples at or after a time, or its length if there is none."""
    position = (t_ns - block.t0_ns) * block.rate_hz / NS
    return min(max(math.ceil(position - _ROUNDING - 2 * block.rate_hz / NS), 0), len(block.data))


def part_of(block: Block, first: int, stop: int) -> Block:
    """Samples ``[first, stop)`` of a block."""
    if (first, stop) == (0, len(block.data)):
        return block
    t0_ns = block.t0_ns + round(first * NS / Fraction(block.rate_hz))
    return replace(block, t0_ns=t0_ns, data=block.data[first:stop])
