"""Measures of a pattern, from which the planner predicts work and balance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseauto.formats import Format
from sparseauto.storage.levels import Level, expand, level_entries
from sparseauto.storage.sorting import Array, chunks

_SKETCH = 4096  # hashes kept; the standard error of an estimate is one over its square root
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Degrees(NamedTuple):
    """How the entries spread over the coordinates of one mode."""

    occupied: float
    skew: float
    heaviest: float


def degrees(shape: Sequence[int], format: Format, levels: Sequence[Level], nnz: int, mode: int) -> Degrees:
    if not nnz:
        return Degrees(0.0, 1.0, 0.0)
    crd, entries = level_entries(shape, format, levels, format.order.index(mode))
    if shape[mode] > 4 * len(crd):
        counts = np.unique(np.repeat(crd, entries), return_counts=True)[1].astype(float)
    else:
        counts = np.zeros(shape[mode])
        np.add.at(counts, crd, np.asarray(entries, float))
    skew = shape[mode] * float(np.square(counts).sum()) / nnz**2
    return Degrees(float(np.count_nonzero(counts)), skew, float(counts.max()) / nnz)


def distinct(
    shape: Sequence[int], format: Format, levels: Sequence[Level], nnz: int, modes: frozenset[int]
) -> float:
    """Return the number of distinct coordinate tuples in these modes."""
    if not nnz or not modes:
        return float(min(nnz, 1))
    if len(modes) == len(shape):
        return float(nnz)
    depth = len(modes) - 1
    if modes == set(format.order[: depth + 1]) and format.levels[depth] != "c":
        crd, entries = level_entries(shape, format, levels, depth)
        return float(len(crd) if isinstance(entries, int) else np.count_nonzero(entries))
    columns = [expand(shape, format, levels, mode) for mode in sorted(modes)]
    extents = [shape[mode] for mode in sorted(modes)]
    if math.prod(extents) > 8 * nnz:
        return min(_estimate(columns), float(nnz))
    seen = np.zeros(extents, bool)
    seen[tuple(columns)] = True
    return float(np.count_nonzero(seen))


def hashed(columns: Sequence[Array]) -> Array:
    """Return 64 well-mixed bits for each tuple with one element from each column."""
    hashes = np.full(len(columns[0]), _ODD)
    for column in columns:
        hashes += column.astype(np.uint64)
        hashes *= _ODD
        hashes ^= hashes >> 32
    hashes *= _ODD
    return hashes


def _estimate(columns: Sequence[Array]) -> float:
    """Estimate the distinct tuples. The more there are, the closer together lie their smallest hashes."""
    smallest = np.empty(0, np.uint64)
    for part in chunks(len(columns[0])):
        hashes = hashed([column[part] for column in columns])
        if len(smallest) == _SKETCH:
            hashes = hashes[hashes < smallest[-1]]
        merged = np.sort(np.concatenate([smallest, np.sort(hashes)]), kind="stable")  # merges the two runs
        smallest = merged[np.append(True, merged[1:] != merged[:-1])][:_SKETCH]
    if len(smallest) < _SKETCH:
        return float(len(smallest))
    return (_SKETCH - 1) * 2.0**64 / float(smallest[-1])
