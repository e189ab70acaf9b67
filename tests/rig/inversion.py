"""Reads inversion files as their formats say, and models their geometry with empymod.

Every frame given to empymod is right-handed with z down, so a mirrored axis flips a magnetic sign.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import csemx
import empymod
import numpy as np
from scipy.constants import mu_0

EARTH = {"depth": [0, 1000], "res": [2e14, 0.3, 1.0]}


class Datum(NamedTuple):
    """``source`` and ``receiver`` are x, y, z, azimuth from x to y, and dip. Values are exp(+iωt),
    for unit dipoles."""

    name: str
    source: tuple
    receiver: tuple
    magnetic: bool
    freq_hz: float
    value: complex
    sigma: float


def field(source, receiver, magnetic, freqs_hz, earth=EARTH, length_m=0.0):
    """E, or B, of a unit dipole."""
    if length_m:
        azimuth, dip = np.radians(source[3:])
        half = np.array([np.cos(dip) * np.cos(azimuth), np.cos(dip) * np.sin(azimuth), np.sin(dip)])
        source = (np.array(source[:3])[:, None] + np.outer(half, [-0.5, 0.5]) * length_m).ravel()
    value = empymod.bipole(
        list(source),
        list(receiver),
        freqtime=freqs_hz,
        mrec=magnetic,
        srcpts=5 if length_m else 1,
        verb=0,
        **earth,
    )
    return np.asarray(value) * (mu_0 if magnetic else 1)


def modelled(data, **options):
    """What empymod gives for each datum's geometry."""
    groups = defaultdict(list)
    for datum in data:
        groups[datum[1:4]].append(datum.freq_hz)
    values = {
        key: dict(zip(freqs, field(*key, freqs, **options).ravel(), strict=True))
        for key, freqs in groups.items()
    }
    return np.array([values[datum[1:4]][datum.freq_hz] for datum in data])


def _angles(vector):
    x, y, z = vector
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def read_csemx(path):
    bundle = csemx.read(path)
    assert bundle.manifest["sign"]["time_dependence"] == "exp(+iwt)"
    elements = {}
    for side in ("tx", "rx"):
        points = defaultdict(list)
        for row in bundle.tables[f"{side}_vertices"].rows:
            point = float(row["northing"]), float(row["easting"]), -float(row["elev"])
            points[row[f"{side}_station_id"], row[f"{side}_component_id"]].append(point)
        for row in bundle.tables[side].rows:
            key = row[f"{side}_station_id"], row[f"{side}_component_id"]
            ends = np.array(points[key])
            if point := row["geometry_type"] == "point":
                angles, length = (float(row["azimuth_deg"]), float(row["dip_deg"])), 1.0
            else:
                angles, length = _angles(ends[1] - ends[0]), np.linalg.norm(ends[1] - ends[0])
            elements[key] = (*ends.mean(axis=0), *angles), length, point
    data = []
    for row in bundle.tables["data"].rows:
        source, tx_m, _ = elements[row["tx_station_id"], row["tx_component_id"]]
        receiver, rx_m, magnetic = elements[row["rx_station_id"], row["rx_component_id"]]
        name = f"{row['rx_station_id']} {row['rx_component_id']}"
        value = complex(float(row["real"]), float(row["imag"])) / (tx_m * rx_m)
        sigma = float(row["err_real"]) / (tx_m * rx_m)
        data.append(Datum(name, source, receiver, magnetic, float(row["frequency"]), value, sigma))
    return data


def emdata_blocks(path):
    """The header's values, and each counted block's rows of words."""
    lines = [re.split("[!%]", line)[0].strip() for line in path.read_text().splitlines()]
    lines, found = iter(filter(None, lines)), {}
    for line in lines:
        key, _, value = line.partition(":")
        counted = key.startswith("#")
        found[key.strip("# ")] = (
            [next(lines).split() for _ in range(int(value))] if counted else value.strip()
        )
    return found


def _receiver_axes(theta, alpha, beta):
    """Columns are x, y and z: turned about z, then x dipped by alpha, then y by beta."""
    (c1, c2, c3), (s1, s2, s3) = (f(np.radians([theta, alpha, beta])) for f in (np.cos, np.sin))
    turn = np.array([[c1, -s1, 0], [s1, c1, 0], [0, 0, 1]])
    return turn @ [[c2, 0, -s2], [0, 1, 0], [s2, 0, c2]] @ [[1, 0, 0], [0, c3, -s3], [0, s3, c3]]


def read_emdata(path):
    blocks = emdata_blocks(path)
    data = []
    for first, second in zip(blocks["Data"][::2], blocks["Data"][1::2], strict=True):
        code, freq, tx, rx = map(int, first[:4])
        a, b, sigma = float(first[4]), float(second[4]), float(second[5])
        if code < 20:
            axis, value = code % 10 // 2, complex(a, b)
            assert int(second[0]) == code + 1
        else:
            axis, value = code % 10 - 7, 10**a * np.exp(1j * np.radians(b))
            assert int(second[0]) == code // 10 * 10 + 2 * axis + 2
            np.testing.assert_allclose(float(first[5]) * np.log(10), np.radians(sigma), rtol=1e-4)
            sigma = np.radians(sigma) * abs(value)
        *numbers, station = blocks["CSEM Receivers"][rx - 1]
        x, y, z, *angles, _ = map(float, numbers)
        magnetic = code // 10 % 2 == 1
        data.append(
            Datum(
                f"{station} {'B' if magnetic else 'E'}{'xyz'[axis]}",
                tuple(map(float, blocks["Transmitters"][tx - 1][:5])),
                (x, y, z, *_angles(_receiver_axes(*angles)[:, axis])),
                magnetic,
                float(blocks["CSEM Frequencies"][freq - 1][0]),
                value if blocks["Phase Convention"] == "lead" else np.conj(value),
                sigma,
            )
        )
    return data
