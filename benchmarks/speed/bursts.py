"""The event loop's longest stall under one very long block, and under a fix that is a day late."""

import tempfile
from pathlib import Path
from signal import SIGUSR1

import numpy as np

from csemrt import Block
from tests.rig.daemon import Daemon, receiver, wait_for
from tests.rig.delivery import Courier, settle
from tests.rig.navigation import fix
from tests.rig.synthetic import NS, T0, signal, times

_TIMED = """
import asyncio, signal
from benchmarks.speed import stalls
asyncio.run = stalls.run
def tell(*_):
    open({path!r}, "a").write(f"{{stalls.lags_s[0]}}\\n")
    stalls.lags_s[0] = 0.0
signal.signal(signal.SIGUSR1, tell)
"""


def _longest_s(tables, before, during):
    with tempfile.TemporaryDirectory() as scratch:
        said = Path(scratch, "stalls")
        said.touch()

        def ask():
            count = len(said.read_text().split())
            daemon.process.send_signal(SIGUSR1)
            return float(wait_for(lambda: said.read_text().split()[count:])[0])

        prelude = _TIMED.format(path=str(said))
        with Daemon(Path(scratch), "router", prelude=prelude, **tables) as daemon:
            courier = Courier(daemon)
            for records in before, during:
                daemon.status()
                ask()
                courier.deliver(records)
                settle(daemon)
            return ask()


def long_block(rate_hz=62.5, channels=("Ex",)):
    """10 MiB of the current, and then of a receiver."""
    rng = np.random.default_rng(0)
    t = np.arange(10 * 2**18 // len(channels)) / rate_hz
    field = signal(t, lambda t, f: 1e-12)[:, None] + rng.normal(0, 1e-9, (len(t), len(channels)))
    blocks = [
        Block("TX", ("I",), T0, rate_hz, signal(t)[:, None].astype("<f4")),
        Block("R1", channels, T0, rate_hz, field.astype("<f4")),
    ]
    return _longest_s({"receivers": [receiver("R1", channels)]}, [], blocks)


def late_fix(hours=22):
    """A fix of the antenna and one of the reference, with ``least_range_m`` set."""
    rng, t = np.random.default_rng(0), times(8, 0, 3600 * hours)
    streams = {"TX": signal(t), "R1": rng.normal(size=len(t)), "REF": rng.normal(size=len(t))}
    records = []
    for first in range(0, len(t), 8 * 60):
        records += [fix(t[first] + step, 20_000.0) for step in range(0, 60, 10)]
        for name, data in streams.items():
            part = data[first : first + 8 * 60, None]
            records.append(
                Block(name, ("I" if name == "TX" else "Ex",), T0 + first * NS // 8, 8, part)
            )
    place = {"east_m": 0.0, "north_m": 0.0, "depth_m": 1000.0}
    tables = {"receivers": [receiver(), receiver("REF", position=place)]}
    tables["mt"] = {"references": ["REF"], "least_range_m": 5000.0}
    return _longest_s(tables, records, [fix(59, 100.0), fix(61, 10.0, station="REF")])
