"""A real Chromium, found on the PATH, that fails a test on any script error or outside request."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.rig.daemon import PATIENCE_S

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    found = shutil.which("chromium") or shutil.which("chromium-browser")
    if not found:
        pytest.skip("install chromium to test the page")
    expect.set_options(timeout=PATIENCE_S * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def tab(browser, url, width=1400, height=900, **options):
    """Its clock is set far from UTC, so that a local time would show."""
    size = {"width": width, "height": height}
    context = browser.new_context(viewport=size, timezone_id="Australia/Perth", **options)
    context.set_default_timeout(PATIENCE_S * 1000)
    page, errors, hosts = context.new_page(), [], set()
    page.on("pageerror", errors.append)
    page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    try:
        page.goto(url)
        yield page
    finally:
        context.close()
    assert not errors
    assert hosts <= {"127.0.0.1", None}


def panel(page, title):
    return page.locator(".panel", has=page.locator("h2", has_text=title))


def traces(figure):
    """What plotly has drawn in a panel: each trace's name, y axis and values."""
    figure.locator(".main-svg").first.wait_for()
    return figure.locator(".js-plotly-plot").evaluate(
        """plot => plot._fullData.map(trace => ({
            name: trace.name, axis: trace.yaxis, mode: trace.mode,
            x: Array.from(trace.x), y: Array.from(trace.y),
            bars: trace.error_y?.visible ? Array.from(trace.error_y.array) : null,
        }))"""
    )
