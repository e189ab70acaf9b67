"""The supervisor and the commands, case by case, against the emulator on a virtual clock."""

import asyncio
from dataclasses import replace

import pytest

from csemrt._transmitter.entries import ScheduleEntry
from csemrt._transmitter.journal import Journal
from csemrt._transmitter.schedule import Limits
from csemrt.waveforms import switch_table
from csemrt_drivers.transmitters import Change
from tests.rig.transmitter_bench import NS, SCHEDULE, SILENT, T0, Bench, D, brief

SQUARE = switch_table("square", 4)


@pytest.fixture
def bench():
    with Bench(lead_s=10) as bench:
        yield bench


@pytest.fixture
def running(bench):
    """Armed, and running D since second 12. It is second 20."""
    bench.tx("arm")
    bench.until(20)
    return bench


def history(bench):
    return brief(bench.journal.history.entries())


def test_only_questions_are_sent_until_it_is_armed(bench):
    bench.tx("set", waveform="square", in_s=30)
    bench.until(1)
    assert set(bench.heard) == {"STATUS"}
    planned = brief(bench.commands.state()["planned"])
    bench.tx("arm")
    assert planned == bench.holds()[1:] == [(12, "D"), (32, "square")]


def test_a_span_returns_to_what_ran_and_far_changes_wait_but_for_off(running):
    running.tx("set", waveform="off", in_s=981, for_s=600)
    assert brief(running.commands.state()["pending"]) == [(1004, None)]
    assert [name for _, name in running.holds()] == ["D", None, None]  # the last is the marker
    running.until(1560)
    assert running.holds() == [(1004, None), (1604, "D")]
    assert history(running) == [(0, None), (12, "D"), (1004, None), (1604, "D")]
    assert Journal(running.saved).history.entries() == running.journal.history.entries()
    assert running.faults() == {}


def test_a_stop_at_its_panel_early_in_a_long_pause_disarms(running):
    """An off that was off already changes nothing in its report but the queue."""
    running.tx("set", waveform="off", for_s=600)
    running.until(100)
    running.sequencer._pending = ()
    running.until(700)
    assert (running.on, running.journal.armed) == (False, False)
    assert "unexpected" in running.faults()


def test_a_table_beyond_the_limits_is_refused_and_the_attempt_recorded(bench):
    assert "max_mean" in bench.failure("set", waveform="prbs5")
    assert bench.journal.orders.given == []
    assert (bench.saved[-1]["user"], "max_mean" in bench.saved[-1]["error"]) == ("ann", True)


def test_off_needs_no_arming_and_no_boundary_and_arming_does_not_undo_it(running):
    running.tx("disarm")
    running.until(21)
    running.tx("off")
    assert running.holds() == history(running)[-1:] == [(21, None)]
    running.tx("arm")
    running.wait(100)
    assert (running.holds(), running.faults()) == ([(21, None)], {})


def test_off_does_not_wait_for_an_upload(running):
    async def both():
        order = asyncio.create_task(running.command("set", waveform="square"))
        await asyncio.sleep(0.1)
        assert running.heard[-1] == "PUT"
        await running.command("off")
        waited_ns = running.true_ns - T0 - 20 * NS
        await asyncio.wait([order])
        assert "has disarmed" in str(order.exception())
        return waited_ns

    running.line = lambda words: "lose" if words[0] == "PUT" else "answer"
    assert running.run(both()) < 0.2 * NS  # the driver's timeout is 1 s
    assert (running.holds(), running.journal.armed) == ([(20, None)], False)


def test_an_unconfirmed_off_says_so_and_is_sent_even_after_a_restart(running):
    running.line = lambda words: "lose"
    assert "NOT CONFIRMED" in running.failure("off")
    running.until(33)
    assert "off_unconfirmed" in running.faults()
    assert [e["command"] for e in running.saved if e["event"] == "failed"] == ["off"]
    running.kill()
    running.line = lambda words: "answer"
    running.start()
    assert (running.holds(), running.faults()) == ([(33, None)], {})


def test_a_restart_is_disarmed_and_reports_what_runs_with_its_harmonics(running):
    running.tx("set", waveform="cox", period_s=8, harmonics=[1, 7], in_s=20)
    running.kill()
    running.heard.clear()
    running.until(100)
    running.start()
    state = running.commands.state()
    assert state["running"] == ScheduleEntry(T0 + 40 * NS, switch_table("cox", 8), (1, 7))
    assert (state["armed"], state["planned"], running.faults()) == (False, [], {})
    assert set(running.heard) == {"STATUS", "GET"}


def test_a_restart_withdraws_the_upload_and_arming_sends_it_again(running):
    running.tx("set", waveform="square", in_s=40)
    running.restart()
    assert running.holds() == [(12, "D")]
    running.tx("arm")
    assert running.holds() == [(12, "D"), (60, "square")]


def test_a_change_missed_while_the_link_was_lost_goes_out_late(running):
    running.tx("set", waveform="square", in_s=180)
    running.line = lambda words: "lose"
    running.until(219)
    assert list(running.faults()) == ["link_lost"]
    running.line = lambda words: "answer"
    running.until(223)
    assert (running.holds(), running.faults()) == ([(12, "D"), (232, "square")], {})


def test_an_upload_whose_reply_was_lost_is_still_recognised(running):
    running.line = lambda words: "obey in silence" if words[0] == "QUEUE" else "answer"
    running.failure("set", waveform="D", harmonics=[7], in_s=20)
    running.until(50)
    assert running.journal.history.running == ScheduleEntry(T0 + 40 * NS, D, (7,))
    assert (running.journal.armed, running.faults()) == (True, {})


def test_a_transmitter_that_tripped_is_not_restarted(running):
    running.tx("set", waveform="square", in_s=40)
    running.until(25.5)
    running.sequencer.off()
    running.until(100)
    assert running.holds() == [(25, None)]
    assert history(running) == [(0, None), (12, "D"), (25, None)]
    assert not running.journal.armed
    assert "it is off, but should be running D" in running.faults()["unexpected"]


def test_a_reboot_rewrites_nothing_that_was_confirmed(running):
    running.wait(0.5)
    running.reboot(running=Change(0, None))
    running.until(60)
    assert history(running) == [(0, None), (12, "D"), (20, None)]


@pytest.mark.parametrize("ahead_s", [-3600, 86_400])
def test_a_spell_of_a_wrong_clock_leaves_the_history_in_true_time(running, ahead_s):
    running.transmitter_ahead_s = ahead_s
    running.until(30)
    assert "has stepped" in running.faults()["unexpected"]
    running.tx("off")
    running.until(40)
    running.transmitter_ahead_s = 0
    running.until(50)
    running.tx("set", waveform="square")
    running.tx("arm")
    running.until(70)
    assert history(running) == [(0, None), (12, "D"), (30, None), (64, "square")]
    assert Journal(running.saved).history.entries() == running.journal.history.entries()


def test_a_table_started_by_hand_is_recorded_and_left_alone(bench):
    bench.sequencer.queue([Change(T0 + 5 * NS, SQUARE)])
    bench.until(9)
    assert history(bench) == [(0, None), (5, "square")]
    assert (list(bench.faults()), set(bench.heard)) == (["unexpected"], {"STATUS", "GET"})


def test_disarming_and_cancelling_withdraw_what_was_uploaded(running):
    running.tx("set", waveform="square", in_s=20)
    running.tx("cancel")
    assert running.holds() == [(12, "D")]
    running.tx("set", waveform="off", in_s=19, for_s=20)
    running.tx("disarm")
    assert (running.holds(), running.faults()) == ([(12, "D"), (40, None)], {})


@pytest.mark.parametrize("command", ["disarm", "cancel"])
def test_a_withdrawal_that_the_transmitter_did_not_hear_says_so(running, command):
    running.tx("set", waveform="square", in_s=40)
    running.line = lambda words: "lose"
    failure = running.failure(command)
    assert "still holds a table" in failure
    assert "no link" in failure
    running.line = lambda words: "answer"
    running.wait(3)
    assert (running.holds(), running.faults()) == ([(12, "D")], {})


def test_a_withdrawn_table_that_started_the_current_is_switched_off():
    with Bench(SILENT) as bench:
        bench.tx("arm")
        bench.tx("set", waveform="D", in_s=20)
        bench.line = lambda words: "lose"
        assert bench.failure("disarm")
        bench.until(30)
        assert bench.on
        bench.line = lambda words: "answer"
        bench.wait(3)
        assert not bench.on
        assert "the daemon switched the transmitter off" in bench.faults()["unexpected"]


def test_an_ordered_off_is_sent_while_disarmed(running):
    running.tx("disarm")
    running.tx("set", waveform="off", in_s=19)
    assert running.holds() == [(12, "D"), (40, None)]


@pytest.mark.parametrize("named", [False, True])
def test_cancelling_the_second_of_two_spans_leaves_the_end_of_the_first(named):
    with Bench(SILENT) as bench:
        bench.tx("arm")
        for waveform, start_s in ("D", 20), ("square", 40):
            at_ns = T0 + start_s * NS
            bench.tx("set", waveform=waveform, at_ns=at_ns, until_ns=at_ns + 20 * NS)
        bench.until(24)
        bench.tx("cancel", at_ns=at_ns if named else None)
        bench.until(100)
        assert history(bench) == [(0, None), (20, "D"), (40, None)]


@pytest.mark.parametrize("first", ["square", "off"])
def test_the_end_of_a_span_does_not_undo_an_off_ordered_within_it(running, first):
    running.tx("set", waveform=first, for_s=60)
    running.until(39)
    running.tx("set", waveform="off")
    running.until(200)
    assert (running.on, running.holds()[1:]) == (False, [])


def test_an_off_is_not_overtaken_by_a_table_that_cannot_start(running):
    running.tx("set", waveform="square", in_s=30)
    running.tx("disarm")
    running.line = lambda words: "lose"
    assert "may stay on" in running.failure("set", waveform="off")
    running.until(80)
    running.line = lambda words: "answer"
    running.until(100)
    assert not running.on


def test_a_pause_that_was_missed_while_armed_is_not_made_up_on_disarming(running):
    running.line = lambda words: "lose"
    running.failure("set", waveform="off", for_s=30)
    running.until(80)
    running.line = lambda words: "answer"
    running.until(90)
    running.tx("disarm")
    assert running.holds() == [(12, "D")]


def test_a_distant_off_hides_no_nearer_one_that_is_unconfirmed(running):
    running.tx("set", waveform="off", in_s=600)
    running.line = lambda words: "lose"
    assert "may stay on" in running.failure("set", waveform="off")
    running.restart()
    assert "may stay on" in running.faults()["unconfirmed"]


def test_a_clock_set_back_while_the_daemon_is_down_makes_no_off_late():
    with Bench(SILENT) as bench:
        bench.tx("arm")
        bench.tx("set", waveform="D", for_s=600)
        bench.until(500)
        bench.kill()
        bench.transmitter_ahead_s = -3600
        bench.start()
        bench.until(590)
        assert bench.on
        bench.until(605)
        assert not bench.on


def test_a_step_of_the_clock_and_back_leaves_an_order_above_an_older_entry():
    with Bench(replace(SILENT, entries=(ScheduleEntry(T0 - 1800 * NS, D),))) as bench:
        bench.tx("set", waveform="square")
        bench.tx("arm")
        for ahead_s in -3600, 0:
            bench.wait(20)
            bench.transmitter_ahead_s = ahead_s
        bench.wait(5)
        bench.tx("arm")
        assert [name for _, name in bench.holds()] == ["square"]


def test_a_span_too_short_to_begin_is_refused(running):
    assert "over before it could begin" in running.failure("set", waveform="off", for_s=4)


def test_no_table_is_sent_and_nothing_is_armed_while_the_disk_is_full(bench):
    bench.disk_full = True
    assert "arm is not saved" in bench.failure("arm")
    bench.wait(60)
    assert (bench.on, bench.journal.armed, set(bench.heard)) == (False, False, {"STATUS"})


def test_refusals_raise_an_alarm_and_then_disarm(bench):
    bench.line = lambda words: "refuse" if words[0] == "QUEUE" else "answer"
    assert "interlock open" in bench.failure("arm")
    bench.until(6)
    assert "interlock open" in bench.faults()["refused"]
    assert (bench.journal.armed, bench.on) == (False, False)


def test_a_queue_that_reads_back_differently_is_withdrawn(bench):
    queue = bench.sequencer.queue
    bench.sequencer.queue = lambda changes: queue(
        [replace(c, from_ns=c.from_ns + 7) for c in changes]
    )
    assert "a change at 2027-01-15T08:00:12.000000007Z that it should not" in bench.failure("arm")
    bench.until(30)
    assert (bench.holds(), bench.journal.armed) == ([(0, None)], False)


def test_an_old_order_is_held_to_new_limits():
    with Bench(replace(SCHEDULE, limits=Limits(max_mean=0.1))) as bench:
        bench.tx("set", waveform="prbs5", period_s=3.1)
        bench.reload(SCHEDULE)
        assert "max_mean" in bench.failure("arm")
