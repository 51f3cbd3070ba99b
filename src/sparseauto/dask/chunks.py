"""Sparse blocks: cut, joined and added up without losing a stored zero, as their own libraries might."""

from __future__ import annotations

import importlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparseauto.api.dtypes import cast_result
from sparseauto.formats import Format
from sparseauto.storage import Array, Entries, Tensor, from_entries, index_dtype_for, tensor, to_family

Cuts = tuple[int, ...]  # where each block of a mode starts, then where the last one ends
Cell = tuple[int, ...]  # a block's number in each mode


class BlockKind(NamedTuple):
    """What the blocks of an array are. Dense ones have no `family`."""

    dtype: np.dtype[Any]
    family: str | None
    format: Format | None = None


def cuts_of(chunks: Sequence[int]) -> Cuts:
    return (0, *itertools.accumulate(chunks))


def chunks_of(cuts: Cuts) -> tuple[int, ...]:
    return tuple(stop - start for start, stop in itertools.pairwise(cuts))


def cells(grid: Sequence[Cuts]) -> Iterator[Cell]:
    return itertools.product(*(range(len(cuts) - 1) for cuts in grid))


def corner(grid: Sequence[Cuts], cell: Cell) -> tuple[int, ...]:
    return tuple(cuts[n] for cuts, n in zip(grid, cell, strict=True))


def block_shape(grid: Sequence[Cuts], cell: Cell) -> tuple[int, ...]:
    return tuple(cuts[n + 1] - cuts[n] for cuts, n in zip(grid, cell, strict=True))


def by_cell(grid: Sequence[Cuts], coords: Sequence[Array], values: Array) -> Iterator[tuple[Cell, Entries]]:
    """Return copies of the entries in each cell, counted from its corner."""
    numbers = np.zeros(len(values), np.intp)
    for cuts, column in zip(grid, coords, strict=True):
        if len(cuts) > 2:
            numbers = numbers * (len(cuts) - 1) + np.searchsorted(cuts[1:-1], column, side="right")
    count = math.prod(len(cuts) - 1 for cuts in grid)
    order = np.argsort(numbers.astype(np.min_scalar_type(count)), kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(numbers, minlength=count))[:-1])
    for cell, rows in zip(cells(grid), groups, strict=True):
        local = [column[rows] - start for column, start in zip(coords, corner(grid, cell), strict=True)]
        yield cell, Entries(block_shape(grid, cell), local, values[rows])


def split(grid: Sequence[Cuts], block: Any) -> dict[Cell, Tensor]:
    whole = tensor(block, "coo")
    return {cell: from_entries(part, owned=True) for cell, part in by_cell(grid, whole.coords, whole.values)}


def combined(
    kind: BlockKind, shape: tuple[int, ...], blocks: Sequence[Any], corners: Sequence[tuple[int, ...]]
) -> Any:
    """Return one sparse array with each block at its corner. Where blocks overlap, they add up."""
    assert kind.family
    parts = [tensor(block, "coo") for block in blocks]
    index = index_dtype_for(shape)
    shifted = [
        [np.add(column, start, dtype=index) for column, start in zip(part.coords, starts, strict=True)]
        for part, starts in zip(parts, corners, strict=True)
    ]
    coords = [np.concatenate(columns) for columns in zip(*shifted, strict=True)]
    values = np.concatenate([part.values for part in parts])
    values = values if kind.dtype.kind == "c" else values.real
    whole = from_entries(Entries(shape, coords, values), kind.format, owned=True)
    if kind.family == "pydata":
        importlib.import_module("sparse")  # A worker may not have met such an array yet.
    return to_family(whole.astype(kind.dtype), kind.family, kind.format)


def joined(kind: BlockKind, grid: Sequence[Cuts], blocks: Sequence[Any]) -> Any:
    """Return one sparse array with the blocks side by side, in the order of their cells."""
    shape = tuple(cuts[-1] for cuts in grid)
    return combined(kind, shape, blocks, [corner(grid, cell) for cell in cells(grid)])


def total(kind: BlockKind, *parts: Any) -> Any:
    """Return the sum of partial results. They stay as they are, since Dask may need them again."""
    first = parts[0]
    if kind.family:
        return combined(kind, first.shape, parts, [(0,) * first.ndim] * len(parts))
    with np.errstate(all="ignore"):  # as quiet as the kernels
        result = first + parts[1] if len(parts) > 1 else first
        for part in parts[2:]:
            result += part
        return cast_result(result, kind.dtype)
