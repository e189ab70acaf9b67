"""Fixtures for the whole suite. The parts behind them are in ``tests/rig``."""

import contextlib
import os
import socket
from pathlib import Path

import pytest
from hypothesis import settings

from tests.rig.broker import Broker

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def field_data():
    """The folder of real recordings, which are other people's and not in the repository."""
    folder = os.environ.get("CSEMRT_FIELD_DATA")
    if not folder:
        pytest.skip(
            "set CSEMRT_FIELD_DATA to the real recordings (docs/development/contributing.md)"
        )
    return Path(folder)


@pytest.fixture
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


def pytest_configure(config):
    """A demo takes port 8080 if it is free, so two at once would race for it. Keep it taken."""
    with contextlib.suppress(OSError):  # it is taken already, as it is for every worker
        config.add_cleanup(socket.create_server(("127.0.0.1", 8080)).close)


def pytest_sessionfinish(session):
    """In CI a skipped test is a failure."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CSEMRT_FORBID_SKIPS") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
