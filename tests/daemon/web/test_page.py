"""The page and the report, in a real browser."""

import re
import signal
import subprocess
import threading

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.rig import synthetic
from tests.rig.browser import panel, tab, traces
from tests.rig.command import CSEMRT, csemrt
from tests.rig.daemon import receiver, wait_for
from tests.rig.monitored import (
    LINE,
    MINUTES,
    NAME,
    Monitored,
    offset_m,
    send_tow,
    towed_survey,
    true_tf,
)

pytestmark = pytest.mark.slow


def amplitudes(figure, name="0.25 Hz"):
    """The clear points of a harmonic."""
    return next(trace for trace in traces(figure) if (trace["name"], trace["axis"]) == (name, "y"))


def assert_draws_the_tow(figure):
    drawn, centres_s = amplitudes(figure), 30 + 60 * np.arange(20)
    assert drawn["x"][:20] == pytest.approx(offset_m(centres_s) / 1000, rel=1e-6)
    assert drawn["y"][:20] == pytest.approx(abs(true_tf(centres_s, 0.25)), rel=0.01, abs=0)
    assert min(drawn["bars"][:20]) > 0
    for title in "Amplitude (V/(A·m²))", "Phase (°)", "Offset (km)":
        expect(figure).to_contain_text(title)


def test_each_view_shows_the_tow_and_names_stay_text(browser, towed):
    with tab(browser, towed.url, width=800, height=1100) as page:  # a tablet
        expect(page.locator("#survey")).to_have_text(NAME)
        expect(page.locator("#line")).to_have_text(f"Line {LINE}")
        page.locator(".tile", has_text="R1").click()
        assert_draws_the_tow(panel(page, "R1 Ex: amplitude and phase"))
        expect(panel(page, "sinks into the noise")).to_contain_text(re.compile(r"3.25 Hz.*\d km"))
        expect(panel(page, "Latest samples").locator(".shapelayer").first).to_contain_text(
            "transient"
        )
        expect(panel(page, "Latest samples").locator(".xtick").first).to_contain_text("06:38")
        expect(panel(page, "Noise spectrum")).to_contain_text("V/m/√Hz")
        expect(panel(page, "Spectrogram").locator("image")).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 800

        page.locator("#choose-channel").select_option("E_inline")
        page.locator("#choose-axis").select_option("time")
        expect(panel(page, "E_inline: amplitude")).to_contain_text("Time (UTC)")

        page.get_by_role("link", name="Map").click()
        track = traces(panel(page, "Track and receivers"))[0]
        assert track["x"][-1] == offset_m(MINUTES * 60 + 2) / 1000
        page.get_by_role("link", name="Transmitter").click()
        expect(panel(page, "Measured current")).to_contain_text("Current (A)")
        expect(panel(page, "Schedule").last).to_contain_text("1, 3, 7, 13")
        assert page.locator("img").count() == 0


def test_the_overview_dates_what_is_old_and_doubts_a_missing_transmitter(browser, towed):
    overview = towed.api("overview") | {"health": "ok", "time": "2026-03-09T12:00:00Z"}
    alarm = {"code": "disk", "station": None, "severity": "degraded", "text": "Low"}
    overview["alarms"] = [alarm | {"since": f"2026-03-0{day}T11:00:00Z"} for day in (2, 9)]
    overview["navigation"]["time"] = "2026-02-28T06:30:00Z"
    overview["transmitter"]["state"] = "waiting"
    with tab(browser, towed.url) as page:
        expect(page.locator(".tile")).to_be_visible()
        shown = page.evaluate(
            """async overview => {
                (await import("./static/overview.js")).drawOverview(overview);
                return document.getElementById("overview").innerText;
            }""",
            overview,
        )
    assert shown.startswith("Check transmitter")
    for text in "since 2026-03-02 11:00:00 UTC", "since 11:00:00 UTC", "2026-02-28 06:30:00 UTC":
        assert text in shown


def test_stacks_are_pushed_and_a_lost_connection_shows_and_mends(browser, tmp_path):
    with towed_survey(tmp_path) as daemon, tab(browser, f"{daemon.url}#/receiver") as page:
        figure, lost = panel(page, "amplitude and phase"), page.locator("#lost")
        expect(figure).to_contain_text("No stacks")
        expect(lost).to_be_hidden()
        send_tow(daemon, end_s=188)
        wait_for(lambda: len(amplitudes(figure)["x"]) == 3)

        daemon.process.send_signal(signal.SIGSTOP)  # like a cut cable, this closes nothing
        try:
            expect(lost).to_be_visible()
            expect(lost).to_contain_text("NOT LIVE")
            expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
            expect(page.locator("#health")).to_have_text("Unknown")
        finally:
            daemon.process.send_signal(signal.SIGCONT)
        expect(lost).to_be_hidden()
        expect(page.locator("#health")).not_to_have_text("Unknown")

        daemon.stop()
        expect(lost).to_be_visible()
        daemon.start()
        expect(lost).to_be_hidden()
        page.get_by_label("Switch between the day and night themes").click()
        page.reload()
        assert len(amplitudes(figure)["x"]) >= 3
        expect(page.locator("html")).to_have_attribute("data-theme", "dark")
        expect(page.locator("#why")).to_contain_text("No samples yet")


def test_one_fault_among_200_receivers_is_two_clicks_away_and_is_logged(browser, tmp_path):
    stations = [f"R{number}" for number in range(1, 201)]
    daemon = Monitored(tmp_path, token="night-watch", receivers=list(map(receiver, stations)))

    def send(start_s, end_s, flat):
        t = synthetic.times(16, start_s, end_s)
        field = synthetic.signal(t, lambda t, f: 1e-12)
        field += np.random.default_rng(end_s).normal(0, 1e-9, len(t))
        streams = [synthetic.cut("TX", {"I": synthetic.signal(t)}, t, 16, 20)]
        for name in stations:
            streams.append(synthetic.cut(name, {"Ex": field * (name != flat)}, t, 16, 20))
        daemon.send(synthetic.in_order(*streams))

    with daemon, tab(browser, daemon.url, 1920, 1080) as page:
        page.get_by_label("Access token").fill("night-watch")
        page.get_by_role("button", name="Open").click()
        expect(page.locator(".tile")).to_have_count(200)
        assert "night-watch" not in page.url
        expect(page.locator(".tile").last).to_be_in_viewport(ratio=1)
        send(0, 80, flat="R137")
        expect(page.locator("#verdict")).to_contain_text("Degraded")
        page.locator("#active a", has_text=re.compile("R137.*flat")).click()
        expect(page.locator("#why")).to_contain_text(re.compile("R137.*flat"))
        expect(panel(page, "Signal over noise")).to_contain_text("the channel is flat")
        send(80, 180, flat=None)
        page.get_by_role("link", name="Alarm log").click()
        expect(page.locator("tr", has_text=re.compile("R137.*flat"))).to_contain_text("Cleared")


def test_the_demo_shows_cleaned_curves_the_table_and_an_alarm_that_clears(browser):
    with subprocess.Popen(
        [*CSEMRT, "demo", "--minutes", "999"], stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            url = next(
                found[0] for line in demo.stdout if (found := re.search(r"http://\S+", line))
            )
            threading.Thread(target=demo.stdout.read, daemon=True).start()
            with tab(browser, f"{url}#/alarms") as page:
                expect(
                    page.locator("tr", has_text="R4 Ey: the signal is flat").last
                ).to_contain_text("Cleared")
                page.get_by_role("link", name="Transmitter").click()
                drawn = [trace["name"] for trace in traces(panel(page, "Measured current"))]
                assert drawn == ["scheduled", "measured"]
                page.goto(f"{url}#/receiver?station=R3")
                figure = panel(page, "amplitude and phase")
                expect(figure).to_contain_text("MT-cleaned")
                floors = {
                    t["axis"]: t["y"][-1]
                    for t in traces(figure)
                    if (t["name"], t["mode"]) == ("0.25 Hz", "lines")
                }
                assert floors["y4"] < floors["y"] / 2
        finally:
            demo.terminate()
            demo.wait()


def test_the_report_stands_alone(browser, towed, tmp_path):
    path = tmp_path / "line.html"
    assert (
        LINE
        in csemrt(
            "report", towed.survey, "-o", path, "--end", "2026-03-01T06:40:00Z", "--line", LINE
        ).stdout
    )
    with tab(browser, path.as_uri(), offline=True) as page:
        expect(page.locator("body")).to_have_attribute("data-drawn", "all")
        expect(page.locator("h1")).to_have_text(f"{NAME}, line {LINE}: QC report")
        cells = panel(page, re.compile("^Receivers")).locator("td").all_inner_texts()
        assert cells[:3] == ["R1", str(MINUTES), "100 %"]
        assert_draws_the_tow(panel(page, "R1 Ex: amplitude and phase"))
        expect(panel(page, "Alarm log")).to_contain_text("None in this span of the host's clock")
        expect(panel(page, "R1 Ey: median noise")).to_contain_text("V/m/√Hz")
        assert page.locator("img").count() == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--line", "8"], "no tow line named '8'"),
        (["--start", "2027-01-01T00:00:00Z"], "no stack"),
        (["--channel", "Bz"], "Bz"),
    ],
)
def test_a_report_of_nothing_is_refused(towed, tmp_path, options, cause):
    assert cause in csemrt("report", towed.survey, *options, status=1, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())
