"""Scripps logger files: real seismometer blocks, and disks built from the documented layout."""

from datetime import timedelta

import numpy as np
import pytest

from csemrt import CsemrtError
from csemrt._core.utc import iso
from csemrt_drivers.formats._scripps import looks_like_scripps, read_scripps
from tests.rig.recordings import START, START_NS, recording, samples_of, scripps_file

COUNTS = np.random.default_rng(1).integers(-(2**23), 2**23, (166 * 40, 2))
STEP_NS = 16_000_000


def read(tmp_path, content, channels=("Ex", "Ey"), **options):
    (tmp_path / "disk.bin").write_bytes(content)
    assert looks_like_scripps(content[:2048])
    request, notes = recording(tmp_path / "disk.bin", channels, **options)
    return list(read_scripps(request)), " ".join(notes)


def test_real_blocks_match_lcheapo(field_data, tmp_path):
    content = (field_data / "sio" / "BUGGY.fix_5000_5099.lch").read_bytes()
    blocks, _ = read(tmp_path, content, tuple("abcd"))
    data = np.concatenate([block.data for block in blocks])
    assert (iso(blocks[0].t0_ns), blocks[0].rate_hz) == ("2019-07-20T11:13:00.872Z", 62.5)
    assert data.shape == (4150, 4)
    assert data.min(axis=0).tolist() == [-53975, -2604244, -1111434, -4916627]
    assert data.max(axis=0).tolist() == [72318, 2531880, 1165554, 5510819]


def test_a_real_disk_header(field_data, tmp_path):
    header = (field_data / "sio" / "LSVEL.header.lch").read_bytes()
    with pytest.raises(CsemrtError, match="header but no samples"):
        read(tmp_path, header, tuple("abcd"))
    data = (field_data / "sio" / "BUGGY.fix_5000_5099.lch").read_bytes()
    blocks, notes = read(tmp_path, header + data, tuple("abcd"))
    assert (iso(blocks[0].t0_ns), blocks[0].rate_hz) == ("2019-02-04T04:53:30.024Z", 62.5)
    assert "not on a minute" in notes
    assert "truncated" in notes


@pytest.mark.parametrize(
    ("firmware", "rate_hz", "tag_s", "first_s"),
    [
        ("8.02", 62.5, 0.0, -0.008),
        ("9.08", 62.5, 0.008, 0.0),
        ("8.02", 125.0, 0.0, 0.0),
        ("V1.1", 62.5, 0.001, -0.03 / 62.5),
        ("1.0", 62.5, -0.008, -0.53 / 62.5),
        ("V1.1", 31.25, 0.0, -0.53 / 31.25),
    ],
)
def test_start_time_rules(tmp_path, firmware, rate_hz, tag_s, first_s):
    tag = START + timedelta(seconds=tag_s)
    blocks, _ = read(tmp_path, scripps_file(COUNTS, firmware=firmware, rate_hz=rate_hz, tag=tag))
    assert (blocks[0].t0_ns - START_NS, blocks[0].rate_hz) == (round(first_s * 1e9), rate_hz)


@pytest.mark.parametrize("width", [2, 3])
def test_counts_are_exact(tmp_path, width):
    counts = COUNTS[:996] >> 8 * (3 - width)
    blocks, _ = read(tmp_path, scripps_file(counts, width=width), layout=("-", "Ex"))
    assert {block.channels for block in blocks} == {("Ex",)}
    np.testing.assert_array_equal(samples_of(blocks, "Ex")[1], counts[:, 1])


def test_a_truncated_file_gives_every_whole_block(tmp_path):
    blocks, notes = read(tmp_path, scripps_file(COUNTS)[:-100])
    np.testing.assert_array_equal(samples_of(blocks, "Ex")[1], COUNTS[:, 0])
    np.testing.assert_array_equal(samples_of(blocks, "Ey")[1], COUNTS[:-166, 1])
    assert "truncated: it holds 79 whole blocks of the 80" in notes


def test_a_wrong_tag_is_ignored_but_a_pause_is_followed(tmp_path):
    content = scripps_file(COUNTS, late_s=lambda turn: (turn == 5) + 600 * (turn >= 20))
    blocks, notes = read(tmp_path, content, start_ns=START_NS)
    index = np.arange(len(COUNTS))
    expected = index * STEP_NS + 600e9 * (index >= 20 * 166)
    np.testing.assert_array_equal(samples_of(blocks, "Ey")[0], expected)
    assert "step by 600.000 s" in notes


@pytest.mark.parametrize("lost", [1, 2, 7])
def test_lost_blocks_neither_swap_channels_nor_shift_time(tmp_path, lost):
    content = scripps_file(COUNTS)
    content = content[: 48 * 512] + content[(48 + lost) * 512 :]
    times, values = samples_of(read(tmp_path, content, start_ns=START_NS)[0], "Ey")
    assert len(values) == len(COUNTS) - 166 * -(-lost // 2)
    np.testing.assert_array_equal(values, COUNTS[(times // STEP_NS).astype(int), 1])


def test_the_number_of_channels_must_match(tmp_path):
    with pytest.raises(CsemrtError, match=r"2 channels, but 1 are named.*--channels"):
        read(tmp_path, scripps_file(COUNTS), ("Ex",))
