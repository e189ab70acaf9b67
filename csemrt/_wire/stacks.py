"""A stack as the MessagePack map that is published and stored."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import msgspec
import numpy as np

from csemrt._core.arrays import Complex
from csemrt._core.records import ChannelStack, Cleaned, Noise, Pose, Source, Stack
from csemrt._core.responses import ChannelResponse, TimeResponse

TRACES = ("step", "step_sigma", "impulse", "impulse_sigma", "gain")

Message = dict[str, Any]
_POSE_KEYS = tuple(field.name for field in fields(Pose))


def _plain(value: object) -> Any:
    """Convert NumPy's arrays and scalars to lists and numbers."""
    if hasattr(value, "tolist"):
        return value.tolist()
    raise NotImplementedError(f"{type(value).__name__} cannot go in a message")


pack = msgspec.msgpack.Encoder(enc_hook=_plain).encode
unpack = msgspec.msgpack.Decoder().decode


def response_to_message(response: TimeResponse | None) -> dict[str, Any] | None:
    if response is None:
        return None
    return {
        "times_s": response.times_s.tolist(),
        "freqs_hz": response.freqs_hz.tolist(),
        "period_s": response.period_s,
        "bandwidth_hz": response.bandwidth_hz,
        "odd_only": response.odd_only,
        "moved_m": response.moved_m,
        "flags": response.flags,
        "channels": {
            name: {
                **{key: getattr(channel, key).tolist() for key in TRACES},
                "units": channel.units,
                "windows": channel.windows,
                "outliers": channel.outliers,
                "flags": channel.flags,
            }
            for name, channel in response.channels.items()
        },
    }


def response_from_message(message: Mapping[str, Any] | None) -> TimeResponse | None:
    if message is None:
        return None
    return TimeResponse(
        period_s=message["period_s"],
        bandwidth_hz=message["bandwidth_hz"],
        odd_only=message["odd_only"],
        moved_m=message["moved_m"],
        flags=tuple(message["flags"]),
        channels={
            name: ChannelResponse(
                **{key: np.array(channel[key]) for key in TRACES},
                units=channel["units"],
                windows=channel["windows"],
                outliers=tuple(channel["outliers"]),
                flags=tuple(channel["flags"]),
            )
            for name, channel in message["channels"].items()
        },
    )


def stack_to_message(stack: Stack, with_noise: bool = True) -> Message:
    source = stack.source
    return {
        "station": stack.station,
        "start_ns": stack.start_ns,
        "end_ns": stack.end_ns,
        "revision": stack.revision,
        "freqs_hz": stack.freqs_hz.tolist(),
        "period_s": stack.period_s,
        "method": stack.method,
        "settings_id": stack.settings_id,
        "version": stack.version,
        "source": {
            "current_re": source.current_a.real.tolist(),
            "current_im": source.current_a.imag.tolist(),
            "measured": source.measured,
            "basis": source.basis,
            "waveform": source.waveform,
            "length_m": source.length_m,
            "pose": _pose_to_message(source.pose),
        },
        "offset_m": stack.offset_m,
        "pose": _pose_to_message(stack.pose),
        "line": stack.line,
        "flags": stack.flags,
        "channels": _channels_to_message(stack.channels, with_noise),
        "rotated": _channels_to_message(stack.rotated, with_noise),
        "response": response_to_message(stack.response),
    }


def without_noise(message: Message) -> Message:
    """A copy of a message with no noise spectra. The two share their lists, which is cheap."""
    channels = {name: channel | {"noise": None} for name, channel in message["channels"].items()}
    return message | {"channels": channels}


def _pose_to_message(pose: Pose | None) -> Message | None:
    return {key: getattr(pose, key) for key in _POSE_KEYS} if pose else None


def _channels_to_message(channels: Mapping[str, ChannelStack], with_noise: bool) -> Message:
    return {name: _channel_to_message(channel, with_noise) for name, channel in channels.items()}


def _channel_to_message(channel: ChannelStack, with_noise: bool) -> Message:
    noise, cleaned = channel.noise if with_noise else None, channel.cleaned
    return {
        "re": channel.tf.real.tolist(),
        "im": channel.tf.imag.tolist(),
        "var": channel.var.tolist(),
        "units": channel.units,
        "windows": channel.windows,
        "dof": channel.dof.tolist(),
        "outliers": channel.outliers,
        "flags": channel.flags,
        "rejected": channel.rejected,
        "noise": noise
        and {"freqs_hz": noise.freqs_hz.tolist(), "asd": noise.asd.tolist(), "units": noise.units},
        "cleaned": cleaned
        and {
            "re": cleaned.tf.real.tolist(),
            "im": cleaned.tf.imag.tolist(),
            "var": cleaned.var.tolist(),
            "references": cleaned.references,
        },
    }


def stack_from_message(message: Mapping[str, Any]) -> Stack:
    source = message["source"]
    return Stack(
        station=message["station"],
        start_ns=message["start_ns"],
        end_ns=message["end_ns"],
        revision=message["revision"],
        freqs_hz=np.array(message["freqs_hz"]),
        period_s=message["period_s"],
        method=message["method"],
        settings_id=message["settings_id"],
        version=message["version"],
        source=Source(
            current_a=_complex(source["current_re"], source["current_im"]),
            length_m=source["length_m"],
            basis=source["basis"],
            waveform=source["waveform"],
            pose=_pose_from_message(source["pose"]),
        ),
        offset_m=message["offset_m"],
        pose=_pose_from_message(message["pose"]),
        line=message["line"],
        flags=tuple(message["flags"]),
        channels={name: _channel_from_message(c) for name, c in message["channels"].items()},
        rotated={name: _channel_from_message(c) for name, c in message["rotated"].items()},
        response=response_from_message(message.get("response")),
    )


def _complex(re: list[float], im: list[float]) -> Complex:
    return np.array(list(map(complex, re, im)), np.complex128)


def _pose_from_message(message: Mapping[str, Any] | None) -> Pose | None:
    return Pose(**{key: message[key] for key in _POSE_KEYS}) if message else None


def _channel_from_message(message: Mapping[str, Any]) -> ChannelStack:
    noise, cleaned = message["noise"], message["cleaned"]
    return ChannelStack(
        tf=_complex(message["re"], message["im"]),
        var=np.array(message["var"]),
        units=message["units"],
        windows=message["windows"],
        dof=np.array(message["dof"]),
        outliers=tuple(message["outliers"]),
        flags=tuple(message["flags"]),
        rejected={reason: tuple(windows) for reason, windows in message["rejected"].items()},
        noise=noise
        and Noise(
            freqs_hz=np.array(noise["freqs_hz"]), asd=np.array(noise["asd"]), units=noise["units"]
        ),
        cleaned=cleaned
        and Cleaned(
            tf=_complex(cleaned["re"], cleaned["im"]),
            var=np.array(cleaned["var"]),
            references=tuple(cleaned["references"]),
        ),
    )
