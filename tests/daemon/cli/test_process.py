"""``csemrt process`` gives the same stacks on any number of cores."""

import json

import pytest

from csemrt._store.reader import StoreReader
from tests.rig.command import csemrt
from tests.rig.daemon import receiver, write_survey
from tests.rig.magnetotellurics import REFERENCES, Scene
from tests.rig.navigation import fix
from tests.rig.stored import store_blocks, store_results
from tests.rig.synthetic import NS, T0

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("jobs", [1, 3])
def test_a_reference_is_set_aside_by_its_stored_range(tmp_path, jobs):
    scene = Scene(3, stations=("R1", "R2", *REFERENCES))
    origin = {"east_m": 0.0, "north_m": 0.0, "depth_m": 1000.0}
    receivers = [receiver(name, "XY") for name in ("R1", "R2", "REF1")]
    survey = write_survey(
        tmp_path,
        receivers=[*receivers, receiver("REF2", "XY", position=origin)],
        mt={"references": REFERENCES, "least_range_m": 10_000.0},
    )
    store_blocks(tmp_path / "data", scene.blocks())
    store_results(tmp_path / "data", [fix(50, 10_020.0), fix(110, 9_990.0)])
    csemrt("process", survey, "--jobs", jobs)
    with StoreReader(tmp_path / "data") as store:
        for station in "R1", "R2":
            far, near = (store.stack_message(station, T0 + s * NS) for s in (60, 120))
            assert list(far["channels"]["X"]["cleaned"]["references"]) == ["REF1", "REF2"]
            assert list(near["channels"]["X"]["cleaned"]["references"]) == ["REF1"]
    again = json.loads(csemrt("process", survey, "--jobs", 4 - jobs, "--json").stdout)
    assert (again["changed"], again["retired"]) == (0, 0)
