"""A sparse result goes back to the user as the kind of array that came in."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse

from sparseauto.formats import Format
from sparseauto.storage.foreign import is_pydata
from sparseauto.storage.levels import Level
from sparseauto.storage.sorting import Array
from sparseauto.storage.tensors import Tensor, as_scipy, convert, dense_view, scipy_format


def family(x: object) -> str | None:
    """The family of a sparse operand ("scipy", "tensor" or "pydata"), or None for a dense one."""
    if isinstance(x, np.ndarray):
        return None
    if isinstance(x, Tensor):
        return None if x.format.is_dense else "tensor"
    if scipy.sparse.issparse(x):
        return "scipy"
    return "pydata" if is_pydata(x) else None


def to_family(result: Tensor, family: str, format: Format | None, *, copy_pattern: bool = False) -> Any:
    """Hand over a result that nobody else refers to; its arrays become the user's, writable, uncopied.

    `copy_pattern` says that its `pos` and `crd` arrays are an operand's. Only a Tensor result that
    follows a Tensor operand may share those. A dense `format` gives a NumPy array, and one that the
    family lacks gives a Tensor.
    """
    if copy_pattern:
        levels = [Level(*(a if a is None else a.copy() for a in level)) for level in result.levels]
        result = Tensor.trusted(result.shape, result.format, levels, result.values)
    if format is None:
        if family == "tensor":
            return result
        format = scipy_format(result) if family == "scipy" else Format("c" * result.ndim)
    result = convert(result, format)
    if format.is_dense:
        return _release(dense_view(result))
    if family == "tensor" or not (format.levels == "ds" or format == "coo"):
        return result
    return as_scipy(result, _release) if family == "scipy" else _as_pydata(result)


def _as_pydata(result: Tensor) -> Any:
    sparse = sys.modules["sparse"]
    values = _release(result.values)
    if result.format.levels == "ds":
        pos, crd = (np.array(array, np.intp) for array in result.levels[1])
        return sparse.GCXS((values, crd, pos), shape=result.shape, compressed_axes=result.format.order[:1])
    coords = np.array(result.coords, np.intp)
    return sparse.COO(coords, values, shape=result.shape, has_duplicates=False, sorted=True)


def _release(array: Array) -> Array:
    view = array.view()
    try:
        view.setflags(write=True)
    except ValueError:  # the memory itself is read-only
        return array.copy()
    return view
