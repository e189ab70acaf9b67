"""The messages that senders write, ``samples`` and ``nav``. Nothing in them is trusted."""

import math
from dataclasses import asdict
from functools import lru_cache
from numbers import Real
from typing import Annotated, Literal, TypeVar

import msgspec
import numpy as np

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix
from csemrt._wire.topics import checked_name, parse_topic

MOST_BYTES = 16 * 2**20
MOST_CHANNELS = 256
LOWEST_RATE_HZ, HIGHEST_RATE_HZ = 1e-3, 1e5
LONGEST_BLOCK_S = 86_400
DTYPES = ("<f4", "<f8", "<i4", "<i2")

# Up to the year 2200, which leaves room to add to a time without leaving 64 bits.
LATEST_NS = 7_258_118_400 * 10**9
_Time = Annotated[int, msgspec.Meta(ge=0, le=LATEST_NS)]
_Metres = Annotated[float, msgspec.Meta(ge=-1e8, le=1e8)]
_Degrees = Annotated[float, msgspec.Meta(ge=-720, le=720)]
_Message = TypeVar("_Message")


class _Samples(msgspec.Struct, omit_defaults=True):
    station: str
    channels: Annotated[tuple[str, ...], msgspec.Meta(min_length=1, max_length=MOST_CHANNELS)]
    t0_ns: _Time
    rate_hz: Annotated[float, msgspec.Meta(ge=LOWEST_RATE_HZ, le=HIGHEST_RATE_HZ)]
    dtype: Literal["<f4", "<f8", "<i4", "<i2"]
    data: bytes
    seq: int | None = None


class _Nav(msgspec.Struct):
    station: str
    t_ns: _Time
    depth_m: _Metres
    east_m: _Metres | None = None
    north_m: _Metres | None = None
    lat_deg: Annotated[float, msgspec.Meta(ge=-90, le=90)] | None = None
    lon_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)] | None = None
    azimuth_deg: _Degrees | None = None
    dip_deg: _Degrees | None = None
    altitude_m: _Metres | None = None


class _Numbered(msgspec.Struct):
    ack_seq: int | None = None


_NUMBERED = msgspec.msgpack.Decoder(_Numbered)
_SAMPLES = msgspec.msgpack.Decoder(_Samples)
_NAV = msgspec.msgpack.Decoder(_Nav)
_parse_topic = lru_cache(maxsize=4096)(parse_topic)


def decode(topic: str, payload: bytes) -> Block | Fix:
    """Read a message, or raise a `CsemrtError` that says what is wrong with it."""
    if len(payload) > MOST_BYTES:
        raise CsemrtError(f"the message has {len(payload)} bytes; the limit is {MOST_BYTES}")
    kind, station = _parse_topic(topic)
    if kind not in ("samples", "nav"):
        raise CsemrtError(f"an input takes samples and nav, not {kind}")
    record = _block(_read(_SAMPLES, payload)) if kind == "samples" else decode_fix(payload)
    if record.station != station:
        raise CsemrtError(f"the topic names {station}, but the message {record.station[:40]!r}")
    return record


def _read(decoder: msgspec.msgpack.Decoder[_Message], payload: bytes) -> _Message:
    try:
        return decoder.decode(payload)
    except (ValueError, msgspec.MsgspecError, OverflowError) as error:
        raise CsemrtError(str(error)[:200]) from None
    except RecursionError:
        raise CsemrtError("the message is nested too deeply") from None


@lru_cache(maxsize=4096)
def _checked_channels(channels: tuple[str, ...]) -> tuple[str, ...]:
    for name in channels:
        checked_name(name, "the channel")
    if len(set(channels)) < len(channels):
        raise CsemrtError("a channel is named twice")
    return channels


def _block(message: _Samples) -> Block:
    channels = _checked_channels(message.channels)
    row_bytes = len(channels) * int(message.dtype[2])
    count, spare = divmod(len(message.data), row_bytes)
    if spare or not count:
        raise CsemrtError(
            f"data has {len(message.data)} bytes, which is not one or more rows of {row_bytes} "
            f"({len(channels)} channels of {message.dtype})"
        )
    if count > LONGEST_BLOCK_S * message.rate_hz:
        raise CsemrtError(f"the block is longer than {LONGEST_BLOCK_S} s")
    data = np.ndarray((count, len(channels)), message.dtype, message.data)
    return Block(message.station, channels, message.t0_ns, message.rate_hz, data, message.seq)


def checked_block(block: Block) -> Block:
    """A block made in Python, held to what the wire allows. Masked samples become NaN."""
    if not isinstance(block, Block) or not all(isinstance(c, str) for c in block.channels):
        raise CsemrtError("expected a Block, whose channels are named by text")
    data, channels = np.asanyarray(block.data), tuple(block.channels)
    data = data[:, None] if data.ndim == 1 and len(channels) == 1 else data
    if data.dtype.kind not in "fiu" or data.shape[1:] != (len(channels),):
        raise CsemrtError(
            f"{block.station}: data must be real numbers, in a row of {len(channels)} channels for "
            f"each sample, not {data.dtype} of the shape {data.shape}"
        )
    if (
        not isinstance(block.rate_hz, Real)
        or not LOWEST_RATE_HZ <= block.rate_hz <= HIGHEST_RATE_HZ
    ):
        raise CsemrtError(
            f"{block.station}: rate_hz must be {LOWEST_RATE_HZ:g} to {HIGHEST_RATE_HZ:g}, "
            f"not {block.rate_hz!r}"
        )
    if not isinstance(block.t0_ns, int | np.integer) or not 0 <= block.t0_ns <= LATEST_NS:
        raise CsemrtError(
            f"{block.station}: start_ns or t0_ns must be whole nanoseconds, from 1970 to 2200"
        )
    if np.ma.is_masked(data):
        data = np.ma.filled(data.astype("<f8"), np.nan)
    data = np.asarray(data, None if data.dtype.str in DTYPES else "<f8")
    names, t0_ns = _checked_channels(channels), int(block.t0_ns)
    return Block(block.station, names, t0_ns, float(block.rate_hz), data)


def decode_fix(payload: bytes) -> Fix:
    fix = Fix(**msgspec.structs.asdict(_read(_NAV, payload)))
    if None in (fix.east_m, fix.north_m) and None in (fix.lat_deg, fix.lon_deg):
        raise CsemrtError("a fix needs east_m and north_m, or lat_deg and lon_deg")
    return fix


def checked_fix(fix: Fix) -> Fix:
    """A caller's fix as the wire would carry it, or `CsemrtError` if the wire would refuse it."""
    for name, value in asdict(fix).items():
        is_number = isinstance(value, int | float | np.integer | np.floating)
        if not (name == "station" or is_number or (value is None and name != "t_ns")):
            raise CsemrtError(f"a fix's {name} must be a number, not {value!r}")
    return decode_fix(encode_fix(fix))


def ack_seq_in(payload: bytes) -> int | None:
    """The number by which a fix's sender asks for it to be acknowledged."""
    return _read(_NUMBERED, payload).ack_seq


def encode_block(block: Block) -> bytes:
    """A block as a ``samples`` message. A type that the wire lacks is sent as ``<f8``."""
    data = block.data if block.data.dtype.str in DTYPES else block.data.astype("<f8")
    return msgspec.msgpack.encode(
        {
            "station": block.station,
            "channels": block.channels,
            "t0_ns": int(block.t0_ns),
            "rate_hz": float(block.rate_hz),
            "dtype": data.dtype.str,
            "data": data.tobytes(),
        }
        | ({} if block.seq is None else {"seq": int(block.seq)})
    )


def encode_fix(fix: Fix, ack_seq: int | None = None) -> bytes:
    numbers = {k: v for k, v in asdict(fix).items() if k not in ("station", "t_ns")}
    known = {k: float(v) for k, v in numbers.items() if v is not None and not math.isnan(v)}
    numbered = {} if ack_seq is None else {"ack_seq": ack_seq}
    return msgspec.msgpack.encode(
        {"station": fix.station, "t_ns": int(fix.t_ns), **known, **numbered}
    )
