"""How an unrolled or vectorised loop divides its extent. A strip is the lane counts of its pieces."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

Strip = tuple[int, ...]


def lanes_of(dtype: np.dtype[Any], vector_bytes: int) -> int:
    """Return the elements in one vector. C has no vectors of complex numbers or long doubles."""
    return 1 if dtype.kind == "c" or dtype.char == "g" else vector_bytes // dtype.itemsize


@lru_cache(maxsize=4096)
def strips(extent: int, lanes: int, size: int) -> tuple[tuple[int, int, Strip], ...]:
    """Return (start, stop, strip) for a known extent: strips of `size` vectors, then one for the rest."""
    span = size * lanes
    whole, left = divmod(extent, span)
    if whole and 0 < left < lanes:
        whole, left = whole - 1, left + span  # a few narrow pieces are not worth a pass of their own
    narrow = [1 << bit for bit in reversed(range(lanes.bit_length())) if left % lanes >> bit & 1]
    found = (
        (0, whole * span, (lanes,) * size),
        (whole * span, extent, (lanes,) * (left // lanes) + (*narrow,)),
    )
    return tuple(run for run in found if run[1] > run[0])


def cascade(lanes: int, size: int, innermost: bool) -> list[Strip]:
    """Ever narrower strips for an unknown extent; each is repeated while it fits."""
    if innermost or lanes == 1:
        counts = [size, 1]
    else:
        counts = [size, *(1 << bit for bit in reversed(range(size.bit_length())))]
    narrow = [(4,)] if lanes > 4 and not innermost else []
    return list(dict.fromkeys([(lanes,) * count for count in counts] + narrow + [(1,)]))
