"""The public library gives the daemon's numbers, and names the cause of bad input."""

import io
import pickle
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import csemrt
from csemrt import CsemrtError, planning
from csemrt._wire.stacks import stack_to_message
from csemrt_drivers import formats
from tests.rig import command, synthetic
from tests.rig.daemon import Daemon, receiver, write_survey
from tests.rig.delivery import MINUTE, RATE_HZ, Courier, assert_same_message, recording
from tests.rig.magnetotellurics import FREQS_HZ, Scene, receding, rms
from tests.rig.navigation import fix, stack
from tests.rig.synthetic import NS, T0, signal, times

pytestmark = pytest.mark.slow

T = times(RATE_HZ, 0, 180)
TF = 2e-12 - 1e-12j
USUAL = {"rate_hz": RATE_HZ, "start_ns": T0, "period_s": 4.0, "length_m": 250.0}
FIELD = signal(T, lambda t, f: TF)


def joined(blocks, station):
    return np.concatenate([block.data[:, 0] for block in blocks if block.station == station])


def test_arrays_give_the_true_tf_with_a_current_at_another_rate_and_start():
    current = signal(times(100, -3.21, 190))
    options = {"current_rate_hz": 100, "current_start_ns": T0 - 3_210_000_000}
    stacks = csemrt.stack({"Ex": FIELD, "By": list(FIELD)}, current, **USUAL, **options)
    assert [stack.start_ns for stack in stacks] == [T0, T0 + MINUTE, T0 + 2 * MINUTE]
    np.testing.assert_allclose(stacks[1].channels["Ex"].tf, TF, rtol=1e-5)
    assert [c.units for c in stacks[1].channels.values()] == ["V/(A·m²)", "T/(A·m)"]


def test_a_masked_sample_is_a_gap():
    field = np.ma.masked_equal(np.where(np.arange(len(T)) == 3050, -999, FIELD), -999)
    channel = csemrt.stack({"Ex": field}, signal(T), **USUAL)[1].channels["Ex"]
    assert "gap" in channel.flags
    np.testing.assert_allclose(channel.tf, TF, rtol=1e-5)


@pytest.mark.parametrize("nested", [True, False])
def test_references_take_the_mt_out(nested):
    scene = Scene(8, stations=("R1", "REF1"))
    references = {"REF1": scene.data["REF1"]} if nested else scene.data["REF1"]
    options = USUAL | {"rate_hz": 25.0, "start_ns": T0 - 8 * NS, "references": references}
    stacks = csemrt.stack(scene.data["R1"], scene.data["TX"]["I"], **options)
    (channel,) = (s.channels["X"] for s in stacks if s.start_ns == T0 + 7 * MINUTE)
    true = receding(450, FREQS_HZ)
    assert rms(channel.cleaned.tf - true) < 0.1 * rms(channel.tf - true)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"fields": FIELD}, "as a map"),
        ({"fields": {"Ex": FIELD, "Ey": FIELD[1:]}}, "same length"),
        ({"fields": {"Ex": FIELD + 0j}}, "real numbers"),
        ({"fields": {"Ex": np.c_[FIELD, FIELD]}}, "shape"),
        ({"fields": {"E x/": FIELD}}, "channel"),
        ({"fields": {"Ex": FIELD[:9]}, "current": FIELD[:9]}, "two periods"),
        ({"current": FIELD[:-5]}, "current_rate_hz"),
        ({"current_start_ns": T0 + 10 * MINUTE}, "no time in common"),
        ({"start_ns": 1.7e9}, "whole nanoseconds"),
        ({"rate_hz": 0}, "rate_hz"),
        ({"rate_hz": "31"}, "rate_hz"),
        ({"rate_hz": 0.5}, "2 samples in a period"),
        ({"period_s": float("nan")}, "period_s"),
        ({"length_m": -1}, "length_m"),
        ({"harmonics": [1, 2.5]}, "harmonics"),
        ({"harmonics": 3}, "harmonics"),
        ({"stack_s": 1}, "stack_s"),
        ({"method": "best"}, "method"),
        ({"references": {"R1": {"Ex": FIELD}}}, "its own reference"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(CsemrtError, match=cause):
        csemrt.stack(**{"fields": {"Ex": FIELD}, "current": FIELD, **USUAL} | change)


def test_a_narrow_integer_block_limits_only_its_own_windows():
    counts = np.round(FIELD / np.abs(FIELD).max() * 1e6)
    blocks = synthetic.cut("R1", {"Ex": counts}, T, RATE_HZ, 4, "<i4")
    blocks[3] = replace(blocks[3], data=blocks[3].data.clip(-32768, 32767).astype("<i2"))
    current = synthetic.cut("TX", {"I": signal(T)}, T, RATE_HZ, 4)
    first, second, _ = synthetic.feed(synthetic.in_order(current, blocks))[0]
    assert first.channels["Ex"].rejected["clipped"] == (2, 3, 4)
    assert (second.channels["Ex"].windows, second.channels["Ex"].flags) == (15, ())


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    receivers = [receiver(position={"east_m": 0.0, "north_m": 0.0, "depth_m": 1000.0})]
    lines = [{"name": "=L1", "start": "2026-03-01T06:01:00Z"}]
    with Daemon(
        tmp_path_factory.mktemp("live"), "router", receivers=receivers, lines=lines
    ) as daemon:
        daemon.fixes = [fix(t_s, 900.0 + t_s, azimuth_deg=90.0) for t_s in range(-20, 220, 10)]
        daemon.blocks = recording(3)
        Courier(daemon).deliver([*daemon.fixes, *daemon.blocks])
        daemon.status(lambda status: status["alarms"])
    with csemrt.open_store(daemon.survey) as store:
        daemon.stacks = list(store.stacks("R1"))
    return daemon


def test_arrays_give_the_daemons_channels_and_settings_id(live):
    arrays = {"Ex": joined(live.blocks, "R1")}, joined(live.blocks, "TX")
    stacks = csemrt.stack(*arrays, **USUAL | {"start_ns": T0 - 8 * NS})
    for ours, theirs in zip(
        *(map(stack_to_message, s) for s in (stacks, live.stacks)), strict=True
    ):
        for key in "channels", "settings_id", "start_ns", "freqs_hz":
            assert_same_message(ours[key], theirs[key])


def test_a_processor_gives_the_daemons_messages_with_everything_pickled(live):
    def through_a_pipe(value):
        return pickle.loads(pickle.dumps(value))

    processor, stacks = csemrt.Processor(through_a_pipe(csemrt.load_survey(live.survey))), []
    for record in *live.fixes, *live.blocks:
        processor.push(through_a_pipe(record))
        stacks += through_a_pipe(processor.advance()).stacks
    for ours, theirs in zip([*stacks, *processor.finish().stacks], live.stacks, strict=True):
        assert_same_message(stack_to_message(ours), stack_to_message(theirs))
    processor.push(fix(25, 0.0))
    assert [span.work for span in processor.advance().stale] == ["geometry"]
    with pytest.raises(CsemrtError, match="no station 'R9'"):
        processor.push(fix(0, 0.0, station="R9"))
    with pytest.raises(CsemrtError, match="no channel 'ex': it has Ex"):
        processor.push(csemrt.Block("R1", ("ex",), T0, RATE_HZ, FIELD))


def test_a_store_gives_back_what_went_in(live):
    with csemrt.open_store(live.data_dir) as store:
        assert (store.stations(), store.lines()) == (["R1", "TX"], [])
        assert list(store.fixes("TX")) == live.fixes
        assert np.array_equal(joined(store.samples("R1"), "R1"), joined(live.blocks, "R1"))
        assert len(joined(store.samples("R1", T0, T0 + 4 * NS), "R1")) == 4 * RATE_HZ
        assert [s.start_ns for s in store.stacks("R1", T0, T0 + MINUTE)] == [T0]
        assert "silent" in [alarm["code"] for alarm in store.alarms()]
        with pytest.raises(CsemrtError, match="the store has: R1, TX"):
            store.stacks("R2")
    with csemrt.open_store(str(live.survey)) as store:
        assert [line.name for line in store.lines()] == ["=L1"]
    summary = csemrt.process(live.survey)
    assert (summary.stacks, summary.changed) == (len(live.stacks), 0)


@pytest.mark.parametrize("call", [csemrt.open_store, csemrt.process, csemrt.load_survey])
def test_what_is_not_there_is_named(tmp_path, call):
    with pytest.raises(CsemrtError, match=r"none\.toml: No such file"):
        call(tmp_path / "none.toml")
    if call is not csemrt.load_survey:
        with pytest.raises(CsemrtError, match="holds no data yet"):
            call(write_survey(tmp_path))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda live: csemrt.load_survey(None), "expected the path"),
        (lambda live: formats.read_samples(live.survey, []), "channels must name"),
        (lambda live: formats.write_stacks("x.csv", [], "csv", min_snr="3"), "min_snr a number"),
        (lambda live: planning.Model(planning.Sea(100.0), ()), "at least one layer"),
        (lambda live: pushed(live, t_ns="noon", depth_m=0), "t_ns must be a number"),
        (lambda live: pushed(live, t_ns=T0, depth_m=0), "needs east_m and north_m, or"),
        (lambda live: csemrt.to_xarray([stack(), stack()]), "start at the same time"),
    ],
)
def test_a_wrong_argument_is_named(live, call, cause):
    with pytest.raises(CsemrtError, match=cause):
        call(live)


def pushed(live, **keys):
    csemrt.Processor(csemrt.load_survey(live.survey)).push(csemrt.Fix(station="TX", **keys))


def exported(live, kind):
    verb = *command.CSEMRT, "export", live.survey, "--format", kind, "-o", "-"
    return io.BytesIO(subprocess.run(verb, capture_output=True, check=True).stdout)


def test_the_dataset_and_the_table_are_those_that_export_writes_to_standard_output(live):
    with xr.open_dataset(exported(live, "netcdf"), engine="h5netcdf") as written:
        xr.testing.assert_equal(csemrt.to_xarray(live.stacks), written)
        assert written.re.dims == ("station", "channel", "time", "frequency")
    table, written = csemrt.to_table(live.stacks), pd.read_csv(exported(live, "csv"))
    assert list(table.columns) == list(written.columns)
    numbers = table.select_dtypes("number").columns
    np.testing.assert_allclose(table[numbers], written[numbers], rtol=1e-12)
    assert (table.start == pd.to_datetime(written.start)).all()
    assert (table.line.iloc[-1], written.line.iloc[-1]) == ("=L1", "'=L1")


def test_files_are_written_and_read_back(live, tmp_path):
    assert formats.write_stacks(tmp_path / "s.csv", live.stacks, "csv") == 4 * len(live.stacks)
    assert (tmp_path / "s.csv").read_bytes() == exported(live, "csv").getvalue()
    with pytest.raises(CsemrtError, match="give survey"):
        formats.write_stacks(tmp_path / "s.data", live.stacks, "mare2dem")
    formats.write_samples(tmp_path / "raw.mseed", live.blocks)
    read = formats.read_samples(tmp_path / "raw.mseed", ["Ex"])
    assert np.array_equal(joined(read, "R1"), joined(live.blocks, "R1"))


def test_tables_are_read_with_titles_or_without(tmp_path):
    (path := tmp_path / "t.csv").write_text("1.5,2e-3\n2.5,3e-3\n")
    (block,) = formats.read_samples(path, ["Ex", "Ey"], start_ns=T0, rate_hz=10)
    assert (block.channels, block.data.tolist()) == (("Ex", "Ey"), [[1.5, 2e-3], [2.5, 3e-3]])
    path.write_text("time,ch1,ch2\n2026-03-01T06:00:00Z,1,2\n2026-03-01T06:00:01Z,3,4\n")
    (block,) = formats.read_samples(path, {"Ey": "ch2"})
    assert (block.t0_ns, block.rate_hz, block.data.tolist()) == (T0, 1, [[2], [4]])
    path.write_text("time,east_m,north_m,depth_m\n2026-03-01T06:00:00Z,5,0,950\n")
    assert formats.read_navigation(path) == [fix(0, 5.0)]
    with pytest.raises(CsemrtError, match="No such file"):
        formats.read_samples(tmp_path / "none.csv", ["Ex"])


def test_a_model_of_a_whole_space_gives_its_closed_form():
    layers, short = (planning.Layer(1.0),), planning.Antenna(length_m=1.0, altitude_m=0.0)
    model = planning.Model(planning.Sea(50_000.0, 1.0), layers, short)
    tf = planning.transfer_function(model, [0.25, 1.0], [1000.0], exact=True)
    np.testing.assert_allclose(tf[:, 0], synthetic.whole_space(1000, np.array([0.25, 1])), 1e-3)
    with pytest.raises(CsemrtError, match="ohm_m"):
        planning.transfer_function(planning.Model(planning.Sea(100.0, -1.0), layers), 1, 1000)
    with pytest.raises(CsemrtError, match="above zero"):
        planning.transfer_function(model, 0, 1000)
