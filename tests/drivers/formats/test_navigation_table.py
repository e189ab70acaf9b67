"""Tables of positions."""

import pytest

from csemrt import CsemrtError, Fix
from csemrt_drivers.formats._navigation import read_fixes
from tests.rig.recordings import START_NS, recording


def read(tmp_path, text):
    (tmp_path / "nav.csv").write_text(text, "utf-16")
    request, notes = recording(tmp_path / "nav.csv", station="TX")
    return list(read_fixes(request)), notes


def test_a_spreadsheets_table_gives_this_stations_fixes(tmp_path):
    fixes, notes = read(
        tmp_path,
        "Line 7, final navigation\n\nDate;Time;Station;Easting (m);Northing (m);Depth;Heading (°)\n"
        "01.03.2026;06:00:00;tx;500000,5;7800000;950,25;90\n"
        "01.03.2026;06:00:00;R1;1;2;3;4\n"
        "01.03.2026;06:00:10;TX;;;950;90\n",
    )
    place = {"east_m": 500000.5, "north_m": 7800000, "depth_m": 950.25, "azimuth_deg": 90}
    assert fixes == [Fix(station="TX", t_ns=START_NS, **place)]
    assert "other stations: R1" in notes[0]
    assert "lack of a position or a depth: 1" in notes[1]


def test_latitude_and_longitude(tmp_path):
    fixes, _ = read(tmp_path, "t_ns lat lon depth\n1772344800000000000 -19.9 113.2 900\n")
    assert fixes == [Fix(station="TX", t_ns=START_NS, lat_deg=-19.9, lon_deg=113.2, depth_m=900)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,east,north\n2026-03-01,1,2\n", "no column depth_m"),
        ("time,x,y,depth\n2026-03-01,1,2,3\n", "needs columns east_m and north_m"),
        ("time,lat,lon,depth\n2026-03-01,1954.2,2,3\n", "lat_deg '1954.2' must be decimal degrees"),
        ("time,station,lat,lon,depth\n2026-03-01,R1,1,2,3\n", "no position of TX: .* of R1"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(CsemrtError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("cut", [3, 5, 9, 25])
def test_a_truncated_table_gives_its_whole_fixes(tmp_path, cut):
    rows = (f"2026-03-01 14:00:{s:02},500000.5,7800000.5,950.25\n" for s in range(30))
    fixes, notes = read(tmp_path, f"Time (UTC+8),east,north,depth\n{''.join(rows)}"[:-cut])
    whole = [(START_NS + s * 10**9, 950.25) for s in range(29)]
    assert [(fix.t_ns, fix.depth_m) for fix in fixes] == whole
    assert "truncated: line 31" in notes[0]
