"""The body of a text file: where its rows start, and what each column holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparseauto.files.fields import Dialect
from sparseauto.files.lines import Line, Text
from sparseauto.storage import Array

_WIDEST = {"b": np.int64, "i": np.int64, "u": np.uint64}


class Rows(NamedTuple):
    coords: Sequence[Array]
    values: Array  # flat; ones if the rows have no numbers


class Body(NamedTuple):
    """From line `start` on, each row has `modes` coordinates and `width` numbers.

    They stand in the columns `chosen`, or else in the first ones. Columns that are neither chosen nor
    `ignored` must be empty.
    """

    text: Text
    start: int
    dialect: Dialect
    modes: int
    width: int
    dtype: np.dtype[Any]  # of the values; a complex one takes two numbers
    chosen: Sequence[int] = ()
    ignored: Sequence[int] = ()

    @property
    def columns(self) -> Sequence[int]:
        return self.chosen or range(self.modes + self.width)

    @property
    def span(self) -> int:
        """Count the columns up to the last one that is in use."""
        return max([*self.columns, *self.ignored], default=-1) + 1

    @property
    def number_type(self) -> type[np.generic]:
        return _WIDEST.get(self.dtype.kind, np.float64)

    @property
    def first_lines(self) -> list[Line]:
        return [line for line in self.text.head if line.number >= self.start]

    def without_empty_columns(self) -> Body:
        filled = self.dialect.filled_columns(self.first_lines) if self.dialect.separator else []
        return self._replace(chosen=filled) if len(filled) == self.modes + self.width else self

    def rows(self, coords: Sequence[Array], numbers: Array) -> Rows:
        """Make the values out of a table with one row of numbers for each entry."""
        if not self.width:
            return Rows(coords, np.ones(len(numbers), self.dtype))
        flat = numbers.ravel().view(np.complex128) if self.dtype.kind == "c" else numbers.ravel()
        with np.errstate(over="ignore"):
            return Rows(coords, flat.astype(self.dtype, copy=False))


def integer_range(dtype: np.dtype[Any]) -> tuple[int, int]:
    return (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)) if dtype.kind in "iu" else (0, 1)
