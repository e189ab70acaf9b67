"""The memory and time that `csemrt import` takes on large files.

Run from the checkout: python -m benchmarks.importing [GIGABYTES] [csv] [mseed] [scripps]
It needs four times that much room in the temporary folder.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.rig.command import CSEMRT
from tests.rig.daemon import receiver, write_survey
from tests.rig.recordings import START_NS, scripps_file

CHANNELS = ("Ex", "Ey", "Bx", "By")
RATE_HZ = 250
MINUTE = np.random.default_rng(0).integers(-(2**22), 2**22, (60 * RATE_HZ, 4), np.int32)


def write_csv(file, size):
    rows = (
        f"@:{i / RATE_HZ:06.3f}Z,{a:.6e},{b:.6e},{c:.6e},{d:.6e}\n"
        for i, (a, b, c, d) in enumerate(MINUTE * 1e-12)
    )
    text, minute = "".join(rows), np.datetime64(START_NS, "ns").astype("M8[m]")
    file.write(f"time,{','.join(CHANNELS)}\n".encode())
    while file.tell() < size:
        file.write(text.replace("@", str(minute)).encode())
        minute += np.timedelta64(1, "m")


def write_mseed(file, size):
    import pymseed

    t_ns = START_NS
    while file.tell() < size:
        for name, counts in zip(CHANNELS, MINUTE.T, strict=True):
            record = pymseed.MS3Record()
            record.sourceid = f"FDSN:XX_R1___{name}_"
            record.starttime, record.samprate = t_ns, RATE_HZ
            file.writelines(record.generate(counts.copy(), "i"))
        t_ns += 60 * 10**9


def write_scripps(file, size):
    """One round over and over, with its time tags moved on."""
    disk = scripps_file(MINUTE[:166], rate_hz=RATE_HZ)
    file.write(disk[:1024] + bytes(4) + disk[1028:4096])
    rounds = np.tile(np.frombuffer(disk[4096:], np.uint8).reshape(4, 512), (1000, 1, 1))
    for first in range(0, int(size) // 2048, 1000):
        tags = np.datetime64(START_NS // 10**6, "ms") + (first + np.arange(1000)) * 664
        for blocks, t in zip(rounds, tags.tolist(), strict=True):
            clock = t.second, t.minute, t.hour, t.day, t.month, t.year % 100
            blocks[:, :8] = *divmod(t.microsecond // 1000, 256), *clock
        file.write(rounds.tobytes())


WRITERS = {"csv": write_csv, "mseed": write_mseed, "scripps": write_scripps}


def write(kind, path, size):
    with path.open("wb") as file:
        WRITERS[kind](file, size)


def measure(kind, gigabytes):
    with tempfile.TemporaryDirectory() as name:
        survey = write_survey(Path(name), receivers=[receiver(channels=CHANNELS)])
        path = Path(name, f"R1.{kind}")
        # In a process of its own, because a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write, args=(kind, path, gigabytes * 1e9))
        writer.start()
        writer.join()
        command = [*CSEMRT, "import", survey, path, "--station", "R1"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, used = os.wait4(process.pid, 0)
        assert status == 0
        stored = sum(each.stat().st_size for each in Path(name).rglob("*.sqlite"))
        print(
            f"{kind:8} {path.stat().st_size / 1e9:.2f} GB: "
            f"{used.ru_maxrss / 1024:.0f} MiB at most, {used.ru_utime + used.ru_stime:.0f} "
            f"CPU-seconds, {stored / 1e9:.2f} GB stored",
            flush=True,
        )


if __name__ == "__main__":
    for kind in sys.argv[2:] or WRITERS:
        measure(kind, float(sys.argv[1]) if len(sys.argv) > 1 else 2.0)
