"""``csemrt import``, then ``process``, against the same samples streamed to a daemon."""

import json
import subprocess
from dataclasses import replace

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csemrt import Block, CsemrtError
from csemrt._store.reader import StoreReader
from csemrt_daemon._cli.verbs.import_.importer import compare, missing_parts
from tests.rig.command import CSEMRT, csemrt
from tests.rig.daemon import Daemon, receiver, tf_of, wait_for, write_survey
from tests.rig.recordings import START, TIMING_D, samples_of, scripps_file, suesi_status
from tests.rig.synthetic import (
    AMPERES,
    NS,
    T0,
    cut,
    feed,
    in_order,
    settings,
    signal,
    times,
    whole_space,
)

pytestmark = pytest.mark.slow

RATE_HZ = 62.5
T = times(RATE_HZ, 0, 8 * 166 * 12 / RATE_HZ)  # whole Scripps blocks, for a little over 4 minutes
CURRENT = signal(T)
STARTS = [T0 + minute * 60 * NS for minute in (1, 2, 3)]
SCALE = 1e-12


def truth(t, freq_hz):
    return whole_space(1500 - t, freq_hz)


def counts(t, seed):
    noise = np.random.default_rng(seed).normal(0, 300, len(t))
    return np.rint(signal(t, truth) / SCALE + noise).astype(np.int32)


FIELDS = {"Ex": counts(T, 1), "Ey": -counts(T, 2)}
RECEIVERS = [receiver(channels=[{"name": c, "kind": "electric", "scale": SCALE} for c in FIELDS])]


def table(path, columns, t=T, number="{}"):
    stamps = np.datetime64(T0, "ns") + np.rint(t * NS).astype("m8[ns]")
    rows = zip(stamps, *columns.values(), strict=True)
    lines = (",".join([str(stamp), *map(number.format, row)]) for stamp, *row in rows)
    path.write_text("\n".join([",".join(["time", *columns]), *lines, ""]))
    return path


def stacks_in(survey):
    with StoreReader(survey.parent / "data") as store:
        return [store.stack_message("R1", start_ns) for start_ns in STARTS]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_same(stacks, others):
    for stack, other in zip(stacks, others, strict=True):
        for name in FIELDS:
            ours, theirs = stack["channels"][name], other["channels"][name]
            np.testing.assert_allclose(
                tf_of(stack, name), tf_of(other, name), 1e-5, equal_nan=False
            )
            np.testing.assert_allclose(ours["var"], theirs["var"], 1e-5)
            assert (ours["windows"], list(ours["flags"])) == (15, [])


def blocks():
    return in_order(cut("TX", {"I": CURRENT}, T, RATE_HZ), cut("R1", FIELDS, T, RATE_HZ, 1, "<i4"))


@pytest.fixture(scope="module")
def streamed(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("live"), receivers=RECEIVERS) as daemon:
        daemon.send(blocks())
        return [daemon.stack(start_ns) for start_ns in STARTS]


@pytest.fixture
def survey(tmp_path):
    return write_survey(tmp_path / "survey", receivers=RECEIVERS)


def as_csv(folder):
    return [table(folder / "r.csv", {"EY": FIELDS["Ey"], "ex": FIELDS["Ex"]})]


def as_plain_text(folder):
    np.savetxt(folder / "r.txt", np.transpose([FIELDS["Ey"], T, FIELDS["Ex"]]), "%d")
    return [folder / "r.txt", "--start", START, "--rate", RATE_HZ, "--channels", "Ey,-,Ex"]


def as_miniseed(folder):
    """A file for each channel, in records of different lengths."""
    for name, length in ("Ex", 512), ("Ey", 4096):
        stats = {"station": "R1", "channel": name, "sampling_rate": RATE_HZ, "starttime": START}
        obspy.Trace(FIELDS[name], stats).write(folder / name, "MSEED", reclen=length)
    return [folder / "Ex", folder / "Ey"]


def as_scripps(folder):
    tag = START.replace(microsecond=4000)
    data = scripps_file(np.transpose(list(FIELDS.values())), firmware="9.1", tag=tag)
    (folder / "r.bin").write_bytes(data)
    return [folder / "r.bin"]


@pytest.mark.parametrize("write", [as_csv, as_plain_text, as_miniseed, as_scripps])
def test_an_import_gives_the_stacks_that_streaming_did(tmp_path, survey, run, streamed, write):
    run("import", survey, table(tmp_path / "tx.csv", {"I": CURRENT}))
    arguments = write(tmp_path)
    run("import", survey, *arguments, "--station", "R1")
    before = contents(survey.parent)
    assert "Nothing was new" in run("import", survey, *arguments, "--station", "R1").out
    assert contents(survey.parent) == before
    run("process", survey)
    assert_same(stacks_in(survey), streamed)


def test_a_rounded_file_fills_the_gap_of_a_running_daemon(tmp_path, streamed):
    lost = range(T0 + 90 * NS, T0 + 150 * NS)
    with Daemon(tmp_path, receivers=RECEIVERS) as daemon:
        daemon.send(block for block in blocks() if block.t0_ns not in lost)
        daemon.stack(STARTS[-1])
        wait_for(lambda: all(stacks_in(daemon.survey)))
        assert "gap" in stacks_in(daemon.survey)[0]["channels"]["Ex"]["flags"]
        files = (
            table(tmp_path / "R1.csv", FIELDS),
            table(tmp_path / "TX.csv", {"I": CURRENT}, T, "{:.9f}"),
        )
        report = json.loads(csemrt("import", daemon.survey, *files, "--json").stdout)
        assert 0 < report["files"][1]["new"] < len(T) / 3
        csemrt("process", daemon.survey)
        assert_same(stacks_in(daemon.survey), streamed)


def test_playback_gives_a_daemon_the_same_stacks_and_geometry(tmp_path, survey, run, streamed):
    (tmp_path / "nav.csv").write_text(
        "station,time,east,north,depth,heading\n"
        + "".join(
            f"TX,{T0 // NS + s},{s},0,950,90\nR1,{T0 // NS + s},0,0,999,\n" for s in range(255)
        )
    )
    files = table(tmp_path / "TX.csv", {"I": CURRENT}), *as_miniseed(tmp_path), tmp_path / "nav.csv"
    run("import", survey, *files)
    with Daemon(tmp_path / "again", "router", receivers=RECEIVERS) as daemon:
        run("simulate", daemon.survey, "--replay", survey.parent / "data", "--speed", 500)
        stacks = [daemon.stack(start_ns) for start_ns in STARTS]
    assert_same(stacks, streamed)
    assert [stack["offset_m"] for stack in stacks] == [90, 150, 210]
    with pytest.raises(CsemrtError, match="itself"):
        run("simulate", survey, "--replay", survey.parent / "data")


def test_a_failed_import_leaves_the_store_as_it_was(tmp_path, survey, run):
    good, bad = table(tmp_path / "TX.csv", {"I": CURRENT}), table(tmp_path / "R1.csv", FIELDS)
    bad.write_text(bad.read_text() + "2026-03-01T07:00:00,1,oops\n")
    for _ in "new", "holding samples":
        before = contents(survey.parent)
        done = csemrt("import", survey, good, bad, status=1)
        assert done.stderr == f"csemrt: {bad}, line {len(T) + 2}: Ey 'oops' is not a number\n"
        assert contents(survey.parent) == before
        run("import", survey, table(tmp_path / "a", {"I": CURRENT[:99]}, T[:99]), "--station", "tx")


def test_a_killed_import_is_unseen_and_is_swept_away(tmp_path, survey, run):
    (tmp_path / "TX").write_text("1.5\n2.5\n" * 100_000)
    options = "--start", START.isoformat(), "--rate", "100"
    process = subprocess.Popen([*CSEMRT, "import", survey, *[tmp_path / "TX"] * 500, *options])
    raw = survey.parent / "data" / "raw"
    try:
        wait_for(lambda: list(raw.glob("*-wal")))
    finally:
        process.kill()
        process.wait()
    assert StoreReader(raw.parent).extents() == {}
    run("import", survey, tmp_path / "TX", *options)
    assert [path.suffix for path in raw.iterdir()] == [".sqlite"]


def test_another_stations_file_is_not_laid_over_the_stored(tmp_path, survey, run):
    run("import", survey, table(tmp_path / "R1.csv", {"Ex": FIELDS["Ex"][:500]}, T[:500]))
    other = table(tmp_path / "R1.csv", {"Ex": FIELDS["Ey"][:800]}, T[:800])
    with pytest.raises(CsemrtError, match=r"other samples at 2026-03-01T06:00:00Z.*--keep-stored"):
        run("import", survey, other)
    run("import", survey, other, "--keep-stored")
    t_ns, values = samples_of(list(StoreReader(survey.parent / "data").blocks("R1")), "Ex")
    np.testing.assert_array_equal(values, np.r_[FIELDS["Ex"][:500], FIELDS["Ey"][500:800]])
    np.testing.assert_allclose(t_ns, T[:800] * NS, atol=1)


@given(
    st.lists(st.tuples(st.integers(-9, 40), st.integers(1, 20), st.sampled_from(["a", "b", "ba"])))
)
def test_every_sample_is_either_stored_or_added_once(spans):
    def block(first, count, names):
        data = np.arange(first, first + count)[:, None] + [100.0 * (n == "b") for n in names]
        return Block("R1", tuple(names), T0 + round(first * NS / 3), 3.0, data)

    new, stored = block(0, 30, "ab"), [block(*span) for span in spans]
    held, differs = compare(new, [replace(b, data=b.data * (1 + 1e-7)) for b in stored])
    parts = list(missing_parts(new, held))
    old = {value for b in stored for value in b.data.ravel()}
    assert differs is None
    assert sorted(v for part in parts for v in part.data.ravel()) == sorted(
        {*new.data.ravel()} - old
    )
    for part in parts:
        assert abs(part.t0_ns - T0 - part.data[0, 0] % 100 * NS / 3) <= 1


def test_a_truncated_recording_gives_its_whole_blocks_and_a_warning(tmp_path, survey, run):
    [path] = as_scripps(tmp_path)
    path.write_bytes(path.read_bytes()[: (8 + 20) * 512 + 100])
    assert "truncated" in run("import", survey, path, "--station", "R1").err
    _, values = samples_of(list(StoreReader(survey.parent / "data").blocks("R1")), "Ey")
    np.testing.assert_array_equal(values, FIELDS["Ey"][: 10 * 166])


def test_a_file_from_another_day_than_the_tow_is_remarked_on(tmp_path, survey, run):
    run("import", survey, table(tmp_path / "TX.csv", {"I": CURRENT[:99]}, T[:99]))
    late = table(tmp_path / "R1.csv", {"Ex": CURRENT[:99]}, T[:99] + 8 * 3600)
    assert "time zone" in run("import", survey, late).err


def test_final_navigation_replaces_the_stored_only_when_told(tmp_path, survey, run):
    def navigation(seconds, north_m):
        rows = "".join(f"{T0 // NS + s},{s},{north_m},950\n" for s in seconds)
        (tmp_path / "TX.csv").write_text(f"time,east_m,north_m,depth_m\n{rows}")
        return tmp_path / "TX.csv"

    def stored():
        with StoreReader(survey.parent / "data") as store:
            return {(fix.t_ns - T0) // NS: fix.north_m for fix in store.fixes("TX")}

    run("import", survey, navigation([0, 2, 4, 6], 0))
    assert "Nothing was new" in run("import", survey, navigation([0, 2, 4, 6], 0)).out
    with pytest.raises(CsemrtError, match="--replace-navigation"):
        run("import", survey, navigation([3, 5, 7, 9], 1))
    run("import", survey, navigation([3, 5, 7, 9], 1), "--keep-stored")
    assert stored() == {0: 0, 2: 0, 4: 0, 6: 0, 9: 1}
    run("import", survey, navigation([1, 4, 5], 2), "--replace-navigation")
    assert stored() == {0: 0, 1: 2, 4: 2, 5: 2, 6: 0, 9: 1}
    with StoreReader(survey.parent / "data") as store:
        assert [r.body["east_m"] for r in store.records("withdrawn_fix")] == [2, 4]


def test_a_suesi_log_normalises_a_node(tmp_path, run):
    source = {"waveform": "D", "current": "readings"}
    survey = write_survey(tmp_path, receivers=RECEIVERS, transmitter=source)
    runs = [run.split(":") for run in TIMING_D.split()]
    period = np.repeat(
        [2000 if level == "H" else -2000 for level, _ in runs], [int(n) for _, n in runs]
    )
    snapshot = " ".join(map(str, np.roll(period, 77)))
    (tmp_path / "tow.log").write_text(
        f"-- GPS sync OK\n-- TRANSMITTER TIMING: {TIMING_D}\n"
        + "".join(suesi_status(500 + s, AMPERES) for s in range(0, 260, 3))
        + f"-- starting snap rate=400\n-- snap completed\n# {snapshot}\n"
    )
    with pytest.raises(CsemrtError, match="--sync COUNTER=TIME"):
        run("import", survey, tmp_path / "tow.log")
    said = run("import", survey, tmp_path / "tow.log", "--sync", "560=2026-03-01T06:01:00Z")
    assert "warning" not in said.err
    square = write_survey(
        tmp_path / "b", transmitter=source | {"waveform": "square"}, processing={"harmonics": [1]}
    )
    said = run("import", square, tmp_path / "tow.log", "--sync", "560=2026-03-01T06:01:00Z")
    assert f'needs waveform = "{TIMING_D}" and period_s = 4' in said.err
    run("import", survey, *as_csv(tmp_path), "--station", "R1")
    for more, within in ({}, 2e-3), ({"snapshot": "data/snapshots/tow.csv"}, 5e-3):
        run("process", write_survey(tmp_path, receivers=RECEIVERS, transmitter=source | more))
        stack = stacks_in(survey)[1]
        assert stack["source"]["basis"] == f"{'snapshot' if more else 'table'}_times_reading"
        np.testing.assert_allclose(tf_of(stack), truth(150, np.array(stack["freqs_hz"])), within)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Ex\n1\n2\n", [], "names no station.*--station"),
        ("Ex\n1\n2\n", ["--station", "R9"], "no station 'R9'"),
        ("Ex\n1\n2\n", ["--station", "R1"], "--start and --rate"),
        ("Ex\n1\n2\n", ["--station", "R1", "--rate", "nan"], "--rate must"),
        ("Ex\n1\n2\n", ["--station", "R1", "--start", START, "--rate", 1e9], "not within"),
        ("a\n1\n2\n", ["--station", "R1", "--channels", "Ez=a"], "'Ez' is not one of Ex, Ey"),
        ("time,Ex\n01/03/2026 06:00:00,1\n", ["--station", "R1"], "--date-order"),
        ("time,lat,lon,depth\n2026-03-01 06:00,1,2,3\n", ["--station", "TX"], "crs"),
        ("\1\2\3\4" * 99, ["--station", "R1"], "not text, miniSEED or"),
        ("Ex,Ey\n1,2\n", ["--station", "R1", "--channels", "Ey,Ex"], "contradicts --channels"),
        ("1", ["--station", "R1", "--format", "mseed", "--channels", "Ey,Ex"], "NAME=TITLE"),
        ("1", ["--station", "R1", "--format", "scripps", "--channels", "Ey=1"], "in order"),
        ("", ["--station", "R1"], "is empty"),
    ],
)
def test_a_mistake_names_its_fix(tmp_path, survey, run, text, options, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises(CsemrtError, match=message):
        run("import", survey, tmp_path / "a", *options)
    assert not (survey.parent / "data").exists()


def test_slow_stations_with_hour_long_blocks_stack_as_if_streamed(tmp_path, run):
    """Imported blocks are 4096 samples whatever the rate, so here they end far apart."""
    slow, fast = times(1.5, 0, 6000), times(7, 0, 6000)
    current = {"I": signal(fast, harmonics=[1])}
    noise = np.random.default_rng(0).normal(0, 1e-9, len(slow))
    field = {"Ex": signal(slow, lambda t, f: truth(t / 10, f), harmonics=[1]) + noise}
    survey = write_survey(tmp_path, processing={"harmonics": [1]})
    for name, columns, rate_hz in ("TX", current, 7), ("R1", field, 1.5):
        np.savetxt(tmp_path / name, *columns.values())
        run("import", survey, tmp_path / name, "--start", START, "--rate", rate_hz)
    run("process", survey)
    live = in_order(cut("TX", current, fast, 7, 20), cut("R1", field, slow, 1.5, 20))
    expected = {stack.start_ns: stack for stack in feed(live, settings(harmonics=[1]))[0]}
    with StoreReader(tmp_path / "data") as store:
        stacks = list(store.stacks("R1", T0, T0 + 6000 * NS))
    assert len(stacks) == 100
    for stack in stacks:
        other = expected[stack.start_ns].channels["Ex"]
        np.testing.assert_allclose(stack.channels["Ex"].tf, other.tf, 1e-5, equal_nan=False)


def test_a_real_bench_recording_gives_its_channels_known_ratios(tmp_path, run, field_data):
    source = {"station": "P", "channel": "H2", "length_m": 1.0, "period_s": 1.0}
    survey = write_survey(
        tmp_path,
        transmitter=source,
        processing={"harmonics": [20]},
        receivers=[receiver("P", ["E1", "H1"])],
    )
    path = field_data / "phoenix" / "sine_20hz.csv"
    run("import", survey, path, "--station", "P", "--start", START, "--rate", 150)
    run("process", survey)
    with StoreReader(tmp_path / "data") as store:
        stack = store.stack_message("P", T0 + 120 * NS)
    for name, gain, phase_deg in ("E1", 0.99916, -179.992), ("H1", 0.99988, -0.001):
        expected = gain * np.exp(1j * np.radians(phase_deg))
        np.testing.assert_allclose(tf_of(stack, name), [expected], 1e-4)
