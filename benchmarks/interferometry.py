"""Interferometry's accuracy, speed and memory on the canonical model at 0.5 Hz.

Run from the checkout: python -m benchmarks.interferometry [accuracy] [noise] [gridding] [speed]
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.constants import mu_0

from csemrt.interferometry import FieldGrid, grid_stacks, retrieve
from tests.rig.layered_earth import (
    fields_at,
    graded_offsets,
    grid_arrays,
    lines,
    misfits,
    towed_stacks,
    trusted,
)

SPACINGS_M = 160, 320, 640, 1280
SEEDS = range(5)


def report(case: str, errors: object) -> None:
    tm, te = np.asarray(errors)
    print(f"{case:58} TM {tm:7.1%}   TE {te:7.2%}", flush=True)


def accuracy() -> None:
    reference = retrieve(FieldGrid(**grid_arrays()), 640)
    band = trusted(reference)
    for case, model in {
        "canonical": {},
        "200 m of water": {"water_m": 200.0},
        "source 100 m up": {"height_m": 100.0},
        "source 40 m up": {"height_m": 40.0},
        "40 m grid": {"nodes": 512, "step_m": 40.0},
        "offsets to 7.7 km": {"nodes": 768},
        "offsets to 5.1 km": {"nodes": 512},
    }.items():
        grid = FieldGrid(**grid_arrays(**model))
        responses = [retrieve(grid, spacing_m) for spacing_m in SPACINGS_M]
        if responses[2].r.shape == reference.r.shape:
            change = np.abs(responses[2].r[0, 0, band] / reference.r[0, 0, band] - 1).max()
            case += f" (differs by {change:.1%})"
        report(case, np.max([misfits(response) for response in responses], axis=0))


def noise() -> None:
    """The median over five seeds of the worst error, at a spacing of 640 m."""
    grid = FieldGrid(**grid_arrays())
    x_m, y_m = np.meshgrid(grid.x_m, grid.y_m, indexing="ij")

    def normal(rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=(*grid.fields.shape, 2)).view(complex)[..., 0]

    def floor(volts: float, tesla: float):
        sigma = np.array([volts, volts, tesla / mu_0, tesla / mu_0])[:, None, None]
        return lambda rng: grid.fields + sigma * normal(rng)

    def scatter(fraction: float):
        return lambda rng: grid.fields * (1 + fraction * normal(rng))

    def misplaced(sigma_m: float):
        return lambda rng: np.array(
            [fields_at(*rng.normal([x_m, y_m], sigma_m))[source] for source in range(2)]
        )

    gain = np.array([1, 1, 1.001, 1.001])[:, None, None]
    for case, spoil, seeds in (
        ("floor of 1e-15 V/(A·m²), 1e-18 T/(A·m)", floor(1e-15, 1e-18), SEEDS),
        ("floor of 1e-14 V/(A·m²), 1e-17 T/(A·m)", floor(1e-14, 1e-17), SEEDS),
        ("floor of 1e-13 V/(A·m²), 1e-16 T/(A·m)", floor(1e-13, 1e-16), SEEDS),
        ("each value off by 0.01 %", scatter(1e-4), SEEDS),
        ("each value off by 0.1 %", scatter(1e-3), SEEDS),
        ("each value off by 1 %", scatter(1e-2), SEEDS),
        ("each position off by 0.1 m", misplaced(0.1), SEEDS),
        ("each position off by 1 m", misplaced(1.0), SEEDS),
        ("magnetic gain off by 0.1 %", lambda rng: grid.fields * gain, [0]),
    ):
        noisy = (replace(grid, fields=spoil(np.random.default_rng(seed))) for seed in seeds)
        report(case, np.median([misfits(retrieve(each, 640)) for each in noisy], axis=0))
    wrong = replace(grid, conductivity_s_m=1.001)
    report("conductivity off by 0.1 %", misfits(retrieve(wrong, 640)))


def gridding() -> None:
    """Lines 20 m apart by the receiver and 380 m apart far out, with stacks spaced alike."""
    axis, rng = graded_offsets(far_m=380, growth=0.2), np.random.default_rng(0)
    tows = lines(axis + 7, axis + 5, 0), lines(axis - 3, axis + 9, 90)
    offsets_m, headings_deg = map(np.concatenate, zip(*tows, strict=True))
    for feather_deg in (0, 3):
        start = time.process_time()
        stacks = towed_stacks(offsets_m, rng.normal(headings_deg, feather_deg))
        grid = grid_stacks(stacks).grid
        case = f"2 × {len(axis)} lines, feathering {feather_deg}°, {grid.conductivity_s_m:.5f} S/m"
        report(f"{case}, {time.process_time() - start:.0f} s", misfits(retrieve(grid, 640)))


def speed() -> None:
    """The whole command on 1024 × 1024 nodes, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        fields, out = Path(folder, "fields.npz"), Path(folder, "out.npz")
        np.savez(fields, **grid_arrays())
        for options in (
            ["--spacing", "640"],
            ["--spacing", "160"],
            ["--spacing", "20"],
            ["--plot"],
        ):
            command = [sys.executable, "-c", _MEASURED, "interferometry", fields, "-o", out]
            start = time.perf_counter()
            done = subprocess.run([*command, *options], capture_output=True, text=True, check=True)
            wall_s = time.perf_counter() - start
            print(f"{' '.join(options):16} {wall_s:5.1f} s   {done.stdout.splitlines()[-1]}")


_MEASURED = """
import atexit, re, time
from pathlib import Path
from csemrt_daemon._cli.main import main

@atexit.register
def measure():
    kib = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
    print(f"{time.process_time():.1f} CPU s   {kib * 1024 / 1e6:.0f} MB")

main()
"""

if __name__ == "__main__":
    for part in (accuracy, noise, gridding, speed):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
