"""Installed outside the checkout, with no extras, the program has all its files."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
EXTRAS = ["empymod", "matplotlib", "xarray", "pymseed", "csemx", "h5netcdf", "pandas", "numba"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(params=["wheel", "git"])
def source(request, tmp_path):
    if request.param == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
        return next(tmp_path.glob("*.whl"))
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs git and a git checkout")
    return f"git+{ROOT.as_uri()}"


def test_demo_init_and_service_work(tmp_path, source):
    """The dependencies are borrowed from this environment, so that no network is needed."""
    site = tmp_path / "site"
    offline = "--no-deps", "--no-build-isolation", "--no-index"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, source)
    for name in EXTRAS:
        (site / f"{name}.py").write_text(f"raise ModuleNotFoundError('no {name}', name='{name}')")
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "import csemrt_daemon as d; print(d.__file__)", **away)
    assert where.startswith(str(site))
    assert " R1 " in run(site / "bin/csemrt", "demo", "--minutes", 1, "--speed", 0, **away)
    run(site / "bin/csemrt", "init", "survey.toml", **away)
    assert "is good" in run(site / "bin/csemrt", "check", "survey.toml", **away)
    run(site / "bin/csemrt", "service", "survey.toml", **away)
    assert f"ExecStart={site}/bin/csemrt run " in (tmp_path / "csemrt.service").read_text()
    assert (tmp_path / "mosquitto.conf").read_text() == (ROOT / "config/mosquitto.conf").read_text()
