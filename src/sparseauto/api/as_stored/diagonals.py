"""A DIA matrix runs along its diagonals, where all of them are inside it. The few other entries are listed.

One index of the matrix leads, and the other is the lead plus a diagonal's shift. So `x(other)` becomes
`window(shift, lead)`, a view whose two axes step through the same memory, and the values become
`window(start, lead)`. A sparse factor with one entry for each diagonal pairs the starts with the shifts.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sparseauto.api.as_stored.coordinates import format_of, listed
from sparseauto.api.as_stored.plain import Job, PlainProduct, formula
from sparseauto.api.dtypes import DType
from sparseauto.api.operands import is_index_array
from sparseauto.storage import Array, Level, Tensor
from sparseauto.storage.views import Diagonals, View

_LEAST_INTERIOR = 0.5  # the share of the lead's coordinates that all diagonals must cross
_MOST_REMEMBERED = 2**20  # values


class _Sweep(NamedTuple):
    """How to go through a matrix with certain diagonals. It does not depend on the values."""

    first: int  # the lead's first coordinate in the interior
    inner: int  # how many are in the interior
    least: int  # the smallest shift
    pairs: Tensor
    edge: list[Array]  # the row and the column of each entry outside the interior
    places: Array  # where the values of those entries lie


def by_diagonals(stored: Diagonals, job: Job) -> Any:
    (values, offsets), (product, operands, out, evaluate) = stored, job
    if not (job.extents() and values.ndim == 2 and is_index_array(offsets) and len(offsets) == len(values)):
        return None
    (row, column), shape = product.operands[product.place], operands[product.place].shape
    operands[product.place] = flat = values.reshape(-1)
    uses_both = sum([row in indices and column in indices for indices in product.operands]) > 1
    if uses_both or not flat.size or (out is not None and any(np.may_share_memory(out, x) for x in operands)):
        return None
    by_rows = row in product.result
    lead, other = (row, column) if by_rows else (column, row)
    make = _recent_sweep if flat.size <= _MOST_REMEMBERED else _sweep
    sweep = make(shape, tuple(offsets.tolist()), values.shape[1], by_rows, flat.dtype)
    if sweep is None:
        return None

    first, count, least, pairs, edge, places = sweep
    operands[product.place] = listed(shape, np.array([0, len(places)]), edge, flat[places])
    result = evaluate(formula(product), operands, out)

    for n, indices in enumerate(product.operands):
        if n == product.place:
            operands[n] = _window(flat, 0, 0, pairs.shape[0], count)
        elif other in indices:
            operands[n] = _window(operands[n], indices.index(other), first + least, pairs.shape[1], count)
        elif lead in indices:
            operands[n] = operands[n][_along(indices.index(lead), first, first + count)]
    text, operands = _formula(product, lead, other), [*operands, pairs]
    if lead in product.result:
        evaluate(text, operands, np.asarray(result)[_along(product.result.index(lead), first, first + count)])
    else:
        with np.errstate(all="ignore"):
            result += evaluate(text, operands, None)
    return result


def _sweep(
    shape: tuple[int, int], offsets: tuple[int, ...], length: int, by_rows: bool, dtype: DType
) -> _Sweep | None:
    """Return the sweep for diagonals stored with `length` values each, or None if the interior is small."""
    leads, others = (shape[0], min(shape[1], length))[:: 1 if by_rows else -1]
    signed = offsets if by_rows else [-offset for offset in offsets]
    least, most = min(signed), max(signed)
    first = max(0, -least)
    count = min(leads, others - most) - first
    if count < max(_LEAST_INTERIOR * leads, 1):
        return None
    shifts, size = np.array(signed), length * len(offsets)
    starts = np.arange(0, size, length) + shifts * by_rows  # where the value for a lead of 0 would lie

    outside = np.arange(leads - count)
    outside[first:] += count
    numbers, which = np.nonzero((outside + shifts[:, None]).view(np.uint64) < others)
    lead = outside[which]
    edge = [lead, lead + shifts[numbers]][:: 1 if by_rows else -1]

    each = np.arange(len(offsets) + 1)
    levels = [Level(np.array([0, len(offsets)]), starts + first), Level(each, shifts - least)]
    ones = np.ones(len(offsets), dtype)
    pairs = View.trusted((size - count + 1, most - least + 1), format_of("ss"), levels, ones)
    return _Sweep(first, count, least, pairs, edge, lead + starts[numbers])


# For a small matrix, a sweep takes longer to work out than to run.
_recent_sweep = lru_cache(8)(_sweep)


@lru_cache(256)
def _formula(product: PlainProduct, lead: int, other: int) -> str:
    """Restate the product with `other` as the shift, and with the pairs as a last operand."""
    operands = [
        tuple(part for i in indices for part in ((other, lead) if i == other else (i,)))
        for indices in product.operands
    ]
    operands[product.place] = product.unused_index, lead
    return formula(product._replace(operands=(*operands, (product.unused_index, other))))


def _window(x: Array, axis: int, start: int, shifts: int, count: int) -> Array:
    """Return `x` with `axis` as two, so that `[shift, n]` is `x[start + shift + n]`."""
    shape = *x.shape[:axis], shifts, count, *x.shape[axis + 1 :]
    strides = x.strides[: axis + 1] + x.strides[axis:]
    if x.flags.c_contiguous and x.size:  # This way is several times quicker.
        return np.ndarray(shape, x.dtype, x, start * x.strides[axis], strides)
    return np.lib.stride_tricks.as_strided(x[_along(axis, start, None)], shape, strides, writeable=False)


def _along(axis: int, start: int, stop: int | None) -> tuple[slice, ...]:
    return *[slice(None)] * axis, slice(start, stop)
