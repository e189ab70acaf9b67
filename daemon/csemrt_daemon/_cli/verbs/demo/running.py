"""Runs the real daemon with the simulator, and prints each stack beside its true value."""

import contextlib
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from rich.console import Console

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix, Stack
from csemrt._core.utc import NS, to_datetime
from csemrt._store.reader import StoreReader
from csemrt._survey.load import load_survey
from csemrt.client import Message, Subscriber
from csemrt_daemon._cli.clients import publisher_for, subscriber_for
from csemrt_daemon._cli.options import DEMO
from csemrt_daemon._cli.output import polar, print_json
from csemrt_daemon._cli.verbs.line.editing import LineEditor
from csemrt_daemon._cli.verbs.simulate.playback import paced, records_of
from csemrt_daemon._cli.verbs.simulate.scene import scene_of
from csemrt_drivers._simulator.simulation import Simulation

_MINUTE_NS = 60 * NS
# So that there is an alarm to see, this channel dies for these minutes of every so many.
_FAULT, _FAULT_MINUTES, _FAULT_EVERY = ("R4", "Ey"), range(6, 11), 45
_STOP_S = 30.0

_ROW = "{:<5} {:<3} {:>6} {:>17} {:>17} {:>7} {:>7} {:>7}  {}"
_HEADER = ("UTC", "", "offset", "stack", "true", "σ", "error", "cleaned", "")


class Demo:
    """A daemon and a simulated tow. The survey file, the store and the log go in ``folder``."""

    def __init__(self, folder: Path, seed: int) -> None:
        text = DEMO.read_text("utf-8")
        for usual, port in zip((5601, 5602, 8080), _free_ports(0, 0, 8080), strict=True):
            text = text.replace(f'127.0.0.1:{usual}"', f'127.0.0.1:{port}"')
        path = folder / "survey.toml"
        if path.exists() or (folder / "data").exists():
            raise CsemrtError(f"{folder} holds a survey already: name a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
        self.survey = load_survey(path)
        start_ns = time.time_ns() // _MINUTE_NS * _MINUTE_NS
        self.simulation = Simulation(replace(scene_of(self.survey.file, start_ns), seed=seed))
        self._laps = 0
        self._name_line()
        self._log = folder / "daemon.log"
        self._stopping = threading.Event()
        self._failure: Exception | None = None

    @contextlib.contextmanager
    def running(self) -> Iterator[Subscriber]:
        """Start the daemon, and wait for its first message. Leaving the context stops it."""
        command = [sys.executable, "-m", "csemrt_daemon", "run", str(self.survey.path)]
        with (
            self._log.open("w") as log,
            subscriber_for(self.survey.file, ("stack", "status")) as subscriber,
        ):
            self._daemon = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=log)
            try:
                while not subscriber.receive(0.1):
                    self._check()
                yield subscriber
            finally:
                self._stopping.set()
                self._daemon.terminate()
                try:
                    self._daemon.wait(_STOP_S)
                except subprocess.TimeoutExpired:
                    self._daemon.kill()

    def play(
        self,
        subscriber: Subscriber,
        minutes: float | None,
        speed: float,
        show: Callable[[Message], None],
    ) -> None:
        """Feed the daemon, and show what it says, until it has stacked all that it was given."""
        seconds = None if minutes is None else round(minutes * 60)
        sender = threading.Thread(target=self._send, args=(seconds, speed), daemon=True)
        sender.start()
        while sender.is_alive():
            if message := subscriber.receive(0.1):
                show(message)
            self._check()
        self._check()
        self._daemon.terminate()  # it gives out its open stacks as it stops
        while (message := subscriber.receive(0.1)) or self._daemon.poll() is None:
            if message:
                show(message)
        if self._daemon.returncode:
            self._check()

    def _send(self, seconds: int | None, speed: float) -> None:
        records = map(self._with_fault, records_of(self.simulation, seconds))
        try:
            with publisher_for(self.survey.file) as publisher:
                for record in paced(records, self.simulation.scene.start_ns, speed):
                    if self._stopping.is_set():
                        return
                    self._name_line()
                    publisher.send(record)
        except (CsemrtError, OSError) as error:
            self._failure = error

    def _name_line(self) -> None:
        """Log each pass as a tow line when it is due, as an operator would."""
        scene = self.simulation.scene
        due_s = self._laps * scene.course.lap_s
        if self.simulation.seconds >= due_s:
            self._laps += 1
            span = (
                scene.start_ns + round(t_s) * NS for t_s in (due_s, due_s + scene.course.line_s)
            )
            with StoreReader(self.survey.data_dir) as store:
                LineEditor(self.survey, store).start(str(self._laps), *span)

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
    """The usual ports, or any free one in place of one that is taken."""
    with contextlib.ExitStack() as held:
        probes = [held.enter_context(socket.socket()) for _ in wishes]
        for probe, port in zip(probes, wishes, strict=True):
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]


class DemoPrinter:
    """Prints the alarms, and the first channel of each station but the references."""

    def __init__(
        self, simulation: Simulation, references: list[str], as_json: bool, url: str
    ) -> None:
        self._url = url
        self._simulation, self._references, self._as_json = simulation, references, as_json
        self._console = Console(highlight=False, markup=False, soft_wrap=True)
        self._alarms: dict[tuple[str, str | None], str] = {}
        self._first_sensor: dict[str, int] = {}
        for index, (site, _) in enumerate(simulation.sensors):
            self._first_sensor.setdefault(site.station, index)
        self._errors: list[tuple[float, float]] = []
        self._count = 0

    def say(self, text: str, style: str | None = None) -> None:
        if not self._as_json:
            self._console.print(text, style=style)

    def show(self, message: Message) -> None:
        if message.kind == "status":
            self._show_alarms(
                {(a["code"], a["station"]): a["text"] for a in message.body["alarms"]}
            )
        elif message.station not in self._references:
            self._show_stack(message.stack())

    def conclude(self) -> None:
        self.say(f"\nStacks shown: {self._count}.")
        if self._errors:
            raw, cleaned = np.median(self._errors, axis=0)
            gain_db = 20 * np.log10(raw / cleaned)
            self.say(f"MT subtraction took {gain_db:.0f} dB off their median error.")

    def _show_stack(self, stack: Stack) -> None:
        index = self._first_sensor[stack.station]
        name = self._simulation.sensors[index][1].name
        channel = stack.channels[name]
        true = self._simulation.true_tf(stack.centre_ns, stack.freqs_hz)[index]
        error = abs(channel.tf - true)[0]
        cleaned = abs(channel.cleaned.tf - true)[0] if channel.cleaned else np.nan
        if np.isfinite(error + cleaned):
            self._errors.append((error, cleaned))
        if self._as_json:
            print_json(
                {
                    "station": stack.station,
                    "channel": name,
                    "start_ns": stack.start_ns,
                    "revision": stack.revision,
                    "freqs_hz": stack.freqs_hz,
                    "re": channel.tf.real,
                    "im": channel.tf.imag,
                    "sigma": channel.sigma,
                    "true_re": true.real,
                    "true_im": true.imag,
                }
            )
            return
        if self._count % 24 == 0:
            what = f"{name} at {stack.freqs_hz[0]:g} Hz, in {channel.units}; offset in m"
            self.say(f"\n{what}. Plots: {self._url}")
            self.say(_ROW.format(*_HEADER).rstrip(), "bold")
        self._count += 1
        notes = [*channel.flags, *(["spike"] if channel.outliers else [])]
        row = _ROW.format(
            f"{to_datetime(stack.start_ns):%H:%M}",
            stack.station,
            "" if stack.offset_m is None else f"{stack.offset_m:.0f}",
            polar(channel.tf[0]),
            polar(true[0]),
            *("" if np.isnan(x) else f"{x:.1e}" for x in (channel.sigma[0], error, cleaned)),
            " ".join(notes + ["revised"] * bool(stack.revision)),
        )
        self.say(row.rstrip())

    def _show_alarms(self, alarms: dict[tuple[str, str | None], str]) -> None:
        for key in alarms.keys() - self._alarms.keys():
            self.say(f"ALARM    {alarms[key]}", "bold yellow")
        for key in self._alarms.keys() - alarms.keys():
            self.say(f"CLEARED  {self._alarms[key]}", "cyan")
        self._alarms = alarms
