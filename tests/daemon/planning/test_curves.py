"""A model's curves for the page, against empymod's own finite antenna and turned sensors."""

import json
from dataclasses import replace

import empymod
import numpy as np
import pytest
from scipy.constants import mu_0

from csemrt import Pose, Source, Stack
from csemrt._core.settings import Sensor, Site
from csemrt._store.reader import StoreReader
from csemrt_daemon._web.curves import predict, stored_curves
from tests.daemon.planning.test_plan import plan
from tests.rig.daemon import receiver, write_survey

FREQS_HZ = np.array([0.25, 3.25])
RECEIVER = {"east_m": 100.0, "north_m": -50.0, "depth_m": 1000.0}


def survey_in(folder):
    return write_survey(
        folder, processing={"harmonics": [1, 13]}, receivers=[receiver(position=RECEIVER)]
    )


@pytest.fixture(scope="module")
def curves(tmp_path_factory):
    path = survey_in(tmp_path_factory.mktemp("survey"))
    plan("curves", path)
    with StoreReader(path.parent / "data") as store:
        return stored_curves(store)


def stack(north_m, east_m, heading_deg):
    antenna = Pose(north_m=north_m, east_m=east_m, depth_m=950, azimuth_deg=heading_deg)
    source = Source(current_a=np.ones(2), length_m=250, pose=antenna)
    blank = {"start_ns": 0, "end_ns": 1, "period_s": 4, "method": "", "settings_id": ""}
    pose = Pose(**RECEIVER, azimuth_deg=20.0)
    return Stack(station="R1", freqs_hz=FREQS_HZ, source=source, channels={}, pose=pose, **blank)


def expected(north_m, east_m, heading_deg, sensor):
    """North, east and down are right-handed, so they serve as empymod's x, y and z."""
    dx, dy = 125 * np.cos(np.radians(heading_deg)), 125 * np.sin(np.radians(heading_deg))
    magnetic = sensor.kind == "magnetic"
    field = empymod.bipole(
        [north_m - dx, north_m + dx, east_m - dy, east_m + dy, 950, 950],
        [RECEIVER["north_m"], RECEIVER["east_m"], 1000, sensor.azimuth_deg, sensor.dip_deg],
        [0, 1000, 2000, 2100],
        [2e14, 0.3, 1, 100, 1],
        FREQS_HZ,
        mrec=magnetic,
        srcpts=21,
        verb=0,
    )
    return np.asarray(field) * (mu_0 if magnetic else 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["electric", "magnetic"])
def test_any_sensor_at_any_bearing(curves, kind):
    rng = np.random.default_rng(0)
    for range_m in 130, 900, 5000:
        place = range_m * np.exp(2j * np.pi * rng.random())
        tow = place.real, place.imag, rng.uniform(0, 360)
        sensor = Sensor("C", kind, rng.uniform(0, 360), rng.uniform(-60, 60))
        (found,) = predict(curves, Site(sensors=(sensor,)), [stack(*tow)], "C")
        assert found / expected(*tow, sensor) == pytest.approx(1, abs=2e-3)


def test_rotated_components_and_a_receiver_that_turns(curves):
    tow, sensor = (700, 900, 75.0), Sensor("C", "magnetic", 165.0)
    truth = expected(*tow, sensor)
    towed = Site(sensors=(sensor._replace(azimuth_deg=145.0),), turns=True)
    for site, name in (Site(), "B_crossline"), (towed, "C"):
        assert predict(curves, site, [stack(*tow)], name) / truth == pytest.approx(1, abs=2e-3)


def test_what_is_not_known_is_not_drawn(curves):
    stacks = [stack(0, 900, 90), stack(0, 900, None), stack(0, 60e3, 90)]
    assert np.isnan(predict(curves, Site(), stacks, "E_inline")).sum(1).tolist() == [0, 2, 2]
    assert np.isnan(predict(curves, Site(), stacks, "Ex")).all()
    other = replace(stacks[0], freqs_hz=np.array([0.25, 0.5]))
    assert np.isnan(predict(curves, Site(), [other], "E_inline")).tolist() == [[False, True]]


def test_it_prints_draws_and_is_removed(tmp_path):
    path = survey_in(tmp_path)
    (tmp_path / "m.toml").write_text("sea = { depth_m = 1000 }\nlayers = [{ ohm_m = 1 }]")
    path.write_text(path.read_text().replace("[1, 13]", "[3]"))
    options = "--model", tmp_path / "m.toml", "--offsets", 1000, "--plot", tmp_path / "c.png"
    (row,) = json.loads(plan("curves", path, *options, "--json"))
    assert row["amplitude"] / 2.561e-11 == pytest.approx(1, abs=1e-3)  # Myer's Fig. 6 model
    assert row["phase_deg"] == pytest.approx(-77.6, abs=0.1)
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    plan("curves", path, "--remove")
    with StoreReader(tmp_path / "data") as store:
        assert stored_curves(store) is None
