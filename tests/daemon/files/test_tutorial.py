"""The tutorial's commands, as they stand on its page."""

import re
import subprocess
import sys
from pathlib import Path

import csemx
import numpy as np
import pytest

from tests.rig.inversion import modelled, read_csemx, read_emdata

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[3] / "docs"


def test_the_tutorial_ends_in_files_whose_geometry_gives_their_data(tmp_path):
    commands = re.findall(
        r"```sh\n(.*?)```", (DOCS / "guide/recovered-data.md").read_text(), re.DOTALL
    )
    (tmp_path / "docs").symlink_to(DOCS)
    start = f'python() {{ "{sys.executable}" "$@"; }}; csemrt() {{ python -m csemrt_daemon "$@"; }}'
    done = subprocess.run(
        ["bash", "-e", "-c", "\n".join([start, *commands])],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr

    bundle = tmp_path / "cruise" / "tow-1.csemx.zip"
    assert csemx.validate(bundle, full=True)[0] == []
    data = read_csemx(bundle)
    assert len(data) == 10 * 2 * 2 * 3
    misfit = (np.array([d.value for d in data]) - modelled(data)) / [d.sigma for d in data]
    assert 0.7 < np.sqrt(np.mean(np.abs(misfit) ** 2) / 2) < 1.4  # to within its own error bars

    data = read_emdata(tmp_path / "cruise" / "tow-1.emdata")
    assert len(data) > 100
    values, sigma = np.array([d.value for d in data]), np.array([d.sigma for d in data])
    assert (sigma >= 0.0199 * np.abs(values)).all()
    assert np.median(np.abs(values / modelled(data) - 1)) < 0.005
    assert (np.abs(values - modelled(data)) < 5 * sigma).all()
