"""Real noise: two land stations near Adelaide, with a known signal added to one.

Recorded by Lars Krieger and the MTpy team (geophysics/mtpy, GPL-3.0), in logger counts at 10 Hz.
"""

from dataclasses import replace

import numpy as np

from csemrt._core.settings import Channel, MtSettings, Station
from tests.rig import synthetic
from tests.rig.magnetotellurics import Errors, minute_of
from tests.rig.synthetic import stack_all

CHANNELS = ("Ex", "Ey", "Bx", "By")
RATE_HZ = 10.0


def known(t, freq_hz):
    """Counts for each ampere-metre: about the size of the noise, and slowly changing."""
    return 0.2 * np.exp(-t / 3000 - 1j * freq_hz * (1 + t / 4000))


def recordings(field_data):
    """BP02 with the signal and BP03 without, each [sample, channel], and the samples' times."""
    receiver, reference = (
        np.loadtxt(field_data / "adelaide" / f"{name}.csv", delimiter=",", skiprows=1)
        for name in ("BP02", "BP03")
    )
    t = np.arange(len(receiver)) / RATE_HZ
    return receiver + synthetic.signal(t, known)[:, None], reference, t


def errors(receiver, reference, t):
    """Of the whole stacks after the first ten minutes."""
    channels = tuple(Channel(name) for name in CHANNELS)
    settings = replace(
        synthetic.settings(),
        receivers=(Station("BP02", channels), Station("BP03", channels)),
        mt=MtSettings(("BP03",)),
    )
    streams = {"TX": {"I": synthetic.signal(t)}} | {
        name: dict(zip(CHANNELS, data.T, strict=True))
        for name, data in (("BP02", receiver), ("BP03", reference))
    }
    blocks = synthetic.in_order(*(synthetic.cut(*each, t, RATE_HZ, 60) for each in streams.items()))
    stacks = stack_all(settings, blocks)
    last = int(t[-1] // 60)
    return Errors.of(
        [s for s in stacks if s.station == "BP02" and 10 <= minute_of(s) < last], known
    )
