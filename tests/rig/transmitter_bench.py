"""The daemon's transmitter code and the emulator, in one process and on a virtual clock.

Nothing here waits: when every task sleeps, the clock jumps to the first one's waking.
"""

import asyncio
import selectors
import time
from contextlib import suppress
from unittest.mock import patch

from csemrt import CsemrtError
from csemrt._core.utc import BEFORE_ALL
from csemrt._transmitter.entries import ScheduleEntry
from csemrt._transmitter.journal import Journal
from csemrt._transmitter.schedule import Limits, TransmitterSchedule
from csemrt.waveforms import switch_table
from csemrt_daemon._transmitter.commands import CommandHandler, CommandRequest
from csemrt_daemon._transmitter.queueing import Pace
from csemrt_daemon._transmitter.supervisor import TransmitterSupervisor
from csemrt_drivers.transmitters import make_driver
from csemrt_drivers.transmitters._emulator import Emulator, Sequencer
from csemrt_drivers.transmitters._line import unframe

NS = 10**9
T0 = 1_800_000_000 * NS
D = switch_table("D", 4)
SILENT = TransmitterSchedule(period_s=4, harmonics=(1, 3), limits=Limits())
SCHEDULE = TransmitterSchedule(
    period_s=4, harmonics=(1, 3), limits=Limits(), entries=(ScheduleEntry(BEFORE_ALL, D, (1, 3)),)
)


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.seconds, loop = 0.0, self

        class Selector(selectors.SelectSelector):
            def select(self, timeout=None):
                assert timeout is not None, "every task waits for ever"
                loop.seconds += timeout
                return []

        super().__init__(Selector())

    def time(self):
        return self.seconds


class Bench:
    """A transmitter, a link, a disk and two clocks, which outlive the daemons. Use it in ``with``.

    ``line(words)`` decides each command's fate: ``answer``, ``lose``, ``obey in silence``,
    ``refuse``, or ``delay``, which keeps it for `deliver_delayed`.
    """

    def __init__(self, schedule=SCHEDULE, **pace):
        self.schedule, self.pace = schedule, Pace(**pace)
        self.line = lambda words: "answer"
        self.heard, self.delayed, self.saved, self.unsaved = [], [], [], []
        self.disk_full = False
        self.transmitter_ahead_s = self.host_ahead_s = 0
        self.task = None
        self._loop = _VirtualLoop()
        self._clocks = patch.multiple(
            time,
            time_ns=lambda: self.true_ns + self.host_ahead_s * NS,
            monotonic_ns=lambda: self.true_ns - T0,
        )
        self.reboot()

    def __enter__(self):
        self._clocks.start()
        self.start()
        return self

    def __exit__(self, *_):
        try:
            self.kill()
        finally:
            self._clocks.stop()
            self._loop.close()

    @property
    def true_ns(self):
        return T0 + round(self._loop.seconds * NS)

    def reboot(self, **options):
        self.sequencer = Sequencer(lambda: self.true_ns + self.transmitter_ahead_s * NS, **options)
        self.emulator = Emulator(self.sequencer)

    def start(self):
        driver = make_driver("line", {"url": "/dev/none", "timeout_s": 1, "retries": 0})
        driver._link._exchange = self._exchange
        self.unsaved = []
        self.journal = Journal(list(self.saved), self._record)
        self.journal.add("started", driver="line")
        self._build(driver)
        self.task = self._loop.create_task(self.supervisor.run())
        self.wait(0.001)

    def _build(self, driver):
        parts = self.schedule, self.journal
        self.supervisor = TransmitterSupervisor(driver, *parts, self.pace, self._save)
        self.commands = CommandHandler(*parts, self.supervisor, self._save)

    def kill(self):
        if task := self.task:
            self.task = None
            task.cancel()
            with suppress(asyncio.CancelledError):
                self.run(task)

    def restart(self):
        self.kill()
        self.start()

    def reload(self, schedule):
        async def reload():
            self.commands.schedule = schedule
            self.supervisor.reload(schedule)

        self.schedule = schedule
        self.run(reload())

    def free_disk(self):
        self.disk_full, self.saved, self.unsaved = False, self.saved + self.unsaved, []

    def run(self, awaitable):
        return self._loop.run_until_complete(awaitable)

    def wait(self, seconds):
        self.run(asyncio.sleep(seconds))
        if self.task and self.task.done():
            self.task.result()

    def until(self, seconds):
        self.wait(seconds - self._loop.seconds)

    def command(self, command, **keys):
        return self.commands.obey(CommandRequest(command, **keys), "ann")

    def tx(self, command, **keys):
        return self.run(self.command(command, **keys))

    def failure(self, command, **keys):
        """What the command says as it fails; None if it succeeds."""
        try:
            self.tx(command, **keys)
        except CsemrtError as error:
            return str(error)
        return None

    def faults(self):
        return self.commands.faults()

    def holds(self):
        """What runs and what is queued, as (whole seconds since the start, name)."""
        report = self.sequencer.report()
        return brief([report.running, *report.pending])

    @property
    def on(self):
        return self.sequencer.report().running.table is not None

    def deliver_delayed(self):
        while self.delayed:
            self.emulator.answer(self.delayed.pop(0))

    def _record(self, entry):
        (self.unsaved if self.disk_full else self.saved).append(entry)

    async def _save(self):
        return "no space left" if self.unsaved else None

    async def _exchange(self, line):
        words = unframe(line)[1]
        self.heard.append(words[0])
        fate = self.line(words)
        if fate == "refuse":
            return ["ERR", "interlock", "open"]
        if fate == "delay":
            self.delayed.append(line)
        elif fate != "lose":
            reply = self.emulator.answer(line)
            if fate == "answer":
                return unframe(reply)[1]
        return await asyncio.Future()


def brief(changes):
    return [((c.from_ns - T0) // NS, c.table and c.table.name) for c in changes]
