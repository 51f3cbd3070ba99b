"""Other libraries' layouts that kernels can read without a conversion: as found, and as checked tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from sparseauto.formats import Format
from sparseauto.storage.levels import Level
from sparseauto.storage.sorting import Array
from sparseauto.storage.tensors import Tensor


class Coordinates(NamedTuple):
    """COO: a list of entries in any order."""

    values: Array
    coords: Sequence[Array]


class BlockRows(NamedTuple):
    """BSR: compressed rows of dense blocks, with `values[position, row, column]`."""

    values: Array
    pos: Array
    crd: Array


class Diagonals(NamedTuple):
    """DIA: `values[number, column]` lies in row `column - offsets[number]`, if the matrix has such a row."""

    values: Array
    offsets: Array


Stored = Coordinates | BlockRows | Diagonals


class View(Tensor):
    """A valid tensor over the caller's arrays. It lives for one call, so no conversion of it is kept."""

    __slots__ = ()

    @classmethod
    def trusted(
        cls, shape: tuple[int, ...], format: Format, levels: Sequence[Level], values: Array
    ) -> Tensor:
        """Wrap the arrays as they are. No user sees a view, so they need not be made read-only."""
        return cls._around(shape, format, tuple(levels), values)


class UnsortedView(View):
    """Its entries are in bounds, but may come in any order and repeat.

    A kernel that only adds up products may walk it as it is. Any other gets a sorted copy.
    """

    __slots__ = ()
