import pytest

from tests.rig.browser import chromium
from tests.rig.monitored import send_tow, towed_survey


@pytest.fixture(scope="package")
def towed(tmp_path_factory):
    """A running daemon that has been sent the whole tow. Tests only read from it."""
    with towed_survey(tmp_path_factory.mktemp("towed")) as daemon:
        send_tow(daemon)
        yield daemon


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running
