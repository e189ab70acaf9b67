"""Stacks and fixes made by hand, for tests of navigation and of the page."""

import msgpack
import numpy as np

from csemrt import ChannelStack, Cleaned, Fix, Source, Stack

NS = 10**9
T0 = 1_772_344_800 * NS  # 2026-03-01T06:00:00Z
FREQS = np.array([0.25, 0.75, 1.75, 3.25])


def fix(t_s, east_m, north_m=0.0, station="TX", depth_m=950.0, **more):
    t_ns = T0 + round(t_s * NS)
    return Fix(station=station, t_ns=t_ns, east_m=east_m, north_m=north_m, depth_m=depth_m, **more)


def send_fix(daemon, t_s, station="TX", **keys):
    body = {"station": station, "t_ns": T0 + round(t_s * NS), "depth_m": 950.0, **keys}
    daemon.sender.send_multipart([f"csem/nav/{station}/v1".encode(), msgpack.packb(body)])


def channel(tf=1e-12, var=1e-28, cleaned=None, **more):
    """``cleaned`` is a pair of TF and variance."""
    ones = np.ones(len(FREQS))
    if cleaned:
        cleaned = Cleaned(tf=cleaned[0] * ones + 0j, var=cleaned[1] * ones, references=("REF",))
    more = {"units": "V/(A·m²)", "windows": 15, "dof": 20 * ones} | more
    return ChannelStack(tf=tf * ones + 0j, var=var * ones, cleaned=cleaned, **more)


def stack(centre_s=30, station="R1", channels=None, **more):
    return Stack(
        station=station,
        start_ns=T0 + round((centre_s - 30) * NS),
        end_ns=T0 + round((centre_s + 30) * NS),
        freqs_hz=FREQS,
        period_s=4.0,
        method="robust",
        settings_id="test",
        source=Source(current_a=np.full(len(FREQS), 300 + 0j), length_m=250.0),
        channels=channels or {"Ex": channel()},
        **more,
    )


def sentence(body):
    """An NMEA sentence, with its checksum."""
    return f"${body}*{np.bitwise_xor.reduce(list(body.encode())):02X}"
