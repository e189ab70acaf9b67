"""What release 0.1.0 offered still works, and what it stored still opens, whole and unchanged."""

import csv
import json
import tarfile
from pathlib import Path

import pytest

from tests.golden import record
from tests.golden.surface import surface
from tests.rig.command import csemrt
from tests.rig.delivery import MINUTE, Courier, before, settle, stored_stacks
from tests.rig.synthetic import T0

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


def test_every_released_name_flag_key_and_route_is_still_there():
    released = set((HERE / "surface.txt").read_text().splitlines())
    assert sorted(released - set(surface())) == []


@pytest.fixture(params=record.TABLES)
def old(request, tmp_path):
    """A daemon, not yet started, on a store of format 1. ``said`` is what that release said."""
    with tarfile.open(HERE / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    daemon = record.daemon_in(tmp_path / request.param, request.param)
    daemon.said = json.loads((daemon.survey.parent / "said.json").read_text())
    yield daemon
    daemon.close()


def keys_of(value, path=""):
    if not isinstance(value, dict):
        return set()
    return {k for key, item in value.items() for k in {path + key} | keys_of(item, f"{path}{key}.")}


def test_an_old_store_exports_as_it_did_and_process_changes_none_of_its_stacks(old):
    folder, stacks = old.survey.parent, stored_stacks(old)
    csemrt("export", old.survey, "--format", "csv", "-o", folder / "now.csv")
    for then, now in zip(*(rows(folder / name) for name in ("stacks.csv", "now.csv")), strict=True):
        assert {key: now[key] for key in then} == {key: near(then[key]) for key in then}
    csemrt("process", old.survey)
    assert repr({key: stored_stacks(old)[key] for key in stacks}) == repr(stacks)
    assert [e["command"] for e in json.loads(csemrt("tx", "log", old.survey, "--json").stdout)] == [
        "set"
    ]


def rows(path):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    table = csv.DictReader(path.read_text().splitlines())
    return [{key: value(cell) for key, cell in row.items()} for row in table]


def near(value):
    return value if isinstance(value, str) else pytest.approx(value, 1e-12, 0, nan_ok=True)


def test_a_daemon_carries_on_from_an_old_checkpoint_and_sends_every_old_key(old):
    stacks, blocks = stored_stacks(old), record.blocks()
    with old as daemon:
        Courier(daemon).deliver(blocks[before(blocks, record.KILLED_S) :])
        cut_through = daemon.stack(T0 + 3 * MINUTE)
        settle(daemon)
        status = daemon.status()
    assert (cut_through["revision"], cut_through["channels"]["Ex"]["windows"]) == (0, 15)
    assert (cut_through["line"], cut_through["offset_m"]) == (
        "L1",
        pytest.approx(-691.158, abs=1e-3),
    )
    assert cut_through["settings_id"] == old.said["stack"]["settings_id"]
    assert repr({key: stored_stacks(old)[key] for key in stacks}) == repr(stacks)
    assert keys_of(old.said["stack"]) <= keys_of(cut_through)
    assert keys_of(old.said["status"]) <= keys_of(status)


def test_a_new_store_describes_the_same_settings_in_the_same_words(old):
    for path in old.data_dir.glob("results.*"):
        path.unlink()
    csemrt("process", old.survey)
    said = csemrt("settings", old.survey, old.said["stack"]["settings_id"]).stdout
    now = json.loads(said.replace(f"{old.survey.parent}/", ""))
    assert keys_of(old.said["settings"]) <= keys_of(now)
    then, now = old.said["settings"]["engine"], now["engine"]
    assert keys_of(then["regimes"][0]) <= keys_of(now["regimes"][0])
    assert (now["receivers"], now["transmitter"]) == (then["receivers"], then["transmitter"])
