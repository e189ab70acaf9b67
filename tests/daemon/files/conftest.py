import pytest

from csemrt_daemon._cli.main import build_app


@pytest.fixture
def run(capsys):
    """Run a verb in this process, which saves a second. A mistake raises `CsemrtError`."""
    app = build_app()

    def run(*args):
        capsys.readouterr()
        app(list(map(str, args)), standalone_mode=False)
        return capsys.readouterr()

    return run
