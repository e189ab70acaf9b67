import math
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pynmeagps import NMEAReader
from pyproj import Geod, Proj

from csemrt import CsemrtError, Fix
from csemrt._core.utc import iso, to_ns
from csemrt._navigation.projection import Projection
from csemrt_drivers._nmea.dating import Calendar
from csemrt_drivers._nmea.feeds import NmeaLog, merged
from csemrt_drivers._nmea.tow import TowedStation, TowTracker
from tests.rig.navigation import NS, T0, sentence

CRS = "EPSG:32727"  # UTM 27S, where the real logs were recorded
UTM, EARTH = Proj(CRS), Geod(ellps="WGS84")
PROJECTION = Projection(CRS)
ON_BOARD = TowedStation("TX", layback_m=0.0)
SHIP = -18.0, -22.0  # longitude, latitude
ZDA = "$GPZDA,060000.00,01,03,2026,00,00"


def read(lines, towed=ON_BOARD, projection=PROJECTION, **dating):
    tow = TowTracker(projection, [towed], Calendar(**dating))
    return [fix for line in lines for fix in tow.read(line)], tow


def clock(t_s):
    return f"{6 + t_s // 3600:02d}{t_s // 60 % 60:02d}{t_s % 60:02d}.00"


def gga(t_s=0, azimuth_deg=0.0, distance_m=0.0, start=SHIP):
    lon, lat, _ = EARTH.fwd(*start, azimuth_deg, distance_m)
    lat, lon = (f"{int(-each):02d}{-each % 1 * 60:010.7f}" for each in (lat, lon))
    return sentence(f"GPGGA,{clock(t_s)},{lat},S,0{lon},W,1,08,1.0,10.0,M,0.0,M,,")


def from_ship(azimuth_deg, distance_m):
    return UTM(*EARTH.fwd(*SHIP, azimuth_deg, distance_m)[:2])


def place(fix):
    return fix.east_m, fix.north_m


@pytest.fixture
def log(field_data):
    return lambda *names: list(merged(NmeaLog(field_data / "navigation" / name) for name in names))


def test_a_real_gps_log_matches_another_parser(log):
    lines = log("NBP1406_s330-2014-08-01")
    fixes, tow = read(lines)
    theirs = [NMEAReader.parse(line.split()[1] + "\r\n") for line in lines if "GGA" in line]
    expected = [UTM(each.lon, each.lat) for each in theirs]
    np.testing.assert_allclose([place(fix) for fix in fixes], expected, atol=1e-3, rtol=0)
    assert iso(fixes[0].t_ns) == "2014-08-01T00:00:00.16Z"
    assert tow.counters == {"sentences": 5000, "fixes": 625}


@pytest.mark.parametrize("stamped", [True, False])
def test_a_real_log_crosses_midnight_with_a_rolled_over_week(log, stamped):
    lines = [line if stamped else line.split()[1] for line in log("NBP1406_PCOD-2014-08-01")]
    fixes, tow = read(
        lines, start_day_ns=None if stamped else to_ns(datetime(2014, 1, 1, tzinfo=UTC))
    )
    assert iso(fixes[0].t_ns) == "2014-07-31T23:59:59.226Z"
    assert set(np.diff([fix.t_ns for fix in fixes])) == {NS}
    assert (len(fixes), tow.counters["week_rollover"]) == (1000, 2000)


def test_with_nothing_else_known_a_rolled_date_takes_its_latest_past_reading():
    today = datetime.now(UTC).replace(hour=6, minute=0, second=0, microsecond=0)
    rolled = datetime.fromtimestamp(today.timestamp() - 1024 * 7 * 86400, UTC)
    [fix], _ = read([f"$GPZDA,060000.00,{rolled:%d,%m,%Y},00,00", gga()])
    assert fix.t_ns == to_ns(today)


def test_a_real_gyro_log_merges_with_the_gps_and_turns_to_grid_north(log):
    fixes, tow = read(log("NBP1406_PCOD-2014-08-01", "NBP1406_gyr1-2014-08-01"))
    convergence_deg = UTM.get_factors(-17.9393, -22.0018).meridian_convergence
    assert abs(convergence_deg) > 1
    assert fixes[1].azimuth_deg == pytest.approx(218.45 - convergence_deg, abs=1e-3)
    assert "bad_checksum" not in tow.counters  # the gyro writes its checksums in lower case


def test_a_layback_on_the_real_track_trails_the_ship_smoothly(log):
    lines = log("NBP1406_s330-2014-08-01")
    ship = {fix.t_ns: place(fix) for fix in read(lines)[0]}
    fixes, _ = read(lines, TowedStation("TX", layback_m=800.0, depth_m=600.0))
    assert [math.dist(place(f), ship[f.t_ns]) for f in fixes] == pytest.approx([800] * 624, abs=1)
    assert np.abs(np.diff([fix.azimuth_deg for fix in fixes])).max() < 0.2
    assert fixes[-1].azimuth_deg == pytest.approx(220, abs=3)


def test_a_layback_follows_a_tractrix_round_a_corner():
    lines = [ZDA, "$HEHDT,0.0,T", *(gga(t, 90, t) for t in range(501))]
    fixes, _ = read(lines, TowedStation("TX", layback_m=500.0))
    # After one cable's length at right angles, the sideways distance is L sech(1).
    swing = math.radians(fixes[-1].azimuth_deg - fixes[0].azimuth_deg)
    assert math.cos(swing) == pytest.approx(1 / math.cosh(1), abs=2e-3)


def test_real_hipap_sentences_give_only_the_one_good_fix(log):
    lines = [ZDA, gga(9450), *log("kongsberg_hipap.nmea")]  # 08:37:30
    [fix], tow = read(lines, TowedStation("TX", beacon="M17"))
    expected = from_ship(math.degrees(math.atan2(1.632, 46.649)), math.hypot(1.632, 46.649))
    assert (*place(fix), fix.depth_m) == pytest.approx((*expected, 24.829), abs=0.01)
    assert tow.counters["invalid_fix"] == 3


def test_a_real_ranger_fix_lands_on_the_utm_position_that_the_instrument_gives(log):
    lines = [ZDA, *log("ranger2_gaps.nmea")]
    [fix], _ = read(lines, TowedStation("TX", beacon="2401"), Projection("EPSG:32630"))
    # The same transponder in the file's $PSONALL, seven minutes later. Its fixes scatter by 5 m.
    assert math.dist(place(fix), (650778.88, 5688917.56)) < 100
    assert place(fix) == pytest.approx(Proj("EPSG:32630")(-0.83563975, 51.3315406), abs=1e-3)
    assert fix.depth_m == 999.916


def test_a_real_gaps_sentence_carries_its_own_date(log):
    [fix], _ = read(
        log("ranger2_gaps.nmea"), TowedStation("TX", beacon="0"), Projection("EPSG:32628")
    )
    expected = Proj("EPSG:32628")(-17 - 47.61373 / 60, 27 + 18.19917 / 60)
    assert (*place(fix), fix.depth_m) == pytest.approx((*expected, 5.8), abs=1e-3)
    assert iso(fix.t_ns) == "2018-04-05T05:56:48.831Z"


EAST_M, NORTH_M = from_ship(math.degrees(math.atan2(-300, -400)), 500)


@pytest.mark.parametrize(
    "position",
    [
        "C,N,F,-400,-300",
        "C,E,F,-300,-400",
        "C,H,F,400,-300",
        "P,H,F,500,126.8699",
        f"U,N,F,{NORTH_M},{EAST_M}",
        f"U,E,F,{EAST_M},{NORTH_M}",
    ],
)
def test_every_hipap_frame_gives_the_same_place(position):
    lines = [ZDA, "$HEHDT,90.0,T", gga(), f"$PSIMSSB,,B1,A,,{position},900,1.0,N,,"]
    [fix], _ = read(lines, TowedStation("TX", beacon="B1"))
    assert place(fix) == pytest.approx((EAST_M, NORTH_M), abs=0.02)


def test_the_layback_carries_on_from_the_last_acoustic_fix():
    towed = TowedStation("TX", beacon="B1", behind_beacon_m=150.0, layback_m=2000.0, depth_m=1.0)
    lines = [ZDA, gga(), f"$PSIMSSB,{clock(0)},B1,A,,C,N,M,-1000,0,900,1.0,N,,"]
    fixes, tow = read([*lines, *(gga(t, 0, t) for t in range(1, 100))], towed)
    assert [(fix.t_ns - T0) // NS for fix in fixes] == [0, *range(61, 100)]
    assert place(fixes[0]) == pytest.approx(from_ship(180, 1150), abs=0.05)
    assert place(fixes[-1]) == pytest.approx(from_ship(180, 1150 - 99), abs=0.05)
    assert (fixes[-1].depth_m, tow.beacons_lost) == (900, ["TX"])


@pytest.mark.parametrize(
    ("line", "counter"),
    [
        (gga().partition("*")[0], "fixes"),
        (gga().partition("*")[0] + "*", "fixes"),
        ("$GPGLL,2200.0,S,01800.0,W", "fixes"),
        (gga().replace("2200", "2201"), "bad_checksum"),
        ("$GPGGA,060000,2200.0,S,01800.0,W,0,00,,,M,,M,,", "invalid_fix"),
        ("$GPGGA,060000,0000.0,N,00000.0,E,1,08,,,M,,M,,", "invalid_fix"),
        ("$GPRMC,060000,V,2200.0,S,01800.0,W,1.0,90.0,010326,,", "invalid_fix"),
        ("$GPGLL,2200.0,S,01800.0,W,060000,V", "invalid_fix"),
        ("$GPGGA,060000,2200.0,,01800.0,W,1,08,,,M,,M,,", "malformed"),
        ("$GPGGA,060000,2270.0,S,01800.0,W,1,08,,,M,,M,,", "malformed"),
        ("$GPGGA,060000,2200.0,S,018", "malformed"),
        ("$HEHDT,21", "malformed"),
        ("$HEHDT,nan,T", "malformed"),
        ("\x00\xff noise", "malformed"),
        ("$GPGGA,060000,0001.0,S,06900.0,E,1,08,,,M,,M,,", "off_map"),
    ],
)
def test_each_line_is_used_or_counted_under_its_cause(line, counter):
    _, tow = read([ZDA, line])
    assert +tow.counters == {"sentences": 2, counter: 1}


def test_a_feed_with_no_date_takes_it_from_a_clock_only_if_they_agree():
    assert read([gga()])[1].counters["undated"] == 1
    assert read([gga()], clock=lambda: T0 + 7200 * NS)[1].counters["undated"] == 1
    assert read([gga()], clock=lambda: T0 + 20 * NS)[0][0].t_ns == T0
    assert read([gga()], start_day_ns=T0 - 6 * 3600 * NS)[0][0].t_ns == T0


SOUND = [
    gga().partition("*")[0],
    ZDA,
    "$GPRMC,060000,A,2200.0,S,01800.0,W,1.0,90.0,010326,,",
    "$PSIMSSB,060000,B1,A,,P,H,F,500,126.8,900,1.0,N,,",
    "$PSONLLD,060000,B1,A,-22.0,-18.0,900,1,1",
    "$PTSAG,#1,060000,01,03,2026,B1,2200.0,S,01800.0,W,F,900,1,9",
]


@given(
    st.lists(
        st.tuples(st.sampled_from(SOUND), st.integers(0, 60), st.text("0189.,-*$e", max_size=9))
    )
)
def test_damaged_sentences_never_raise_or_give_a_fix_that_is_not_finite(edits):
    lines = [line[:at] + text + line[at + 1 :] for line, at, text in edits]
    fixes, _ = read([ZDA, "$HEHDT,1,T", gga(), *lines], TowedStation("TX", "B1", 10.0, 100.0))
    assert np.isfinite([(*place(fix), fix.depth_m) for fix in fixes]).all()


def test_a_fix_by_latitude_is_projected():
    fix = PROJECTION.place(Fix(station="TX", t_ns=0, depth_m=0, lat_deg=0.0, lon_deg=-21.0))
    assert place(fix) == pytest.approx((500_000, 10_000_000))  # the zone's origin


@pytest.mark.parametrize(
    ("crs", "cause"),
    [("EPSG:4326", "not a map projection"), ("EPSG:2263", "in metres"), ("utm", "not a known")],
)
def test_a_crs_that_is_no_map_in_metres_is_refused(crs, cause):
    with pytest.raises(CsemrtError, match=cause):
        Projection(crs)
