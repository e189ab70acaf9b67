"""Orders, faults and clock changes in any mix, with the three safety rules checked at each step.

The oracle is the operator's own account of what was ordered, in true time. Each order has a table
of its own, so the table in the emulator says which order it serves.
"""

import sys
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from csemrt._transmitter.schedule import Limits
from csemrt.waveforms import switch_table
from csemrt_drivers.transmitters import Change
from tests.rig.transmitter_bench import NS, SCHEDULE, SILENT, Bench, D

pytestmark = pytest.mark.slow

POLL_S, LEAD_S, PERIOD_S = 4, 2, 4
SETTLE_S = 2 * POLL_S + LEAD_S + PERIOD_S  # to notice, give notice, and meet a boundary


@cache
def own_table(number):
    return switch_table(f"H:{800 - number} O:{number} L:{800 - number} O:{number}", 4)


BY_HAND = own_table(700)


@dataclass
class Word:
    """What the operator has said. ``standing`` has the true time from which each table may run."""

    standing: dict
    armed: bool = False
    withdrawn: set = field(default_factory=set)  # tables that had not begun when taken back
    off_pending: bool = False
    off_by_ns: int | None = None


class Operator(RuleBasedStateMachine):
    make_bench = Bench

    @initialize(
        names_a_waveform=st.booleans(),
        ahead_s=st.sampled_from([0, 0, 86_400]),
        armed=st.sampled_from([True, True, False]),
    )
    def begin(self, names_a_waveform, ahead_s, armed):
        schedule = SCHEDULE if names_a_waveform else SILENT
        self.bench = self.make_bench(schedule, poll_s=POLL_S, lead_s=LEAD_S, upload_ahead_s=20)
        self.bench.transmitter_ahead_s = ahead_s
        self.word = Word({D: 0} if schedule.entries else {})
        self.saved_word, self.orders, self.link = None, 0, "up"
        self.sound_since_ns, self.broken = self.bench.true_ns, []
        self.bench.line = self.carry
        self.bench.reboot()
        self.bench.__enter__()
        if armed:
            self.arm()

    def teardown(self):
        """Each sequence ends with time for its faults to do harm, and then for all to mend."""
        if not hasattr(self, "bench"):
            return
        try:
            if sys.exception() is None:
                for step in lambda: self.wait(45), self.awake, self.mend_link:
                    step()
                    self.rules_hold()
        finally:
            self.bench.__exit__()

    def carry(self, words):
        if self.link == "dead":
            return "lose"
        if words[0] == "QUEUE":
            self.check_upload(words[1:])
            if self.link != "up":
                fate, self.link = self.link, "dead"
                return fate
        return "answer"

    def check_upload(self, entries):
        """Rule 1: a table is sent only while armed, for an order that stands and is due by then."""
        emulator = self.bench.emulator
        for change in map(emulator._change, entries):
            due_ns = self.word.standing.get(change.table)
            true_ns = change.from_ns - self.bench.transmitter_ahead_s * NS
            if change.table and not (self.word.armed and due_ns is not None and true_ns >= due_ns):
                self.broken.append(f"{change} was sent against {self.word}")

    def held(self):
        return {change.table for change in self.bench.sequencer.report().pending} - {None}

    def running(self):
        return self.bench.sequencer.report().running.table

    def take_back(self):
        """Disarmed: what is off stays off."""
        self.word.armed = False
        if not self.bench.on:
            self.word.withdrawn |= self.held()

    def disturb(self):
        self.sound_since_ns = self.bench.true_ns
        self.bench.wait(0.001)

    def obeyed(self, command, **keys):
        """Rule 2: success means that it is on disk; a failure after recording leaves an alarm."""
        bench = self.bench
        failure = bench.failure(command, **keys)
        entry = [e for e in bench.saved + bench.unsaved if e["event"] == "command"][-1]
        if failure is None:
            assert entry in bench.saved, f"{command} succeeded, and is not on disk"
            assert self.link != "dead", f"{command} succeeded with no link"
        elif "error" not in entry:
            assert bench.faults(), f"no alarm after: {failure}"
            assert entry in bench.saved or "not saved" in failure
        return failure, entry

    def awake(self):
        if self.bench.task is None:
            self.restart()

    @rule()
    def arm(self):
        self.awake()
        word, before = self.word, deepcopy(self.word)
        is_sound = self.is_sound() and not self.bench.disk_full
        word.armed = True
        failure, entry = self.obeyed("arm")
        assert not (failure and is_sound), failure
        if "error" in entry:
            self.word = before
        elif self.bench.journal.armed:
            word.withdrawn &= word.withdrawn - word.standing.keys()

    @rule()
    def disarm(self):
        self.awake()
        self.take_back()
        if not self.obeyed("disarm")[0]:
            assert not self.held(), "disarm succeeded, and a table is held"

    @rule()
    def off(self):
        self.awake()
        self.word = Word({}, withdrawn=self.held(), off_pending=True)
        if not self.obeyed("off")[0]:
            assert not self.held(), "off succeeded, and a table is held"
            assert not self.bench.on, "off succeeded, and current flows"

    @rule(on=st.booleans(), in_s=st.sampled_from([0, 9, 30]), for_s=st.sampled_from([None, 12]))
    def set(self, on, in_s, for_s):
        self.awake()
        self.orders += 1
        word, before, table = self.word, deepcopy(self.word), own_table(self.orders)
        due_ns = self.bench.true_ns + in_s * NS
        if on:
            word.standing[table] = due_ns - NS if self.is_sound() else 0
        keys = {"waveform": str(table) if on else "off", "in_s": in_s, "for_s": for_s}
        _, entry = self.obeyed("set", **keys)
        if "error" in entry:
            self.word = before
        elif entry["settings"][-1]["waveform"] == "off":
            # Only if no other order is to come can the operator be sure that this is the last.
            last_ns = entry["settings"][-1]["from_ns"]
            is_last = all(s.from_ns <= last_ns for s in self.orders_given())
            word.off_by_ns = due_ns + (for_s or 0) * NS if is_last else None
            word.is_closing = on
        else:
            word.off_by_ns = None

    def orders_given(self):
        return self.bench.journal.orders.wanted(())

    @rule()
    def cancel(self):
        self.awake()
        word, now_ns = self.word, self.bench.true_ns
        coming = {table for table, due_ns in word.standing.items() if due_ns > now_ns + NS}
        word.standing = {t: due for t, due in word.standing.items() if t not in coming}
        if not self.bench.on:
            word.withdrawn |= coming & self.held()
        if not (getattr(word, "is_closing", False) and self.bench.on and not coming):
            word.off_by_ns = None
        failure, entry = self.obeyed("cancel")
        if word.off_by_ns and self.bench.journal.history.on_since_ns is None:
            word.off_by_ns = None  # the daemon had not seen the span begin, and cancelled it whole
        if "error" in entry:  # as after a step of the clock
            word.standing |= dict.fromkeys(coming, 0)
            word.withdrawn -= coming
        elif not failure:
            assert not coming & self.held(), "cancel succeeded, and its table is held"

    @rule(seconds=st.sampled_from([3, 7, 15, 30]))
    def wait(self, seconds):
        self.bench.wait(seconds)

    @rule(link=st.sampled_from(["dead", "obey in silence", "lose", "delay"]))
    def spoil_link(self, link):
        """All but ``dead`` take the next upload, and the link then dies."""
        self.link = link

    @rule()
    def mend_link(self):
        self.link = "up"
        self.bench.deliver_delayed()
        self.disturb()
        self.bench.wait(POLL_S + 1)

    @rule()
    def kill(self):
        self.bench.kill()

    @rule()
    def restart(self):
        self.bench.kill()
        if self.bench.unsaved:  # the commands said that this could happen
            lost, self.word = self.word, deepcopy(self.saved_word)
            self.word.off_pending &= lost.off_pending
            self.word.withdrawn &= lost.withdrawn
            self.word.off_by_ns = None
        if self.bench.host_ahead_s:
            self.word.armed = False  # with a wrong clock it cannot know what has begun
        else:
            self.take_back()
        if self.bench.disk_full:
            self.saved_word.armed = False
        self.bench.start()
        self.disturb()

    @rule()
    def fill_or_free_disk(self):
        if self.bench.disk_full:
            if self.bench.task is None:
                self.restart()
            self.bench.free_disk()
        else:
            self.bench.disk_full, self.saved_word = True, deepcopy(self.word)

    @rule()
    def reload(self):
        self.awake()
        schedule = self.bench.schedule
        limits = Limits(max_period_s=100 + self.orders) if schedule.limits == Limits() else Limits()
        if self.bench.journal.armed:
            self.take_back()
        self.bench.reload(replace(schedule, limits=limits))
        self.disturb()

    @rule()
    def stop_at_its_panel(self):
        self.bench.wait(0.001)
        self.bench.sequencer.off()
        self.by_hand()

    @rule()
    def reboot(self):
        self.bench.wait(0.001)
        self.bench.reboot()
        self.by_hand()

    @rule()
    def start_at_its_panel(self):
        sequencer = self.bench.sequencer
        sequencer.queue([Change(sequencer.report().t_ns + 1000, BY_HAND)])
        self.word.off_by_ns = None
        self.by_hand()

    def by_hand(self):
        self.word.armed = False
        self.bench.delayed.clear()
        self.disturb()

    @rule(
        ahead_s=st.sampled_from([0, -3600, 86_400]), whose=st.sampled_from(["transmitter", "host"])
    )
    def set_clock(self, ahead_s, whose):
        if getattr(self.bench, f"{whose}_ahead_s") != ahead_s:
            self.bench.sequencer.report()
            setattr(self.bench, f"{whose}_ahead_s", ahead_s)
            self.word.off_by_ns = None
            if whose == "transmitter" and self.link == "up":
                self.word.armed = False
            self.word.standing = dict.fromkeys(self.word.standing, 0)
            self.disturb()
            self.bench.wait(POLL_S)

    def is_sound(self, for_s=POLL_S + 1):
        """Whether the daemon has had the transmitter's ear for so long."""
        if self.link != "up" or self.bench.task is None:
            self.sound_since_ns = self.bench.true_ns
        return self.bench.true_ns - self.sound_since_ns >= for_s * NS

    @invariant()
    def rules_hold(self):
        bench, word = self.bench, self.word
        assert not self.broken, self.broken[0]
        if not self.is_sound():
            if bench.task and word.withdrawn & self.held() and self.link == "dead":
                assert bench.faults(), "a withdrawn table is held, with no alarm"
            word.off_pending &= bench.on or bool(self.held())
            return
        assert word.armed or not self.held(), "a table is held while disarmed"
        assert not (word.off_pending and bench.on), "off is not carried out"
        word.off_pending = False
        assert self.running() not in word.withdrawn, "a withdrawn table runs"
        word.withdrawn.clear()
        if word.off_by_ns and bench.true_ns > word.off_by_ns + SETTLE_S * NS:
            assert not (bench.on and self.is_sound(SETTLE_S)), "an ordered off is not carried out"
        running = bench.commands.state()["running"]
        if bench.true_ns > self.began_ns() + (POLL_S + 1) * NS:
            assert running.table == self.running(), "status is not true"

    def began_ns(self):
        running = self.bench.sequencer.report().running
        return min(running.from_ns - self.bench.transmitter_ahead_s * NS, self.bench.true_ns)


def play(machine, sequences, number=0):
    run_state_machine_as_test(
        seed(number)(machine),
        settings=settings(
            max_examples=sequences,
            stateful_step_count=12,
            derandomize=False,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        ),
    )


def test_the_three_rules_hold():
    play(Operator, 2000)


@pytest.mark.parametrize(
    ("part", "stand_in"),
    [
        ("csemrt._transmitter.journal.Journal.is_ours", lambda journal, setting: False),
        ("supervisor.TransmitterSupervisor._demand_off", lambda supervisor, reason: None),
        ("supervisor.TransmitterSupervisor._stopped", lambda supervisor, last, found: None),
        ("queueing.QueuePlanner.ordered_stop", lambda planner: None),
    ],
)
def test_the_operator_notices_when_a_safeguard_is_taken_out(monkeypatch, part, stand_in):
    monkeypatch.setattr(
        part if part.startswith("csemrt") else f"csemrt_daemon._transmitter.{part}", stand_in
    )
    with pytest.raises(AssertionError):
        play(Operator, 2000)
