"""Read the entries of the usual sparse layouts, trusting none of their arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparseauto.errors import OperandError
from sparseauto.formats import Format
from sparseauto.storage.checks import (
    as_array,
    checked_coords,
    checked_integers,
    checked_rows,
    checked_values,
)
from sparseauto.storage.levels import CSC, CSR
from sparseauto.storage.sorting import Array


class Entries(NamedTuple):
    """Valid entries in any order, perhaps with duplicates, in arrays that may be the caller's."""

    shape: tuple[int, ...]
    coords: Sequence[Array]
    values: Array
    format: Format | None = None  # the source's own, where it is worth keeping


def listed_entries(shape: tuple[int, ...], coords: Any, data: Any, name: str) -> Entries:
    values = checked_values(data, name)
    return Entries(shape, checked_coords(coords, shape, len(values), name), values)


def compressed_entries(
    shape: tuple[int, ...], row_modes: Sequence[int], indptr: Any, indices: Any, data: Any, name: str
) -> Entries:
    """Compressed rows, where a row runs over `row_modes` and a column over the other modes."""
    values = checked_values(data, name)
    groups = [list(row_modes), [mode for mode in range(len(shape)) if mode not in row_modes]]
    if sorted(groups[0] + groups[1]) != list(range(len(shape))):
        raise OperandError(f"{name} compresses the axes {tuple(row_modes)}, which shape {shape} lacks")
    extents = [math.prod(shape[mode] for mode in group) for group in groups]
    pos, crd = checked_rows(indptr, indices, extents, len(values), name)
    coords: dict[int, Array] = {}
    for group, flat in zip(groups, (_row_of_each(pos), crd), strict=True):
        for mode in group[:0:-1]:
            flat, coords[mode] = np.divmod(flat.astype(np.uint64), max(shape[mode], 1))
        if group:
            coords[group[0]] = flat
    own = (CSC if row_modes[0] else CSR) if len(shape) == 2 and len(row_modes) == 1 else None
    return Entries(shape, [coords[mode] for mode in range(len(shape))], values[: len(crd)], own)


def block_entries(shape: tuple[int, ...], indptr: Any, indices: Any, data: Any, name: str) -> Entries:
    blocks = checked_values(data, name, ndim=3)
    _, height, width = blocks.shape
    if len(shape) != 2 or not height or not width or shape[0] % height or shape[1] % width:
        raise OperandError(f"{name} has blocks of {height} by {width}, which do not tile its shape {shape}")
    pos, crd = checked_rows(indptr, indices, (shape[0] // height, shape[1] // width), len(blocks), name)
    rows = _row_of_each(pos).astype(np.int64)[:, None, None] * height + np.arange(height)[:, None]
    columns = crd.astype(np.int64)[:, None, None] * width + np.arange(width)
    coords = [grid.flatten() for grid in np.broadcast_arrays(rows, columns)]
    return Entries(shape, coords, blocks[: len(crd)].ravel())


def diagonal_entries(shape: tuple[int, ...], offsets: Any, data: Any, name: str) -> Entries:
    diagonals = checked_values(data, name, ndim=2)
    offsets = checked_integers(offsets, f"the offsets of {name}").tolist()
    if len(shape) != 2 or len(offsets) != len(diagonals):
        raise OperandError(f"{name} has {len(offsets)} offsets for {len(diagonals)} diagonals")
    rows, columns, values = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty(0, diagonals.dtype)]
    for offset, diagonal in zip(offsets, diagonals, strict=True):
        start, stop = max(offset, 0), min(shape[0] + offset, shape[1], len(diagonal))
        if start < stop:
            rows.append(np.arange(start - offset, stop - offset))
            columns.append(np.arange(start, stop))
            values.append(diagonal[start:stop])
    return Entries(shape, [np.concatenate(rows), np.concatenate(columns)], np.concatenate(values))


def require_zero_fill(fill_value: Any, name: str) -> None:
    if np.any(checked_values(fill_value, f"the fill_value of {name}", ndim=None) != 0):
        raise OperandError(
            f"{name} has fill_value {fill_value}, but unstored entries must be zero; "
            "subtract the fill value, and account for it in a term of its own"
        )


def _row_of_each(pos: Array) -> Array:
    rows = np.arange(len(pos) - 1, dtype=np.int32 if len(pos) < 2**31 else np.int64)
    return np.repeat(rows, np.diff(pos).astype(np.intp))


def keyed_entries(
    shape: tuple[int, ...], keys: list[Any], values: list[Any], dtype: Any, name: str
) -> Entries:
    coords = as_array(keys, f"the keys of {name}").reshape(len(keys), -1 if keys else len(shape)).T
    return listed_entries(shape, coords, listed_values(values, dtype, name), name)


def listed_values(values: list[Any], dtype: Any, name: str) -> Array:
    try:
        return np.array(values, dtype)
    except (ValueError, TypeError, OverflowError) as error:
        raise OperandError(f"{name} holds a value that is not a {dtype}: {error}") from None
