"""Tables give the same values however they were saved, or say why they cannot."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csemrt import CsemrtError
from csemrt._tables.numbers import parse_number
from csemrt._tables.table import open_table
from csemrt._tables.text import read_text
from csemrt._tables.times import DateOrder, parse_time

COLUMNS = {"station": ("name",), "east_m": ("east",), "time": ()}
CLEAN = "station,east_m,time\nR1,1234.5,2026-03-14 06:00:00\nRé,-0.25,2026-03-01 06:00:00\n"
MARCH_1_NS = 1_772_344_800 * 10**9  # date -d 2026-03-01T06:00:00Z +%s
VALUES = [("R1", 1234.5, MARCH_1_NS + 13 * 86400 * 10**9), ("Ré", -0.25, MARCH_1_NS)]


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_table(path, COLUMNS, required=list(COLUMNS), **options) as table:
        return [(r.text("station"), r.number("east_m"), r.time_ns("time")) for r in table]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_the_same_in_any_encoding(tmp_path, encoding, end):
    (tmp_path / "a").write_bytes(CLEAN.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "a") == CLEAN


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace("1234.5", "1.234,5").replace("0.25", "0,25"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n\n,,,\n"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-0.25", "−0.25 m"),
        CLEAN.replace("station,east_m,time", "NAME,East (m),Time [UTC]"),
        CLEAN.replace("time\n", "time\n,m,UTC\n"),
        CLEAN.replace("2026-03-14", "14/03/2026").replace("2026-03-01", "01/03/2026"),
        CLEAN.replace("2026-03-14", "3/14/2026").replace("2026-03-01", "3/1/2026"),
        CLEAN.replace("time\n", "time,note\n").replace("00\nRé", '00,"two\nlines, here"\nRé'),
        "Station list, time of drop\n\n" + CLEAN + "Total,1234.25,\n",
        "sep=,\n# " + CLEAN.rstrip(),
    ],
)
def test_a_table_is_the_same_however_it_is_saved(tmp_path, content):
    assert read(tmp_path, content) == VALUES


def test_a_table_with_no_header_takes_the_names_given(tmp_path):
    content = "# a remark\n1234.5 7 2026-03-01 06:00:00\n"
    assert read(tmp_path, content, unnamed=["east_m", "station", "time"]) == [
        ("7", 1234.5, MARCH_1_NS)
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"PK\x03\x04", "save it as CSV"),
        (CLEAN.replace("east_m", "x"), "no column east_m"),
        (CLEAN.replace("east_m", "East (km)"), "east_m is given in 'km'"),
        (CLEAN.replace("time", "time,time"), "two columns for time"),
        (CLEAN.replace("1234.5", "1234,5"), "line 2: 4 cells under 3 titles"),
        (CLEAN.replace("-0.25", "about 3"), "line 3: east_m 'about 3' is not a number"),
        (CLEAN.replace("-0.25", ""), "line 3: east_m '' must be a finite number"),
        ('station,east_m,time\nR1,"1,234",2026-03-01\n', "decimal mark or a thousands mark"),
        (CLEAN.replace("2026-03-01", "01/03/2026"), "day or the month first: use --this"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(CsemrtError, match=message):
        read(tmp_path, content, order_advice="use --this")


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-01T06:00:00Z",
        "2026-03-01t11:30:00+05:30",
        "2026-03-01 01:00 -0500",
        "2026/3/1 6:00:00 UTC",
        "01.03.2026 06:00:00,000",
        "1 Mar 2026 06:00",
        "01-MAR-26 06:00:00",
        "Sunday, March 1, 2026 6:00 AM",
        "20260301T060000Z",
        "2026-060T06:00:00",
        "46082.25",
        "1772344800",
        "1772344800000",
        "1772344800000000000",
    ],
)
def test_spellings_of_one_instant(text):
    assert parse_time(text) == MARCH_1_NS


def test_times_keep_their_nanoseconds_and_their_order():
    assert parse_time("2026-03-01T06:00:00.123456789Z") == MARCH_1_NS + 123456789
    assert parse_time("1772344800.123456789") == MARCH_1_NS + 123456789
    assert parse_time("01/03/2026 06:00", DateOrder.DAY_FIRST) == MARCH_1_NS
    assert parse_time("03/01/26 06:00", DateOrder.MONTH_FIRST) == MARCH_1_NS


@given(st.floats(allow_nan=False))
def test_a_number_survives_either_decimal_mark(value):
    assert parse_number(repr(value), ".") == value
    assert parse_number(repr(value).replace(".", ","), ",") == value
