"""Sort entries by their coordinates and add up duplicates.

Where the entries can pass for a matrix with few enough rows, SciPy's counting sort does it. Otherwise the
coordinates of an entry are read as one long string of bits, and a slice of it is sorted with the entry's
number appended, since NumPy sorts plain integers much faster than it runs `argsort` or `lexsort`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[Any]

_CHUNK = 1 << 15  # entries whose temporaries stay in the cache
_FEW_ENTRIES = 1000  # Below this, making a SciPy array costs more than sorting.


def chunks(count: int) -> Iterator[slice]:
    return (slice(start, min(start + _CHUNK, count)) for start in range(0, count, _CHUNK))


def is_sorted(columns: Sequence[Array], *, strictly: bool) -> bool:
    """Return whether the tuples with one element from each column ascend."""
    compare = np.less if strictly else np.less_equal
    for part in chunks(len(columns[0]) - 1):
        ascends = compare(columns[-1][part], columns[-1][1:][part])
        for column in columns[-2::-1]:
            this, following = column[part], column[1:][part]
            ascends = (this < following) | (ascends & (this == following))
        if not ascends.all():
            return False
    return True


def canonical(columns: Sequence[Array], values: Array) -> tuple[Sequence[Array], Array]:
    """Return the entries sorted and unique; the very same arrays if they are so already."""
    if is_sorted(columns, strictly=True):
        return columns, values
    if not is_sorted(columns, strictly=False):
        widths = [int(column.max()).bit_length() for column in columns]
        few_rows = len(values) > max(2 ** widths[0] // 8, _FEW_ENTRIES)
        if few_rows and len(columns) > 1 and sum(widths[1:]) < 63 and values.dtype != np.float16:
            return _canonical_as_matrix(columns, widths, values)
        columns, values = _sort(columns, widths, values)
    is_first = np.zeros(len(values), bool)
    is_first[0] = True
    for column in columns:
        is_first[1:] |= column[1:] != column[:-1]
    if is_first.all():
        return columns, values
    repeats = np.flatnonzero(~is_first)
    sums = values[is_first]
    with np.errstate(all="ignore"):
        np.add.at(sums, repeats - np.arange(1, len(repeats) + 1), values[repeats])
    return [column[is_first] for column in columns], sums


def _canonical_as_matrix(
    columns: Sequence[Array], widths: Sequence[int], values: Array
) -> tuple[list[Array], Array]:
    """Sort entries as those of a matrix, whose row is the first column and whose column packs the others."""
    bits = sum(widths[1:])
    packed: Array = columns[1].astype(np.int32 if bits < 31 else np.int64, copy=len(columns) > 2)
    for column, width in zip(columns[2:], widths[2:], strict=True):
        packed <<= width
        packed |= column
    matrix = scipy.sparse.coo_array((values, (columns[0], packed)), shape=(1 << widths[0], 1 << bits)).tocsr()
    packed, trailing = matrix.indices, []
    for column, width in zip(columns[:1:-1], widths[:1:-1], strict=True):
        trailing.append((packed & ((1 << width) - 1)).astype(column.dtype, copy=False))
        packed >>= width
    rows = np.repeat(np.arange(matrix.shape[0], dtype=columns[0].dtype), np.diff(matrix.indptr))
    return [rows, packed.astype(columns[1].dtype, copy=False), *reversed(trailing)], matrix.data


def _sort(columns: Sequence[Array], widths: Sequence[int], values: Array) -> tuple[list[Array], Array]:
    """Sort stably: by as many leading bits as fit in a key, and then the ties by all bits."""
    count = len(values)
    number_bits = (count - 1).bit_length()
    left_out = max(sum(widths) + number_bits - 64, 0)
    keys = _sorted_keys(columns, widths, left_out)

    found: dict[int, Array] = {}
    for place, width in enumerate(widths):
        # Reading a column out of the keys is cheaper than gathering it.
        if (shift := sum(widths[place + 1 :]) - left_out) >= 0:
            found[place] = np.empty(count, columns[place].dtype)
            for part in chunks(count):
                found[place][part] = (keys[part] >> (shift + number_bits)) & ((1 << width) - 1)

    ties = _ties(keys, number_bits) if left_out else None
    order = _entry_numbers(keys)
    if ties is not None and len(tied := order[ties]):
        order[ties] = tied[_radix_order([column[tied] for column in columns], widths)]
    return [found[n] if n in found else column[order] for n, column in enumerate(columns)], values[order]


def _radix_order(columns: Sequence[Array], widths: Sequence[int]) -> Array:
    """Return the stable sorting permutation for any number of bits, least significant slice first."""
    order = _entry_numbers(_sorted_keys(columns, widths, 0))
    step = 64 - (len(order) - 1).bit_length()
    for lowest_bit in range(step, sum(widths), step):
        order = order[_entry_numbers(_sorted_keys(columns, widths, lowest_bit, order))]
    return order


def _sorted_keys(
    columns: Sequence[Array], widths: Sequence[int], lowest_bit: int, order: Array | None = None
) -> Array:
    """Sort a key for each entry of `order`: its bits from `lowest_bit` up, as far as fit, then its number."""
    count = len(columns[0])
    number_bits = (count - 1).bit_length()
    keys = np.zeros(count, np.uint64)
    shifts = [sum(widths[place + 1 :]) - lowest_bit for place in range(len(widths))]
    for part in chunks(count):
        key = keys[part]
        for column, width, shift in zip(columns, widths, shifts, strict=True):
            if -width < shift < 64 - number_bits:
                bits = column[part if order is None else order[part]].astype(np.uint64)
                key |= bits << shift if shift >= 0 else bits >> -shift
        key <<= number_bits
        key |= np.arange(part.start, part.stop, dtype=np.uint64)
    keys.sort()
    return keys


def _ties(keys: Array, number_bits: int) -> Array:
    """Which sorted keys differ from a neighbour in the entry number only."""
    tied = np.zeros(len(keys), bool)
    for part in chunks(len(keys) - 1):
        same = (keys[part] ^ keys[1:][part]) >> number_bits == 0
        tied[part] |= same
        tied[1:][part] |= same
    return tied


def _entry_numbers(keys: Array) -> Array:
    """Turn keys into their entry numbers, in place."""
    keys &= (1 << (len(keys) - 1).bit_length()) - 1
    return keys.view(np.int64)
