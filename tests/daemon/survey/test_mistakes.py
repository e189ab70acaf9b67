"""A wrong survey file is refused with the file, the key and the fix."""

from pathlib import Path

import pytest

from csemrt import CsemrtError
from csemrt._survey.load import load_survey
from csemrt_daemon._cli.options import TEMPLATE
from tests.rig.command import csemrt

EXAMPLES = sorted(Path(__file__).parents[3].glob("config/survey*.toml"))
EX = "dipole_m = 1.0, azimuth_deg = 90.0"


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("length_m = 250.0", "lenght_m = 250.0", ["transmitter", "lenght_m", "length_m"]),
        ("length_m = 250.0", "", ["transmitter", "length_m"]),
        ("length_m = 250.0", "length_m = -1.0", ["length_m", "0"]),
        ("length_m = 250.0", "length_m = nan", ["length_m", "finite"]),
        ("length_m = 250.0", "length_m = 250 m", ["line"]),
        ("[processing]", "[procesing]", ["procesing", "processing"]),
        ('method = "robust"', 'method = "mean"', ["method", "myer-mean"]),
        ("[1, 3, 7, 13]", "[1, 3, 3]", ["harmonics", "twice"]),
        ("stack_s = 60.0", "stack_s = 1.0", ["stack_s", "period_s"]),
        ('station = "R1"', 'station = "R/1"', ["station", "A-Z"]),
        ('station = "R1"', 'station = "REF"', ["REF", "twice"]),
        ('references = ["REF"]', 'references = ["FAR"]', ["references", "FAR"]),
        (EX, "dipol_m = 1.0", ["R1", "Ex", "dipol_m", "dipole_m"]),
        (EX, 'calibration = "none.csv"', ["R1", "Ex", "none.csv"]),
        (EX, 'calibration = "short.csv"', ["short.csv", "3.25 Hz"]),
        (EX, 'calibration = "unsigned.csv"', ["unsigned.csv", "lead"]),
        ('socket = "router"', 'socket = "push"', ["socket", "pull"]),
        ("tcp://127.0.0.1:5602", "127.0.0.1:5602", ["outputs", "tcp://"]),
        ("tcp://127.0.0.1:5602", "tcp://127.0.0.1:5601", ["5601", "twice"]),
    ],
)
def test_the_error_is_one_line_that_says_where_and_what(tmp_path, right, wrong, words):
    table = "freq_hz,amplitude,phase_deg\n0.1,1,0\n"
    (tmp_path / "short.csv").write_text(f"# units: V/V\n# phase: lead\n{table}2,1,0\n")
    (tmp_path / "unsigned.csv").write_text(f"# units: V/V\n{table}9,1,0\n")
    path = tmp_path / "survey.toml"
    path.write_text(TEMPLATE.read_text().replace(right, wrong))
    with pytest.raises(CsemrtError) as refusal:
        load_survey(path)
    text = str(refusal.value)
    assert "\n" not in text
    assert [word for word in (str(path), *words) if word not in text] == []


@pytest.mark.slow
def test_init_writes_a_file_that_passes_and_never_overwrites(tmp_path):
    path = tmp_path / "new" / "survey.toml"
    csemrt("init", path)
    assert "is good" in csemrt("check", path).stdout
    assert not (path.parent / "data").exists()
    path.write_text("[survey]\nnmae = 1")
    assert "exists" in csemrt("init", path, status=1).stderr
    for verb in "check", "run":
        assert "nmae" in csemrt(verb, path, status=1).stderr


def test_the_example_surveys_pass():
    assert EXAMPLES
    for path in EXAMPLES:
        assert load_survey(path).settings.receivers
