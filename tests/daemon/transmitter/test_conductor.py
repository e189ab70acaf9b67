"""The safety rules, against an emulated transmitter on loopback whose clock the test moves."""

import asyncio
import json
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import pytest

from csemrt import CsemrtError
from csemrt._engine.settings import BEFORE_ALL
from csemrt._transmitter.limits import Limits
from csemrt._transmitter.schedule import Setting
from csemrt.waveforms import switch_table
from csemrt_daemon._transmitter.agenda import Agenda
from csemrt_daemon._transmitter.conductor import Conductor, Pace
from csemrt_daemon._transmitter.desk import Desk
from csemrt_daemon._transmitter.journal import Journal
from csemrt_drivers.transmitters import Change, make_driver
from csemrt_drivers.transmitters._emulator import Emulator, serve_tcp
from csemrt_drivers.transmitters._frames import frame, unframe
from csemrt_drivers.transmitters._sequencer import Sequencer

NS = 10**9
T0 = 1_800_000_000 * NS
D, SQUARE = switch_table("D", 4), switch_table("square", 4)
AGENDA = Agenda(
    period_s=4, harmonics=(1, 3), limits=Limits(), schedule=(Setting(BEFORE_ALL, D, (1, 3)),)
)


class Bench:
    """A transmitter, which outlives the daemons that talk to it."""

    def __init__(self):
        self.seconds, self.heard, self.entries = 0, [], []
        self.line = lambda words: "answer"
        self.reboot()

    def reboot(self, **options):
        self.sequencer = Sequencer(lambda: T0 + round(self.seconds * NS), **options)
        self.emulator = Emulator(self.sequencer)

    def answer(self, line):
        if not (command := unframe(line)):
            return b""
        self.heard.append(command[1][0])
        fate = self.line(command[1])
        if fate == "refuse":
            return frame(command[0], "ERR interlock open")
        reply = b"" if fate == "lose" else self.emulator.answer(line)
        return reply if fate == "answer" else b""

    @asynccontextmanager
    async def daemon(self, agenda=AGENDA, timeout_s=0.25):
        async with serve_tcp(self.answer, "127.0.0.1", 0) as url:
            self.journal = Journal(list(self.entries), self.entries.append)
            driver = make_driver("line", {"url": url, "timeout_s": timeout_s, "retries": 3})
            self.conductor = Conductor(driver, agenda, self.journal, Pace(poll_s=3600, lead_s=10))
            self.desk = Desk(agenda, self.journal, self.conductor, lambda: T0 + self.seconds * NS)
            task = asyncio.create_task(self.conductor.run())
            await self.conductor.caught_up()
            try:
                yield self
            finally:
                task.cancel()
                with suppress(asyncio.CancelledError):
                    await task

    async def tx(self, command, **keys):
        await self.desk.obey(json.dumps({"command": command, **keys}).encode(), "ann")

    async def at(self, seconds):
        self.seconds = seconds
        await self.conductor.caught_up()

    async def start(self):
        await self.tx("arm")
        await self.at(20)

    def holds(self):
        report = self.sequencer.report()
        return brief([report.running, *report.pending])


def brief(changes):
    return [((c.from_ns - T0) / NS, c.table and c.table.name) for c in changes]


@pytest.fixture
async def bench():
    async with Bench().daemon() as bench:
        yield bench


async def test_only_questions_are_sent_until_it_is_armed(bench):
    await bench.tx("set", waveform="square", in_s=30)
    await bench.at(1)
    assert set(bench.heard) == {"STATUS"}
    planned = brief(bench.desk.state()["planned"])
    await bench.tx("arm")
    assert planned == bench.holds()[1:] == [(12, "D"), (32, "square")]


async def test_a_span_returns_to_what_ran_and_far_changes_wait_but_for_off(bench):
    await bench.start()
    await bench.tx("set", waveform="off", in_s=981, for_s=600)
    assert bench.holds() == [(12, "D"), (1004, None)]
    await bench.at(1560)
    assert bench.holds() == [(1004, None), (1604, "D")]
    assert brief(bench.journal.history) == [(0, None), (12, "D"), (1004, None), (1604, "D")]
    assert Journal(bench.entries).history == bench.journal.history
    assert bench.conductor.faults == {}


async def test_a_table_beyond_the_limits_is_refused_and_the_attempt_recorded(bench):
    with pytest.raises(CsemrtError, match="max_mean"):
        await bench.tx("set", waveform="prbs5")
    assert bench.journal.orders == []
    assert (bench.entries[-1]["user"], "max_mean" in bench.entries[-1]["error"]) == ("ann", True)


async def test_off_needs_no_arming_and_no_boundary_and_arming_does_not_undo_it(bench):
    await bench.start()
    await bench.tx("disarm")
    bench.seconds = 21
    await bench.tx("off")
    assert bench.holds() == brief(bench.journal.history[-1:]) == [(21, None)]
    await bench.tx("arm")
    assert (bench.holds(), bench.conductor.faults) == ([(21, None)], {})


async def test_off_does_not_wait_for_an_upload():
    async with Bench().daemon(timeout_s=3600) as bench:
        await bench.start()
        stuck = asyncio.Event()
        bench.line = lambda words: stuck.set() or "lose" if words[0] == "PUT" else "answer"
        order = asyncio.create_task(bench.tx("set", waveform="square"))
        await stuck.wait()
        await bench.tx("off")
        await order
        assert (bench.holds(), bench.conductor.armed) == ([(20, None)], False)


async def test_an_unconfirmed_off_says_so_and_is_sent_even_after_a_restart():
    bench = Bench()
    async with bench.daemon():
        await bench.start()
        bench.line = lambda words: "lose"
        with pytest.raises(CsemrtError, match="NOT CONFIRMED"):
            await bench.tx("off")
        await bench.at(21)
    assert [e["command"] for e in bench.entries if e["event"] == "failed"] == ["off"]
    bench.line, bench.seconds = lambda words: "answer", 33
    async with bench.daemon():
        assert bench.holds() == [(33, None)]
        assert not bench.journal.off_owed


async def test_a_restart_is_disarmed_and_reports_what_runs_with_its_harmonics():
    bench = Bench()
    async with bench.daemon():
        await bench.start()
        await bench.tx("set", waveform="cox", period_s=8, harmonics=[1, 7], in_s=20)
    bench.heard.clear()
    bench.seconds = 100
    async with bench.daemon():
        state = bench.desk.state()
        assert state["running"] == Setting(T0 + 40 * NS, switch_table("cox", 8), (1, 7))
        assert (state["armed"], state["planned"], bench.conductor.faults) == (False, [], {})
        assert set(bench.heard) == {"STATUS", "GET"}


async def test_a_change_missed_while_the_link_was_lost_goes_out_late(bench):
    await bench.start()
    await bench.tx("set", waveform="square", in_s=180)
    bench.line = lambda words: "lose"
    await bench.at(190)
    assert list(bench.conductor.faults) == ["link_lost"]
    bench.line = lambda words: "answer"
    await bench.at(221)
    assert (bench.holds(), bench.conductor.faults) == ([(12, "D"), (232, "square")], {})


async def test_an_upload_whose_reply_was_lost_is_still_recognised(bench):
    await bench.start()
    bench.line = lambda words: "obey in silence" if words[0] == "QUEUE" else "answer"
    await bench.tx("set", waveform="D", harmonics=[7], in_s=20)
    await bench.at(50)
    assert bench.journal.history[-1] == Setting(T0 + 40 * NS, D, (7,))
    assert (bench.conductor.armed, bench.conductor.faults) == (True, {})


async def test_a_transmitter_that_tripped_is_not_restarted(bench):
    await bench.start()
    await bench.tx("set", waveform="square", in_s=40)
    bench.seconds = 25
    bench.sequencer.off()
    await bench.at(26)
    await bench.at(100)
    assert bench.holds() == [(25, None)]
    assert brief(bench.journal.history) == [(0, None), (12, "D"), (25, None)]
    assert not bench.conductor.armed
    assert "it is off, but should be running D" in bench.conductor.faults["unexpected"]


async def test_a_reboot_rewrites_nothing_that_was_confirmed(bench):
    await bench.start()
    bench.reboot(running=Change(0, None))
    await bench.at(60)
    assert brief(bench.journal.history) == [(0, None), (12, "D"), (20 + 1e-9, None)]
    await bench.at(-1000)
    assert "clock has gone back" in bench.conductor.faults["unexpected"]
    assert len(bench.journal.history) == 3


async def test_a_table_started_by_hand_is_recorded_and_left_alone(bench):
    bench.sequencer.queue([Change(T0 + 5 * NS, SQUARE)])
    await bench.at(9)
    assert brief(bench.journal.history) == [(0, None), (5, "square")]
    assert (list(bench.conductor.faults), set(bench.heard)) == (["unexpected"], {"STATUS", "GET"})


async def test_disarming_and_cancelling_withdraw_what_was_uploaded(bench):
    await bench.start()
    await bench.tx("set", waveform="square", in_s=20)
    await bench.tx("cancel")
    assert bench.holds() == [(12, "D")]
    await bench.tx("set", waveform="off", in_s=20, for_s=20)
    await bench.tx("disarm")
    assert bench.holds() == [(12, "D"), (40, None)]
    assert bench.conductor.faults == {}


@pytest.mark.parametrize("command", ["disarm", "cancel"])
async def test_a_withdrawal_that_the_transmitter_did_not_hear_says_so(bench, command):
    await bench.start()
    await bench.tx("set", waveform="square", in_s=40)
    bench.line = lambda words: "lose"
    with pytest.raises(CsemrtError, match=r"still holds a table .* no link"):
        await bench.tx(command)
    bench.line = lambda words: "answer"
    await bench.at(21)
    assert bench.holds() == [(12, "D")]


async def test_cancelling_after_a_restart_says_how_to_withdraw_the_upload():
    bench = Bench()
    async with bench.daemon():
        await bench.start()
        await bench.tx("set", waveform="square", in_s=40)
    async with bench.daemon():
        with pytest.raises(CsemrtError, match="disarm withdraws it"):
            await bench.tx("cancel")
        await bench.tx("disarm")
        assert bench.holds() == [(12, "D")]


async def test_refusals_raise_an_alarm_and_then_disarm(bench):
    bench.line = lambda words: "refuse" if words[0] == "QUEUE" else "answer"
    await bench.tx("arm")
    for second in range(1, 6):
        await bench.at(second)
    assert "interlock open" in bench.conductor.faults["refused"]
    assert (bench.conductor.armed, bench.heard.count("QUEUE")) == (False, 3)


async def test_a_queue_that_reads_back_differently_is_withdrawn(bench):
    queue = bench.sequencer.queue
    bench.sequencer.queue = lambda changes: queue(
        [replace(c, from_ns=c.from_ns + 7) for c in changes]
    )
    await bench.tx("arm")
    await bench.at(1)
    assert (bench.holds(), bench.conductor.armed) == ([(0, None)], False)


async def test_an_old_order_is_held_to_new_limits():
    bench = Bench()
    async with bench.daemon(replace(AGENDA, limits=Limits(max_mean=0.1))):
        await bench.tx("set", waveform="prbs5", period_s=3.1)
    async with bench.daemon():
        with pytest.raises(CsemrtError, match="max_mean"):
            await bench.tx("arm")
