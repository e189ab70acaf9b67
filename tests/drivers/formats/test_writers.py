"""Exported stacks, read back by other programs and modelled again with empymod."""

import csv
import json
from dataclasses import replace

import csemx
import numpy as np
import pytest
import xarray

from csemrt import ChannelStack, Cleaned, CsemrtError, Pose, Source, Stack
from csemrt._processing.export import ExportOptions, SensorMount
from csemrt_drivers.formats._csemx import PARTS, write_csemx
from csemrt_drivers.formats._csv import write_csv
from csemrt_drivers.formats._mare2dem import write_mare2dem
from csemrt_drivers.formats._write import new_file, write_netcdf
from tests.rig.inversion import emdata_blocks, field, modelled, read_csemx, read_emdata
from tests.rig.recordings import START_NS

FREQS_HZ = np.array([0.25, 0.75])
LINE_DEG = 215.0
MOUNTS = {
    "node": {
        "Ex": SensorMount(kind="electric", azimuth_deg=20.0, dipole_m=10.0),
        "Ey": SensorMount(kind="electric", azimuth_deg=100.0, dipole_m=10.0),
        "Ez": SensorMount(kind="electric", dip_deg=-90.0, dipole_m=1.5),
        "Bx": SensorMount(kind="magnetic", azimuth_deg=20.0),
        "By": SensorMount(kind="magnetic", azimuth_deg=-70.0),
    },
    "slope": {
        "Ex": SensorMount(kind="electric", azimuth_deg=50.0, dip_deg=7.0),
        "By": SensorMount(kind="magnetic", azimuth_deg=290.0, dip_deg=-12.0),
    },
    "towed": {"Ey": SensorMount(kind="electric", azimuth_deg=0.0, dipole_m=2.0, turns=True)},
}


def along(distance_m, aside_m, depth_m, **attitude):
    sin, cos = np.sin(np.radians(LINE_DEG)), np.cos(np.radians(LINE_DEG))
    east_m, north_m = distance_m * sin + aside_m * cos, distance_m * cos - aside_m * sin
    return Pose(east_m=7e5 + east_m, north_m=78e5 + north_m, depth_m=depth_m, **attitude)


def make_stack(station, minute, antenna, pose):
    source = antenna.north_m, antenna.east_m, antenna.depth_m, antenna.azimuth_deg, antenna.dip_deg
    channels = {}
    for name, mount in MOUNTS[station].items():
        azimuth_deg = (mount.azimuth_deg or 0) + (pose.azimuth_deg or 0)
        receiver = pose.north_m, pose.east_m, pose.depth_m, azimuth_deg, mount.dip_deg
        tf = field(source, receiver, mount.kind == "magnetic", FREQS_HZ)
        units = "T/(A·m)" if mount.kind == "magnetic" else "V/(A·m²)"
        var = (np.abs(tf) * [0.01, 0.1]) ** 2
        channels[name] = ChannelStack(tf=tf, var=var, units=units, windows=13, dof=np.full(2, 20))
    return Stack(
        station=station,
        start_ns=START_NS + minute * 60 * 10**9,
        end_ns=START_NS + (minute + 1) * 60 * 10**9,
        freqs_hz=FREQS_HZ,
        period_s=4.0,
        method="robust",
        settings_id="abc",
        source=Source(current_a=np.full(2, 100j), length_m=250.0, pose=antenna),
        channels=channels,
        pose=pose,
        line="=tow 1",
    )


@pytest.fixture(scope="module")
def stacks():
    made = []
    for minute, distance_m in enumerate([0, 3000]):
        antenna = along(distance_m, 0, 950, azimuth_deg=LINE_DEG + 6, dip_deg=-4.0)
        poses = {
            "node": along(1200, 400, 999.9),
            "slope": along(1900, -250, 990),
            "towed": along(distance_m - 800, 30, 940, azimuth_deg=LINE_DEG - 9),
        }
        made += [make_stack(name, minute, antenna, pose) for name, pose in poses.items()]
    return made


@pytest.fixture
def notes():
    return []


@pytest.fixture
def export(notes):
    settings = {"processing": {"method": "robust", "stack_s": 60.0, "harmonics": [1, 3]}}
    return ExportOptions(
        name="a", warn=notes.append, mounts=MOUNTS, crs="EPSG:32750", settings=settings
    )


def with_channel(stack, name, **changes):
    return replace(
        stack, channels=stack.channels | {name: replace(stack.channels[name], **changes)}
    )


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", ["bundle", "my line.csemx.zip"])
def test_csemx_geometry_gives_its_data_in_empymod(tmp_path, stacks, export, name):
    assert write_csemx(tmp_path / name, stacks, export) == 32
    assert csemx.validate(tmp_path / name, full=True)[0] == []
    data = read_csemx(tmp_path / name)
    np.testing.assert_allclose([d.value for d in data], modelled(data), rtol=1e-4)
    np.testing.assert_allclose([d.sigma / abs(d.value) for d in data], [0.01, 0.1] * 16)


@pytest.mark.parametrize("options", [{}, {"real_imag": True, "line_deg": 80.0}])
def test_mare2dem_geometry_gives_its_data_in_empymod(tmp_path, stacks, export, options):
    assert write_mare2dem(tmp_path / "a", stacks, export, **options) == 32
    data = read_emdata(tmp_path / "a")
    np.testing.assert_allclose([d.value for d in data], modelled(data), rtol=1e-4)


def test_mare2dem_runs_y_along_the_tow(tmp_path, stacks, export):
    write_mare2dem(tmp_path / "a", stacks, replace(export, error_floor=0.04))
    blocks = emdata_blocks(tmp_path / "a")
    origin = blocks["UTM of x,y origin (UTM zone, N, E, 2D strike)"]
    assert origin == "50 S 7800000.000 700000.000 125.0000"
    assert [float(n) for n in blocks["Transmitters"][1][:6]] == [0, 3000, 950, 96, -4, 250]
    assert [float(n) for n in blocks["CSEM Receivers"][0][:7]] == [-400, 1200, 999.9, 0, 0, 0, 10]
    # The errors that MARE2DEM's own example gives for 4 %.
    np.testing.assert_allclose([float(r[5]) for r in blocks["Data"][:2]], [0.017372, 2.29183], 1e-4)


def test_the_reader_of_these_tests_agrees_with_mare2dems_own_example(field_data):
    data = read_emdata(field_data / "mare2dem" / "DemoSynthCSEM.emdata")
    assert {datum.name.split()[1] for datum in data} == {"Ey"}
    assert {datum.source[3] for datum in data} == {90}
    near = [d for d in data if d.freq_hz == 0.25 and 900 < abs(d.source[1] - d.receiver[1]) < 1600]
    flat = [
        d._replace(source=(0, d.source[1], 950, 90, 0), receiver=(0, d.receiver[1], 999, 90, 0))
        for d in near
    ]
    # Its earth is not ours, so this can tell only the sign of the phase.
    values, model = np.array([d.value for d in near]), modelled(flat)
    assert (np.abs(np.angle(values / model)) < np.abs(np.angle(values.conj() / model))).all()


def test_doubtful_data_are_marked_or_left_out(tmp_path, stacks, export, notes):
    some = [with_channel(stacks[1], "Ex", flags=("clipped",))]
    write_csemx(tmp_path / "a", some, export)
    assert [row["use"] for row in rows_of(tmp_path / "a" / "data.csv")] == list("0011")
    assert write_mare2dem(tmp_path / "b", some, export) == 2
    assert notes == ["left out 2 values flagged clipped"]


@pytest.mark.parametrize("write", [write_csemx, write_mare2dem])
def test_what_an_inversion_file_lacks_is_named(tmp_path, stacks, export, notes, write):
    lost = [replace(stack, source=replace(stack.source, pose=None)) for stack in stacks]
    with pytest.raises(CsemrtError, match="transmitter has no navigation"):
        write(tmp_path / "a", lost, export)
    with pytest.raises(CsemrtError, match="node has no position"):
        write(tmp_path / "a", [replace(stacks[0], pose=None)], export)
    mounts = MOUNTS | {"slope": MOUNTS["slope"] | {"By": SensorMount(kind="magnetic")}}
    assert write(tmp_path / "a", stacks, replace(export, mounts=mounts)) == 28
    assert notes == ["left out, in 2 stacks: slope By has no azimuth_deg in the survey file"]


def test_csv_is_exact_and_inert(tmp_path, stacks, export):
    write_csv(tmp_path / "a", [replace(stacks[0], station="-1-1")], export)
    row = rows_of(tmp_path / "a")[1]
    assert complex(float(row["re"]), float(row["im"])) == stacks[0].channels["Ex"].tf[1]
    assert float(row["sigma"]) == stacks[0].channels["Ex"].sigma[1]
    assert (row["start"], row["freq_hz"]) == ("2026-03-01T06:00:00Z", "0.75")
    assert (row["station"], row["line"]) == ("'-1-1", "'=tow 1")


def test_the_cut_sees_the_cleaned_error_before_the_floor(tmp_path, stacks, export):
    cleaned = Cleaned(tf=np.array([3 + 4j, 5j]), var=np.array([1e-4, 1.0]), references=("REF",))
    stack = with_channel(stacks[2], "Ey", cleaned=cleaned)
    write_csv(tmp_path / "a", [stack], replace(export, cleaned=True, min_snr=8, error_floor=0.5))
    [row] = rows_of(tmp_path / "a")
    assert (row["re"], row["sigma"], row["cleaned"]) == ("3.0", "2.5", "1")


def test_xarray_opens_netcdf_with_coordinates_units_and_settings(tmp_path, stacks, export):
    write_netcdf(tmp_path / "a.nc", stacks[:-1], export)
    with xarray.open_dataset(tmp_path / "a.nc") as data:
        one = data.sel(station="slope", channel="By", time="2026-03-01T06:01:00")
        np.testing.assert_array_equal(one.re + 1j * one.im, stacks[4].channels["By"].tf)
        np.testing.assert_array_equal(one.sigma, stacks[4].channels["By"].sigma)
        assert (one.tf_units.item(), one.line.item(), one.windows) == ("T/(A·m)", "=tow 1", 13)
        assert (one.tx_depth_m, one.tx_depth_m.units, data.frequency.units) == (950, "m", "Hz")
        assert data.re.sel(station="towed").count() == 2
        assert json.loads(data.attrs["settings"]) == export.settings
        assert data.attrs["method"] == "robust"


def test_a_failure_leaves_the_old_file_and_no_scraps(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(CsemrtError, match="--overwrite"), new_file(tmp_path / "a", False):
        pass
    with pytest.raises(OSError, match="full"), new_file(tmp_path / "a", True) as scratch:
        scratch.write_text("half")
        raise OSError("disk full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_only_a_bundle_is_replaced_by_a_bundle(tmp_path, stacks, export):
    for count in (1, 2):
        with new_file(tmp_path / "a", True, PARTS) as scratch:
            write_csemx(scratch, stacks[:count], export)
    assert len(rows_of(tmp_path / "a" / "data.csv")) == 14
    (tmp_path / "a" / "thesis.tex").touch()
    with pytest.raises(CsemrtError, match="other things"), new_file(tmp_path / "a", True, PARTS):
        pass
