"""The table of numbers from which each stage of a call takes its arguments."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import SizeError
from sparseauto.formats import Format
from sparseauto.runtime.buffers import address

# All that a kernel needs of a sparse tensor: each level's `pos` and `crd`, and the values.
Arrays = tuple[Sequence[Any], NDArray[Any]]


class Frame:
    """Holds what all calls have in common. Each call fills in the addresses in a copy of `cells`."""

    def __init__(self) -> None:
        self.cells: list[int] = []
        self.keys: dict[Hashable, int] = {}

    def cell(self, key: Hashable) -> int:
        if key not in self.keys:
            self.keys[key] = self.constant(0)
        return self.keys[key]

    def constant(self, value: int) -> int:
        self.cells.append(value)
        return len(self.cells) - 1

    def array(self, name: str, format: Format, part: str, level: int = 0) -> int:
        return self.cell((name, format, part, level))


class SparseCells:
    """Enters the addresses of a sparse tensor's arrays, and the size of its first level."""

    def __init__(self, frame: Frame, name: str, format: Format, wide: bool) -> None:
        self.format, self._dtype = format, np.dtype(np.int64 if wide else np.int32)
        self._values = frame.array(name, format, "values")
        self._rows = frame.keys.get((name, format, "size", 0))
        self._arrays = [
            (frame.keys[key], level, number)
            for level in range(format.ndim)
            for number, part in enumerate(("pos", "crd"))
            if (key := (name, format, part, level)) in frame.keys and format.levels[level] != "d"
        ]

    def enter(self, cells: list[int], tensor: Arrays, held: list[Any]) -> None:
        """`held` keeps alive whatever has to be made."""
        levels, values = tensor
        cells[self._values] = address(values)
        if self._rows is not None:
            cells[self._rows] = len(levels[0][1])
        for cell, level, number in self._arrays:
            array = levels[level][number]
            if array.itemsize != self._dtype.itemsize:
                if max(len(values), array.max(initial=0)) >= 2**31 - 1 and self._dtype == np.int32:
                    raise SizeError(
                        f"a sparse tensor has {len(values):,} entries, more than the plan's "
                        "32-bit indices reach; compute it in a call of its own, and pass it as an operand"
                    )
                array = array.astype(self._dtype)
                held.append(array)
            cells[cell] = address(array)
