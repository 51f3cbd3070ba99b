"""The index arrays of a level format: built from coordinates, and expanded into them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseauto.formats import Format
from sparseauto.storage.limits import index_dtype_for, require_memory
from sparseauto.storage.sorting import Array, canonical

CSR = Format("ds")
CSC = Format("ds", (1, 0))


class Level(NamedTuple):
    """The children of parent position `p` are at `pos[p]:pos[p + 1]`, with coordinates `crd`.

    A dense level has neither array. Of a run of `c` levels only the first has `pos`.
    """

    pos: Array | None
    crd: Array | None


def default_format(shape: Sequence[int], entries: int, order: Sequence[int] | None = None) -> Format:
    """Sparse levels under a dense one, unless nearly all of that one would be empty."""
    if len(shape) < 2 or shape[order[0] if order else 0] > max(16 * entries, 2**16):
        return Format("s" * len(shape), order)
    return Format("d" + "s" * (len(shape) - 1), order)


def level_sizes(shape: Sequence[int], format: Format, levels: Sequence[Level]) -> tuple[int, ...]:
    sizes = [1]
    for mode, level in zip(format.order, levels, strict=True):
        sizes.append(sizes[-1] * shape[mode] if level.crd is None else len(level.crd))
    return tuple(sizes[1:])


def assemble(
    shape: Sequence[int], format: Format, coords: Sequence[Array], values: Array, *, in_order: bool = False
) -> tuple[list[Level], Array]:
    """Return the levels and values that hold these valid entries. They may share memory with the arguments.

    `in_order` promises entries that are unique and sorted in the format's mode order.
    """
    if not shape:
        return [], values.sum(dtype=values.dtype, keepdims=True)
    narrow = index_dtype_for(shape)
    columns: Sequence[Array] = [coords[mode].astype(narrow, copy=False) for mode in format.order]
    if not in_order:
        columns, values = canonical(columns, values)
    levels, values = _compress(shape, format, columns, values)
    dtype = index_dtype_for([*shape, *level_sizes(shape, format, levels)])
    return [
        Level(*(array if array is None else np.require(array, dtype, ["C", "A"]) for array in level))
        for level in levels
    ], np.require(values, requirements=["C", "A"])


def _compress(
    shape: Sequence[int], format: Format, columns: Sequence[Array], values: Array
) -> tuple[list[Level], Array]:
    """Descend through sorted, unique entries. A node is a run of entries that agree down to a level."""

    def zeros(count: int, dtype: np.dtype[np.generic]) -> Array:
        what = f"format '{format}' for shape {tuple(shape)}"
        require_memory(count * dtype.itemsize, what, "use format='csf' or 'coo', which store only entries")
        return np.zeros(count, dtype)

    count = len(values)
    levels = []
    size = 1  # positions in the level above
    starts_node = np.zeros(count, bool)
    starts_node[:1] = True
    positions: Array | None = np.zeros(min(count, 1), np.int64)  # of its nodes; None if all are nodes
    for depth, (kind, column) in enumerate(zip(format.levels, columns, strict=True)):
        if depth and format.levels[depth - 1] == "c":
            levels.append(Level(None, column))
            continue
        if kind == "c" or depth == len(columns) - 1:
            crd, first_child = column, np.flatnonzero(starts_node)
        else:
            starts_parent = starts_node.copy()
            starts_node[1:] |= column[1:] != column[:-1]
            starts = np.flatnonzero(starts_node)
            crd, first_child = column[starts], np.flatnonzero(starts_parent[starts])
            del starts, starts_parent
        if kind == "d":
            extent = shape[format.order[depth]]
            parents = np.arange(size) if positions is None else positions
            positions = np.repeat(parents * extent, np.diff(first_child, append=len(crd))) + crd
            levels.append(Level(None, None))
            size *= extent
            continue
        pos = zeros(size + 1, index_dtype_for([*shape, size, len(crd)]))
        if positions is None:
            pos[:-1], pos[-1] = first_child, len(crd)
        else:
            pos[positions + 1] = np.diff(first_child, append=len(crd))
            np.cumsum(pos, out=pos)
        levels.append(Level(pos, crd))
        positions, size = None, len(crd)
    if size == count:
        return levels, values
    filled = zeros(size, values.dtype)
    filled[positions] = values
    return levels, filled


def level_entries(
    shape: Sequence[int], format: Format, levels: Sequence[Level], depth: int
) -> tuple[Array, Array | int]:
    """Return the coordinate of each position of a level, and the entries below it. There must be entries."""
    sizes = level_sizes(shape, format, levels)
    crd = levels[depth].crd
    if crd is None:
        extent = shape[format.order[depth]]
        crd = np.tile(np.arange(extent, dtype=index_dtype_for([*shape, *sizes])), sizes[depth] // extent)
    offsets: Array | None = None
    scale = 1
    for mode, level in zip(format.order[depth + 1 :], levels[depth + 1 :], strict=True):
        if level.crd is None:
            scale *= shape[mode]
        elif level.pos is not None:
            offsets = level.pos[::scale] if offsets is None else level.pos[offsets * scale]
            scale = 1
    return crd, scale if offsets is None else np.diff(offsets) * scale


def expand(shape: Sequence[int], format: Format, levels: Sequence[Level], mode: int) -> Array:
    """Return the coordinate in one mode of every entry. It may be the level's own array."""
    sizes = level_sizes(shape, format, levels)
    if not sizes[-1]:
        return np.empty(0, index_dtype_for([*shape, *sizes]))
    crd, entries = level_entries(shape, format, levels, format.order.index(mode))
    return crd if isinstance(entries, int) and entries == 1 else np.repeat(crd, entries)
