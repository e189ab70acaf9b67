"""The load: stations of six channels in blocks of one second, and their survey file."""

from dataclasses import dataclass

import msgpack
import numpy as np

from csemrt import Block
from tests.rig.daemon import frames, receiver, write_survey
from tests.rig.synthetic import NS, T0, signal

CHANNELS = ("Ex", "Ey", "Ez", "Bx", "By", "Bz")
REFERENCES = {"REF1": ("Ex", "Ey"), "REF2": ("Ex", "Ey")}
LEAD_S = 6  # before the first minute and after the last, so that their stacks are whole


@dataclass(frozen=True)
class Fleet:
    stations: int = 200
    rate_hz: int = 250
    minutes: int = 4
    mt: bool = False
    start_ns: int = T0

    @property
    def seconds(self):
        return 60 * self.minutes + 2 * LEAD_S

    @property
    def channels(self):
        return {f"R{k}": CHANNELS for k in range(self.stations)} | (REFERENCES if self.mt else {})

    def survey(self, folder, **tables):
        tables |= {"mt": {"references": list(REFERENCES)}} if self.mt else {}
        receivers = [receiver(name, channels) for name, channels in self.channels.items()]
        return write_survey(folder, receivers=receivers, **tables)

    def blocks(self):
        """For each second, a list of blocks: a signal, two sources of MT, and white noise."""
        rng, channels = np.random.default_rng(0), self.channels
        edges = np.cumsum([len(names) for names in channels.values()])
        mixing = rng.normal(size=(3, edges[-1])).astype("f4")
        mixing[0, 6 * self.stations :] = 0
        for second in range(-LEAD_S, self.seconds - LEAD_S):
            current = signal(second + np.arange(self.rate_hz) / self.rate_hz)
            sources = np.column_stack([current / 30, *5 * rng.normal(size=(2, self.rate_hz))])
            data = sources.astype("f4") @ mixing
            data += rng.standard_normal(data.shape, "f4")
            parts = [current[:, None].astype("f4"), *np.split(1e-9 * data, edges[:-1], axis=1)]
            t0_ns = self.start_ns + second * NS
            yield [
                Block(station, names, t0_ns, self.rate_hz, part)
                for (station, names), part in zip(
                    ({"TX": ("I",)} | channels).items(), parts, strict=True
                )
            ]

    def messages(self):
        """For each second, a list of [topic, payload]."""
        return [[frames(block) for block in second] for second in self.blocks()]

    def is_last(self, payload):
        return msgpack.unpackb(payload)["end_ns"] == self.start_ns + self.minutes * 60 * NS
