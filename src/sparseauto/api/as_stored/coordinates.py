"""A COO operand is a tensor in the format "coo" whose entries may come in any order."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from sparseauto.api.as_stored.plain import Job, formula
from sparseauto.api.operands import is_index_array, is_plain
from sparseauto.formats import Format
from sparseauto.runtime.support import is_sound
from sparseauto.runtime.threads import limit
from sparseauto.storage import Array, Level, Tensor
from sparseauto.storage.views import Coordinates, UnsortedView

_WORTH_THREADS = 2**19  # entries

format_of = cache(Format)


def by_coordinates(stored: Coordinates, job: Job) -> Any:
    values, coords = stored
    shape = job.operands[job.product.place].shape
    if values.ndim != 1 or len(coords) != len(shape) or not is_index_array(coords[0]):
        return None
    pos = cuts = np.array([0, len(values)], coords[0].dtype)
    threads = limit() if len(values) > _WORTH_THREADS else 1
    if threads > 1:  # They share the check by runs.
        cuts = np.linspace(0, len(values), 4 * threads + 1).astype(pos.dtype)
    for crd, extent in zip(coords, shape, strict=True):
        is_alike = is_plain(crd) and crd.dtype == pos.dtype and crd.shape == values.shape
        if not (is_alike and is_sound(cuts, crd, extent, False, threads)):
            return None
    job.operands[job.product.place] = listed(shape, pos, coords, values)
    return job.evaluate(formula(job.product), job.operands, job.out)


def listed(shape: tuple[int, ...], pos: Array, coords: Sequence[Array], values: Array) -> Tensor:
    """Return a view of valid entries. `pos` holds 0 and their number."""
    levels = [Level(pos, coords[0]), *[Level(None, crd) for crd in coords[1:]]]
    return UnsortedView.trusted(shape, format_of("c" * len(shape)), levels, values)
