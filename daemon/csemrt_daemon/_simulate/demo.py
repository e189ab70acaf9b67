"""Run the real daemon and the simulator together, and show the stacks beside the truth."""

import contextlib
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from csemrt._errors import CsemrtError
from csemrt._records import Block, Fix
from csemrt._utc import NS
from csemrt.client import Message, Subscriber
from csemrt_daemon._navigation.naming import Naming
from csemrt_daemon._simulate.play import paced, records_of
from csemrt_daemon._simulate.scene import scene_of
from csemrt_daemon._store.reader import Store
from csemrt_daemon._survey.examples import DEMO
from csemrt_daemon._survey.load import load_setup
from csemrt_daemon._survey.partners import publisher_for, subscriber_for
from csemrt_drivers._simulator.simulation import Simulation

_MINUTE_NS = 60 * NS
# So that there is an alarm to see, this channel dies for these minutes of every so many.
_FAULT, _FAULT_MINUTES, _FAULT_EVERY = ("R4", "Ey"), range(6, 11), 45
_STOP_S = 30.0


class Demo:
    """The survey file, the store and the log go in ``folder``."""

    def __init__(self, folder: Path, seed: int) -> None:
        text = DEMO.read_text("utf-8")
        for usual, port in zip((5601, 5602, 8080), _free_ports(0, 0, 8080), strict=True):
            text = text.replace(f'127.0.0.1:{usual}"', f'127.0.0.1:{port}"')
        path = folder / "survey.toml"
        if path.exists() or (folder / "data").exists():
            raise CsemrtError(f"{folder} holds a survey already: name a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
        self.setup = load_setup(path)
        start_ns = time.time_ns() // _MINUTE_NS * _MINUTE_NS
        self.simulation = Simulation(replace(scene_of(self.setup.survey, start_ns), seed=seed))
        self._laps = 0
        self._name_line()
        self._log = folder / "daemon.log"
        self._stopping = threading.Event()
        self._failure: Exception | None = None

    @contextlib.contextmanager
    def running(self) -> Iterator[Subscriber]:
        """Start the daemon, and wait until it speaks. Leaving stops it."""
        command = [sys.executable, "-m", "csemrt_daemon", "run", str(self.setup.path)]
        with (
            self._log.open("w") as log,
            subscriber_for(self.setup.survey, ("stack", "status")) as heard,
        ):
            self._daemon = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=log)
            try:
                while not heard.receive(0.1):
                    self._check()
                yield heard
            finally:
                self._stopping.set()
                self._daemon.terminate()
                try:
                    self._daemon.wait(_STOP_S)
                except subprocess.TimeoutExpired:
                    self._daemon.kill()

    def play(
        self,
        heard: Subscriber,
        minutes: float | None,
        speed: float,
        show: Callable[[Message], None],
    ) -> None:
        """Feed the daemon, and show what it says, until it has stacked all that it was given."""
        seconds = None if minutes is None else round(minutes * 60)
        sender = threading.Thread(target=self._send, args=(seconds, speed), daemon=True)
        sender.start()
        while sender.is_alive():
            if message := heard.receive(0.1):
                show(message)
            self._check()
        self._check()
        self._daemon.terminate()  # it gives out its open stacks as it stops
        while (message := heard.receive(0.1)) or self._daemon.poll() is None:
            if message:
                show(message)
        if self._daemon.returncode:
            self._check()

    def _send(self, seconds: int | None, speed: float) -> None:
        records = map(self._with_fault, records_of(self.simulation, seconds))
        try:
            with publisher_for(self.setup.survey) as publisher:
                for record in paced(records, self.simulation.scene.start_ns, speed):
                    if self._stopping.is_set():
                        return
                    self._name_line()
                    publisher.send(record)
        except (CsemrtError, OSError) as error:
            self._failure = error

    def _name_line(self) -> None:
        """Log each pass as a tow line when it is due, as the watch would."""
        scene = self.simulation.scene
        due_s = self._laps * scene.course.lap_s
        if self.simulation.seconds >= due_s:
            self._laps += 1
            span = (
                scene.start_ns + round(t_s) * NS for t_s in (due_s, due_s + scene.course.line_s)
            )
            with Store(self.setup.data_dir) as store:
                Naming(self.setup, store).start(str(self._laps), *span)

    def _with_fault(self, record: Block | Fix) -> Block | Fix:
        station, channel = _FAULT
        if isinstance(record, Block) and record.station == station:
            minute = (record.t0_ns - self.simulation.scene.start_ns) // _MINUTE_NS
            if minute % _FAULT_EVERY in _FAULT_MINUTES:
                record.data[:, record.channels.index(channel)] = 0
        return record

    def _check(self) -> None:
        if self._daemon.poll() is not None:
            last_words = self._log.read_text().strip().rpartition("\n")[2]
            raise CsemrtError(f"the demo's daemon stopped: {last_words}")
        if self._failure:
            raise CsemrtError(f"the demo's simulator stopped: {self._failure}")


def _free_ports(*wishes: int) -> list[int]:
    """Each port wished for, or any other if it is taken."""
    with contextlib.ExitStack() as held:
        probes = [held.enter_context(socket.socket()) for _ in wishes]
        for probe, port in zip(probes, wishes, strict=True):
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]
