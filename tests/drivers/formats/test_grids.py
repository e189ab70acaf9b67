"""Reading a FIELDS.npz as other programs write it."""

import numpy as np
import pytest

from csemrt import CsemrtError
from csemrt_drivers.formats._grids import read_grid, write_grid

X_M, Y_M = 20.0 * np.arange(-4, 4), 25.0 * np.arange(-3, 4)
FIELDS = np.arange(1, 449).reshape(2, 4, 8, 7) * (1 + 2j)


def save(tmp_path, **changes):
    arrays = {"x_m": X_M, "y_m": Y_M, "freq_hz": 0.5, "conductivity_s_m": 2, "fields": FIELDS}
    arrays = {name: array for name, array in (arrays | changes).items() if array is not None}
    np.savez_compressed(tmp_path / "fields.npz", **arrays)
    return tmp_path / "fields.npz"


@pytest.mark.parametrize(
    "changes",
    [
        {"x_m": X_M[::-1], "y_m": Y_M[::-1], "fields": FIELDS[..., ::-1, ::-1]},
        {"x_m": X_M[None].astype(int), "freq_hz": [[0.5]], "notes": {"made": "elsewhere"}},
        {"y_m": Y_M.astype(">f4"), "fields": np.asfortranarray(FIELDS, np.complex64)},
    ],
)
def test_other_spellings_give_the_same_grid(tmp_path, changes):
    write_grid(tmp_path / "again", read_grid(save(tmp_path, **changes)))
    grid = read_grid(tmp_path / "again")
    assert (grid.freq_hz, grid.conductivity_s_m) == (0.5, 2)
    assert [*grid.x_m, *grid.y_m] == [*X_M, *Y_M]
    assert np.array_equal(grid.fields, FIELDS)


def test_a_given_conductivity_stands_in_for_the_files(tmp_path):
    assert read_grid(save(tmp_path, conductivity_s_m=None), 3.0).conductivity_s_m == 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"freq_hz": None, "y_m": None}, "lacks y_m, freq_hz"),
        ({"freq_hz": [0.5, 1.5]}, "freq_hz must be one number"),
        ({"freq_hz": "0.5"}, "freq_hz must hold real numbers"),
        ({"conductivity_s_m": 0}, "conductivity_s_m must be a positive"),
        ({"x_m": X_M + 10}, "x_m must include zero"),
        ({"x_m": X_M + 80}, "on both sides"),
        ({"y_m": Y_M**3}, "y_m must rise in regular steps"),
        ({"x_m": np.add.outer(X_M, Y_M)}, "x_m must be a row"),
        ({"fields": FIELDS[:, :3]}, "4 components"),
        ({"fields": FIELDS[0]}, "2 sources"),
        ({"fields": np.abs(FIELDS)}, "must be complex"),
        ({"fields": FIELDS.astype(object)}, "Python objects"),
        ({"fields": np.where(FIELDS.real == 60, np.nan, FIELDS)}, "Ey of the x-directed .* NaN"),
        ({"fields": FIELDS * (FIELDS.real <= 392)}, "Hy of the y-directed source is missing"),
    ],
)
def test_a_bad_grid_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(CsemrtError, match=f"fields.npz: .*{cause}"):
        read_grid(save(tmp_path, **changes))


@pytest.mark.parametrize(
    "spoil", [lambda b: b"", lambda b: b[:-40], lambda b: b[:1200] + bytes(50) + b[1250:]]
)
def test_a_damaged_archive_is_refused(tmp_path, spoil):
    path = save(tmp_path)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(CsemrtError, match="archive"):
        read_grid(path)
