"""miniSEED, against ObsPy's reader and writer."""

import io

import numpy as np
import obspy
import pytest

from csemrt import Block, CsemrtError
from csemrt_drivers.formats._miniseed import (
    looks_like_miniseed,
    pack_miniseed,
    read_miniseed,
    seed_codes,
)
from tests.rig.recordings import START, START_NS, recording, samples_of

COUNTS = np.random.default_rng(2).integers(-(2**20), 2**20, (9000, 2), dtype=np.int32)


def from_obspy(channels=("EX", "EY"), stations=("R1",)):
    stats = {"starttime": obspy.UTCDateTime(START), "sampling_rate": 150.0}
    traces = [
        obspy.Trace(COUNTS[:, i] + n, stats | {"station": station, "channel": channel})
        for n, station in enumerate(stations)
        for i, channel in enumerate(channels)
    ]
    file = io.BytesIO()
    obspy.Stream(traces).write(file, "MSEED", reclen=512)
    return file.getvalue()


def read(tmp_path, content, **options):
    (tmp_path / "a.mseed").write_bytes(content)
    assert looks_like_miniseed(content)
    request, notes = recording(tmp_path / "a.mseed", **options)
    return list(read_miniseed(request)), " ".join(notes)


def test_obspys_records_lie_on_one_exact_grid(tmp_path):
    blocks, notes = read(tmp_path, from_obspy(stations=("R10", "R1")))
    times, values = samples_of(blocks, "Ey")
    np.testing.assert_array_equal(values, COUNTS[:, 1] + 1)
    np.testing.assert_allclose(times, np.arange(9000) * 1e9 / 150, rtol=0, atol=1)
    assert not notes


def test_seed_channel_codes_are_paired_by_the_user(tmp_path):
    content = from_obspy(("HQN", "HQE"))
    with pytest.raises(CsemrtError, match=r"none of its channels \(HQN, HQE\).*Ex=HQN"):
        read(tmp_path, content)
    blocks, _ = read(tmp_path, content, titles={"Ex": "HQE", "Ey": "HQN"})
    np.testing.assert_array_equal(samples_of(blocks, "Ex")[1], COUNTS[:, 1])


def test_damage_costs_only_the_damaged_records(tmp_path):
    content = from_obspy(("EX",))
    broken = content[:2048] + b"\xff" * 512 + content[2560:-100]
    blocks, notes = read(tmp_path, broken)
    times, values = samples_of(blocks, "Ex")
    whole = obspy.read(io.BytesIO(content[:2048] + content[2560:-512]))
    assert len(values) == sum(map(len, whole))
    np.testing.assert_array_equal(values, COUNTS[np.rint(times * 150e-9).astype(int), 0])
    assert "512 bytes of damaged records" in notes
    assert "truncated: the last 412 bytes" in notes


def packed(data, version, t0_ns=START_NS):
    blocks = [
        Block("R1", ("Ex", "Ey"), t0_ns + round(at * 1e9 / 150), 150.0, data[at : at + 100])
        for at in range(0, len(data), 100)
        if at != 5000
    ]
    return b"".join(pack_miniseed(blocks, "R1", {"Ex": "Ex", "Ey": "Ey"}, version))


@pytest.mark.parametrize(
    "data",
    [COUNTS, COUNTS << 11, COUNTS.astype("<i2"), COUNTS.astype("<f4") / 7, COUNTS / 7],
    ids=["steim", "full-scale", "short", "float", "double"],
)
def test_obspy_reads_our_samples_exactly(data):
    before, after = obspy.read(io.BytesIO(packed(data, 2))).select(station="R1", channel="Ey")
    np.testing.assert_array_equal(before.data, data[:5000, 1])
    np.testing.assert_array_equal(after.data, data[5100:, 1])
    assert after.stats.starttime == obspy.UTCDateTime(START) + 34
    assert after.stats.sampling_rate == 150


def test_version_3_keeps_nanoseconds(tmp_path):
    blocks, _ = read(tmp_path, packed(COUNTS, 3, START_NS + 123))
    times, values = samples_of(blocks, "Ex")
    index = np.r_[:5000, 5100:9000]
    np.testing.assert_array_equal(values, COUNTS[index, 0])
    np.testing.assert_allclose(times, 123 + index * 1e9 / 150, rtol=0, atol=1)


def test_long_names_get_distinct_codes():
    codes = seed_codes(["node_0001", "n0001", "nest_0001", "R1"], 5)
    assert (codes["n0001"], codes["R1"]) == ("n0001", "R1")
    assert len(set(codes.values())) == 4
    assert max(map(len, codes.values())) == 5
