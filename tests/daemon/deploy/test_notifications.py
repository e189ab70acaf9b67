"""What the daemon tells systemd, heard on a real socket, and what it writes for the journal."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
import uuid

import pytest
import zmq

from tests.rig.command import CSEMRT
from tests.rig.daemon import PATIENCE_S, free_port, wait_for, write_survey

pytestmark = pytest.mark.slow

# The daemon, but with a pipeline that waits for ever once a file appears, while the rest runs on.
JAMMED = """
import asyncio, os, sys
from csemrt_daemon._cli.main import main
from csemrt_daemon._live.compute import LiveProcessor

run = LiveProcessor.run

async def run_until_jammed(self):
    task = asyncio.create_task(run(self))
    while not os.path.exists("jam"):
        await asyncio.sleep(0.05)
    task.cancel()
    open("jammed", "w").close()
    await asyncio.Future()

LiveProcessor.run = run_until_jammed
main()
"""


class Manager:
    """Stands where systemd does: it holds the socket, and takes standard error as the journal."""

    def __init__(self, folder, address, command=CSEMRT, **environment):
        self.port, self.heard = free_port(), []
        link = {"transport": "zmq", "socket": "pull", "bind": f"tcp://127.0.0.1:{self.port}"}
        self.survey = write_survey(folder, inputs=[link])
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(address.replace("@", "\0"))
        self._socket.setblocking(False)
        self.journal = folder / "journal"
        with self.journal.open("w") as journal:
            stat = os.fstat(journal.fileno())
            environment |= {
                "NOTIFY_SOCKET": address,
                "WATCHDOG_USEC": "400000",
                "JOURNAL_STREAM": f"{stat.st_dev}:{stat.st_ino}",
            }
            self.process = subprocess.Popen(
                [*command, "run", self.survey],
                cwd=folder,
                stderr=journal,
                env=os.environ | environment,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._socket.close()
        print(self.journal.read_text())

    def listen(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self.heard += self._socket.recv(4096).decode().split("\n")
        return self.heard

    def wait(self, start, count=1):
        wait_for(lambda: sum(line.startswith(start) for line in self.listen()) >= count, start)


@pytest.fixture
def abstract():
    return f"@csemrt-test-{uuid.uuid4()}"


def test_a_whole_life(tmp_path_factory):
    folder = tmp_path_factory.mktemp("life")
    with Manager(folder, str(folder / "n")) as manager:
        manager.wait("READY=1")
        socket.create_connection(("127.0.0.1", manager.port)).close()  # ready means listening
        manager.wait("WATCHDOG=1", 3)
        with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
            sender.connect(f"tcp://127.0.0.1:{manager.port}")
            sender.send_multipart([b"x\n<0>forged", b""])
            wait_for(lambda: "message refused" in manager.journal.read_text())
        manager.survey.write_text("spoilt =")
        manager.process.send_signal(signal.SIGHUP)
        manager.wait("READY=1", 2)  # or `systemctl reload` would hang
        wait_for(lambda: any("not reloaded" in s or "more)" in s for s in manager.listen()))
        manager.process.terminate()
        manager.wait("STOPPING=1")
        assert manager.process.wait(PATIENCE_S) == 0
        states = [line for line in manager.listen() if line.startswith(("RE", "STOP"))]
    assert states == ["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"]
    assert any(line.startswith("MONOTONIC_USEC=") for line in manager.heard)
    assert any(line.startswith("STATUS=") and "0 of 2 streams" in line for line in manager.heard)
    lines = manager.journal.read_text().splitlines()
    levels = {line.partition(" ")[0] for line in lines}
    assert levels == {"<6>level=info", "<4>level=warning", "<3>level=error"}
    assert not any("\x1b" in line or "timestamp" in line for line in lines)


def test_the_watchdog_starves_when_only_the_pipeline_is_stuck(tmp_path, abstract):
    with Manager(tmp_path, abstract, [sys.executable, "-c", JAMMED]) as manager:
        manager.wait("WATCHDOG=1", 2)
        (tmp_path / "jam").touch()
        wait_for((tmp_path / "jammed").exists)
        time.sleep(1.5)  # the daemon allows any part a second
        manager.listen()
        manager.heard.clear()
        manager.process.send_signal(signal.SIGHUP)
        manager.wait("RELOADING=1")  # the event loop is alive
        manager.heard.clear()
        time.sleep(1)
        assert "WATCHDOG=1" not in manager.listen()


def test_a_daemon_that_cannot_start_never_says_it_is_ready(tmp_path, abstract):
    with socket.socket() as squatter, Manager(tmp_path, abstract) as manager:
        squatter.bind(("127.0.0.1", manager.port))
        squatter.listen()
        assert manager.process.wait(PATIENCE_S) == 1
        assert "READY=1" not in manager.listen()
    assert "cannot bind" in manager.journal.read_text()
