"""A BSR matrix is a tensor with the levels "dsdd", once each index is split into block and place in it."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.api.as_stored.coordinates import format_of
from sparseauto.api.as_stored.plain import Indices, Job, PlainProduct, formula
from sparseauto.api.operands import is_index_array
from sparseauto.runtime.support import is_sound
from sparseauto.runtime.threads import limit
from sparseauto.storage import Level
from sparseauto.storage.views import BlockRows, UnsortedView

_DENSE_LEVEL = Level(None, None)


def by_blocks(stored: BlockRows, job: Job) -> Any:
    (values, pos, crd), product, extents = stored, job.product, job.extents()
    if extents is None or values.ndim != 3 or not values.size:
        return None
    row, column = product.operands[product.place]
    _, height, width = values.shape
    (rows, rows_left), (columns, columns_left) = divmod(extents[row], height), divmod(extents[column], width)
    if rows_left or columns_left or not (is_index_array(pos) and is_index_array(crd)):
        return None
    fits = (len(pos), len(crd), pos.dtype) == (rows + 1, len(values), crd.dtype)
    if not (fits and is_sound(pos, crd, columns, False, limit())):
        return None
    sizes = {index: size for index, size in ((row, height), (column, width)) if size > 1}

    def split(x: NDArray[Any], indices: Indices) -> NDArray[Any]:
        shape: list[int] = []
        for index in indices:
            shape += (extents[index] // sizes[index], sizes[index]) if index in sizes else (extents[index],)
        return x.reshape(shape)  # Splitting an axis never copies.

    levels = [_DENSE_LEVEL, Level(pos, crd), *[_DENSE_LEVEL] * len(sizes)]
    format = format_of("ds" + "d" * len(sizes))
    matrix = UnsortedView.trusted((rows, columns, *sizes.values()), format, levels, values.reshape(-1))
    views = [
        matrix if n == product.place else split(x, product.operands[n]) for n, x in enumerate(job.operands)
    ]
    text = _formula(product, tuple(sizes))
    if job.out is not None:
        job.evaluate(text, views, split(np.asarray(job.out), product.result))
        return job.out
    result = job.evaluate(text, views, None)
    return result.reshape([extents[index] for index in product.result]) if product.result else result


@lru_cache(256)
def _formula(product: PlainProduct, split: Indices) -> str:
    """Restate the product with a second index, for the place in a block, after each of `split`."""
    within = {index: product.unused_index + n for n, index in enumerate(split)}

    def apart(indices: Indices) -> Indices:
        return tuple(part for i in indices for part in ((i, within[i]) if i in within else (i,)))

    operands = list(map(apart, product.operands))
    operands[product.place] = *product.operands[product.place], *within.values()
    return formula(product._replace(result=apart(product.result), operands=tuple(operands)))
