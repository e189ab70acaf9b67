"""``demo``, ``simulate`` and ``watch``, as a user runs them."""

import json
import os
import pty
import signal
import subprocess

import numpy as np
import pytest

from csemrt._survey.load import load_survey
from tests.rig.command import CSEMRT, csemrt
from tests.rig.daemon import PATIENCE_S, Daemon, receiver, tf_of
from tests.rig.synthetic import T0

pytestmark = pytest.mark.slow

START = "2026-03-01T06:00:00Z"


def test_the_demos_stacks_match_the_truth_within_their_error_bars(tmp_path):
    done = csemrt("demo", "--minutes", 5, "--speed", 0, "--json", "--keep", tmp_path)
    rows = {(r["station"], r["start_ns"]): r for r in map(json.loads, done.stdout.splitlines())}
    assert len(rows) == 5 * 4
    z = [
        (np.array(row[part]) - row[f"true_{part}"]) / row["sigma"]
        for row in rows.values()
        for part in ("re", "im")
    ]
    assert 0.7 < np.std(z) < 1.5
    assert load_survey(tmp_path / "survey.toml").data_dir.is_dir()
    assert "new folder" in csemrt("demo", "--keep", tmp_path, status=1).stderr


def test_ctrl_c_ends_the_demo_cleanly():
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*CSEMRT, "demo"], start_new_session=True, **options) as demo:
        try:
            assert any(" R1 " in line for line in demo.stdout)
        finally:
            os.killpg(demo.pid, signal.SIGINT)
        rest = demo.communicate(timeout=PATIENCE_S)[0]
    assert demo.returncode == 0
    assert "Traceback" not in rest


def test_simulate_acts_out_a_users_survey_and_watch_shows_it(tmp_path):
    channel = {"name": "Ex", "kind": "electric", "scale": 1e-9, "dipole_m": 10.0}
    with Daemon(tmp_path, receivers=[receiver("node7", [channel])]) as daemon:
        screen, terminal = pty.openpty()
        watch = [*CSEMRT, "watch", daemon.survey, "--count", "1"]
        with (
            subprocess.Popen(watch, stdout=terminal, env=os.environ | {"TERM": "xterm"}) as live,
            os.fdopen(screen, encoding="utf-8") as lines,
        ):
            try:
                os.close(terminal)
                assert any("daemon: " in line for line in lines)
                pace = "--minutes", 1.5, "--speed", 0, "--start", START
                csemrt("simulate", daemon.survey, *pace, "--noise", 0, "--mt", 0)
                assert any("node7 Ex" in line and "°" in line for line in lines)
                assert live.wait(PATIENCE_S) == 0
            finally:
                live.kill()
        # Inline at 1460 m, the canonical model gives about 1e-11 at 0.25 Hz.
        assert 5e-12 < abs(tf_of(daemon.stack(T0, "node7"))[0]) < 2e-11
