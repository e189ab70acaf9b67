"""Runs the real ``csemrt`` command."""

import subprocess
import sys

CSEMRT = [sys.executable, "-m", "csemrt_daemon"]


def csemrt(*args, status=0, timeout=120, **options):
    """Run a verb to its end. ``status=None`` accepts any exit status; a traceback never passes."""
    done = subprocess.run(
        [*CSEMRT, *map(str, args)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done
