"""``csemrt export``, from a daemon's own store."""

import csv
import json

import numpy as np
import obspy
import pytest
import xarray

from csemrt import CsemrtError
from csemrt._store.reader import StoreReader
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, receiver, tf_of, wait_for, write_survey
from tests.rig.recordings import START
from tests.rig.synthetic import NS, T0, cut, in_order, signal, times, whole_space

pytestmark = pytest.mark.slow

T = times(50, -8, 190)
FIELD = signal(T, lambda t, f: whole_space(2000, f)) + np.random.default_rng(0).normal(
    0, 2e-8, len(T)
)
TABLES = {
    "receivers": [receiver("R1"), receiver("node_17")],
    "lines": [{"name": "a", "start": START.replace(minute=1), "end": START.replace(minute=3)}],
}


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """A daemon that is still running, with three whole stacks of each station stored."""
    with (
        Daemon(tmp_path_factory.mktemp("live"), **TABLES) as daemon,
        StoreReader(daemon.data_dir) as store,
    ):
        daemon.send(
            in_order(
                cut("TX", {"I": signal(T)}, T, 50),
                cut("R1", {"Ex": FIELD}, T, 50),
                cut("node_17", {"Ex": FIELD * 1e11}, T, 50, dtype="<i4"),
            )
        )
        for name in "R1", "node_17":
            wait_for(lambda name=name: store.stack_message(name, T0 + 120 * NS))
        wait_for(lambda: {e.end_ns for e in store.extents().values()} == {T0 + 190 * NS})
        yield daemon


@pytest.fixture
def export(live, run, tmp_path):
    def export(kind, *options, survey=live.survey):
        said = run(
            "export", survey, "--format", kind, "-o", tmp_path / "out", "--overwrite", *options
        )
        return tmp_path / "out", said.err

    return export


def test_csv_holds_what_was_published_while_the_daemon_runs(live, tmp_path):
    csemrt("export", live.survey, "--format", "csv", "-o", tmp_path / "a.csv")
    key = "R1", "Ex", "2026-03-01T06:01:00Z"
    rows = [
        r for r in rows_of(tmp_path / "a.csv") if (r["station"], r["channel"], r["start"]) == key
    ]
    stack = live.stack(T0 + 60 * NS)
    assert [float(row["freq_hz"]) for row in rows] == stack["freqs_hz"]
    assert [complex(float(row["re"]), float(row["im"])) for row in rows] == list(tf_of(stack))
    assert [float(row["sigma"]) for row in rows] == list(np.sqrt(stack["channels"]["Ex"]["var"]))
    again = csemrt("export", live.survey, "--format", "csv", "-o", tmp_path / "a.csv", status=1)
    assert again.stderr.endswith("give --overwrite to replace it\n")
    assert again.stderr.count("\n") == 1


def test_line_station_and_time_each_narrow_the_choice(export):
    path, _ = export("csv", "--line", "a", "--station", "r1")
    assert {(r["station"], r["start"][11:16], r["line"]) for r in rows_of(path)} == {
        ("R1", "06:01", "a"),
        ("R1", "06:02", "a"),
    }
    path, _ = export("csv", "--start", "1 Mar 2026 06:00", "--end", "2026-03-01T08:01+02:00")
    assert [r["start"] for r in rows_of(path)] == ["2026-03-01T06:00:00Z"] * 8


def test_the_cut_and_the_floor(export):
    rows = rows_of(export("csv", "--line", "a")[0])
    strong = [row for row in rows if float(row["amplitude"]) >= 50 * float(row["sigma"])]
    assert 0 < len(strong) < len(rows)
    kept = rows_of(export("csv", "--line", "a", "--min-snr", 50, "--error-floor", "4%")[0])
    assert [row["re"] for row in kept] == [row["re"] for row in strong]
    assert [float(r["sigma"]) / float(r["amplitude"]) for r in kept] == pytest.approx(
        [0.04] * len(kept)
    )


def test_netcdf_carries_the_surveys_settings(live, export):
    with xarray.open_dataset(export("netcdf")[0], engine="h5netcdf") as data:
        one = data.sel(station="R1", channel="Ex", time="2026-03-01T06:01:00")
        np.testing.assert_array_equal(one.re + 1j * one.im, tf_of(live.stack(T0 + 60 * NS)))
        assert (data.attrs["method"], data.attrs["stack_s"]) == ("robust", 60)
        assert json.loads(data.attrs["settings"])["transmitter"]["length_m"] == 250


def test_obspy_reads_the_raw_samples_of_a_line(export):
    path, warnings = export("mseed", "--line", "a")
    traces = {trace.stats.station: trace for trace in obspy.read(path)}
    inside = slice(68 * 50, 188 * 50)
    assert traces.keys() == {"TX", "R1", "nde17"}
    assert "node_17 as nde17" in warnings
    np.testing.assert_array_equal(traces["R1"].data, FIELD[inside])
    np.testing.assert_array_equal(traces["nde17"].data, (FIELD * 1e11).astype("<i4")[inside])
    assert traces["TX"].stats.starttime == obspy.UTCDateTime("2026-03-01T06:01:00")


@pytest.mark.parametrize("version", [2, 3])
def test_miniseed_imports_again_to_the_same_stacks(tmp_path, export, run, version):
    survey = write_survey(tmp_path / "copy", **TABLES)
    run("import", survey, export("mseed", "--mseed-version", version)[0])
    run("process", survey)
    old, new = (rows_of(export("csv", "--line", "a", **o)[0]) for o in ({}, {"survey": survey}))
    assert [float(row["re"]) for row in new] == pytest.approx(
        [float(r["re"]) for r in old], 1e-5, 0
    )


def test_stacks_older_than_the_survey_file_are_remarked_on(live, export, tmp_path):
    assert "warning" not in export("csv")[1]
    changed = {"data_dir": str(live.data_dir)}
    survey = write_survey(tmp_path, survey=changed, transmitter={"length_m": 9.0}, **TABLES)
    assert "other settings" in export("csv", survey=survey)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mare2dem"], "transmitter has no navigation"),
        (["csemx"], "crs"),
        (["csv", "--cleaned"], "no stack is cleaned"),
        (["csv", "--line", "b"], "no tow line named 'b'"),
        (["csv", "--station", "TX"], "no stack of TX"),
        (["csv", "--start", "2027-01-01"], "has those of R1, node_17, from 2026"),
        (["csv", "--start", "01/03/2026"], "month first"),
        (["csv", "--error-floor", "4"], "4% or 0.04"),
        (["csv", "--min-snr", "1e30"], "under --min-snr"),
        (["mseed", "--min-snr", "2"], "means nothing"),
        (["mseed", "--end", "2020-01-01"], "no samples"),
    ],
)
def test_what_an_export_lacks_is_named_and_no_file_is_left(tmp_path, export, arguments, message):
    with pytest.raises(CsemrtError, match=message):
        export(*arguments)
    assert list(tmp_path.iterdir()) == []


def test_the_store_is_never_overwritten(live, run):
    path = live.data_dir / "results.sqlite"
    with pytest.raises(CsemrtError, match="survey's own file"):
        run("export", live.survey, "--format", "csv", "-o", path, "--overwrite")
