"""Weeks of late blocks must not add up in memory."""

import subprocess
import sys

import pytest

from tests.rig.daemon import Daemon, receiver
from tests.rig.delivery import Courier, before, recording
from tests.rig.memory import resident_mb
from tests.rig.synthetic import T0

pytestmark = pytest.mark.slow


def test_revisions_leave_nothing_behind(tmp_path):
    channels = [f"E{n}" for n in range(128)]
    blocks = recording(2, channels=channels)
    late = [b for b in blocks[before(blocks, 10) : before(blocks, 50)] if b.station == "R1"][:16]
    with Daemon(tmp_path, "router", receivers=[receiver("R1", channels)]) as daemon:
        courier, sizes_mb = Courier(daemon), []
        courier.deliver(block for block in blocks if not any(block is other for other in late))
        daemon.stack(T0 + 60 * 10**9)
        for first in range(0, len(late), 2):  # two blocks give the stack another window
            revision = max(b["revision"] for k, _, b in daemon.listen() if k == "stack")
            courier.deliver(late[first : first + 2])
            daemon.stack(T0, revision=revision + 1)
            sizes_mb.append(resident_mb(daemon.process.pid))
    assert min(sizes_mb[-3:]) - min(sizes_mb[:3]) < 20  # each revision uses about 8 MB


def test_a_daemon_with_a_page_does_not_load_scipy():
    """It would cost 40 MB, and half a second at the start."""
    parts = "csemrt_daemon._service.service, csemrt_daemon._web.server"
    code = f"import sys, {parts}; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
