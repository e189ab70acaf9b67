"""The JSON API and the metrics of a real daemon."""

import json
import socket
from urllib.parse import quote

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from scipy.optimize import brentq

from tests.rig import monitored
from tests.rig.command import csemrt
from tests.rig.daemon import wait_for, write_survey
from tests.rig.monitored import ASD, LINE, MINUTES, Monitored, offset_m, true_tf
from tests.rig.synthetic import AMPERES, LENGTH_M, cut, signal, times, waveform_d

CENTRES_S = 30 + 60 * np.arange(MINUTES)
OF_LINE = f"line={quote(LINE)}&end=2026-03-01T06:{MINUTES}:00Z"


@pytest.mark.slow
def test_the_response_is_the_true_field_against_signed_offset(towed):
    answer = towed.api(f"stations/R1/response?{OF_LINE}")
    assert (answer["units"], answer["time"][0]) == ("V/(A·m²)", "2026-03-01T06:00:30Z")
    assert answer["offset_m"] == pytest.approx(offset_m(CENTRES_S))
    assert answer["outliers"][-2] == [7]
    for harmonic in answer["harmonics"]:
        raw, true = harmonic["raw"], true_tf(CENTRES_S, harmonic["freq_hz"])
        drawn = raw["amplitude"] * np.exp(1j * np.radians(raw["phase_deg"]))
        assert np.all(abs(drawn - true) < 6 * np.array(raw["sigma"]) + 0.02 * abs(true))


def test_a_harmonic_sinks_where_the_true_field_meets_twice_the_noise(towed):
    for harmonic, k in zip(
        towed.api("stations/R1/response")["harmonics"], (1, 3, 7, 13), strict=True
    ):
        # White noise of one-sided density S gives a tone's amplitude an RMS error of S √(2/T).
        floor = ASD * np.sqrt(2 / 60) / (AMPERES * LENGTH_M * abs(waveform_d([k])[0]))
        sinks_s = brentq(lambda t: abs(true_tf(t, k / 4)) - 2 * floor, 600, 9000)  # noqa: B023
        raw = harmonic["raw"]
        assert np.median(raw["noise_floor"][-12:]) == pytest.approx(floor, rel=0.3, abs=0)
        leaving = raw["range"]["leaving"]
        if sinks_s > CENTRES_S[-1]:
            assert leaving["bound"] == "beyond"
        else:
            assert leaving["bound"] == "at"
            assert leaving["distance_m"] == pytest.approx(offset_m(sinks_s), abs=350)
        assert raw["range"]["approaching"]["bound"] == "beyond"


def test_the_trace_keeps_a_one_sample_spike_and_shades_its_window(towed):
    trace = towed.api("stations/R1/trace?seconds=600")
    assert len(trace["values"]) <= 2000
    spike_s = trace["time_s"][np.argmax(trace["values"])]
    assert spike_s == pytest.approx(600 - (MINUTES * 60 + 8 - monitored.SPIKE_S))
    shaded = [span for span in trace["rejected"] if span["start_s"] < spike_s < span["end_s"]]
    assert [span["reason"] for span in shaded] == ["transient"]


def test_spectra_read_the_true_noise_density(towed):
    answer = towed.api("stations/R1/spectrum?channel=Ey")
    assert answer["units"] == "V/m/√Hz"
    for kind in "recorded", "spectrogram", "noise":
        rms = np.sqrt(np.mean(np.square(answer[kind]["asd"])))
        assert rms == pytest.approx(ASD, rel=0.15, abs=0), kind


def test_the_current_and_the_track_are_those_sent(towed):
    current = towed.api("transmitter")["current"]
    assert current["start"] == f"2026-03-01T06:{MINUTES}:00Z"
    assert current["measured_a"] == pytest.approx(signal(np.array(current["time_s"])), abs=1e-6)
    track = towed.api("track")
    assert (track["east_m"][0], track["east_m"][-1]) == (offset_m(-8), offset_m(MINUTES * 60 + 2))
    assert track["receivers"] == [{"station": "R1", "east_m": 0, "north_m": 0, "depth_m": 1000}]


@pytest.mark.slow
def test_the_table_follows_the_schedule_and_lies_under_the_current(tmp_path):
    schedule = [
        {"at": "2026-03-01T06:00:20Z", "waveform": "square", "period_s": 2.0, "harmonics": [1, 3]},
        {"at": "2026-03-01T07:00:00Z", "waveform": "off"},
    ]
    t = times(100, 0, 41)
    square = AMPERES * np.where(np.round(t * 100) % 200 < 100, 1, -1)
    with Monitored(tmp_path, transmitter={"waveform": "D", "schedule": schedule}) as daemon:
        daemon.send(cut("TX", {"I": square}, t, 100))

        def caught_up():
            answer = daemon.api("transmitter")
            return (answer["current"] or {}).get("start") == "2026-03-01T06:00:37Z" and answer

        answer = wait_for(caught_up)
    rows = [(row["state"], row["waveform"]) for row in answer["schedule"]]
    assert rows == [("running", "square"), ("planned", "off")]
    table = answer["current"]["table"]
    assert (table["peak_a"], table["level"][:4]) == (AMPERES, [-1, 1, -1, 1])
    assert table["time_s"][:4] == pytest.approx([0, 1, 2, 3], abs=0.005)


def test_metrics_parse_and_are_labelled_by_station(towed):
    families = text_string_to_metric_families(towed.fetch("metrics")[1])
    samples = [sample for family in families for sample in family.samples]

    def value(name, **labels):
        (found,) = (s for s in samples if s.name == name and labels.items() <= s.labels.items())
        return found.value

    assert value("csemrt_events_total", counter="blocks") == 2 * (MINUTES * 15 + 4)
    assert value("csemrt_windows", station="R1", channel="Ey") >= 12
    assert value("csemrt_stream_age_seconds", station="TX") > 0


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("stations/R9/response", 404, "R9"),
        ("stations/TX/response", 404, "not a receiver"),
        ("stations/R1/response?channel=Bz", 404, "Bz"),
        ("stations/R1/spectrum?channel=E_inline", 404, "E_inline"),
        ("track?line=8", 404, "no tow line"),
        ("track?start=yesterday", 400, "start must be a time"),
        ("stations/R1/trace?seconds=nan", 400, "seconds"),
        ("stations/R1/trace?seconds=1e9", 400, "seconds"),
    ],
)
def test_a_bad_request_is_told_its_cause(towed, path, status, cause):
    answer = towed.fetch(f"api/v1/{path}")
    assert answer[0] == status
    assert cause in json.loads(answer[1])["error"]


def test_nothing_can_be_written(towed):
    assert {towed.fetch("api/v1/survey", method)[0] for method in ("POST", "PUT", "DELETE")} == {
        405
    }


@pytest.mark.slow
def test_everything_needs_the_token_and_answers_before_there_are_data(tmp_path):
    paths = ["", "metrics", "static/page.js", "api/v1/status", "api/v1/overview", "api/v1/alarms"]
    paths += ["api/v1/survey", "api/v1/track", "api/v1/transmitter"]
    paths += [f"api/v1/stations/R1/{what}" for what in ("response", "trace", "spectrum")]
    parts = "response", "live", "spectra", "transmitter", "map", "alarms"
    paths += [f"parts/{part}?station=R1" for part in parts]
    with Monitored(tmp_path, token="night-watch") as daemon:
        for path in paths:
            assert daemon.fetch(path)[0] == 401, path
            assert daemon.fetch(path, Authorization="Bearer day-watch")[0] == 401, path
            assert daemon.fetch(path, Authorization="Bearer night-watch")[0] == 200, path
        assert daemon.fetch("api/v1/events")[0] == 401
    assert "night-watch" not in daemon.log


@pytest.mark.slow
def test_a_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        bind = f"127.0.0.1:{taken.getsockname()[1]}"
        inputs = [{"transport": "zmq", "socket": "pull", "bind": f"ipc://{tmp_path}/in"}]
        survey = write_survey(tmp_path, web={"bind": bind}, inputs=inputs)
        assert f"cannot listen on {bind}" in csemrt("run", survey, status=1).stderr


@pytest.mark.slow
@pytest.mark.parametrize("web", [{"bind": "8080"}, {"bind": "x:99999"}, {"token": "a b c d e"}])
def test_a_wrong_web_table_names_its_key(tmp_path, web):
    done = csemrt("check", write_survey(tmp_path, web=web), status=1)
    assert f"web.{next(iter(web))}" in done.stderr
