"""Text files of samples give exact values on an exact grid, however the times were written."""

from datetime import timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csemrt import CsemrtError
from csemrt._tables.times import DateOrder
from csemrt_drivers.formats import _sample_table as sample_table
from csemrt_drivers.formats._sample_table import read_sample_table
from tests.rig.recordings import START, START_NS, recording, samples_of

VALUES = np.random.default_rng(0).normal(size=(1500, 2)) * [1e-7, 1e4]
SPELLINGS = {
    "microseconds": lambda t: t.isoformat(),
    "milliseconds": lambda t: t.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
    "trimmed": lambda t: f"{t:%Y-%m-%d %H:%M:%S.%f}".rstrip("0").rstrip("."),
    "zone": lambda t: t.astimezone(timezone(timedelta(hours=5.5))).isoformat(),
    "dots": lambda t: f"{t:%d.%m.%Y %H:%M:%S.%f}",
    "month name": lambda t: f"{t:%d %b %Y %I:%M:%S.%f %p}",
    "compact": lambda t: f"{t:%Y%m%dT%H%M%S.%f}",
    "epoch": lambda t: repr(t.timestamp()),
    "epoch to 3 places": lambda t: f"{t.timestamp():.3f}",
    "epoch in exponents": lambda t: f"{t.timestamp():.18e}",
    "epoch ms": lambda t: str(round(t.timestamp() * 1000)),
    "serial day": lambda t: f"{t.timestamp() / 86400 + 25569:.10f}",
}


def table(spell=SPELLINGS["microseconds"], rate_hz=150.0, index=range(1500), header="time,Ex,Ey"):
    rows = [
        f"{spell(START + timedelta(seconds=i / rate_hz))},{ex!r},{ey!r}\n"
        for i, (ex, ey) in zip(index, VALUES.tolist(), strict=False)
    ]
    return f"{header}\n{''.join(rows)}"


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(sample_table, "_CHUNK_CHARACTERS", 20_000)

    def read(text, encoding="utf-8", **options):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        request, read.notes = recording(tmp_path / "a.csv", **options)
        return list(read_sample_table(request))

    return read


def assert_clean(blocks, rate_hz=150.0, index=range(1500)):
    for column, name in enumerate(["Ex", "Ey"]):
        times, values = samples_of(blocks, name)
        np.testing.assert_array_equal(values, VALUES[: len(index), column])
        np.testing.assert_allclose(times, np.array(index) * 1e9 / rate_hz, rtol=0, atol=2)


@pytest.mark.slow
@pytest.mark.parametrize("rate_hz", [62.5, 150.0])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_rounded_stamps_give_the_exact_grid(read, spelling, rate_hz):
    assert_clean(read(table(SPELLINGS[spelling], rate_hz)), rate_hz)
    assert read.notes == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        lambda text: text.replace(",", "\t").replace(".", ","),
        lambda text: text.replace(",", "  ").replace("T06", " 06"),
        lambda text: text.replace(",", " , ").replace("\n", " ,\n\n"),
        lambda text: text.replace("T06", ",06").replace("time", "Date,Time"),
        lambda text: "Node R1: Ex and Ey\n\n" + text.replace("time,Ex,Ey", "UTC,EX (V),ey\n,V,V"),
        lambda text: text.rstrip(),
    ],
)
def test_resaved_files_read_the_same(read, resave):
    assert_clean(read(resave(table()), "utf-16"))
    assert read.notes == []


def test_columns_match_by_title(read):
    swapped = read(table(header="time,Ey,Ex"))
    np.testing.assert_array_equal(samples_of(swapped, "Ex")[1], VALUES[:, 1])
    assert_clean(read(table(header="time,Ey,ch 2"), titles={"Ex": "Ey", "Ey": "CH2"}))


def test_start_and_rate_date_a_file_without_times(read):
    rows = "".join(f"{ex!r} {ey!r}\n" for ex, ey in VALUES.tolist())
    assert_clean(read(f"# Ex Ey\n{rows}", start_ns=START_NS, rate_hz=150.0))
    assert_clean(read(rows, start_ns=START_NS, rate_hz=150.0, layout=("Ex", "Ey")))
    elapsed = table(lambda t: f"{(t - START).total_seconds() * 1000:.3f}", header="t (ms),Ex,Ey")
    assert_clean(read(elapsed, start_ns=START_NS))


@pytest.mark.slow
@settings(max_examples=15)
@given(st.sets(st.integers(1, 1499), max_size=8), st.sampled_from([10.0, 62.5, 150.0, 1000.0]))
def test_lost_rows_are_gaps_and_shift_nothing(tmp_path_factory, lost, rate_hz):
    path = tmp_path_factory.mktemp("gaps") / "a.csv"
    index = [i for i in range(1500) if i not in lost]
    path.write_text(table(SPELLINGS["milliseconds"], rate_hz, index))
    assert_clean(list(read_sample_table(recording(path)[0])), rate_hz, index)


def test_a_clock_step_of_part_of_a_sample_is_kept(read):
    index = [i + 0.3 * (i >= 1000) for i in range(1500)]
    assert_clean(read(table(rate_hz=10.0, index=index)), 10.0, index)
    assert "jumps in its times: 1" in read.notes[0]


def test_a_rounded_first_stamp_does_not_shift_the_file(read):
    index = np.arange(1500) + 0.055  # 0.37 ms, which the first stamp loses
    text = table(lambda t: f"{t.timestamp():.3f}", 149.0, index)
    times, _ = samples_of(read(text), "Ex")
    np.testing.assert_allclose(times, index * 1e9 / 149, rtol=0, atol=10_000)


def test_day_or_month_first_is_the_users_to_say(read):
    text = table(lambda t: f"{t:%d/%m/%Y %H:%M:%S.%f}")
    with pytest.raises(CsemrtError, match=r"line 2.*day or the month first.*--date-order"):
        read(text)
    assert_clean(read(text, order=DateOrder.DAY_FIRST))


@pytest.mark.parametrize("cut", [30, 50])
def test_a_truncated_file_gives_its_whole_rows(read, cut):
    assert_clean(read(table()[:-cut]), index=range(1499))
    assert "truncated" in read.notes[0]


def test_a_number_cut_short_is_not_taken_for_a_sample(read):
    text = "Ex,Ey\n" + "1.500e-09,2.500e-12\n" * 50
    assert samples_of(read(text[:-2], start_ns=0, rate_hz=1.0), "Ey")[1].tolist() == [2.5e-12] * 49


def test_an_empty_cell_is_a_gap_in_one_channel(read):
    blocks = read("Ex,Ey\nn/a,n/a\n3,\n5,6\n", start_ns=0, rate_hz=1.0)
    np.testing.assert_array_equal(blocks[0].data, [[np.nan] * 2, [3, np.nan], [5, 6]])
    assert "gaps: 3" in read.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Ex,Ey\n1,2\n", {}, "no time column: give --start and --rate"),
        ("time,a,b\n1,2,3\n", {}, r"none of its columns \(a, b\).*--channels"),
        ("1,2\n3,4\n", {}, "no header.*--channels"),
        ("Ex;Ey\n" + "987;1\n1.234;2\n" * 9, {"start_ns": 0, "rate_hz": 1}, "thousands mark"),
        ("time,Ex,Ey\n", {}, "no samples"),
        ("time,Ex\n0.0,1\n0.1,2\n", {}, "count from 0: give --start"),
        (table(), {"rate_hz": 100.0}, "step at 150 Hz, but --rate is 100"),
        (table(lambda t: f"{t:%F %T}"), {}, "too coarsely.*--start and --rate"),
        (table(index=range(1500, 0, -1)), {}, "run backwards"),
        (table() + "2026-03-01T06:00:10Z,1,oops\n", {}, "line 1502: Ey 'oops' is not a number"),
        (table() + "2026-03-01T06:00:10Z,1,2,3\n", {}, "line 1502: 4 cells"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mistakes_are_named(read, text, options, message):
    with pytest.raises(CsemrtError, match=message):
        read(text, **options)


def test_a_real_recording(field_data):
    path = field_data / "phoenix" / "sine_20hz.csv"
    request, _ = recording(path, ("E1", "H2"), start_ns=START_NS, rate_hz=150.0)
    _, values = samples_of(list(read_sample_table(request)), "E1")
    np.testing.assert_array_equal(values, np.genfromtxt(path, delimiter=",", names=True)["E1"])


@pytest.mark.parametrize("cut", range(2, 19))
def test_a_number_at_full_precision_is_seen_to_be_cut_short(read, cut):
    text = "Ex\n" + "".join(f"{value!r}\n" for value in VALUES[:60, 0].tolist())
    blocks = read(text[:-cut], start_ns=0, rate_hz=1.0)
    assert samples_of(blocks, "Ex")[1].tolist() == VALUES[:59, 0].tolist()
    assert "truncated: line 61" in read.notes[-1]


def test_a_last_row_that_may_be_whole_is_kept_with_a_warning(read):
    blocks = read("Ex,Ey\n1,200\n3,40", start_ns=0, rate_hz=1.0)
    assert samples_of(blocks, "Ey")[1].tolist() == [200, 40]
    assert "line 3 has no line end" in read.notes[0]


@pytest.mark.parametrize(
    ("title", "hours", "spell"),
    [
        ("Time (UTC+8)", 8, lambda t: f"{t:%F %T.%f}"),
        ("Time [GMT-03:30]", -3.5, lambda t: f"{t:%Y%m%dT%H%M%S.%f}"),
        ("Time (UTC)", 0, lambda t: f"{t:%F %T.%f}"),
        ("Time (UTC+8)", 0, lambda t: f"{t:%F %T.%f}Z"),
        ("Time (local)", 8, lambda t: f"{t:%F %T.%f}+08:00"),
        ("Time (UTC+8)", 0, SPELLINGS["epoch"]),
    ],
)
def test_a_title_gives_the_zone_of_times_that_name_none(read, title, hours, spell):
    assert_clean(read(table(lambda t: spell(t + timedelta(hours=hours)), header=f"{title},Ex,Ey")))


@pytest.mark.parametrize("zone", ["local", "Ship time", "AWST", "UTC+5.5"])
def test_local_time_is_not_taken_for_utc(read, zone):
    with pytest.raises(CsemrtError, match=r"line 2.*local time.*Time \(UTC\+8\)"):
        read(table(lambda t: f"{t:%F %T.%f}", header=f"Time ({zone}),Ex,Ey"))
