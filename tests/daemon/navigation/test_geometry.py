"""Stacks get their geometry alike in the real daemon and from the store."""

import math

import numpy as np
import pytest
from pyproj import Transformer

from csemrt._navigation.track import Track
from csemrt._processing.stored import deciding_fixes
from csemrt._store.reader import StoreReader
from csemrt._store.results import ResultsWriter
from csemrt._store.revisions import is_same
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, receiver
from tests.rig.navigation import fix, send_fix
from tests.rig.synthetic import NS, T0, cut, in_order, signal, times

pytestmark = pytest.mark.slow

EAST_TF = 3e-12
CHANNELS = [
    {"name": "A", "kind": "electric", "azimuth_deg": 30.0},
    {"name": "B", "kind": "electric", "azimuth_deg": 120.0},
]


def samples():
    """Two minutes of a field that points east."""
    t = times(16)
    east = signal(t, lambda t, f: EAST_TF)
    channels = {c["name"]: east * math.sin(math.radians(c["azimuth_deg"])) for c in CHANNELS}
    return in_order(cut("TX", {"I": signal(t)}, t, 16, 4), cut("R1", channels, t, 16, 4))


def tow_east(daemon, seconds):
    """At 2 m/s, 40 m north of the origin, and abeam of it after a minute."""
    for t_s in seconds:
        send_fix(daemon, t_s, east_m=2.0 * (t_s - 60), north_m=40.0, azimuth_deg=90.0)


def fixed_receiver(east_m=0.0, north_m=0.0):
    position = {"east_m": east_m, "north_m": north_m, "depth_m": 1000.0}
    return [receiver(channels=CHANNELS, position=position)]


def test_live_stacks_are_located_and_rotated_and_the_store_agrees(tmp_path):
    lines = [{"name": "7 east", "start": "2026-03-01T06:01:00Z"}]
    with Daemon(tmp_path, receivers=fixed_receiver(), lines=lines) as daemon:
        tow_east(daemon, range(-14, 140, 7))
        daemon.send(samples())
        first, second = daemon.stack(T0), daemon.stack(T0 + 60 * NS)
        assert daemon.status()["navigation"]["state"] == "live"
    assert first["offset_m"] == pytest.approx(-math.hypot(60, 40))
    assert second["offset_m"] == pytest.approx(math.hypot(60, 40))
    assert first["source"]["pose"]["east_m"] == pytest.approx(-60)
    assert (first["line"], second["line"]) == (None, "7 east")
    assert first["rotated"]["E_inline"]["re"] == pytest.approx([EAST_TF] * 4, rel=1e-6, abs=0)
    assert np.abs(first["rotated"]["E_crossline"]["re"]).max() < 1e-6 * EAST_TF
    assert "New or changed: 0" in csemrt("process", daemon.survey).stdout


def test_late_fixes_raise_a_revision_even_after_a_restart(tmp_path):
    with Daemon(tmp_path, receivers=fixed_receiver()) as daemon:
        daemon.send(samples())
        assert daemon.stack(T0)["offset_m"] is None
        daemon.stack(T0 + 60 * NS)
        tow_east(daemon, [20, 40])
        assert daemon.stack(T0, revision=1)["offset_m"] == pytest.approx(-math.hypot(60, 40))
        stale = daemon.stack(T0 + 60 * NS, revision=1)
        assert (stale["offset_m"], stale["flags"]) == (None, ["nav_stale"])
        daemon.stop()
        daemon.start()
        tow_east(daemon, [100])
        mended = daemon.stack(T0 + 60 * NS, revision=2)
    assert (mended["offset_m"], mended["flags"]) == (pytest.approx(math.hypot(60, 40)), [])
    assert "E_inline" in mended["rotated"]
    assert "New or changed: 0" in csemrt("process", daemon.survey).stdout


def test_a_towed_receiver_turns_with_its_heading_and_is_found_by_latitude(tmp_path):
    to_globe = Transformer.from_crs("EPSG:32750", "EPSG:4326", always_xy=True)
    # It heads east, so the field that points east lies along its own 0°.
    own = [channel | {"azimuth_deg": channel["azimuth_deg"] - 90} for channel in CHANNELS]
    tables = {"survey": {"crs": "EPSG:32750"}, "receivers": [receiver(channels=own, towed=True)]}
    with Daemon(tmp_path, **tables) as daemon:
        for t_s in range(0, 130, 10):
            for station, behind_m in ("TX", 0), ("R1", 500):
                lon, lat = to_globe.transform(400_000 + t_s - behind_m, 7_800_000)
                send_fix(daemon, t_s, station, lat_deg=lat, lon_deg=lon, azimuth_deg=90.0)
        daemon.send(samples())
        stack = daemon.stack(T0)
    assert stack["offset_m"] == pytest.approx(500, abs=1e-3)
    assert stack["pose"]["east_m"] == pytest.approx(399_530, abs=1e-3)
    assert stack["rotated"]["E_inline"]["re"] == pytest.approx([EAST_TF] * 4, rel=1e-6, abs=0)


def test_latitudes_with_no_projection_raise_an_alarm_and_are_kept(tmp_path):
    with Daemon(tmp_path) as daemon:
        send_fix(daemon, 0, lat_deg=-19.9, lon_deg=113.2)
        (alarm,) = daemon.status(lambda status: status["alarms"])["alarms"]
    assert "crs" in alarm["text"]
    with StoreReader(daemon.data_dir) as store:
        assert store.last_fix("TX").lat_deg == -19.9


def test_the_few_fixes_read_from_the_store_give_the_pose_of_the_whole_track(tmp_path):
    rng = np.random.default_rng(7)
    seconds = np.cumsum(rng.choice([1, 5, 30, 60, 90, 600, 700], 300, p=[0.4] + [0.1] * 6))
    fixes = [fix(int(t), *rng.normal(t, 5, 2)) for t in seconds]
    writer, whole = ResultsWriter(tmp_path), Track(1000)
    writer.write(fixes)
    writer.close()
    for each in fixes:
        whole.add(each)
    with StoreReader(tmp_path) as store:
        for t_s in [*seconds[:100], *rng.integers(-50, seconds[-1] + 100, 600)]:
            t_ns, few = T0 + int(t_s) * NS, Track(10)
            for each in deciding_fixes(store, "TX", t_ns):
                few.add(each)
            assert few.at(t_ns) == whole.at(t_ns)


@pytest.mark.parametrize(("re", "is_news"), [(-2e-28, False), (1e-20, True), (math.nan, True)])
def test_rounding_in_a_null_component_is_no_revision(re, is_news):
    def stack(re):
        crossline = {"re": [re, math.nan], "im": [0.0, math.nan], "var": [1e-36, math.nan]}
        return {"revision": 0, "rotated": {"E_crossline": crossline}}

    assert is_same(stack(re), stack(1e-28)) != is_news
