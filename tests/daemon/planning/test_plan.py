import json
import os
from pathlib import Path

import pytest
from typer.testing import CliRunner

from csemrt import CsemrtError
from csemrt.planning._model import CANONICAL
from csemrt.waveforms import switch_table
from csemrt_daemon._cli.main import build_app
from csemrt_daemon._cli.verbs.plan.inputs import read_model
from tests.rig.command import csemrt

EXAMPLE = Path(__file__).parents[3] / "config" / "model.toml"


def plan(*args):
    """In this process, which spares each test the loading of empymod."""
    done = CliRunner().invoke(build_app(), ["plan", *map(str, args)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.mark.slow
def test_bias_as_json():
    done = csemrt("plan", "bias", "--stack", 120, "--range", 1000, "--freq", 0.75, "--json")
    (row,) = json.loads(done.stdout)
    assert row["amplitude_percent"] == pytest.approx(1.42, rel=0.01)
    assert row["phase_deg"] == pytest.approx(0.39, rel=0.02)


def test_a_field_too_weak_to_model_has_no_bias():
    options = "bias", "--range", 30000, "--freq", 10
    assert json.loads(plan(*options, "--json"))[0]["amplitude_percent"] is None
    text = plan(*options)
    assert "too weak" in text
    assert "nan" not in text


@pytest.mark.slow
def test_without_empymod_it_says_what_to_install(tmp_path):
    (tmp_path / "empymod.py").write_text("raise ImportError('absent')")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    done = csemrt("plan", "resolution", status=1, env=os.environ | {"PYTHONPATH": path})
    assert done.stderr.count("\n") == 1
    assert "pip install '.[model]'" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["range", "--reach", 8000], "approximate preset for 100 m"),
        (["bias", "--stack", 120], "+1.42"),
        (["sensitivity", "--offsets", "2000:8000:2000"], "8000"),
        (["resolution", "--offsets", "3000,6000", "--bandwidth", 1], "prbs"),
        (["waveform", "--period", 4], "H:"),
    ],
)
def test_each_prints_a_table_and_draws(tmp_path, args, words):
    assert words in plan(*args, "--plot", tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_stack_said_to_reach_an_offset_does():
    (row,) = json.loads(plan("range", "--harmonics", 3, "--reach", 9000, "--json"))
    (row,) = json.loads(
        plan("range", "--harmonics", 3, "--stack", row["stack_to_reach_s"], "--json")
    )
    assert row["range_m"] == pytest.approx(9000, rel=0.01)


@pytest.mark.parametrize("verb", ["range", "waveform"])
def test_a_stack_shorter_than_the_period_is_warned_of(verb):
    for stack_s, warned in (3, True), (4, False):
        done = CliRunner().invoke(build_app(), f"plan {verb} --period 4 --stack {stack_s} --json")
        assert json.loads(done.stdout)
        assert ("no whole period of 4 s" in done.stderr) == warned


def test_sensitivity_lists_every_offset_asked_for():
    text = plan("sensitivity", "--offsets", "2000:4100:100")
    assert all(f" {offset_m} " in text for offset_m in range(2000, 4101, 100))


def test_the_last_line_of_the_ranking_is_the_best_table():
    best = json.loads(plan("waveform", "--json"))[0]
    table = switch_table(plan("waveform").splitlines()[-1])
    assert (str(table), table.period_s, table.mean) == (best["table"], best["period_s"], 0)


def test_the_example_is_the_default():
    assert read_model(EXAMPLE, None) == CANONICAL


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("ohm_m = 100.0", "ohm_m = -1", "layer 2 ohm_m: expected a number >="),
        ("ohm_m = 100.0", "ohm_m = nan", "layer 2 ohm_m"),
        ("ohm_m = 100.0", "ohms = 100", "layer 2: unknown key ohms"),
        ("thickness_m = 1000.0", "", "layer 1 needs thickness_m"),
        ("depth_m = 100.0", "", "sea: missing key depth_m"),
        ("depth_m = 100.0", "depth_m = 100 m", "line 5"),
        ("target = true", "", "no target"),
    ],
)
def test_a_bad_model_is_explained(tmp_path, old, new, words):
    (tmp_path / "model.toml").write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(CsemrtError, match=words):
        plan("sensitivity", "--model", tmp_path / "model.toml")


@pytest.mark.parametrize(
    ("args", "words"),
    [
        ("bias --stack 600 --range 400", "passes over the receiver"),
        ("bias --freq 0", "--freq takes a number"),
        ("bias --range 1000:500:100", "FIRST:LAST:STEP"),
        ("bias --range 1000:2000:1e-9", "at most 500"),
        ("range --stack nan", "--stack takes a number"),
        ("range --harmonics 2", "no harmonic 2"),
        ("range --relative-error 1", "0.01 or 1%"),
        ("range --station R1", "need --survey"),
        ("range --plot figure.doc", "must end in"),
    ],
)
def test_a_bad_option_is_explained(args, words):
    with pytest.raises(CsemrtError, match=words):
        plan(*args.split())
