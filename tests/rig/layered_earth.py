"""Seafloor fields of the canonical model from empymod, and its reflection coefficients.

The model is sea of 0.3 Ω·m over sediment of 1 Ω·m, with 100 m of 100 Ω·m 1000 m below the
seafloor. Axes are right-handed with z down.
"""

from functools import cache

import empymod
import numpy as np
from scipy.constants import mu_0
from scipy.interpolate import make_interp_spline

from csemrt import ChannelStack, Pose, Source, Stack

FREQ_HZ = 0.5


def reflection(k, freq_hz=FREQ_HZ):
    """R(TM,TM) and R(TE,TE) at the seafloor, by the textbook recursion of impedances."""
    zeta = 2j * np.pi * freq_hz * mu_0
    sediment, target = (np.sqrt(k**2 + zeta * sigma) for sigma in (1.0, 0.01))
    damping = np.tanh(target * 100.0)

    def coefficient(outside, inside):
        top = inside * (outside + inside * damping) / (inside + outside * damping)
        return (top - outside) / (top + outside) * np.exp(-2 * sediment * 1000.0)

    return coefficient(sediment, target / 0.01), coefficient(zeta / sediment, zeta / target)


@cache
def _radial(water_m, height_m, freq_hz):
    """Inline and broadside Ex and Hy of an x-directed source, as a spline in asinh(r / height)."""
    u = np.arange(0.01, np.arcsinh(45e3 / height_m), 0.02)
    r = height_m * np.sinh(u)
    profiles = [
        empymod.dipole(
            [0, 0, water_m - height_m],
            [x, y, water_m],
            [0, water_m, water_m + 1000, water_m + 1100],
            [2e14, 0.3, 1, 100, 1],
            freq_hz,
            ab=ab,
            epermH=np.zeros(5),
            epermV=np.zeros(5),
            xdirect=True,
            htarg={"dlf": "key_401_2009"},
            verb=0,
        )
        for ab in (11, 51)
        for x, y in ((r, 0 * r), (0 * r, r))
    ]
    values = np.array(profiles).T
    # The profiles are even in r, which carries the spline through zero offset.
    return make_interp_spline(np.r_[-u[::-1], u], np.r_[values[::-1], values], k=5)


def fields_at(x, y, water_m=1000.0, height_m=50.0, freq_hz=FREQ_HZ):
    """[source, component, ...] at offsets ``x``, ``y``: Ex, Ey, Hx, Hy of x and y dipoles."""
    u = np.arcsinh(np.hypot(x, y) / height_m)
    e_in, e_side, h_in, h_side = np.moveaxis(_radial(water_m, height_m, freq_hz)(u), -1, 0)
    angle = np.arctan2(y, x)
    cc, ss, cs = np.cos(angle) ** 2, np.sin(angle) ** 2, np.cos(angle) * np.sin(angle)
    e_cross, h_cross = (e_in - e_side) * cs, (h_in - h_side) * cs
    return np.array(
        [
            [e_in * cc + e_side * ss, e_cross, -h_cross, h_in * cc + h_side * ss],
            [e_cross, e_in * ss + e_side * cc, -(h_in * ss + h_side * cc), h_cross],
        ]
    )


def grid_arrays(nodes=1024, step_m=20.0, **model):
    """What a FIELDS.npz holds."""
    offsets = (np.arange(nodes) - nodes // 2) * step_m
    return {
        "x_m": offsets,
        "y_m": offsets,
        "freq_hz": model.get("freq_hz", FREQ_HZ),
        "conductivity_s_m": 1.0,
        "fields": fields_at(offsets[:, None], offsets[None, :], **model),
    }


def misfits(response):
    """The worst relative error of R(TM,TM), and of R(TE,TE) relative to the TM peak.

    Both are for wavenumbers below 0.6 of Nyquist and 1.5e-3 rad/m, zero included.
    """
    band = trusted(response)
    tm, te = reflection(np.hypot(response.kx[:, None], response.ky)[band], response.freq_hz)
    return (
        np.abs(response.r[0, 0, band] / tm - 1).max(),
        np.abs(response.r[1, 1, band] - te).max() / np.abs(tm).max(),
    )


def trusted(response):
    k = np.hypot(response.kx[:, None], response.ky)
    return k < min(0.6 * np.pi / response.spacing_m, 1.5e-3)


def towed_fields(offsets_m, azimuths_deg, **model):
    """[stack, 4]: E and B, inline and crossline. Offsets are north + i · east."""
    along = offsets_m * np.exp(-1j * np.radians(azimuths_deg))
    return fields_at(along.real, along.imag, **model)[0].T * [1, 1, mu_0, mu_0]


def towed_stacks(offsets_m, azimuths_deg, *, stated_height_m=None, length_m=1.0, **model):
    """Navigated stacks of one receiver, as the engine would give them without noise."""
    offsets_m, azimuths_deg = np.broadcast_arrays(offsets_m, azimuths_deg)
    fields = towed_fields(offsets_m, azimuths_deg, **model)
    receiver = Pose(east_m=5e5, north_m=7e6, depth_m=1000.0)
    depth_m = 1000.0 - (stated_height_m or model.get("height_m", 50.0))
    one, names = np.ones(1), ("E_inline", "E_crossline", "B_inline", "B_crossline")
    for offset_m, azimuth_deg, values in zip(offsets_m, azimuths_deg, fields, strict=True):
        east_m, north_m = 5e5 - offset_m.imag, 7e6 - offset_m.real
        antenna = Pose(east_m=east_m, north_m=north_m, depth_m=depth_m, azimuth_deg=azimuth_deg)
        rotated = {
            name: ChannelStack(tf=values[i : i + 1], var=one, units="", windows=9, dof=one)
            for i, name in enumerate(names)
        }
        yield Stack(
            station="R1",
            start_ns=0,
            end_ns=1,
            freqs_hz=one * FREQ_HZ,
            period_s=2.0,
            method="robust",
            settings_id="",
            source=Source(current_a=one, length_m=length_m, pose=antenna),
            channels=dict(zip(("Ex", "Ey", "Bx", "By"), rotated.values(), strict=True)),
            pose=receiver,
            rotated=rotated,
        )


def graded_offsets(near_m=20.0, far_m=250.0, reach_m=10_500.0, growth=0.12):
    """Offsets that are ``near_m`` apart by the receiver, and widen with distance to ``far_m``."""
    offsets = [0.0]
    while offsets[-1] < reach_m:
        offsets.append(offsets[-1] + np.clip(growth * offsets[-1], near_m, far_m))
    return np.r_[-np.array(offsets[:0:-1]), offsets]


def lines(along_m, across_m, azimuth_deg):
    """Offsets and headings of parallel lines, every other one towed the opposite way."""
    offsets_m = (along_m + 1j * across_m[:, None]) * np.exp(1j * np.radians(azimuth_deg))
    headings_deg = azimuth_deg + 180.0 * (np.arange(len(across_m)) % 2)
    return offsets_m.ravel(), np.repeat(headings_deg, len(along_m))
