"""Revisions where two things meet: late data and a kill, or a daemon and another command."""

import fcntl
import json
import resource
import time
from dataclasses import replace

import numpy as np
import pytest

import csemrt as library
from csemrt._processing import stored
from csemrt._store.revisions import is_poorer
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, receiver, tf_of, wait_for, write_survey
from tests.rig.delivery import (
    MINUTE,
    RATE_HZ,
    Courier,
    alarm,
    assert_same_message,
    assert_same_stacks,
    before,
    clean_stacks,
    limit_writes,
    recording,
    settle,
    stored_stacks,
)
from tests.rig.navigation import fix
from tests.rig.synthetic import NS, T0

pytestmark = pytest.mark.slow


def placed(east_m=0.0, azimuth_deg=90.0):
    channel = {"name": "Ex", "kind": "electric", "azimuth_deg": azimuth_deg}
    return [receiver("R1", [channel], position={"east_m": east_m, "north_m": 0.0, "depth_m": 1e3})]


def tow(minutes):
    return [fix(t_s, 1000.0 + t_s, azimuth_deg=90.0) for t_s in range(-20, 60 * minutes + 30, 10)]


def offsets(daemon, minutes):
    stacks = stored_stacks(daemon)
    return [stacks["R1", T0 + minute * MINUTE]["offset_m"] for minute in range(minutes)]


def published(daemon, minute):
    stacks = (body for kind, _, body in daemon.listen() if kind == "stack")
    return [stack for stack in stacks if stack["start_ns"] == T0 + minute * MINUTE]


def test_late_fixes_that_were_acknowledged_locate_their_stacks_after_a_kill(tmp_path):
    with Daemon(tmp_path, "router", receivers=placed()) as daemon:
        courier = Courier(daemon)
        courier.deliver(recording(10))
        daemon.stack(T0 + 9 * MINUTE)
        courier.deliver(tow(10))
        daemon.kill()
        daemon.start()
        settle(daemon)
        assert offsets(daemon, 10) == pytest.approx([1030 + 60 * n for n in range(10)])


def test_process_leaves_the_open_stack_to_the_daemon(tmp_path):
    blocks = recording(3)
    with Daemon(tmp_path, "router") as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[: before(blocks, 140)])
        daemon.stack(T0 + MINUTE)
        settle(daemon)
        csemrt("process", daemon.survey)
        courier.deliver(blocks[before(blocks, 140) :])
        daemon.stack(T0 + 2 * MINUTE)
        settle(daemon)
        assert [s["channels"]["Ex"]["windows"] for s in published(daemon, 2)] == [15]


def test_process_does_not_replace_a_stack_that_closed_while_it_ran(tmp_path, monkeypatch):
    blocks, shortfall = recording(3), stored.shortfall

    def after_the_samples_are_read(*given):
        courier.deliver(blocks[before(blocks, 140) :])
        daemon.stack(T0 + 2 * MINUTE)
        return shortfall(*given)

    with Daemon(tmp_path, "router") as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[: before(blocks, 140)])
        monkeypatch.setattr(stored, "shortfall", after_the_samples_are_read)
        monkeypatch.setattr("csemrt._processing.reprocess._live_heads", lambda store: {})
        library.process(daemon.survey)
        settle(daemon)
        assert [s["channels"]["Ex"]["windows"] for s in published(daemon, 2)] == [15]
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))


def test_a_stack_is_not_published_before_it_is_stored(tmp_path):
    blocks = recording(2)
    with Daemon(tmp_path) as daemon, (daemon.data_dir / "results.lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        daemon.send(blocks)
        daemon.wait("running", lambda stack: stack["end_ns"] > T0 + 2 * MINUTE)
        daemon.status()
        assert published(daemon, 0) == []
        fcntl.flock(lock, fcntl.LOCK_UN)
        assert_same_message(daemon.stack(T0), stored_stacks(daemon)["R1", T0])


@pytest.mark.parametrize("killed", [False, True])
def test_a_revision_number_used_on_a_full_disk_is_not_used_again(tmp_path, killed):
    blocks = recording(3)
    late = next(b for b in blocks[before(blocks, 90) :] if b.station == "R1")
    with Daemon(tmp_path, "router") as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[: before(blocks, 50)])
        limit_writes(daemon, 0)
        courier.send(block for block in blocks[before(blocks, 50) :] if block is not late)
        assert "gap" in daemon.stack(T0 + MINUTE)["channels"]["Ex"]["flags"]
        if killed:
            daemon.kill()
            daemon.start()
            Courier(daemon).deliver(blocks[before(blocks, 50) :])
        else:
            limit_writes(daemon, resource.RLIM_INFINITY)
            courier.deliver([late])
        assert daemon.stack(T0 + MINUTE, revision=1)["channels"]["Ex"]["flags"] == []
        assert [stack["revision"] for stack in published(daemon, 1)] == [0, 1]
    assert bool(list(daemon.data_dir.glob("published_*"))) == killed


@pytest.mark.parametrize("running", [True, False])
def test_stacks_that_process_changes_reach_the_clients(tmp_path, running):
    with Daemon(tmp_path, "router") as daemon:
        Courier(daemon).deliver(recording(3))
        daemon.stack(T0 + 2 * MINUTE)
        daemon.survey.write_text(daemon.survey.read_text().replace("250.0", "125.0"))
        assert "has reloaded" in csemrt("reload", daemon.survey).stdout
        if not running:
            daemon.stop()
        csemrt("process", daemon.survey)
        if not running:
            daemon.start()
        for minute in range(3):
            new, old = daemon.stack(T0 + minute * MINUTE, revision=1), published(daemon, minute)[0]
            np.testing.assert_allclose(tf_of(new), 2 * tf_of(old), 1e-6)


def test_imported_samples_and_fixes_reach_the_clients_as_revisions(tmp_path):
    blocks = recording(3)
    lost = [b for b in blocks if b.station == "R1" and 0 < b.t0_ns - T0 - MINUTE < 20 * NS]
    np.savetxt(tmp_path / "R1.txt", np.concatenate([block.data for block in lost]), "%.17g")
    rows = (f"{each.t_ns // NS},{each.east_m},0,950,90" for each in tow(3))
    (tmp_path / "TX.csv").write_text("\n".join(["time,east_m,north_m,depth_m,azimuth_deg", *rows]))
    with Daemon(tmp_path, "router", receivers=placed()) as daemon:
        Courier(daemon).deliver(b for b in blocks if not any(b is each for each in lost))
        assert "gap" in daemon.stack(T0 + MINUTE)["channels"]["Ex"]["flags"]
        start = np.datetime_as_string(np.datetime64(lost[0].t0_ns, "ns")) + "Z"
        csemrt("import", daemon.survey, tmp_path / "R1.txt", "--start", start, "--rate", RATE_HZ)
        assert daemon.stack(T0 + MINUTE, revision=1)["channels"]["Ex"]["flags"] == []
        csemrt("import", daemon.survey, tmp_path / "TX.csv")
        assert daemon.stack(T0 + MINUTE, revision=2)["offset_m"] == pytest.approx(1090)


def test_each_stack_is_described_and_relocated_with_the_geometry_that_made_it(tmp_path):
    def described(stack):
        said = json.loads(csemrt("settings", daemon.survey, stack["settings_id"]).stdout)
        (table,) = said["survey"]["receivers"]
        return table["position"]["east_m"], table["channels"][0]["azimuth_deg"]

    blocks = recording(3)
    with Daemon(tmp_path, "router", receivers=placed()) as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[: before(blocks, 80)])
        old = daemon.stack(T0)
        text = daemon.survey.read_text()
        daemon.survey.write_text(
            text.replace("east_m = 0.0", "east_m = 30.0").replace("= 90.0", "= 80.0")
        )
        csemrt("reload", daemon.survey)
        courier.deliver(blocks[before(blocks, 80) :])
        new = daemon.stack(T0 + 2 * MINUTE)
        courier.deliver(tow(3))
        settle(daemon)
    assert (described(old), described(new)) == ((0, 90), (30, 80))
    assert offsets(daemon, 3) == pytest.approx([1030, 1060, 1120])
    csemrt("process", daemon.survey)
    assert described(stored_stacks(daemon)["R1", T0]) == (30, 80)
    assert described(old) == (0, 90)


def test_reload_says_why_a_file_was_refused_and_that_no_daemon_runs(tmp_path):
    with Daemon(tmp_path) as daemon:
        daemon.survey.write_text(daemon.survey.read_text().replace("250.0", "-1") + "[oops\n")
        assert "not valid TOML" in csemrt("reload", daemon.survey, status=1).stderr
    assert "no daemon is running" in csemrt("reload", daemon.survey, status=1).stderr


def test_a_line_on_a_full_disk_is_refused_in_one_sentence(tmp_path):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    survey = write_survey(tmp_path)
    said = csemrt("line", "start", survey, "L1", status=1, preexec_fn=no_room).stderr
    assert said.startswith("csemrt: the line was not saved")
    assert said.count("is the disk full?") == 1
    assert json.loads(csemrt("line", "list", survey, "--json").stdout) == []


def test_one_long_block_gives_the_stacks_of_many_short_ones(tmp_path):
    blocks = recording(40)
    long = [
        replace(own[0], data=np.concatenate([block.data for block in own]))
        for own in ([b for b in blocks if b.station == name] for name in ("TX", "R1"))
    ]
    with Daemon(tmp_path, "router") as daemon:
        Courier(daemon).deliver(long)
        daemon.stack(T0 + 39 * MINUTE)
        settle(daemon)
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))


SABOTAGE = """
import os
from csemrt import CsemrtError
from {module} import {owner} as owner

sound = owner.{method}

def faulty(*args, **keys):
    if os.path.exists({switch!r}):
        raise {error}("sabotaged")
    return sound(*args, **keys)

owner.{method} = faulty
"""


@pytest.mark.parametrize(
    ("part", "error"),
    [
        ("csemrt._store.reader.StoreReader._read", "CsemrtError"),
        ("csemrt._navigation.navigator.Navigator.pose", "KeyError"),
        ("csemrt._transmitter.check.CurrentCheck.add_samples", "KeyError"),
        ("csemrt_daemon._health.checks.StackFlagCheck.run", "KeyError"),
        ("csemrt_daemon._transmitter.live.LiveTransmitter.status", "KeyError"),
    ],
)
def test_an_error_after_the_engine_loses_no_stack_and_stops_no_recording(tmp_path, part, error):
    module, owner, method = part.rsplit(".", 2)
    switch, blocks = tmp_path / "switch", recording(4)
    code = SABOTAGE.format(
        module=module, owner=owner, method=method, switch=str(switch), error=error
    )
    with Daemon(tmp_path, "router", prelude=code) as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[: before(blocks, 30)])
        switch.touch()
        courier.deliver(blocks[before(blocks, 30) : before(blocks, 150)])
        assert daemon.stack(T0 + MINUTE)["channels"]["Ex"]["windows"] == 15
        status = daemon.status(lambda status: alarm(status, "check_failed"))
        assert "sabotaged" in alarm(status, "check_failed")["text"]
        assert not alarm(status, "engine_fault")
        switch.unlink()
        courier.deliver(blocks[before(blocks, 150) :])
        whole = daemon.stack(T0 + 2 * MINUTE)
        assert (whole["revision"], whole["channels"]["Ex"]["windows"]) == (0, 15)
        daemon.kill()


def test_an_idle_queue_leaves_the_processor_alone(tmp_path):
    """A stale stack that is still open waits for the engine, and is not computed over and over."""
    blocks, counted = recording(2), tmp_path / "count"
    code = f"""
from csemrt._processing.stored import Recomputation as R
plain = R.changed
R.changed = lambda *a, **k: open({str(counted)!r}, "a").write(".") and plain(*a, **k)
"""
    late = next(b for b in blocks[before(blocks, 62) :] if b.station == "R1")
    with Daemon(tmp_path, "router", prelude=code) as daemon:
        Courier(daemon).deliver(
            [*(b for b in blocks[: before(blocks, 115)] if b is not late), late]
        )
        csemrt("process", daemon.survey)
        settle(daemon)
        time.sleep(2)
        assert not counted.exists() or len(counted.read_text()) <= 2
        Courier(daemon).deliver(blocks[before(blocks, 115) :])
        key = "R1", T0 + MINUTE
        wait_for(
            lambda: (
                stored_stacks(daemon).get(key, {}).get("channels", {}).get("Ex", {}).get("windows")
                == 15
            )
        )


def test_process_keeps_stacks_whose_samples_a_full_disk_dropped(tmp_path):
    blocks = recording(5)
    first, second = before(blocks, 90), before(blocks, 210)
    wide = replace(blocks[0], station="WIDE", rate_hz=1e4, data=np.ones((2**20, 1)))
    with Daemon(tmp_path, "router") as daemon:
        Courier(daemon).deliver(blocks[:first])
        limit_writes(daemon, 0)
        Courier(daemon).send(replace(wide, t0_ns=T0 + 200 * NS * n) for n in range(5))
        daemon.status(lambda status: alarm(status, "disk_full"))
        Courier(daemon).send(blocks[first:second])
        daemon.stack(T0 + 2 * MINUTE)
        limit_writes(daemon, resource.RLIM_INFINITY)
        daemon.status(lambda status: not alarm(status, "disk_full"))
        Courier(daemon).deliver(blocks[second:])
        settle(daemon)
    assert library.process(daemon.survey).kept == 3
    stacks = stored_stacks(daemon)
    assert [stacks["R1", T0 + n * MINUTE]["channels"]["Ex"]["windows"] for n in range(5)] == [
        15
    ] * 5


def test_a_stack_is_poorer_if_any_one_channel_is():
    def with_windows(**windows):
        return {"channels": {k: {"windows": n, "cleaned": None} for k, n in windows.items()}}

    assert is_poorer(with_windows(Ex=15, Ey=11), with_windows(Ex=15, Ey=15))
    assert not is_poorer(with_windows(Ex=15), with_windows(Ex=14, Ey=15))


def test_geometry_that_is_reloaded_on_a_full_disk_gets_its_own_id(tmp_path):
    blocks = recording(5)
    with Daemon(tmp_path, "router", receivers=placed()) as daemon:
        courier = Courier(daemon)
        courier.deliver([*tow(5), *blocks[: before(blocks, 30)]])
        limit_writes(daemon, 0)
        courier.send(blocks[before(blocks, 30) : before(blocks, 130)])
        old = daemon.stack(T0 + MINUTE)
        daemon.survey.write_text(daemon.survey.read_text().replace("east_m = 0.0", "east_m = 30.0"))
        csemrt("reload", daemon.survey)
        limit_writes(daemon, resource.RLIM_INFINITY)
        daemon.status(lambda status: not alarm(status, "disk_full"))
        courier.deliver(blocks[before(blocks, 130) :])
        assert daemon.stack(T0 + 4 * MINUTE)["settings_id"] != old["settings_id"]
        settle(daemon)
        heard = (stack for minute in range(5) for stack in published(daemon, minute))
        assert len({(s["settings_id"], s["pose"]["east_m"]) for s in heard}) == 2
    assert offsets(daemon, 5) == pytest.approx([1030, 1090, 1120, 1180, 1240])
