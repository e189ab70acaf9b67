"""Planning with the noise that a receiver in the store has measured."""

import json
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest

from csemrt import Cleaned, CsemrtError
from csemrt._processing.reprocess import reprocess
from csemrt._store.reader import StoreReader
from csemrt._store.results import StackRow
from csemrt._survey.load import load_survey
from csemrt._wire.stacks import stack_to_message
from csemrt.waveforms import switch_table
from tests.daemon.planning.test_plan import plan
from tests.rig.command import csemrt
from tests.rig.daemon import receiver, write_survey
from tests.rig.stored import store_blocks, store_results
from tests.rig.synthetic import AMPERES, LENGTH_M, coloured_noise, cut, signal, times, whole_space

RATE_HZ = 50.0


def asd(freq_hz):
    return 3e-9 / np.asarray(freq_hz)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    channels = ["By", "Ex", {"name": "Bz", "kind": "magnetic", "dip_deg": 90.0}]
    position = {"east_m": 0.0, "north_m": 0.0, "depth_m": 800.0}
    path = write_survey(
        tmp_path_factory.mktemp("survey"),
        transmitter={"waveform": "D", "limits": {"clock_hz": 200.0, "min_time_s": 0.2}},
        receivers=[receiver("R1", channels, position=position), receiver("R2")],
    )
    t, rng = times(RATE_HZ, -8, 2408), np.random.default_rng(0)
    ex = signal(t, lambda _, f: whole_space(2000, f)) + coloured_noise(rng, len(t), RATE_HZ, asd)
    by = rng.normal(0, 1e-12 * np.sqrt(RATE_HZ / 2), len(t))
    blocks = cut("TX", {"I": signal(t)}, t, RATE_HZ, 60)
    blocks += cut("R1", {"Ex": ex, "By": by, "Bz": by}, t, RATE_HZ, 60)
    store_blocks(path.parent / "data", blocks)
    reprocess(load_survey(path), ["R1"], lambda _: None)
    return path


def ranges(survey, *options):
    rows = json.loads(plan("range", "--survey", survey, "--station", "R1", "--json", *options))
    return {key: np.array([row[key] for row in rows], float) for key in rows[0]}


def test_the_noise_and_the_moment_are_the_surveys(survey):
    found = ranges(survey, "--harmonics", "1,3,7,13")
    assert found["noise_asd"] == pytest.approx(asd(found["freq_hz"]), rel=0.1)
    per_moment = found["noise_asd"] / (found["amplitude"] * np.sqrt(60))
    assert per_moment / found["sigma"] == pytest.approx(AMPERES * LENGTH_M, rel=1e-3)
    text = plan("range", "--survey", survey, "--station", "R1")
    assert "800 m of water" in text
    assert "measured on R1 Ex in 40 stacks" in text


def test_the_slope_is_continued_for_a_decade_and_no_further(survey):
    found = ranges(survey, "--waveform", "square", "--period", 60, "--harmonics", "1,7")
    assert np.isnan(found["noise_asd"][0])
    assert found["noise_asd"][1] == pytest.approx(asd(7 / 60), rel=0.2)


def test_a_magnetic_channel(survey):
    assert ranges(survey, "--channel", "By")["noise_asd"] == pytest.approx(1e-12, rel=0.1, abs=0)


@pytest.mark.slow
def test_the_best_waveform_is_within_the_limits_and_tx_takes_it(survey):
    text = plan("waveform", "--survey", survey, "--station", "R1", "--period", 8)
    assert "measured on R1 Ex" in text
    best = switch_table(text.splitlines()[-1], clock_hz=200)
    assert (best.period_s, best.shortest_s >= 0.2) == (8, True)
    options = shlex.split(text.splitlines()[-3])[3:]
    assert f"200 Hz: {best}" in csemrt("tx", "plan", *options).stdout


def test_mt_subtraction_lowers_the_noise(survey, tmp_path):
    def cleaned(stack):
        raw = stack.channels["Ex"]
        after = Cleaned(tf=raw.tf, var=raw.var / 100, references=("R2",))
        return replace(stack, channels={"Ex": replace(raw, cleaned=after)})

    with StoreReader(survey.parent / "data") as store:
        rows = [StackRow(stack_to_message(cleaned(stack))) for stack in store.stacks()]
    store_results(tmp_path / "data", rows)
    found = ranges(shutil.copy(survey, tmp_path), "--cleaned", "--harmonics", "1,5,13,27")
    assert found["noise_asd"] == pytest.approx(asd([0.25, 1.25, 3.25, 3.25]) / 10, rel=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "one of R1, R2"),
        ("--station R9", "no receiver 'R9'"),
        ("--station R1 --cleaned", "no recent stack of R1 Ex is cleaned"),
        ("--station R2", "no noise spectrum of R2 Ex"),
        ("--station R1 --channel Ey", "choose from By, Ex, Bz"),
        ("--station R1 --channel Bz", "choose a level channel"),
    ],
)
def test_a_wrong_choice_is_explained(survey, options, words):
    with pytest.raises(CsemrtError, match=words):
        plan("range", "--survey", survey, *options.split())
