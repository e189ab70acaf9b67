"""A model's curves for the page: ``csemrt plan curves`` stores them, and the daemon reads them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from csemrt._core.arrays import Complex, Real
from csemrt._core.records import Stack
from csemrt._core.settings import Site
from csemrt._store.reader import StoreReader
from csemrt._store.results import SavedState

if TYPE_CHECKING:
    from csemrt.planning._forward import Curves

_KEY = "model_curves"
# Where each rotated component is among the fields in the antenna's frame.
_ROTATED = {"E_inline": 0, "E_crossline": 1, "B_inline": 3, "B_crossline": 4}


def as_state(curves: "Curves | None") -> SavedState:
    """The curves in the form that is stored. None takes them off the page."""
    if curves is None:
        return SavedState(_KEY, {})
    body = {
        "model": msgspec.to_builtins(curves.model),
        "freqs_hz": curves.freqs_hz.tolist(),
        "ranges_m": curves.ranges_m.tolist(),
        "radial": curves.radial.astype("<c16").tobytes(),
    }
    return SavedState(_KEY, body)


def stored_curves(store: StoreReader) -> "Curves | None":
    if not (body := store.state(_KEY)):
        return None
    from csemrt.planning._forward import Curves  # SciPy would slow the daemon's start
    from csemrt.planning._model import Model

    freqs_hz, ranges_m = np.array(body["freqs_hz"]), np.array(body["ranges_m"])
    radial = np.frombuffer(body["radial"], "<c16").reshape(len(freqs_hz), len(ranges_m), -1)
    return Curves(Model.from_tables(body["model"]), freqs_hz, ranges_m, radial)


def predict(curves: "Curves", site: Site, stacks: Sequence[Stack], channel: str) -> Complex:
    """One channel's TFs [stack, frequency], for stacks of one receiver and one waveform.

    They are NaN where the geometry, or the sensor's direction, is not known.
    """
    freqs_hz = stacks[0].freqs_hz
    tf = np.full((len(stacks), len(freqs_hz)), complex(np.nan, np.nan))
    rows, places, turns_deg = [], [], []
    for row, stack in enumerate(stacks):
        antenna, receiver = stack.source.pose, stack.pose
        if antenna and receiver and antenna.azimuth_deg is not None:
            place = complex(receiver.north_m - antenna.north_m, receiver.east_m - antenna.east_m)
            frame_deg = receiver.azimuth_deg if site.turns else 0.0
            rows.append(row)
            places.append(place * np.exp(-1j * np.radians(antenna.azimuth_deg)))
            turns_deg.append(np.nan if frame_deg is None else frame_deg - antenna.azimuth_deg)
    if rows:
        fields = curves.fields(freqs_hz, np.real(places), np.imag(places))
        tf[rows] = np.einsum("sfc,sc->sf", fields, _pointing(site, channel, np.array(turns_deg)))
    return tf


def _pointing(site: Site, channel: str, turns_deg: Real) -> Real:
    """The channel's share [stack, 6] of each field in the antenna's frame."""
    shares = np.zeros((len(turns_deg), 6))
    if sensor := next((each for each in site.sensors if each.name == channel), None):
        azimuth, dip = np.radians(sensor.azimuth_deg + turns_deg), np.radians(sensor.dip_deg)
        first = 3 if sensor.kind == "magnetic" else 0
        shares[:, first : first + 2] = np.cos(dip) * np.c_[np.cos(azimuth), np.sin(azimuth)]
        shares[:, first + 2] = np.sin(dip)
    elif channel in _ROTATED:
        shares[:, _ROTATED[channel]] = 1
    else:
        shares[:] = np.nan
    return shares
