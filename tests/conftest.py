"""Fixtures for the whole suite. The parts behind them are in ``tests/rig``."""

import os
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
        pytest.skip("set CSEMRT_FIELD_DATA to the folder of real recordings (docs/development.md)")
    return Path(folder)


@pytest.fixture
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


def pytest_sessionfinish(session):
    """In CI a skipped test is a failure."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CSEMRT_FORBID_SKIPS") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
