"""Turn anything that a user may pass into a Tensor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.reporting import logged
from sparseauto.storage.checks import checked_integers, checked_shape, checked_values
from sparseauto.storage.families import Listed, adapter_of
from sparseauto.storage.foreign import Entries, listed_entries
from sparseauto.storage.levels import Level, assemble, default_format
from sparseauto.storage.limits import require_memory
from sparseauto.storage.sorting import Array
from sparseauto.storage.tensors import Tensor, convert, dense_view


def tensor(x: Any, format: str | Format | None = None, *, shape: Sequence[int] | None = None) -> Tensor:
    """Validate `x` and convert it, once, to an immutable `Tensor` that shares no memory with it.

    `x` is a SciPy, pydata/sparse or pandas array, a `Tensor`, anything that `numpy.asarray` takes, or a
    pair `(values, coords)` with one coordinate array for each mode. Duplicates add up. A pair's `shape`
    defaults to the smallest that holds it. A dense `x` in a sparse `format` keeps its non-zeros.
    """
    name = "the tensor"
    extents = None if shape is None else checked_shape(shape, name)
    if _is_pair(x, extents):
        return from_entries(_pair_entries(x[0], x[1], extents, name), format)
    result = as_tensor(x, name, format)
    if extents not in (None, result.shape):
        raise OperandError(f"shape={extents} was given for an array of shape {result.shape}; leave it out")
    return result


def as_tensor(x: Any, name: str, format: str | Format | None = None) -> Tensor:
    """Return the Tensor for an operand, which messages call `name`."""
    if isinstance(x, Tensor):
        target = x.format if format is None else Format.parse(format, x.ndim)
        if target.is_dense or not x.format.is_dense:
            return convert(x, target)
        x = dense_view(x)
    if isinstance(x, Listed):
        return from_entries(x.entries, format)
    if adapter := adapter_of(x):
        x = adapter.simplest(x)
        if not isinstance(x, np.ndarray):
            return from_entries(adapter.entries(x, name), format)
    if _is_pair(x, None):
        return from_entries(_pair_entries(x[0], x[1], None, name), format)
    array = checked_values(x, name, ndim=None)
    target = Format.parse("dense" if format is None else format, array.ndim)
    if not target.is_dense:
        coords = np.nonzero(array)
        return from_entries(Entries(array.shape, coords, array[coords]), target, owned=True)
    require_memory(array.nbytes, f"a copy of {name}", "pass the array itself")
    values = array.transpose(target.order).flatten()
    return Tensor.trusted(array.shape, target, [Level(None, None)] * array.ndim, values)


def from_entries(entries: Entries, format: str | Format | None = None, *, owned: bool = False) -> Tensor:
    """Return the Tensor of valid entries. Unless their arrays are `owned` by nobody else, it copies them."""
    shape, coords, values, own_format = entries
    if format is None:
        format = own_format or default_format(shape, len(values))
    format = Format.parse(format, len(shape))
    with logged(lambda: f"converted {len(values):,} entries of shape {shape} to {format}"):
        levels, stored = assemble(shape, format, coords, values)

    def private(array: Array) -> Array:
        shared = not owned and any(np.may_share_memory(array, source) for source in (*coords, values))
        return array.copy() if shared else array

    levels = [Level(pos, crd if crd is None else private(crd)) for pos, crd in levels]
    return Tensor.trusted(shape, format, levels, private(stored))


def _is_pair(x: Any, shape: tuple[int, ...] | None) -> bool:
    """Return whether `x` is `(values, coords)`, and not the two rows of a dense array."""
    if not isinstance(x, tuple | list) or len(x) != 2:
        return False
    depths = _depth(x[0]), _depth(x[1])
    if shape is None:
        return depths == (1, 2)
    return depths[1] > 0 and (depths[0] != depths[1] or len(shape) != depths[0] + 1)


def _depth(x: Any) -> int:
    depth = 0
    while isinstance(x, tuple | list | range) and depth <= 64:  # a list may contain itself
        x, depth = x[0] if len(x) else None, depth + 1
    return depth + int(getattr(x, "ndim", 0))


def _pair_entries(values: Any, coords: Any, shape: tuple[int, ...] | None, name: str) -> Entries:
    if not hasattr(coords, "__len__"):
        raise OperandTypeError(f"the coordinates of {name} must be a sequence with one array for each mode")
    if shape is not None and len(shape) == 1 and _depth(coords) == 1:
        coords = [coords]
    if shape is None:
        coords = [checked_integers(column, f"the coordinates of {name}") for column in coords]
        shape = checked_shape([max(int(c.max()) + 1, 0) if len(c) else 0 for c in coords], name)
    return listed_entries(shape, coords, values, name)
