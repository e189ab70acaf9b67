"""NMEA into the real daemon, from a feed and from logs, and into ``csemrt import``."""

import socket
from datetime import date

import pytest
from pyproj import Geod, Transformer

from csemrt._core.errors import CsemrtError
from csemrt._core.utc import iso
from csemrt._store.reader import StoreReader
from csemrt._survey.load import load_survey
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, free_port, receiver, write_survey
from tests.rig.navigation import sentence
from tests.rig.synthetic import T0, cut, in_order, signal, times

pytestmark = pytest.mark.slow

CRS = {"crs": "EPSG:32750"}
TOWED = [{"station": "TX", "layback_m": 500.0, "depth_m": 950.0}]
# On the zone's central meridian, where grid north is true north.
LAT, LON = -20.0, 117.0
UTM = Transformer.from_crs("EPSG:4326", "EPSG:32750", always_xy=True).transform


def latitude(north_m):
    return Geod(ellps="WGS84").fwd(LON, LAT, 0, north_m)[1]


def ship(t_s, quality=1):
    """A ship that steams north at 1 m/s."""
    degrees, minutes = divmod(-latitude(t_s) * 60, 60)
    when = f"06{t_s // 60:02}{t_s % 60:02}"
    place = f"{degrees:02.0f}{minutes:09.6f},S,11700.0,E"
    return [sentence("HEHDT,0.0,T"), sentence(f"GPGGA,{when},{place},{quality},9,1,3,M,,M,,")]


def stored(folder):
    with StoreReader(folder / "data") as store:
        return list(store.fixes("TX"))


def test_a_feed_and_a_layback_give_the_offset_and_bad_sentences_are_counted(tmp_path):
    port = free_port()
    east_m, north_m = UTM(LON, LAT)
    daemon = Daemon(
        tmp_path,
        survey=CRS,
        receivers=[receiver(position={"east_m": east_m, "north_m": north_m, "depth_m": 1e3})],
        navigation={"feeds": [f"udp://127.0.0.1:{port}"], "towed": TOWED},
    )
    lines = [sentence("GPZDA,060000,01,03,2026,,")]
    lines += [line for t_s in range(0, 60, 4) for line in ship(t_s)]
    lines += [ship(60)[1].replace("11700", "11800"), ship(61, quality=0)[1], ship(62)[1][:-3]]
    with daemon, socket.socket(type=socket.SOCK_DGRAM) as feed:
        daemon.status()
        feed.sendto("\r\n".join(lines).encode(), ("127.0.0.1", port))
        counters = daemon.status(lambda status: status["counters"]["nmea_fixes"])["counters"]
        t = times(16, end_s=68)
        field = {"Ex": signal(t, lambda t, f: 1e-12)}
        daemon.send(in_order(cut("TX", {"I": signal(t)}, t, 16), cut("R1", field, t, 16)))
        stack = daemon.stack(T0)
    assert [counters[f"nmea_{n}"] for n in ("fixes", "bad_checksum", "invalid_fix")] == [16, 1, 1]
    assert stack["offset_m"] == pytest.approx(UTM(LON, latitude(30 - 500))[1] - north_m, abs=0.01)


def test_a_log_is_followed_as_it_grows_and_is_not_taken_twice(tmp_path):
    log = tmp_path / "gps.log"
    navigation = {"logs": ["gps.log"], "date": date(2026, 3, 1), "towed": TOWED}

    def append(seconds):
        with log.open("a") as file:
            file.writelines(f"{line}\r\n" for t_s in seconds for line in ship(t_s))

    with Daemon(tmp_path, survey=CRS, navigation=navigation) as daemon:
        daemon.status(lambda status: "no such file" in str(status["alarms"]))
        append(range(10))
        daemon.status(lambda status: status["counters"]["fixes"] == 10 and not status["alarms"])
        daemon.stop()
        append(range(10, 15))
        counters = daemon.start().status(lambda status: status["counters"]["fixes"])["counters"]
    assert (counters["nmea_fixes"], counters["fixes"]) == (15, 5)
    assert [fix.t_ns - T0 for fix in stored(tmp_path)] == [t_s * 10**9 for t_s in range(15)]


def test_a_real_gps_and_gyro_are_imported_across_midnight(tmp_path, field_data):
    logs = [field_data / "navigation" / f"NBP1406_{name}-2014-08-01" for name in ("PCOD", "gyr1")]
    survey = write_survey(tmp_path, survey={"crs": "EPSG:32728"}, navigation={"towed": TOWED})
    assert "week rollover" in csemrt("import", survey, *logs).stderr
    fixes = stored(tmp_path)
    assert (len(fixes), iso(fixes[0].t_ns)) == (1000, "2014-07-31T23:59:59.226Z")
    # The log's first position, and 500 m astern of it along the gyro's first heading.
    astern = Geod(ellps="WGS84").fwd(-17 - 56.358 / 60, -22 - 0.1091 / 60, 218.53, -500)[:2]
    expected = Transformer.from_crs("EPSG:4326", "EPSG:32728", always_xy=True).transform(*astern)
    assert (fixes[0].east_m, fixes[0].north_m) == pytest.approx(expected, abs=0.05, rel=0)


def test_a_log_with_no_date_asks_for_one(tmp_path):
    survey, log = (
        write_survey(tmp_path, survey=CRS, navigation={"towed": TOWED}),
        tmp_path / "a.txt",
    )
    log.write_text("\n".join(ship(0) + ship(1)), "utf-16")
    assert "give --start" in csemrt("import", survey, log, status=1).stderr
    csemrt("import", survey, log, "--start", "2026-03-01T00:00:00Z")
    assert stored(tmp_path)[0].t_ns == T0


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"navigation": {"towed": TOWED}}, "add crs"),
        ({"survey": {"crs": "EPSG:4326"}}, "not a map projection"),
        ({"survey": CRS, "navigation": {"towed": TOWED * 2}}, "TX is listed twice"),
        ({"survey": CRS, "navigation": {"towed": [{"station": "R9", "beacon": "1"}]}}, "R9 is not"),
        ({"survey": CRS, "navigation": {"towed": [{"station": "TX"}]}}, "give a beacon"),
        ({"survey": CRS, "navigation": {"towed": TOWED, "feeds": ["COM3"]}}, "write udp://"),
        ({"lines": [{"name": "7", "start": "2026-03-01T06:00:00Z"}] * 2}, "two tow lines"),
    ],
)
def test_a_wrong_survey_file_is_told_why(tmp_path, tables, cause):
    with pytest.raises(CsemrtError, match=cause):
        load_survey(write_survey(tmp_path, **tables))
