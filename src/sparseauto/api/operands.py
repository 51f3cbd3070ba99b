"""Operands as they arrive: their kinds, and the little that tells one call's operands from another's."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.storage import Level, Tensor, as_tensor, dense_view, family
from sparseauto.storage.levels import CSC, CSR

_COMPRESSED = {
    scipy.sparse.csr_array: CSR,
    scipy.sparse.csr_matrix: CSR,
    scipy.sparse.csc_array: CSC,
    scipy.sparse.csc_matrix: CSC,
}
_INDEX_DTYPES = (np.dtype(np.int32), np.dtype(np.int64))
_PLAIN = 0x101  # NumPy's flags for C-contiguous and aligned
_DENSE_LEVEL = Level(None, None)


def describe(operands: Sequence[Any]) -> tuple[list[Any], list[Hashable]]:
    """The operands, dense ones as arrays, and a key for each. Calls with equal keys run the same way."""
    found: list[Any] = []
    keys: list[Hashable] = []
    for x in operands:
        kind = type(x)
        if kind is np.ndarray:
            keys.append((x.dtype, x.shape, x.strides, x.flags.aligned))
        elif kind is Tensor and (format := x.format).levels.strip("d"):
            values = x.values
            keys.append((values.dtype, x.shape, format.levels, format.order, len(values)))
        elif kind in _COMPRESSED and (key := _compressed_key(x)):
            keys.append(key)
        elif family(x):
            keys.append(_loose_key(x, f"operand {len(found)}"))
        else:
            x = _as_array(x, f"operand {len(found)}")
            keys.append((x.dtype, x.shape, x.strides, x.flags.aligned))
        found.append(x)
    return found, keys


def _compressed_key(x: Any) -> tuple[Any, ...]:
    """Empty unless the arrays of a CSR or CSC matrix have the types and lengths to be read in place."""
    values, crd, pos, shape = x.data, x.indices, x.indptr, x.shape
    if type(values) is type(crd) is type(pos) is np.ndarray and len(shape) == 2:
        kind, index, size = type(x), crd.dtype, crd.shape
        if (
            values.shape == size
            and pos.shape == (shape[_COMPRESSED[kind].order[0]] + 1,)
            and index == pos.dtype
            and index in _INDEX_DTYPES
            and len(size) == 1
            and values.flags.num & crd.flags.num & pos.flags.num & _PLAIN == _PLAIN
            and values.dtype.isnative
        ):
            return values.dtype, shape, kind, index, size
    return ()


def _loose_key(x: Any, name: str) -> tuple[Any, ...]:
    try:
        return x.dtype, tuple(x.shape), type(x), int(x.nnz)
    except (AttributeError, IndexError, TypeError, ValueError):
        converted = as_tensor(x, name)  # it says what is wrong, if anything is
        return converted.dtype, converted.shape, type(x), converted.nnz


def _as_array(x: Any, name: str) -> NDArray[Any]:
    if isinstance(x, Tensor):
        return dense_view(x)
    try:
        return np.asarray(x)
    except (TypeError, RuntimeError) as error:
        raise OperandTypeError(f"{name}, a {type(x).__name__}, cannot be read as an array: {error}") from None
    except ValueError as error:
        raise OperandError(f"{name} cannot be read as an array: {error}") from None


def is_compressed(x: Any) -> bool:
    """Whether `x` is a SciPy matrix that kernels can read in place, once its indices are checked."""
    return type(x) in _COMPRESSED and bool(_compressed_key(x))


def borrowed(x: Any) -> Tensor:
    """A Tensor over the arrays of such a matrix. It is only as sound as they are."""
    return Tensor.trusted(x.shape, _COMPRESSED[type(x)], (_DENSE_LEVEL, Level(x.indptr, x.indices)), x.data)


def checked(x: Any, name: str) -> Tensor:
    """The Tensor of a sparse operand, for its statistics. It need not be sorted, and no native code runs."""
    if is_compressed(x):
        pos, crd, minor = x.indptr, x.indices, x.shape[_COMPRESSED[type(x)].order[1]]
        in_range = not len(crd) or (crd.min() >= 0 and crd.max() < minor)
        if in_range and pos[0] == 0 and pos[-1] == len(crd) and not (pos[1:] < pos[:-1]).any():
            return borrowed(x)
    return as_tensor(x, name)


def dense_layout(x: NDArray[Any]) -> tuple[Format, bool]:
    """The order in which the axes of `x` lie in memory, and whether they leave no gaps."""
    if x.flags.c_contiguous:
        return Format("d" * x.ndim), True
    # An axis that never moves through memory goes first, out of the way.
    moves = [
        abs(stride) if extent > 1 and stride else np.inf
        for extent, stride in zip(x.shape, x.strides, strict=True)
    ]
    order = sorted(range(x.ndim), key=lambda mode: -moves[mode])
    return Format("d" * x.ndim, order), x.transpose(order).flags.c_contiguous
