"""A DIA matrix runs along its diagonals, where all of them are inside it. The few other entries are listed.

One index of the matrix leads, and the other is the lead plus a diagonal's shift. So `x(other)` becomes
`window(shift, lead)`, a view whose two axes step through the same memory, and the values become
`window(start, lead)`. A sparse factor with one entry for each diagonal pairs the starts with the shifts.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from sparseauto.api.as_stored.coordinates import format_of, listed
from sparseauto.api.as_stored.plain import Job, PlainProduct, formula
from sparseauto.api.operands import is_index_array
from sparseauto.storage import Array, Level, Tensor
from sparseauto.storage.views import Diagonals, View

_LEAST_INTERIOR = 0.5  # the share of the lead's coordinates that all diagonals must cross


def by_diagonals(stored: Diagonals, job: Job) -> Any:
    (values, offsets), (product, operands, out, evaluate), extents = stored, job, job.extents()
    if not (extents and values.ndim == 2 and values.size and is_index_array(offsets)):
        return None
    row, column = product.operands[product.place]
    uses_both = sum(row in indices and column in indices for indices in product.operands) > 1
    inputs = values, *operands[: product.place], *operands[product.place + 1 :]
    overlaps = out is not None and any(np.may_share_memory(out, x) for x in inputs)
    if uses_both or overlaps or len(offsets) != len(values):
        return None
    by_rows = row in product.result
    lead, other = (row, column) if by_rows else (column, row)
    reach = {row: extents[row], column: min(extents[column], values.shape[1])}
    shifts = offsets.astype(np.int64) if by_rows else -offsets.astype(np.int64)
    least, most = min(each := shifts.tolist()), max(each)
    first, stop = max(0, -least), min(reach[lead], reach[other] - most)
    if (count := stop - first) < max(_LEAST_INTERIOR * reach[lead], 1):
        return None
    # Where each diagonal's value for a lead of 0 would lie.
    flat, starts = values.reshape(-1), np.arange(0, values.size, values.shape[1]) + shifts * by_rows

    edge = np.arange(reach[lead] - count)
    edge[first:] += count
    others = edge + shifts[:, None]
    inside = others.view(np.uint64) < reach[other]
    coords = [np.broadcast_to(edge, others.shape)[inside], others[inside]][:: 1 if by_rows else -1]
    pos, entries = np.array([0, len(coords[0])]), flat[(edge + starts[:, None])[inside]]
    operands[product.place] = listed((extents[row], extents[column]), pos, coords, entries)
    result = evaluate(formula(product), operands, out)

    for n, indices in enumerate(product.operands):
        if n == product.place:
            operands[n] = _window(flat, 0, 0, flat.size - count + 1, count)
        elif other in indices:
            operands[n] = _window(operands[n], indices.index(other), first + least, most - least + 1, count)
        elif lead in indices:
            operands[n] = operands[n][_along(indices.index(lead), first, stop)]
    operands.append(_pairs((flat.size - count + 1, most - least + 1), starts + first, shifts - least, flat))
    text = _formula(product, lead, other)
    if lead in product.result:
        evaluate(text, operands, np.asarray(result)[_along(product.result.index(lead), first, stop)])
    else:
        with np.errstate(all="ignore"):
            result += evaluate(text, operands, None)
    return result


@lru_cache(256)
def _formula(product: PlainProduct, lead: int, other: int) -> str:
    """Restate the product with `other` as the shift, and with the pairs as a last operand."""
    operands = [
        tuple(part for i in indices for part in ((other, lead) if i == other else (i,)))
        for indices in product.operands
    ]
    operands[product.place] = product.unused_index, lead
    return formula(product._replace(operands=(*operands, (product.unused_index, other))))


def _pairs(shape: tuple[int, int], starts: Array, shifts: Array, like: Array) -> Tensor:
    """Return the matrix that is 1 at each diagonal's start and shift. The starts ascend."""
    levels = [Level(np.array([0, len(starts)]), starts), Level(np.arange(len(starts) + 1), shifts)]
    return View.trusted(shape, format_of("ss"), levels, np.ones(len(starts), like.dtype))


def _window(x: Array, axis: int, start: int, shifts: int, count: int) -> Array:
    """Return `x` with `axis` as two, so that `[shift, n]` is `x[start + shift + n]`."""
    shape = *x.shape[:axis], shifts, count, *x.shape[axis + 1 :]
    strides = x.strides[: axis + 1] + x.strides[axis:]
    return np.lib.stride_tricks.as_strided(x[_along(axis, start, None)], shape, strides, writeable=False)


def _along(axis: int, start: int, stop: int | None) -> tuple[slice, ...]:
    return *[slice(None)] * axis, slice(start, stop)
