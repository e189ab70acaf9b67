"""A model's curves and the time domain, on the page of a running daemon."""

from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.daemon.planning.test_plan import plan
from tests.daemon.timedomain.test_live_responses import TABLES, assert_matches_empymod, recording
from tests.rig.browser import panel, tab, traces
from tests.rig.command import csemrt
from tests.rig.daemon import receiver, wait_for
from tests.rig.monitored import Monitored
from tests.rig.synthetic import T0

pytestmark = pytest.mark.slow

START = "2026-03-01T06:00:00Z"


def test_the_true_model_lies_on_the_simulated_stacks(browser, tmp_path):
    channels = [
        {"name": "Ex", "kind": "electric", "azimuth_deg": 60.0},
        {"name": "By", "kind": "magnetic", "azimuth_deg": 170.0},
    ]
    position = {"east_m": 0.0, "north_m": 0.0, "depth_m": 1000.0}
    with Monitored(tmp_path, receivers=[receiver("R1", channels, position=position)]) as daemon:
        quiet = "--noise", 0, "--mt", 0
        csemrt("simulate", daemon.survey, "--minutes", 6, "--speed", 0, "--start", START, *quiet)

        def harmonics(channel="Ex"):
            return daemon.api(f"stations/R1/response?channel={channel}")["harmonics"]

        wait_for(lambda: harmonics() and len(harmonics()[0]["raw"]["re"]) >= 5, "the stacks")
        assert harmonics()[0]["predicted"] is None
        assert "50 m up" in plan("curves", daemon.survey)
        for each in *harmonics("Ex"), *harmonics("By"):
            raw, model = each["raw"], each["predicted"]
            assert model["amplitude"][1:5] == pytest.approx(raw["amplitude"][1:5], rel=0.01, abs=0)
            assert model["phase_deg"][1:5] == pytest.approx(raw["phase_deg"][1:5], abs=0.5)
        with tab(browser, f"{daemon.url}#/receiver") as page:
            drawn = traces(panel(page, "amplitude and phase"))
        assert sorted(t["axis"] for t in drawn if t["name"] == "model") == ["y"] * 4 + ["y2"] * 4
        assert "llvmlite" not in Path(f"/proc/{daemon.process.pid}/maps").read_text()  # empymod's


def test_step_and_impulse_responses_are_drawn(browser, tmp_path):
    with Monitored(tmp_path, **TABLES) as daemon:
        daemon.send(recording("square"))
        daemon.stack(T0)
        path = f"stations/R1/time-domain?start={START}&end=2026-03-01T06:03:00Z"
        (stack,) = wait_for(lambda: daemon.api(path)["stacks"], "the stored stack")
        assert_matches_empymod(stack["times_s"], stack["step"], stack["impulse"], odd_only=True)
        with tab(browser, f"{daemon.url}#/receiver") as page:
            for kind in "step", "impulse":
                figure = panel(page, f"R1 Ex: {kind} response")
                curve = next(t for t in traces(figure) if t["name"] == "2026-03-01 06:00:00")
                np.testing.assert_allclose(curve["y"], stack[kind][1:])
                expect(figure).to_contain_text("The band ends at 10 Hz")
