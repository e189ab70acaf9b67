"""``csemrt interferometry``, run as a user would."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from tests.rig.command import csemrt
from tests.rig.layered_earth import grid_arrays, misfits

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "fields.npz"
    np.savez(path, **grid_arrays(256, 80.0, height_m=200.0))
    return path


def test_a_grid_gives_the_layered_earths_response(fields, tmp_path):
    out = tmp_path / "out.npz"
    done = csemrt("interferometry", fields, "--spacing", 640, "--plot", "-o", out)
    with np.load(out) as saved:
        assert saved["r"].shape == saved["r_space"].shape == (2, 2, 32, 32)
        assert misfits(SimpleNamespace(**saved))[0] < 0.03
        assert saved["warnings"][0].startswith("aliased: ")
    assert "warning: the response is aliased" in done.stderr
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_json_and_the_misfit_to_a_model(fields, tmp_path):
    options = "--model", "1:1000,100:100,1", "--json"
    done = csemrt("interferometry", fields, "-o", tmp_path / "out.npz", *options)
    report = json.loads(done.stdout)
    assert (report["warnings"], done.stderr) == ({}, "")
    assert report["response"]["misfit"] < 0.01
    assert report["response"]["peak"] == pytest.approx(0.031, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--plot", "figure.doc"], "must end in .png"),
        (["--model", "1:1000"], "half-space"),
        (["--spacing", "10"], "finer than"),
        (["--frequency", "2"], "holds 0.5 Hz"),
        (["--save-fields", "out.npz"], "different files"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_the_last_result(fields, tmp_path, options, cause):
    (tmp_path / "out.npz").write_text("earlier")
    done = csemrt("interferometry", fields, "-o", "out.npz", *options, status=1, cwd=tmp_path)
    assert cause in done.stderr
    assert done.stderr.count("\n") == 1
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
