"""Check arrays that others made, with NumPy alone, before any native code trusts them."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparseauto.errors import Error, OperandError, OperandTypeError
from sparseauto.storage.limits import MAX_EXTENT, MAX_MODES
from sparseauto.storage.sorting import Array
from sparseauto.storage.strangers import refuse_stranger
from sparseauto.storage.tensors import number_dtype

_OPERANDS = "pass a NumPy or SciPy array, or sparseauto.tensor((values, coords), shape=...)"


def checked_shape(shape: Any, name: str) -> tuple[int, ...]:
    try:
        extents = tuple(map(operator.index, shape if np.iterable(shape) else [shape]))
    except TypeError:
        raise OperandTypeError(f"the shape of {name} must be a sequence of integers, not {shape!r}") from None
    if len(extents) > MAX_MODES:
        raise OperandError(f"{name} has {len(extents)} modes; the limit is {MAX_MODES}")
    if not all(0 <= extent <= MAX_EXTENT for extent in extents):
        raise OperandError(f"{name} has shape {extents}; extents must lie between 0 and 2**63 - 1")
    return extents


def as_array(x: Any, name: str) -> Array:
    """Return `x` as a NumPy array. What NumPy would misread, or make dense, is refused with the way in."""
    if isinstance(x, np.ndarray):
        return np.asarray(x)
    refuse_stranger(x, name)
    try:
        array = np.asarray(x)
    except Error:
        raise
    except (ValueError, OverflowError) as error:
        raise OperandError(f"{name} cannot be read, since it is not a regular array: {error}") from None
    except (TypeError, RuntimeError) as error:
        # Sparse arrays refuse with the advice to make them dense, which is not passed on.
        reason = "" if "dens" in str(error).lower() else f" ({error})"
        raise OperandTypeError(
            f"{name}, a {type(x).__name__}, cannot be read as an array{reason}; {_OPERANDS}"
        ) from None
    if array.dtype == object and not array.ndim and hasattr(x, "shape"):
        raise OperandTypeError(f"{name} is a {type(x).__name__}, which NumPy cannot read; {_OPERANDS}")
    return array


def checked_values(x: Any, name: str, ndim: int | None = 1) -> Array:
    """Return `x` as an array of numbers in native byte order."""
    array = as_array(x, name)
    dtype = number_dtype(array.dtype, name)
    if ndim is not None and array.ndim != ndim:
        raise OperandError(f"the values of {name} must be a {ndim}-D array, not of shape {array.shape}")
    return array.astype(dtype, copy=False)


def checked_integers(x: Any, what: str) -> Array:
    array = as_array(x, what)
    if array.ndim != 1:
        raise OperandError(f"{what} must be a 1-D array, not of shape {array.shape}")
    if not array.size:
        return np.empty(0, np.int32)
    if array.dtype.kind not in "iu":
        raise OperandTypeError(f"{what} must be integers of at most 64 bits, not {array.dtype}")
    return array


def checked_indices(x: Any, extent: int, count: int, what: str) -> Array:
    """Return `x` as `count` integers from 0 up to `extent`."""
    array = checked_integers(x, what)
    if len(array) != count:
        raise OperandError(f"{what} number {len(array)}, but there are {count} values")
    if count and (int(array.min()) < 0 or int(array.max()) >= extent):
        entry = int(np.argmax((array < 0) | (array >= extent)))
        raise OperandError(
            f"{what} are out of range: entry {entry} has {array[entry]}, but the extent is {extent} "
            "and coordinates count from 0"
        )
    return array


def checked_coords(coords: Sequence[Any], shape: Sequence[int], count: int, name: str) -> list[Array]:
    if len(coords) != len(shape):
        raise OperandError(
            f"{name} has {len(shape)} modes but {len(coords)} coordinate arrays; give one array for each "
            "mode (transpose an array that has a row for each entry)"
        )
    return [
        checked_indices(column, extent, count, f"the coordinates of {name} in mode {mode}")
        for mode, (column, extent) in enumerate(zip(coords, shape, strict=True))
    ]


def checked_rows(
    indptr: Any, indices: Any, shape: Sequence[int], capacity: int, name: str
) -> tuple[Array, Array]:
    """Return the row pointer and the columns in use, of compressed rows with room for `capacity` values."""
    pos = checked_integers(indptr, f"the indptr of {name}")
    crd = checked_integers(indices, f"the indices of {name}")
    if len(pos) != shape[0] + 1:
        raise OperandError(f"the indptr of {name} has {len(pos)} elements, but needs {shape[0] + 1}")
    if pos[0] != 0 or (pos[1:] < pos[:-1]).any():
        raise OperandError(f"the indptr of {name} must start at 0 and never decrease")
    count = int(pos[-1])
    if count > min(len(crd), capacity):
        raise OperandError(
            f"the indptr of {name} ends at {count}, but there are {len(crd)} indices and {capacity} values"
        )
    return pos, checked_indices(crd[:count], shape[1], count, f"the indices of {name}")
