"""A stack's step and impulse responses, as the map under its ``response`` key."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from csemrt._timedomain.records import ChannelResponse, TimeResponse

TRACES = ("step", "step_sigma", "impulse", "impulse_sigma", "gain")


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
