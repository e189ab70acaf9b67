"""The ways in which current could start against an order, with each driver on a real link."""

import asyncio
import time
from contextlib import AsyncExitStack, suppress
from dataclasses import replace

import pytest

from csemrt import CsemrtError
from csemrt._transmitter.journal import Journal
from csemrt_daemon._transmitter.commands import CommandHandler, CommandRequest
from csemrt_daemon._transmitter.queueing import Pace
from csemrt_daemon._transmitter.supervisor import TransmitterSupervisor
from csemrt_drivers.transmitters import Change, make_driver
from csemrt_drivers.transmitters._emulator import Emulator, Sequencer, serve_pty, serve_tcp
from csemrt_drivers.transmitters._protocol import Retries
from tests.rig.controller import answer, mqtt_controller, zmq_controller
from tests.rig.transmitter_bench import NS, SCHEDULE, SILENT, D

LINKS = "line-tcp", "line-serial", "controller-zmq", "controller-mqtt", "simulator"


class Ship:
    """A transmitter behind a relay that can go dead. `skip` moves every clock on at once."""

    def __init__(self):
        self.skipped_ns = self.ahead_ns = 0
        self.saved, self.disk_full, self.task = [], False, None
        self.dead = self.dies_after_upload = False
        self.reboot()

    def reboot(self):
        self.sequencer = Sequencer(lambda: time.time_ns() + self.ahead_ns)
        self.emulator = Emulator(self.sequencer)

    def relay(self, obey):
        if self.dead:
            return b""
        reply = obey()
        if self.dies_after_upload and self.held():
            self.dead, self.dies_after_upload = True, False
        return b"" if self.dead else reply

    async def start(self, schedule=SCHEDULE):
        async def save():
            return "no space left" if self.disk_full else None

        await self.kill()
        self.journal = Journal(list(self.saved), lambda e: self.disk_full or self.saved.append(e))
        self.journal.add("started", driver=self.name)
        driver = make_driver(self.name, self.options)
        parts = schedule, self.journal
        self.supervisor = TransmitterSupervisor(driver, *parts, Pace(poll_s=3600), save)
        self.commands = CommandHandler(*parts, self.supervisor, save)
        self.task = asyncio.create_task(self.supervisor.run())
        await self.skip(0)

    async def unless_dead(self, exchange):
        """A driver waits as long as a busy machine needs, but not long for a dead relay."""
        task = asyncio.create_task(exchange)
        try:
            while not (await asyncio.wait([task], timeout=0.02))[0]:
                if self.dead:
                    await asyncio.sleep(0.05)  # for what was sent to reach the relay
                    raise TimeoutError
            return task.result()
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def kill(self):
        if self.task:
            self.task.cancel()
            with suppress(asyncio.CancelledError):
                await self.task

    async def tx(self, command, **keys):
        return await self.commands.obey(CommandRequest(command, **keys), "ann")

    async def skip(self, seconds):
        self.skipped_ns += seconds * NS
        await self.supervisor.caught_up()

    async def run_waveform(self):
        await self.start()
        await self.tx("arm")
        await self.skip(8)
        assert self.on()

    def on(self):
        return self.sequencer.report().running.table is not None

    def held(self):
        return [change.table for change in self.sequencer.report().pending]


@pytest.fixture(params=LINKS)
async def ship(request, monkeypatch):
    def skipping(clock):
        return lambda: clock() + ship.skipped_ns

    def answer_line(line):
        return ship.relay(lambda: ship.emulator.answer(line))

    def answer_command(_, payload):
        return ship.relay(lambda: answer(ship.sequencer, payload))

    def run(retries, exchange, reset, run=Retries.run):
        return run(replace(retries, retries=0), lambda: ship.unless_dead(exchange()), reset)

    ship = Ship()
    monkeypatch.setattr(Retries, "run", run)
    for name in "time_ns", "monotonic_ns":
        monkeypatch.setattr(time, name, skipping(getattr(time, name)))
    monkeypatch.setattr("tests.rig.controller.answer", answer_command)
    ship.name, _, link = request.param.partition("-")
    if link == "mqtt":
        serving = mqtt_controller(None, request.getfixturevalue("broker").port)
    elif link == "zmq":
        serving = zmq_controller(None)
    else:
        serving = (
            serve_pty(answer_line) if link == "serial" else serve_tcp(answer_line, "127.0.0.1", 0)
        )
    async with AsyncExitStack() as exits:
        ship.options = {"url": await exits.enter_async_context(serving)}
        exits.push_async_callback(ship.kill)
        yield ship


@pytest.mark.parametrize("how", ["panel", "reboot"])
async def test_a_stop_during_a_pause_disarms(ship, how):
    await ship.run_waveform()
    await ship.tx("set", waveform="off", for_s=14)
    await ship.skip(7)
    assert (ship.on(), ship.held()) == (False, [D])
    ship.sequencer.off() if how == "panel" else ship.reboot()
    await ship.skip(0)
    await ship.skip(60)
    assert (ship.on(), ship.held(), ship.journal.armed) == (False, [], False)
    assert "unexpected" in ship.commands.faults()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["disarm", "cancel"])
async def test_an_upload_with_no_reply_counts_as_held(ship, command):
    await ship.start(SILENT)
    await ship.tx("arm")
    ship.dies_after_upload = True
    with pytest.raises(CsemrtError, match="not confirmed"):
        await ship.tx("set", waveform="D", in_s=20)
    with pytest.raises(CsemrtError, match="a table may be held"):
        await ship.tx(command)
    assert (ship.held(), "unconfirmed" in ship.commands.faults()) == ([D], True)
    ship.dead = False
    await ship.skip(0)
    assert (ship.held(), ship.commands.faults()) == ([], {})


async def test_cancel_leaves_the_off_that_closes_a_span(ship):
    await ship.start(SILENT)
    await ship.tx("arm")
    await ship.tx("set", waveform="D", for_s=12)
    await ship.skip(7)
    with pytest.raises(CsemrtError, match="ends a span that has begun, and stays"):
        await ship.tx("cancel")
    assert (ship.on(), ship.held()) == (True, [None])
    await ship.skip(12)
    assert not ship.on()


@pytest.mark.slow
async def test_a_disarming_outlasts_a_dead_link_and_a_kill(ship):
    await ship.start(SILENT)
    await ship.tx("arm")
    await ship.tx("set", waveform="D", in_s=30)
    ship.dead = True
    with pytest.raises(CsemrtError, match="a table may be held"):
        await ship.tx("disarm")
    await ship.start(SILENT)
    assert "unconfirmed" in ship.commands.faults()
    ship.dead = False
    await ship.skip(0)
    assert (ship.held(), ship.commands.faults()) == ([], {})


async def test_an_off_dated_a_day_ahead_hinders_nothing_later(ship):
    ship.ahead_ns = 86_400 * NS
    await ship.start()
    await ship.tx("off")
    await ship.kill()
    ship.ahead_ns = 0
    ship.reboot()
    await ship.start()
    assert (await ship.tx("arm"))["armed"]
    ship.sequencer.queue([Change(time.time_ns() + NS, D)])
    await ship.skip(2)
    assert (await ship.tx("status"))["running"].table == D


async def test_an_off_dated_an_hour_back_stands_until_a_set(ship):
    await ship.run_waveform()
    ship.ahead_ns = -3600 * NS
    await ship.tx("off")
    ship.ahead_ns = 0
    await ship.skip(0)
    await ship.tx("arm")
    await ship.skip(60)
    assert (ship.on(), ship.held()) == (False, [])
    await ship.tx("set", waveform="D")
    await ship.skip(8)
    assert ship.on()


@pytest.mark.slow
async def test_an_off_that_is_neither_saved_nor_sent_says_both(ship):
    await ship.run_waveform()
    ship.disk_full = ship.dead = True
    with pytest.raises(CsemrtError, match=r"NOT CONFIRMED.*off is not saved, as the disk is full"):
        await ship.tx("off")
    assert {"off_unconfirmed", "not_saved"} <= set(ship.commands.faults())
    ship.dead = False
    await ship.skip(0)
    assert not ship.on()
