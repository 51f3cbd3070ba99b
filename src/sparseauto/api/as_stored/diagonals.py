"""A DIA matrix runs along its long diagonals, where all of them are inside it. Other entries are listed.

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

_MARGIN = 0.25  # the share of the lead's coordinates that a long diagonal may miss at either end
_MOST_REMEMBERED = 2**18  # values


class _Sweep(NamedTuple):
    """How to go through a matrix with certain diagonals. It does not depend on the values."""

    first: int  # the lead's first coordinate in the interior
    inner: int  # how many are in the interior
    least: int  # the smallest shift
    pairs: Tensor | None  # None if no diagonal is long
    edge: list[Array]  # the row and the column of each entry that is listed
    places: Array  # where the values of those entries lie
    is_clear: bool = True  # whether no listed entry lies in the interior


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
    first, count, least, pairs, edge, places, is_clear = make(
        shape, tuple(offsets.tolist()), values.shape[1], by_rows, flat.dtype
    )
    operands[product.place] = listed(shape, np.array([0, len(places)]), edge, flat[places])
    result = evaluate(formula(product), operands, out)
    if pairs is None:
        return result

    for n, indices in enumerate(product.operands):
        if n == product.place:
            operands[n] = _window(flat, 0, 0, pairs.shape[0], count)
        elif other in indices:
            operands[n] = _window(operands[n], indices.index(other), first + least, pairs.shape[1], count)
        elif lead in indices:
            operands[n] = operands[n][_along(indices.index(lead), first, first + count)]
    text, operands = _formula(product, lead, other), [*operands, pairs]
    if lead not in product.result:
        with np.errstate(all="ignore"):
            result += evaluate(text, operands, None)
        return result
    interior = np.asarray(result)[_along(product.result.index(lead), first, first + count)]
    if is_clear:
        evaluate(text, operands, interior)
    else:
        with np.errstate(all="ignore"):
            interior += evaluate(text, operands, None)
    return result


def _sweep(
    shape: tuple[int, int], offsets: tuple[int, ...], length: int, by_rows: bool, dtype: DType
) -> _Sweep:
    """Return the sweep for diagonals that are stored with `length` values each."""
    leads, others = (shape[0], min(shape[1], length))[:: 1 if by_rows else -1]
    # For each diagonal: its first lead, the one after its last, its shift, and where a lead of 0 would lie.
    spans = [
        (max(0, -shift), min(leads, others - shift), shift, number * length + shift * by_rows)
        for number, shift in enumerate(offsets if by_rows else [-offset for offset in offsets])
    ]
    margin = int(_MARGIN * leads)
    long = [span for span in spans if span[0] <= margin < leads - margin <= span[1]]
    first, stop = max([0, *(span[0] for span in long)]), min([leads, *(span[1] for span in long)])

    runs = [(0, 0, 0, 0)]
    for begin, end, shift, start in spans:
        is_long = begin <= margin < leads - margin <= end
        for low, high in ((begin, first), (stop, end)) if is_long else ((begin, end),):
            if low < high:
                runs.append((low, high - low, shift, start))
    lows, counts, shifts, starts = np.array(runs).T
    lead = (lows + counts - counts.cumsum()).repeat(counts)
    lead += np.arange(len(lead))
    edge, places = [lead, lead + shifts.repeat(counts)][:: 1 if by_rows else -1], lead + starts.repeat(counts)
    if not long:
        return _Sweep(0, 0, 0, None, edge, places)

    least, most = min(span[2] for span in long), max(span[2] for span in long)
    starts, shifts = np.array([[span[3] + first for span in long], [span[2] - least for span in long]])
    levels = [Level(np.array([0, len(long)]), starts), Level(np.arange(len(long) + 1), shifts)]
    extents = length * len(offsets) - (stop - first) + 1, most - least + 1
    pairs = View.trusted(extents, format_of("ss"), levels, np.ones(len(long), dtype))
    is_clear = all(low >= stop or low + count <= first for low, count, *_ in runs)
    return _Sweep(first, stop - first, least, pairs, edge, places, is_clear)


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
