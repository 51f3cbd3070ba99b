"""Whether arrays agree, found out with as little reading as possible."""

from __future__ import annotations

from collections.abc import Sequence

from sparseauto.storage.levels import Level
from sparseauto.storage.sorting import Array, chunks

_GLANCE = 64  # elements; arrays that differ mostly do so at once


def are_equal(first: Sequence[Level], second: Sequence[Level]) -> bool:
    """Tell whether two tensors of one format and shape have the same index arrays."""
    pairs = (pair for levels in zip(first, second, strict=True) for pair in zip(*levels, strict=True))
    return all(a is b or (a is not None and b is not None and _same(a, b)) for a, b in pairs)


def is_uniform(values: Array) -> bool:
    """Tell whether all values are the same number. Zeros do not count, since their signs may differ."""
    if not len(values) or not values[0]:
        return False
    return all((values[part] == values[0]).all() for part in (slice(_GLANCE), *chunks(len(values))))


def _same(a: Array, b: Array) -> bool:
    if a.shape != b.shape or a[:_GLANCE].tolist() != b[:_GLANCE].tolist():
        return False
    is_shared = a.dtype == b.dtype and a.strides == b.strides and a.ctypes.data == b.ctypes.data
    return is_shared or all((a[part] == b[part]).all() for part in chunks(len(a)))
