"""Write the files of a small, made-up cruise into a folder, for docs/guide/recovered-data.md.

An antenna is towed for ten minutes towards two seafloor nodes whose clocks drift. The fields are
empymod's, so that nothing here shares code with csemrt.
"""

import sys
from pathlib import Path

import empymod
import numpy as np
import pymseed
from scipy.interpolate import CubicSpline

START = np.datetime64("2026-03-14T06:00:00", "ns")
SECONDS, RATE_HZ, PERIOD_S = 600, 25, 4.0
HARMONICS = np.array([1, 3, 5])
AMPERES = 300 * 4 / (np.pi * HARMONICS) * -1j  # a square wave, as the logger's filter leaves it
LENGTH_M, COURSE_DEG, DIPOLE_M, VOLTS_PER_COUNT = 100.0, 60.0, 10.0, 1e-11
EARTH = {"depth": [0, 1000], "res": [2e14, 0.3, 1.0]}
# East, north, heading, and how far ahead the clock is a day before the tow and a day after it.
NODES = {
    "N1": (701_400, 7_800_950, 20, 0.0, 0.62),
    "N2": (701_900, 7_800_900, 285, 0.004, -0.35),
}


def antenna(t_s):
    """East and north, at a metre a second."""
    course = np.radians(COURSE_DEG)
    return 700_000 + t_s * np.sin(course), 7_800_000 + t_s * np.cos(course)


def waves(t_s, amplitudes):
    return (amplitudes * np.exp(2j * np.pi * np.outer(t_s, HARMONICS) / PERIOD_S)).real.sum(axis=1)


def field(t_s, east_m, north_m, azimuth_deg):
    """In V/m. empymod's x is north and its y is east."""
    knots_s = np.linspace(-10, SECONDS + 10, 32)
    tf = empymod.bipole(
        [*antenna(knots_s)[::-1], 950, COURSE_DEG, 0],
        [north_m, east_m, 999, azimuth_deg, 0],
        freqtime=HARMONICS / PERIOD_S,
        verb=0,
        **EARTH,
    )
    return waves(t_s, CubicSpline(knots_s, tf.T)(t_s) * AMPERES * LENGTH_M)


def record(t_s, east_m, north_m, heading_deg, before_s, after_s):
    """Counts [channel, sample], at these times on the node's own clock."""
    drift = (after_s - before_s) / (2 * 86_400)
    true_s = (t_s - before_s - drift * 86_400) / (1 + drift)
    volts = [DIPOLE_M * field(true_s, east_m, north_m, heading_deg + turn) for turn in (0, 90)]
    noise = np.random.default_rng(heading_deg).normal(0, 30, (2, len(t_s)))
    return np.rint(np.array(volts) / VOLTS_PER_COUNT + noise).astype(np.int32)


def stamps(t_s):
    return np.datetime_as_string(START + np.rint(t_s * 1e9).astype("m8[ns]"), "ms")


def write_table(path, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows, ""]))


def write_miniseed(path, station, channels, t0_s):
    with path.open("wb") as file:
        for code, counts in channels.items():
            packer = pymseed.MS3Record()
            packer.sourceid = f"FDSN:XX_{station}__{'_'.join(code)}"
            packer.starttime, packer.samprate = int(START.astype(int) + t0_s * 10**9), RATE_HZ
            file.writelines(packer.generate(counts, "i"))


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    t_s = np.arange(-8 * RATE_HZ, (SECONDS + 8) * RATE_HZ) / RATE_HZ
    write_table(folder / "current.csv", "Time,I (A)", stamps(t_s), waves(t_s, AMPERES).round(3))
    fix_s = t_s[:: 4 * RATE_HZ]
    write_table(
        folder / "navigation.csv",
        "Time,Easting,Northing,Depth,Heading",
        stamps(fix_s),
        *np.round(antenna(fix_s), 3),
        *np.outer([950, COURSE_DEG], np.ones(len(fix_s))),
    )
    first, second = (record(t_s, *node) for node in NODES.values())
    write_miniseed(folder / "N1.mseed", "N1", {"BQ1": first[0], "BQ2": first[1]}, -8)
    write_table(folder / "N2.txt", "Ex,Ey", *second)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
