"""What fits: in an index, and in memory."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from sparseauto import machine
from sparseauto.errors import SizeError

MAX_MODES = 64  # NumPy's own limit
MAX_EXTENT = 2**63 - 1
_ALWAYS_FITS = 2**24  # bytes; not worth asking the system about


def index_dtype_for(counts: Iterable[int]) -> np.dtype[Any]:
    """Return the dtype of indices that reach up to each of these extents or position counts."""
    return np.dtype(np.int32 if max(counts, default=0) < 2**31 - 1 else np.int64)


def require_memory(size: int, what: str, way_out: str) -> None:
    """Refuse `size` bytes that cannot be had, before the system ends the process over them."""
    if size > _ALWAYS_FITS and size > (available := machine.available_memory()):
        needed = f"{size / 1e9:.3g} GB" if size < 10**300 else "over 1e291 GB"
        raise SizeError(f"{what} needs {needed}, but {available / 1e9:.3g} GB are available; {way_out}")


def require_dense(shape: tuple[int, ...], dtype: np.dtype[Any], way_out: str) -> None:
    size = math.prod(filter(None, shape)) * dtype.itemsize
    if all(shape) or size > MAX_EXTENT:  # NumPy refuses such a shape even when it is empty.
        require_memory(size, f"a dense array of shape {shape}", way_out)
