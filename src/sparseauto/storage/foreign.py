"""Read the entries of SciPy and pydata/sparse arrays, trusting none of their arrays or flags."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.storage.checks import (
    as_array,
    checked_coords,
    checked_integers,
    checked_rows,
    checked_shape,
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


def is_pydata(x: object) -> bool:
    # Whoever holds such an array has imported the package; importing it here would take seconds.
    base = getattr(sys.modules.get("sparse"), "SparseArray", None)
    return isinstance(base, type) and isinstance(x, base)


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


def scipy_entries(x: Any, name: str) -> Entries:
    shape = checked_shape(x.shape, name)
    match x.format:
        case "coo":
            return listed_entries(shape, x.coords, x.data, name)
        case "csr" | "csc":
            row_modes = [] if len(shape) == 1 else [int(x.format == "csc")]
            return compressed_entries(shape, row_modes, x.indptr, x.indices, x.data, name)
        case "bsr":
            return block_entries(shape, x.indptr, x.indices, x.data, name)
        case "dia":
            return diagonal_entries(shape, x.offsets, x.data, name)
        case "dok":
            return _keyed_entries(shape, list(x.keys()), list(x.values()), x.dtype, name)
        case "lil":
            lengths = list(map(len, x.rows))
            if lengths != list(map(len, x.data)):
                raise OperandError(f"the rows and data of {name} are lists of different lengths")
            coords = np.repeat(np.arange(len(lengths)), lengths), list(itertools.chain(*x.rows))
            return listed_entries(shape, coords, _cast(list(itertools.chain(*x.data)), x.dtype, name), name)
    raise OperandTypeError(f"{name} has the unknown SciPy format {x.format!r}; convert it with tocoo()")


def pydata_entries(x: Any, name: str) -> Entries:
    require_zero_fill(x.fill_value, name)
    shape = checked_shape(x.shape, name)
    if hasattr(x, "coords"):
        return listed_entries(shape, x.coords, x.data, name)
    if hasattr(x, "indptr") and len(shape) < 2:
        return listed_entries(shape, [x.indices][: len(shape)], x.data, name)
    if hasattr(x, "indptr"):
        return compressed_entries(shape, x.compressed_axes, x.indptr, x.indices, x.data, name)
    if isinstance(getattr(x, "data", None), dict):
        return _keyed_entries(shape, list(x.data), list(x.data.values()), x.dtype, name)
    raise OperandTypeError(f"{name} is an unknown kind of pydata/sparse array; convert it to COO")


def require_zero_fill(fill_value: Any, name: str) -> None:
    if np.any(checked_values(fill_value, f"the fill_value of {name}", ndim=None) != 0):
        raise OperandError(
            f"{name} has fill_value {fill_value}, but unstored entries must be zero; "
            "subtract the fill value, or pass a dense array"
        )


def _row_of_each(pos: Array) -> Array:
    rows = np.arange(len(pos) - 1, dtype=np.int32 if len(pos) < 2**31 else np.int64)
    return np.repeat(rows, np.diff(pos).astype(np.intp))


def _keyed_entries(
    shape: tuple[int, ...], keys: list[Any], values: list[Any], dtype: Any, name: str
) -> Entries:
    coords = as_array(keys, f"the keys of {name}").reshape(len(keys), -1 if keys else len(shape)).T
    return listed_entries(shape, coords, _cast(values, dtype, name), name)


def _cast(values: list[Any], dtype: Any, name: str) -> Array:
    try:
        return np.array(values, dtype)
    except (ValueError, TypeError, OverflowError) as error:
        raise OperandError(f"{name} holds a value that is not a {dtype}: {error}") from None
