"""Turn the entries of a matrix file into CSR on several threads.

Files usually list their entries by columns, and only one triangle of a symmetric matrix. Sorting those in
the general way would take longer than parsing them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

from sparseauto.files.body import Rows
from sparseauto.files.listing import Listing
from sparseauto.files.native import c_function, reading_threads
from sparseauto.formats import Format
from sparseauto.storage import Level, Tensor, default_format

_CSR = Format("ds")
_FEW_ENTRIES = 2000  # not worth compiling for
_ENTRIES_FOR_A_THREAD = 1 << 17


def as_csr(
    shape: tuple[int, ...], stored: Rows, listing: Listing, format: str | Format | None
) -> Tensor | None:
    """Return the matrix of valid entries, taking over their arrays, or None if it must be built otherwise."""
    count, mirror, has_values = len(stored.values), listing.symmetry == "symmetric", listing.body.width > 0
    if len(shape) != 2 or stored.values.itemsize != 8 or not (mirror or listing.symmetry == "general"):
        return None
    wanted = default_format(shape, (1 + mirror) * count) if format is None else Format.parse(format, 2)
    if (
        wanted != _CSR
        or not _FEW_ENTRIES <= count < 2**30
        or shape[0] > 16 * count
        or max(shape) >= 2**31 - 1
    ):
        return None
    count_rows, place = c_function("csr.c", "sa_count"), c_function("csr.c", "sa_place")
    if not (count_rows and place):
        return None

    rows, columns = (np.ascontiguousarray(column, np.int32) for column in stored.coords)
    values = np.ascontiguousarray(stored.values)
    threads = max(min(reading_threads(), count // max(_ENTRIES_FOR_A_THREAD, shape[0])), 1)
    places = np.zeros((threads, shape[0]), np.int32)
    bounds = itertools.pairwise(count * thread // threads for thread in range(threads + 1))
    given = (rows.ctypes.data, columns.ctypes.data, values.ctypes.data if has_values else 0)
    stretches = [(*given, *bound, mirror, own.ctypes.data) for bound, own in zip(bounds, places, strict=True)]

    ascend = all(_on_threads(count_rows, stretches))
    pos = np.zeros(shape[0] + 1, np.int32)
    np.cumsum(places.sum(axis=0, dtype=np.int32), dtype=np.int32, out=pos[1:])
    crd, placed = columns, values
    if mirror or not ascend:
        start = pos[:-1]
        for own in places:
            own[:], start = start, start + own
        crd, placed = (
            np.empty(pos[-1], np.int32),
            (np.empty if has_values else np.ones)(pos[-1], values.dtype),
        )
        _on_threads(place, [(*stretch, crd.ctypes.data, placed.ctypes.data) for stretch in stretches])
    matrix = scipy.sparse.csr_array((placed, crd, pos), shape)
    matrix.sum_duplicates()  # The sort is stable, so for a file that was sorted in any way this only checks.
    return Tensor.trusted(shape, _CSR, [Level(None, None), Level(matrix.indptr, matrix.indices)], matrix.data)


def _on_threads(function: Callable[..., int], calls: Sequence[tuple[int, ...]]) -> list[int]:
    if len(calls) == 1:
        return [function(*calls[0])]
    with ThreadPoolExecutor(len(calls) - 1) as pool:
        others = [pool.submit(function, *arguments) for arguments in calls[1:]]
        return [function(*calls[0]), *(other.result() for other in others)]
