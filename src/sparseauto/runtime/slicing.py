"""Making the sliced layout of `ir.slices` for a Tensor, once it has been used often enough."""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from sparseauto.ir.slices import BLOCK, HEIGHT, WINDOW
from sparseauto.runtime import library
from sparseauto.storage import Level, Tensor
from sparseauto.storage.sorting import Array

# Slicing takes about as long as this many plain products. So a matrix that is dropped right afterwards has
# cost at most twice what it would have.
PAID_AFTER = 8


class Slices(NamedTuple):
    """The arrays of a sliced matrix, as a kernel takes them."""

    levels: tuple[Level, Level]
    values: Array

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + sum(a.nbytes for level in self.levels for a in level if a is not None)

    def __repr__(self) -> str:
        return f"slices of {HEIGHT} rows, in {self.nbytes:,} bytes"


_FLAG = np.array([-1], np.int32)  # In place of the windows, it makes a kernel read the plain matrix.
_NOT_YET = Slices((Level(_FLAG, _FLAG), Level(_FLAG, _FLAG)), _FLAG)


def slices_of(matrix: Tensor, is_narrow: bool, has_values: bool) -> Slices:
    """Count a use of a CSR or CSC matrix, and return its slices if they have been paid for."""
    key = "slices", is_narrow, has_values
    if found := matrix.kept(key):
        return found  # type: ignore[no-any-return]
    if matrix.count_use() <= PAID_AFTER:
        return _NOT_YET
    return matrix.keep(key, partial(_sliced, matrix, is_narrow, has_values))


def _sliced(matrix: Tensor, is_narrow: bool, has_values: bool) -> Slices:
    pos, crd = (np.asarray(array, np.int32) for array in matrix.levels[1])
    count, entries = len(pos) - 1, len(crd)
    windows, starts = np.empty(4 * (count // WINDOW + 2), np.int32), np.empty(count + 1, np.int32)
    rows, columns = np.empty(count, np.uint8), np.empty(entries, np.uint16 if is_narrow else np.int32)
    values = np.empty(entries * BLOCK // (BLOCK - 1) * has_values, matrix.dtype)  # Blocks may repeat a row.
    arrays = pos, crd, matrix.values, windows, rows, starts, columns, values
    numbers = count, columns.itemsize, values.itemsize * has_values, *(array.ctypes.data for array in arrays)
    units = _native()(struct.pack(f"{len(numbers)}q", *numbers))
    used, shift = starts[units], windows[4 * -(-count // WINDOW) + 3]
    return Slices((Level(windows, rows), Level(starts[: units + 1], columns[:used])), values[: used + shift])


@cache
def _native() -> Callable[[bytes], int]:
    source = files(__package__).joinpath("native", "slicing.c").read_text()
    constants = f"enum {{ BLOCK = {BLOCK}, HEIGHT = {HEIGHT}, WINDOW = {WINDOW} }};"
    return library.load(f"{constants}\n{source}").function("slice_rows")
