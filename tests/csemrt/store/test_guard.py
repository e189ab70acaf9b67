"""Fixes, lines and the transmitter's log outlast a damaged page, a flipped bit and a deletion."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

import csemrt
from csemrt._store.mirror import MIRROR_FILE, RESULTS_FILE
from csemrt._store.reader import StoreReader
from csemrt._store.results import Record, ResultsWriter, SavedState, StackRow, Withdrawal
from csemrt._wire.inbound import encode_fix
from csemrt._wire.stacks import stack_to_message
from tests.rig.daemon import Daemon
from tests.rig.delivery import Courier, alarm
from tests.rig.navigation import T0, fix, stack
from tests.rig.stored import store_results

pytestmark = pytest.mark.slow

PAGE = 4096
FIXES = [fix(t_s, float(t_s), station=name) for name in ("R1", "TX") for t_s in range(10_000)]
OTHERS = [
    Record("transmitter", "TX", T0, {"event": "started", "t_ns": T0, "driver": None}),
    SavedState("lines", {"lines": [["L1", T0, None]]}),
    StackRow(stack_to_message(stack())),
]


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    store_results(folder := tmp_path_factory.mktemp("filled"), [*FIXES, *OTHERS])
    return folder


@pytest.fixture
def data(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "data")


def as_format_1(data):
    (data / MIRROR_FILE).unlink()
    with closing(sqlite3.connect(data / RESULTS_FILE)) as db:
        for table in "fixes", "records", "state":
            db.execute(f"ALTER TABLE {table} DROP COLUMN crc")
        db.executescript("DROP TABLE stale; DROP TABLE serial; PRAGMA user_version = 1; VACUUM")


def zero_the_page_of(path, *fixes):
    content = bytearray(path.read_bytes())
    for each in fixes:
        start = content.index(encode_fix(each)) // PAGE * PAGE
        content[start : start + PAGE] = bytes(PAGE)
    path.write_bytes(content)


def held(data):
    with csemrt.open_store(data) as store, StoreReader(data) as reader:
        assert ([line.name for line in store.lines()], len(reader.transmitter_log())) == (["L1"], 1)
        return [*store.fixes("R1"), *store.fixes("TX")]


def mend(data):
    """As the daemon does: look for damage, and then write."""
    with StoreReader(data, tolerant=True) as store, ResultsWriter(data) as writer:
        store.check_tables()
        for file in writer.files:
            file.damaged |= file.path in store.damaged
        writer.write([])


@pytest.mark.parametrize("name", [RESULTS_FILE, MIRROR_FILE])
def test_a_zeroed_page_of_either_file_costs_nothing(data, name):
    zero_the_page_of(data / name, FIXES[5], FIXES[15_000])
    assert held(data) == FIXES
    mend(data)
    assert len(list(data.glob(f"{name[:-7]}.damaged-*.sqlite"))) == 1
    with csemrt.open_store(data) as store:
        assert len(list(store.stacks())) == 1
    (data / ({RESULTS_FILE, MIRROR_FILE} - {name}).pop()).unlink()
    assert held(data) == FIXES


def test_different_pages_of_both_files_cost_nothing(data):
    zero_the_page_of(data / RESULTS_FILE, FIXES[300])
    zero_the_page_of(data / MIRROR_FILE, FIXES[12_000])
    mend(data)
    assert held(data) == FIXES


@pytest.mark.parametrize("spoilt", [[1], [9_999], [19_990], [40, 7_000, 7_500, 16_000]])
def test_a_zeroed_page_of_format_1_costs_only_its_own_fixes(data, spoilt):
    as_format_1(data)
    zero_the_page_of(data / RESULTS_FILE, *(FIXES[n] for n in spoilt))
    content = (data / RESULTS_FILE).read_bytes()
    mend(data)
    lost = set(FIXES) - set(held(data))
    assert len(spoilt) <= len(lost) <= len(spoilt) * PAGE // len(encode_fix(FIXES[0]))
    assert sum(encode_fix(each) in content for each in lost) <= 2 * len(spoilt)  # at a page's edge


def test_a_flipped_bit_gives_no_wrong_position(data):
    body, path = encode_fix(FIXES[77]), data / RESULTS_FILE
    path.write_bytes(path.read_bytes().replace(body, body[:-9] + b"\xcb\x41" + body[-7:]))
    assert held(data) == FIXES
    (data / MIRROR_FILE).unlink()
    with pytest.raises(csemrt.CsemrtError, match="fails its checksum"):
        held(data)


def test_an_older_copy_of_results_is_brought_up_to_date(data):
    old = (data / RESULTS_FILE).read_bytes()
    store_results(data, [newer := fix(20_000, 1.0)])
    (data / RESULTS_FILE).write_bytes(old)
    mend(data)
    assert held(data) == [*FIXES, newer]


KILLED_AT_A_STATEMENT = """
import os, sqlite3, sys
from pathlib import Path
from csemrt._store.results import ResultsWriter

left, connect = int(sys.argv[2]), sqlite3.connect

def count(statement):
    global left
    left -= statement.startswith(("COMMIT", "ALTER", "PRAGMA user", "UPDATE"))
    if left < 0:
        os._exit(9)

def counting(*args, **keys):
    db = connect(*args, **keys)
    db.set_trace_callback(count)
    return db

sqlite3.connect = counting
ResultsWriter(Path(sys.argv[1])).close()
"""


def test_a_kill_at_any_step_of_the_upgrade_loses_nothing(data, tmp_path):
    as_format_1(data)
    for step in range(100):
        copy = shutil.copytree(data, tmp_path / str(step))
        status = subprocess.run([sys.executable, "-c", KILLED_AT_A_STATEMENT, copy, str(step)])
        assert held(copy) == FIXES
        ResultsWriter(copy).close()
        (copy / RESULTS_FILE).unlink()
        assert held(copy) == FIXES
        if status.returncode == 0:
            break
        assert status.returncode == 9
    assert 5 < step < 99


@pytest.mark.parametrize("pattern", ["results.sqlite", "results.sqlite*", "*.sqlite*"])
def test_files_deleted_under_a_daemon_are_put_back_with_an_alarm(data, pattern):
    first, second = ([fix(t_s, 1.0) for t_s in range(n, n + 50)] for n in (20_000, 30_000))
    with Daemon(data.parent, "router") as daemon:
        courier = Courier(daemon)
        courier.deliver(first)
        for path in data.glob(pattern):
            path.unlink()
        courier.deliver(second)
        assert (
            RESULTS_FILE
            in alarm(daemon.status(lambda s: alarm(s, "file_deleted")), "file_deleted")["text"]
        )
        daemon.kill()
    assert held(data) == [*FIXES, *first, *second]
    with csemrt.open_store(data) as store:
        assert len(list(store.stacks())) == 1


def test_a_daemon_finds_and_mends_damage_that_nothing_has_read(data):
    zero_the_page_of(data / RESULTS_FILE, FIXES[3000])
    with Daemon(data.parent) as daemon:
        daemon.status(lambda status: "results.damaged-" in str(status["alarms"]))
    (data / MIRROR_FILE).unlink()
    assert held(data) == FIXES


def test_a_command_waits_for_the_daemon_to_put_a_deleted_file_back(data):
    with Daemon(data.parent) as daemon:
        daemon.status()
        (data / RESULTS_FILE).unlink()
        store_results(data, [newer := fix(20_000, 1.0)])
        daemon.status(lambda status: alarm(status, "file_deleted"))
    assert held(data) == [*FIXES, newer]
    with csemrt.open_store(data) as store:
        assert len(list(store.stacks())) == 1


def test_the_next_daemon_tells_of_a_deletion_that_a_command_found(data):
    (data / RESULTS_FILE).unlink()
    ResultsWriter(data).close()
    with Daemon(data.parent) as daemon:
        status = daemon.status(lambda status: alarm(status, "file_deleted"))
    assert RESULTS_FILE in alarm(status, "file_deleted")["text"]


def test_a_revision_number_outlasts_the_deletion_of_its_stack(data):
    first = stack_to_message(stack())
    store_results(data, [StackRow(first | {"line": "L1"}, replaces=0)])
    (data / RESULTS_FILE).unlink()
    later = first | {"start_ns": first["end_ns"], "end_ns": first["end_ns"] + 60 * 10**9}
    store_results(data, [StackRow(first), StackRow(later)])
    with csemrt.open_store(data) as store:
        assert [each.revision for each in store.stacks()] == [2, 0]


def test_an_old_damaged_file_brings_nothing_back(data):
    zero_the_page_of(data / RESULTS_FILE, FIXES[5])
    mend(data)
    store_results(data, [Withdrawal(FIXES[-1])])
    (data / RESULTS_FILE).unlink()
    mend(data)
    assert held(data) == FIXES[:-1]
    with csemrt.open_store(data) as store:
        assert list(store.stacks()) == []


def test_a_withdrawal_reaches_a_mirror_that_missed_it(data):
    old = (data / MIRROR_FILE).read_bytes()
    store_results(data, [Withdrawal(FIXES[-1]), Withdrawal(FIXES[-2]), FIXES[-2]])
    (data / MIRROR_FILE).write_bytes(old)
    mend(data)
    (data / RESULTS_FILE).unlink()
    assert held(data) == FIXES[:-1]
