"""Records a golden store with whichever release is on the path: `python -m tests.golden.record`.

The daemon is killed in mid-stack, so the store holds a checkpoint and an open raw file.
"""

import json
import sys
import tarfile
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tests.rig import synthetic
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, receiver
from tests.rig.delivery import MINUTE, Courier, before, settle
from tests.rig.navigation import send_fix
from tests.rig.synthetic import T0

RATE_HZ, KILLED_S = 8.0, 210
CALIBRATION = "# units: V/T\n# phase: lead\nfreq_hz,amplitude,phase_deg\n0.01,1,80\n10,30,5\n"
CHANNELS = [
    {"name": "Ex", "kind": "electric", "azimuth_deg": 20.0, "dipole_m": 10.0, "full_scale": 9.0},
    {"name": "Ey", "kind": "electric", "azimuth_deg": 110.0, "scale": -2.0},
]
COIL = {"name": "Bx", "kind": "magnetic", "calibration": "coil.csv"}
TABLES = {
    "measured": {
        "transmitter": {"waveform": "D", "lag_s": 0.01},
        "mt": {"references": ["REF"], "least_range_m": 5000.0, "wait_s": 600},
        "time_domain": {"bandwidth_hz": 4.0},
    },
    "nominal": {
        "transmitter": {"waveform": "D", "current": "constant", "current_a": 300.0},
        "processing": {"method": "myer-median"},
    },
}


def blocks():
    """Five minutes of whole numbers, which are the same on any machine."""
    rng, t = np.random.RandomState(1), synthetic.times(RATE_HZ, -8, 312)
    natural, field = rng.normal(0, 300, len(t)), synthetic.signal(t, lambda t, f: 0.01 / (1 + f))

    def stream(station, **channels):
        noisy = {
            name: np.round(x + rng.normal(0, 9, len(t))) / 1024 for name, x in channels.items()
        }
        return synthetic.cut(station, noisy, t, RATE_HZ, 8, "<f4")

    return synthetic.in_order(
        stream("TX", I=1024 * synthetic.signal(t)),
        stream("R1", Ex=field + natural, Ey=field - natural / 2),
        stream("REF", Bx=natural),
    )


def daemon_in(folder, name):
    clock = {"synced": datetime(2026, 3, 1, tzinfo=UTC), "drift_ppm": 0.5}
    place = {"east_m": 0.0, "north_m": 0.0, "depth_m": 1000.0}
    receivers = [
        receiver("R1", CHANNELS, position=place),
        receiver("REF", [COIL], position=place | {"east_m": 30_000.0}, clock=clock),
    ]
    daemon = Daemon(folder, "router", receivers=receivers, **TABLES[name])
    (folder / "coil.csv").write_text(CALIBRATION)
    return daemon


def record(folder, name):
    with daemon_in(folder, name) as daemon:
        csemrt("line", "start", daemon.survey, "L1", "--at", "2026-03-01T06:01:00Z")
        pause = "--waveform", "off", "--at", "2026-03-01T07:00:00Z", "--for", 60
        csemrt("tx", "set", daemon.survey, *pause)
        for t_s in range(-10, 320, 10):
            send_fix(daemon, t_s, east_m=t_s - 900.0, north_m=40.0, azimuth_deg=90.0)
        Courier(daemon).deliver(blocks()[: before(blocks(), KILLED_S)])
        stack = daemon.stack(T0 + 2 * MINUTE)
        settle(daemon)
        status = daemon.status()
        daemon.kill()
    settings = json.loads(csemrt("settings", daemon.survey, stack["settings_id"]).stdout)
    said = {"stack": stack, "status": status, "settings": settings}
    (folder / "said.json").write_text(json.dumps(said).replace(f"{folder}/", ""))
    csemrt("export", daemon.survey, "--format", "csv", "-o", folder / "stacks.csv")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "w:xz") as archive:
        for name in TABLES:
            record(Path(scratch, name), name)
            for part in "data", "said.json", "stacks.csv":
                archive.add(Path(scratch, name, part), f"{name}/{part}")
