"""Operands as they arrive. Each is looked at once, here, and then only travels down."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from sparseauto.formats import Format
from sparseauto.notation import is_formula, parse
from sparseauto.notation.subscripts import OPERAND_NAMES
from sparseauto.reporting import count_conversion
from sparseauto.storage import Level, Tensor, as_tensor, dense_view
from sparseauto.storage.checks import as_array
from sparseauto.storage.families import Listed, adapter_of
from sparseauto.storage.levels import CSC, CSR

_BY_ROWS = scipy.sparse.csr_array, scipy.sparse.csr_matrix
_COMPRESSED = *_BY_ROWS, scipy.sparse.csc_array, scipy.sparse.csc_matrix
_INDEX_DTYPES = (np.dtype(np.int32), np.dtype(np.int64))
_PLAIN = 0x101  # NumPy's flags for C-contiguous and aligned
_DENSE_LEVEL = Level(None, None)


def describe(operands: Sequence[Any], text: str = "") -> list[Any]:
    """Return the operands as `admitted` gives them. Messages call them by their names in `text`."""
    return [admitted(x, name) for x, name in zip(operands, _names(text, len(operands)), strict=True)]


@lru_cache(256)
def _names(text: str, count: int) -> list[str]:
    letters = parse(text).operands if is_formula(text) else OPERAND_NAMES if text else ()
    return [f"operand {n} ({letters[n]})" if n < len(letters) else f"operand {n}" for n in range(count)]


def admitted(x: Any, name: str) -> Any:
    """Return `x` in one of the four forms that the compiler knows.

    A NumPy array, a sparse `Tensor` and a SciPy CSR or CSC matrix are read in place. The fourth is `Listed`.
    """
    if type(x) is np.ndarray or isinstance(x, Listed) or is_compressed(x):
        return x
    if isinstance(x, Tensor):
        return dense_view(x) if x.format.is_dense else x
    adapter = adapter_of(x)
    if adapter is None:
        return as_array(x, name)
    x, given = adapter.simplest(x), x
    if x is not given and is_compressed(x):
        count_conversion(name, x.shape, x.nnz, x.format)
    if isinstance(x, np.ndarray) or is_compressed(x):
        return x
    return Listed(adapter.family, adapter.entries(x, name))


def key_of(x: Any) -> tuple[Any, ...]:
    """Return the kind and exact sizes of an admitted operand."""
    if isinstance(x, np.ndarray):
        return x.dtype, x.shape, x.strides, x.flags.aligned
    if isinstance(x, Tensor):
        return x.dtype, x.shape, type(x), x.format, x.nnz
    if isinstance(x, Listed):
        return x.dtype, x.shape, x.family, x.entries.format, x.nnz
    return x.data.dtype, x.shape, type(x), x.indices.dtype, len(x.data)


def is_compressed(x: Any) -> bool:
    """Tell whether `x` is a SciPy matrix that kernels can read in place, once its indices are checked."""
    if not isinstance(x, _COMPRESSED):
        return False
    values, crd, pos, shape = x.data, x.indices, x.indptr, x.shape
    return (
        is_plain(values)
        and is_index_array(crd)
        and is_index_array(pos)
        and len(shape) == 2
        and values.shape == crd.shape
        and len(pos) == shape[not isinstance(x, _BY_ROWS)] + 1
        and crd.dtype == pos.dtype
    )


def is_plain(x: Any) -> bool:
    """Tell whether `x` is an array that C can step through: contiguous, aligned and in native byte order."""
    return isinstance(x, np.ndarray) and x.flags.num & _PLAIN == _PLAIN and x.dtype.isnative


def is_index_array(x: Any) -> bool:
    """Tell whether `x` is a plain vector of the integers that kernels take as indices."""
    return is_plain(x) and x.ndim == 1 and x.dtype in _INDEX_DTYPES


def borrowed(x: Any) -> Tensor:
    """Return a Tensor over the arrays of a matrix that `is_compressed`. It is only as sound as they are."""
    format, level = (
        CSR if isinstance(x, _BY_ROWS) else CSC,
        Level(np.asarray(x.indptr), np.asarray(x.indices)),
    )
    return Tensor.trusted(x.shape, format, (_DENSE_LEVEL, level), np.asarray(x.data))


def checked(x: Any, name: str) -> Tensor:
    """Return the Tensor of a sparse operand, for its statistics. It need not be sorted."""
    if is_compressed(x):
        pos, crd, minor = x.indptr, x.indices, x.shape[isinstance(x, _BY_ROWS)]
        in_range = not len(crd) or (crd.min() >= 0 and crd.max() < minor)
        if in_range and pos[0] == 0 and pos[-1] == len(crd) and not (pos[1:] < pos[:-1]).any():
            return borrowed(x)
    return as_tensor(x, name)


def dense_layout(x: NDArray[Any]) -> tuple[Format, bool]:
    """Return the order in which the axes of `x` lie in memory, and whether they leave no gaps."""
    if x.flags.c_contiguous:
        return Format("d" * x.ndim), True
    # An axis that never moves through memory goes first, out of the way.
    moves = [
        abs(stride) if extent > 1 and stride else np.inf
        for extent, stride in zip(x.shape, x.strides, strict=True)
    ]
    order = sorted(range(x.ndim), key=lambda mode: -moves[mode])
    return Format("d" * x.ndim, order), x.transpose(order).flags.c_contiguous
