"""``csemrt interferometry SURVEY.toml``, from samples and fixes to the reflection response."""

import json

import numpy as np
import pytest

from csemrt import Fix
from tests.rig.command import csemrt
from tests.rig.daemon import receiver, write_survey
from tests.rig.layered_earth import FREQ_HZ, grid_arrays, towed_fields
from tests.rig.stored import store_blocks, store_results
from tests.rig.synthetic import AMPERES, NS, T0, cut, times

pytestmark = pytest.mark.slow

# Receivers are pooled by offset, so a grid of them and an antenna that turns on the spot give
# the same offsets as one receiver under many lines.
MODEL = {"height_m": 200.0}
GRID = grid_arrays(13, 80.0, **MODEL)
OFFSETS_M = (GRID["x_m"][:, None] + 1j * GRID["y_m"]).ravel()
STARTS_S = {0.0: 0, 90.0: 120}  # by heading
SENSORS_DEG = {"Ex": 25.0, "Ey": 115.0, "Bx": 70.0, "By": 340.0}


def survey(folder, names=tuple(SENSORS_DEG)):
    channels = [
        {
            "name": n,
            "kind": "magnetic" if n[0] == "B" else "electric",
            "azimuth_deg": SENSORS_DEG[n],
        }
        for n in names
    ]
    places = ({"north_m": z.real, "east_m": z.imag, "depth_m": 1000.0} for z in OFFSETS_M.tolist())
    return write_survey(
        folder,
        transmitter={"length_m": 1.0, "period_s": 1 / FREQ_HZ},
        processing={"harmonics": [1], "stack_s": 12.0},
        receivers=[receiver(f"R{i}", channels, position=place) for i, place in enumerate(places)],
    )


def record(data_dir, heading_deg):
    t = times(10.0, STARTS_S[heading_deg] - 2, STARTS_S[heading_deg] + 14)
    current = AMPERES * np.exp(2j * np.pi * FREQ_HZ * t)
    blocks = cut("TX", {"I": current.real}, t, 10.0, 16)
    for index, fields in enumerate(towed_fields(OFFSETS_M, heading_deg, **MODEL)):
        samples = {}
        for name, azimuth_deg in SENSORS_DEG.items():
            inline, crossline = fields[2:] if name[0] == "B" else fields[:2]
            angle = np.radians(azimuth_deg - heading_deg)
            samples[name] = (current * (inline * np.cos(angle) + crossline * np.sin(angle))).real
        blocks += cut(f"R{index}", samples, t, 10.0, 16)
    store_blocks(data_dir, blocks)
    pose = {"east_m": 0.0, "north_m": 0.0, "depth_m": 800.0, "azimuth_deg": heading_deg}
    store_results(data_dir, (Fix(station="TX", t_ns=T0 + round(s) * NS, **pose) for s in t[::20]))


def test_the_store_gives_the_grid_routes_result(tmp_path):
    path, options = survey(tmp_path), ("--spacing", 80, "--stabilisation", 1e-4, "--json")
    for heading_deg in STARTS_S:
        record(tmp_path / "data", heading_deg)
    csemrt("process", path)
    saving = "--conductivity", 1, "--save-fields", tmp_path / "gridded.npz"
    done = csemrt("interferometry", path, "-o", tmp_path / "store.npz", *options, *saving)
    coverage = json.loads(done.stdout)["coverage"]
    assert (coverage["receivers"], coverage["covered"], coverage["step_m"]) == (169, 1, 80)
    np.savez(tmp_path / "fields.npz", **GRID)
    csemrt("interferometry", tmp_path / "fields.npz", "-o", tmp_path / "grid.npz", *options)
    with np.load(tmp_path / "gridded.npz") as gridded:
        assert (
            np.abs(gridded["fields"] - GRID["fields"]).max() < 1e-7 * np.abs(GRID["fields"]).max()
        )
    with np.load(tmp_path / "store.npz") as store, np.load(tmp_path / "grid.npz") as grid:
        assert store["kx"] == pytest.approx(grid["kx"])
        assert np.abs(store["r"] - grid["r"]).max() < 1e-5 * np.abs(grid["r"]).max()


def test_what_a_survey_lacks_is_named_and_nothing_is_written(tmp_path):
    path, out = survey(tmp_path, ["Ex", "Ey", "By"]), tmp_path / "out.npz"
    assert "holds no data" in csemrt("interferometry", path, "-o", out, status=1).stderr
    record(tmp_path / "data", 90.0)
    csemrt("process", path, "--station", "R0", "--station", "R1")
    done = csemrt("interferometry", path, "-o", out, status=1)
    assert "towed along 90°" in done.stdout
    assert done.stderr.count("\n") == 1
    for words in "Hx and Hy", "second tow direction", "too sparse":
        assert words in done.stderr
    assert not out.exists()
