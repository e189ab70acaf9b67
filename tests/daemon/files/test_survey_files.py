"""Time checks, tables of receivers, and the survey file as people type it."""

from datetime import UTC, datetime

import pytest

from csemrt import CsemrtError
from csemrt._survey.load import load_survey
from csemrt_daemon._cli.verbs.survey import check

HEAD = """[survey]
name = "line-7"
data_dir = "data"
crs = "EPSG:32750"

[transmitter]
station = "TX"
channel = "I"
length_m = 250.5
period_s = 4.0

[processing]
method = "myer-mean"
"""
ONE = """
[[receivers]]
station = "R1"
clock = { %s }
channels = [{ name = "Ex", kind = "electric", scale = 0.125 }]
"""
LISTED = """
[[receiver_tables]]
file = "lists/nodes.csv"
channels = [
  { name = "Ex", kind = "electric", dipole_m = 10.0, azimuth_deg = 0.0 },
  { name = "By", kind = "magnetic", azimuth_deg = 90.0 },
]
"""
SYNCED, RECOVERED = "synced = 2026-03-01T00:00:00Z", "recovered = 2026-03-11T00:00:00Z"


def load(folder, text, table=None, encoding="utf-8"):
    if table is not None:
        (folder / "lists").mkdir(exist_ok=True)
        (folder / "lists" / "nodes.csv").write_bytes(table.encode(encoding))
    (folder / "survey.toml").write_bytes(text.encode(encoding))
    return load_survey(folder / "survey.toml")


@pytest.mark.parametrize(
    "checks",
    [
        f"{SYNCED}, offset_s = 0.002, {RECOVERED}, recovered_offset_s = -0.43",
        f"{SYNCED}, synced_reads = 2026-03-01T00:00:00.002Z, {RECOVERED}, "
        'recovered_reads = "10 March 2026 23:59:59.570"',
    ],
)
def test_a_clock_runs_straight_through_its_two_checks(tmp_path, checks):
    clock = load(tmp_path, HEAD + ONE % checks).settings.by_name["R1"].clock
    assert (clock.offset_s, clock.drift_ppm) == pytest.approx((0.002, -0.432 / 0.864))


@pytest.mark.parametrize(
    ("checks", "message"),
    [
        (f"{RECOVERED}, recovered_offset_s = 1.0", "needs synced"),
        (f"{SYNCED}, recovered_offset_s = 1.0", "needs recovered"),
        (f"{SYNCED}, {RECOVERED}", "needs recovered_offset_s"),
        (f"{SYNCED}, {RECOVERED}, recovered_offset_s = 1.0, drift_ppm = 2.0", "not both"),
        (f"{SYNCED}, recovered = 2026-02-01T00:00:00Z, recovered_offset_s = 1.0", "after synced"),
        (f"{SYNCED}, {RECOVERED}, recovered_reads = 2026-03-12T00:00:00Z", "100000 ppm"),
    ],
)
def test_checks_that_fix_no_drift_are_refused(tmp_path, checks, message):
    with pytest.raises(CsemrtError, match=rf"receivers\[R1\].clock: .*{message}"):
        load(tmp_path, HEAD + ONE % checks)


def test_a_table_lists_receivers_beside_those_in_the_file(tmp_path):
    table = (
        "Nodes, März\r\n\r\n"
        "Station;Easting (m);Northing (m);Depth;Heading;Synced;Recovered;Recovered offset (s);"
        "Ex scale;Serial\r\n"
        "N1; 700000,5;7800000;999,5;300;13.03.2026 00:00;23.03.2026 00:00;0,864;2,5E-9;x17\r\n"
        ";;;;;;;;;\r\n"
        "N2;;;;;;;;none;\r\n"
    )
    survey = load(tmp_path, HEAD + ONE % "" + LISTED, table, "utf-16").file
    _, first, second = survey.receivers
    assert first.position.model_dump() == {"east_m": 700000.5, "north_m": 78e5, "depth_m": 999.5}
    assert first.clock.synced == datetime(2026, 3, 13, tzinfo=UTC)
    assert first.clock.drift_ppm == pytest.approx(1)
    laid = [(c.azimuth_deg, c.scale, c.dipole_m) for c in first.channels]
    assert laid == [(300, 2.5e-9, 10), (30, 1, 1)]
    assert (second.position, second.channels[0].azimuth_deg) == (None, None)


def test_a_table_may_give_latitudes_and_calibrations(tmp_path):
    (tmp_path / "lists").mkdir()
    coil = "# units: V/T\n# phase: lead\nfreq_hz,amplitude,phase_deg\n0.1,2,0\n10,2,0\n"
    (tmp_path / "lists" / "coil.csv").write_text(coil)
    table = "station,lat,lon,depth_m,By_calibration\nN1,0,117,900,.\\coil.csv\n"
    survey = load(tmp_path, HEAD + LISTED, table)
    position = survey.file.receivers[0].position  # where zone 50's meridian meets the equator
    assert (position.east_m, position.north_m) == pytest.approx((5e5, 1e7))
    assert survey.settings.receivers[0].channels[1].calibration.at([1.0]) == pytest.approx([2])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("station,drift_pmm\nN1,3\n", "'drift_pmm' would be ignored: did you mean drift_ppm"),
        ("station,dipole_m\nN1,3\n", "did you mean Ex_dipole_m"),
        ("station,synced\nN1,01/03/2026 00:00\n", "line 2.*month first.*date_order"),
        ("station,east_m,north_m\nN1,1,2\n", "line 2: a position needs depth_m"),
        ("station,Ex_scale\nN1,0\n", r"receivers\[N1\].channels\[Ex\].scale"),
        ("station,Ex_scale\nN1,2\nN2,\n", "line 3: Ex_scale is empty"),
        ("station\nN1\nN1\n", "N1 is listed twice"),
        (None, "nodes.csv: No such file"),
    ],
)
def test_a_wrong_table_is_refused_with_the_fix(tmp_path, table, message):
    with pytest.raises(CsemrtError, match=message):
        load(tmp_path, HEAD + LISTED, table)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("[survey]", "Survey of line 7, März\n\n[Survey]"),
        ("\n", "  \r\n\r\n"),
        ('kind = "electric"', 'Kind = " Electric"'),
        ('"myer-mean"', "“Myer-Mean”"),
        ("250.5", "250,5"),
        ("0.125", "0,125"),
        ("2026-03-13T00:00:00Z", "13.03.2026 00:00"),
        ("2026-03-13T00:00:00Z", "2026/03/13 00:00:00"),
        ("2026-03-13T00:00:00Z", '"13 Mar 2026"'),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_survey_file_may_be_typed_loosely(tmp_path, clean, typed, encoding):
    text = HEAD + ONE % "synced = 2026-03-13T00:00:00Z, drift_ppm = 1.0"
    assert clean in text
    assert load(tmp_path, text.replace(clean, typed), None, encoding) == load(tmp_path, text)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("250.5", "1,250", "line 9.*decimal point"),
        ("250.5", '"250.5"', "length_m: must be written without quotes"),
        ('"data"', r'"D:\cruise"', "single quotes"),
        ("period_s = 4.0", "period_s = 4.0\nPeriod_s = 2.0", "Period_s: unknown key"),
    ],
)
def test_what_could_mean_two_things_is_refused(tmp_path, clean, typed, message):
    with pytest.raises(CsemrtError, match=message):
        load(tmp_path, (HEAD + ONE % "").replace(clean, typed))


def test_a_code_page_may_be_declared(tmp_path):
    text = "# coding: cp1251\n" + HEAD.replace("line-7", "Линия") + ONE % ""
    assert load(tmp_path, text, None, "cp1251").file.survey.name == "Линия"


@pytest.mark.parametrize(("first", "warned"), [("# Линия", True), ("# coding: cp1251", False)])
def test_check_says_when_it_guessed_the_code_page(tmp_path, capsys, first, warned):
    text = f"{first}\n" + HEAD.replace("line-7", "Линия") + ONE % ""
    (tmp_path / "a.toml").write_text(text, "cp1251")
    check(tmp_path / "a.toml")
    line = 1 + text[: text.index('"Линия')].count("\n")
    assert (f"line {line}, is not UTF-8" in capsys.readouterr().err) == warned
