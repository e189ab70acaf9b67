"""A disk that fills, files that are copied off or damaged, and a second daemon."""

import json
import resource
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from csemrt._store.reader import StoreReader
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, receiver, tf_of, wait_for, write_survey
from tests.rig.delivery import (
    MINUTE,
    Courier,
    alarm,
    assert_same_stacks,
    before,
    clean_stacks,
    contents,
    limit_writes,
    recording,
    settle,
    stored_blocks,
    stored_stacks,
)
from tests.rig.synthetic import NS, T0

pytestmark = pytest.mark.slow


def test_on_a_full_disk_it_stops_acknowledging_keeps_publishing_and_resumes(tmp_path):
    blocks = recording(6)
    first, second = before(blocks, 70), before(blocks, 260)
    # More than the queue holds, so that some blocks have to be sent again.
    wide = replace(blocks[0], station="WIDE", rate_hz=1e4, data=np.ones((2**20, 1)))
    bulk = [replace(wide, t0_ns=T0 + 200 * NS * n) for n in range(5)]
    with Daemon(tmp_path, "router") as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[:first])
        limit_writes(daemon, 0)
        courier.send(blocks[first : first + 9])
        assert daemon.status(lambda status: alarm(status, "disk_full"))["health"] == "failed"
        courier.send([*bulk, *blocks[first + 9 : second]])
        assert daemon.stack(T0 + 3 * MINUTE)["channels"]["Ex"]["windows"] == 15
        assert daemon.status()["counters"]["not_stored"] > 0
        assert len(courier.collect()) == second - first + len(bulk)
        limit_writes(daemon, resource.RLIM_INFINITY)
        daemon.status(lambda status: not alarm(status, "disk_full"))
        courier.resend()
        courier.deliver(blocks[second:])
        settle(daemon)
    assert stored_blocks(daemon, ("TX", "R1", "WIDE")) == contents([*blocks, *bulk])
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))
    for path in daemon.data_dir.rglob("*.sqlite"):
        with closing(sqlite3.connect(path)) as db:
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Five minutes in files of one, copied off while the daemon ran."""
    folder, blocks = tmp_path_factory.mktemp("recorded"), recording(5)
    store = {"roll_s": 60, "warn_gb": 0, "warn_hours": 1e12}
    with Daemon(folder, "router", store=store) as daemon:
        courier = Courier(daemon)
        for first in range(0, len(blocks), 64):
            courier.deliver(blocks[first : first + 64])
        wait_for(lambda: len(list(daemon.data_dir.glob("raw/2*"))) >= 4, "sealed files")
        (folder / "copy/raw").mkdir(parents=True)
        for path in daemon.data_dir.glob("raw/2*"):
            shutil.copy(path, folder / "copy/raw")
        daemon.low = daemon.status(lambda status: alarm(status, "disk_low"))
        other = write_survey(
            folder / "other",
            survey={"data_dir": str(daemon.data_dir)},
            inputs=[{"transport": "zmq", "socket": "pull", "bind": f"ipc://{folder}/in"}],
        )
        daemon.refusal = csemrt("run", other, status=1).stderr
        daemon.status()
    daemon.blocks, daemon.copy = blocks, folder / "copy"
    return daemon


@pytest.fixture
def spare(recorded, tmp_path):
    """A copy of the store, to spoil."""
    return shutil.copytree(recorded.data_dir, tmp_path / "data")


def test_files_copied_off_while_it_runs_are_whole_and_never_change(recorded):
    for path in recorded.copy.glob("raw/*"):
        assert path.read_bytes() == (recorded.data_dir / "raw" / path.name).read_bytes()
    with StoreReader(recorded.copy) as store:
        copied = contents([*store.blocks("TX"), *store.blocks("R1")])
    assert contents(recorded.blocks[: 4 * 64]) <= copied


def test_low_space_is_warned_of_by_the_hours_left(recorded):
    assert recorded.low["health"] == "degraded"
    assert "GB of space left" in alarm(recorded.low, "disk_low")["text"]


def test_a_second_daemon_is_refused_in_one_line(recorded):
    assert (
        recorded.refusal == f"csemrt: another csemrt is already recording in {recorded.data_dir}\n"
    )


def test_process_applies_a_corrected_scale_and_says_what_made_each_stack(recorded, spare):
    channel = {"name": "Ex", "kind": "electric", "scale": 2.0}
    survey = write_survey(spare.parent, receivers=[receiver("R1", [channel])])
    csemrt("process", survey)
    with StoreReader(spare) as store:
        new = store.stack_message("R1", T0)
    old = stored_stacks(recorded)["R1", T0]
    np.testing.assert_allclose(tf_of(new), 2 * tf_of(old), 1e-6)
    assert new["revision"] == old["revision"] + 1
    for stack, scale in (old, 1.0), (new, 2.0):
        made = json.loads(csemrt("settings", survey, stack["settings_id"]).stdout)
        assert made["survey"]["receivers"][0]["channels"][0]["scale"] == scale
        assert made["version"] == stack["version"]


def test_damaged_files_are_reported_and_kept_and_recording_goes_on(recorded, spare):
    raw, results = sorted(spare.glob("raw/*"))[1], spare / "results.sqlite"
    raw.write_bytes(cut := raw.read_bytes()[:5000])
    results.write_bytes(junk := b"not a database" * 1000)
    more = recording(7)[len(recorded.blocks) + 2 :]
    with Daemon(spare.parent, "router") as daemon:
        daemon.status(
            lambda status: (
                (found := alarm(status, "damaged_file"))
                and raw.name in found["text"]
                and "results.damaged-" in found["text"]
            )
        )
        Courier(daemon).deliver(more)
        assert daemon.stack(T0 + 6 * MINUTE)["channels"]["Ex"]["windows"] == 15
    assert raw.name in csemrt("process", daemon.survey, status=1).stderr
    key = "R1", T0 + 3 * MINUTE
    assert_same_stacks({key: stored_stacks(daemon)[key]}, {key: stored_stacks(recorded)[key]})
    assert raw.read_bytes() == cut
    assert [path.read_bytes() for path in spare.glob("results.damaged-*.sqlite")] == [junk]


def test_one_flipped_bit_is_found_and_changes_no_stack(recorded, spare):
    samples = next(b for b in recorded.blocks[100:] if b.station == "R1").data.tobytes()[:64]
    (path,) = (path for path in spare.glob("raw/*") if samples in path.read_bytes())
    path.write_bytes(path.read_bytes().replace(samples, samples[:-1] + bytes([samples[-1] ^ 1])))
    assert "fails its checksum" in csemrt("process", write_survey(spare.parent), status=1).stderr
    with StoreReader(spare) as store:
        kept = {(m["station"], m["start_ns"]): m for m in store.stack_messages()}
    assert_same_stacks(kept, stored_stacks(recorded))
