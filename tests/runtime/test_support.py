import numpy as np
import pytest

from sparseauto.runtime.support import is_sound

ROWS, LENGTH, COLUMNS = 3, 75, 200  # several passes of the widest vectors, and a remainder


def indices(dtype, rows=ROWS):
    return np.arange(rows + 1, dtype=dtype) * LENGTH, np.tile(np.arange(LENGTH, dtype=dtype) * 2, rows)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_coordinate_out_of_range_is_found_wherever_it_is(dtype, ordered):
    pos, crd = indices(dtype)
    assert is_sound(pos, crd, COLUMNS, ordered, 1)
    for value in (-1, COLUMNS, np.iinfo(dtype).min, np.iinfo(dtype).min + COLUMNS, np.iinfo(dtype).max):
        for position in range(len(crd)):
            damaged = crd.copy()
            damaged[position] = value
            assert not is_sound(pos, damaged, COLUMNS, ordered, 1), (position, value)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_repeated_coordinate_is_found_wherever_it_is(dtype):
    pos, crd = indices(dtype)
    for position in np.flatnonzero(crd):
        damaged = crd.copy()
        damaged[position] = crd[position - 1]
        assert is_sound(pos, damaged, COLUMNS, False, 1)
        assert not is_sound(pos, damaged, COLUMNS, True, 1), position


@pytest.mark.parametrize("rows", [ROWS, 1000])
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_the_range_ends_at_the_extent(dtype, rows):
    pos, crd = indices(dtype, rows)
    last = int(crd.max())
    for extent in (0, 1, last, last + 1, 2**31 - 1, 2**31, 2**31 + 1, 2**63 - 1):
        assert is_sound(pos, crd, extent, True, 2) == (extent > last), extent
