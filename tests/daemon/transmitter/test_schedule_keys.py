"""What a survey file may say of its transmitter, and the epochs that follow from it."""

from datetime import UTC, datetime

import numpy as np
import pytest

from csemrt import CsemrtError
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._survey.load import load_survey
from csemrt._transmitter.entries import ScheduleEntry
from csemrt._transmitter.journal import Journal
from csemrt.waveforms import switch_table
from csemrt_daemon._transmitter.supervisor import driver_for
from tests.rig.daemon import write_survey
from tests.rig.synthetic import HARMONICS, NS, T0, waveform_d


def entry(seconds, waveform, until=None, **more):
    times = {"at": seconds} if until is None else {"at": seconds, "until": until}
    dated = {key: datetime.fromtimestamp(T0 / NS + s, UTC) for key, s in times.items()}
    return {**dated, "waveform": waveform, **more}


def load(folder, **keys):
    return load_survey(write_survey(folder, transmitter=keys))


LINE = {"name": "line", "url": "/dev/null"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"waveform": "E"}, "transmitter: unknown waveform"),
        ({"waveform": "prbs5", "driver": LINE}, "over max_mean = 0"),
        ({"waveform": "D", "limits": {"min_time_s": 0.5}}, "under min_time_s"),
        ({"limits": {"max_men": 0.1}}, "did you mean max_mean"),
        ({"driver": {"name": "acme"}}, "there are controller, line, simulator"),
        ({"driver": LINE | {"speed": 9600}}, "its options are: url, baud"),
        ({"current": "readings"}, "needs waveform"),
        ({"current": "constant", "waveform": "D"}, "needs current_a"),
        ({"snapshot": "s.csv", "waveform": "D"}, "a snapshot needs current"),
        ({"snapshot": "s.csv", "waveform": "D", "current": "readings"}, "s.csv"),
        ({"schedule": [entry(0, "D"), entry(0, "off")]}, "two entries start at"),
        ({"schedule": [entry(0, "D", period_s=100.0)]}, r"schedule\[1\]: a period of 100 s"),
        ({"schedule": [entry(0, "D", harmonics=[2])]}, "no harmonic 2"),
        ({"schedule": [entry(0, "H:1600 L:1600")], "limits": {"clock_hz": 400.0}}, "lasts 8 s"),
        ({"schedule": [entry(0, "off", 60)]}, "no waveform to return to"),
        ({"schedule": [entry(0, "D", 60), entry(30, "cox")]}, "within the span"),
        ({"waveform": "D", "schedule": [entry(0, "off", 60), entry(30, "cox", 90)]}, "span"),
    ],
)
def test_a_mistake_is_refused_with_its_reason(tmp_path, keys, words):
    with pytest.raises(CsemrtError, match=words):
        driver_for(load(tmp_path, **keys))


def outline(epochs):
    return [(r.from_ns, r.until_ns, r.waveform) for r in epochs]


def test_only_a_new_table_starts_a_epoch(tmp_path):
    schedule = [entry(400, "off", 800), entry(0, "off", 60), entry(200, "H:400 L:400 O:800")]
    epochs = load(tmp_path, waveform="D", schedule=schedule).settings.epochs
    change_ns = T0 + 200 * NS
    assert outline(epochs) == [
        (BEFORE_ALL, change_ns, "D"),
        (change_ns, AFTER_ALL, "H:400 L:400 O:800"),
    ]


def test_a_table_is_stretched_to_a_period_that_is_given(tmp_path):
    schedule = [entry(0, "H:1 O:2 L:1", period_s=2.0), entry(60, "H:400 O:800 L:400")]
    survey = load(tmp_path, waveform="H:1 L:1", schedule=schedule, limits={"clock_hz": 400.0})
    tables = [str(setting.table) for setting in survey.waveforms.schedule.entries]
    assert tables == ["H:800 L:800", "H:200 O:400 L:200", "H:400 O:800 L:400"]


def test_spans_may_follow_each_other_without_a_break(tmp_path):
    schedule = [entry(0, "square", 60), entry(60, "cox", 120)]
    epochs = load(tmp_path, waveform="D", schedule=schedule).settings.epochs
    assert [r.waveform for r in epochs] == ["D", "square", "cox", "D"]


def test_lag_and_polarity_apply_to_a_current_that_is_not_recorded(tmp_path):
    survey = load(tmp_path, waveform="D", current="readings", lag_s=0.01, polarity=-1)
    late = np.exp(-1j * np.radians(3.6) * np.array(HARMONICS) / 4)
    (epoch,) = survey.settings.epochs
    assert epoch.nominal.spectrum == pytest.approx(-waveform_d(HARMONICS) * late)


def test_with_a_driver_only_what_the_transmitter_confirmed_counts(tmp_path):
    survey = load(tmp_path, waveform="D", driver=LINE, schedule=[entry(40, "square")])
    journal = Journal([{"event": "started", "t_ns": T0, "driver": "line"}])

    def epochs():
        history = survey.waveforms.schedule.history(journal)
        return outline(survey.waveforms.settings(survey.settings, history).epochs)

    assert epochs() == [(BEFORE_ALL, AFTER_ALL, "D")]
    late = ScheduleEntry(T0 + 80 * NS, switch_table("square", 4), HARMONICS)
    journal.history.confirm([late], late.from_ns)
    assert epochs() == [(BEFORE_ALL, late.from_ns, "D"), (late.from_ns, AFTER_ALL, "square")]


def test_new_harmonics_apply_to_all_the_history_that_named_none(tmp_path):
    schedule = load(tmp_path, waveform="D", driver=LINE).waveforms.schedule
    ran = [
        schedule.make_entry(T0, "square"),
        schedule.make_entry(T0 + 80 * NS, "cox", harmonics=[3]),
    ]
    journal = Journal()
    journal.history.confirm(ran, ran[-1].from_ns)
    keys = {"transmitter": {"waveform": "D"}, "processing": {"harmonics": [1, 5]}}
    later = load_survey(write_survey(tmp_path, **keys))
    settings = later.waveforms.settings(later.settings, later.waveforms.schedule.history(journal))
    assert [epoch.harmonics for epoch in settings.epochs] == [(1, 5), (1, 5), (3,)]


def test_the_first_table_to_be_named_starts_a_epoch(tmp_path):
    epochs = load(tmp_path, schedule=[entry(1, "square")]).settings.epochs
    assert outline(epochs) == [(BEFORE_ALL, T0 + 4 * NS, None), (T0 + 4 * NS, AFTER_ALL, "square")]
