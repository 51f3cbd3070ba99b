"""From an operand to the arrays that a kernel reads. A well-formed one is never copied."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.api.dtypes import DType
from sparseauto.api.operands import borrowed, checked, dense_layout, is_compressed
from sparseauto.formats import Format
from sparseauto.reporting import count_conversion, logged
from sparseauto.runtime.slicing import Slices, slices_of
from sparseauto.runtime.support import is_sound
from sparseauto.storage import Entries, Tensor, as_tensor, default_format, dense_view, from_entries
from sparseauto.storage.limits import require_memory
from sparseauto.storage.views import UnsortedView, View

Axes = tuple[int | None, ...]


class Kind(Enum):
    ARRAY = auto()
    TENSOR = auto()
    COMPRESSED = auto()  # SciPy's CSR and CSC
    LOOSE = auto()  # any other sparse array: each call converts it


@dataclass(frozen=True, slots=True)
class Input:
    """`axes` maps each mode of the operand to one of the tensor that the kernel sees, or drops it."""

    name: str
    position: int
    kind: Kind
    axes: Axes
    format: Format
    entries: int = 0
    is_wide: bool = False  # its index arrays have 64 bits
    is_changed: bool = False  # its modes or its dtype
    strides: tuple[int, ...] | None = None  # in elements, of an array with gaps
    is_view: bool = False  # a Tensor that lives for one call
    is_unsorted: bool = False  # a view whose entries may come in any order, and repeat
    is_read: bool = True  # its values are, and not only its pattern
    is_uniform: bool = False  # all of its values are equal, so the kernel reads only the first

    @property
    def is_scattered(self) -> bool:
        return self.strides is not None and self.strides[self.format.order[-1]] != 1

    def pattern(self, operand: Any) -> Tensor:
        return checked(operand, self.name).select(self.axes)

    def reader(
        self, format: Format, dtype: DType, ordered: bool, threads: int
    ) -> Callable[[Any], Any] | None:
        """Return a function that gives an operand `format` and `dtype`, or None if an array has them.

        `ordered` says that the kernel needs a sparse operand's entries sorted and unique.
        """
        if self.kind is Kind.ARRAY:
            return partial(self._array, dtype) if self.is_changed else None
        if self.is_unsorted and (ordered or format != self.format or not self.keeps_modes):
            return partial(self._sorted, format, dtype)
        if self.kind is Kind.TENSOR:
            return partial(self._arranged, format, dtype)
        if self.kind is Kind.COMPRESSED:
            return partial(self._compressed, format, dtype, ordered, threads)
        return partial(self._converted, format, dtype)

    def slices(self, format: Format, dtype: DType, is_narrow: bool, x: Tensor) -> Slices:
        """Return the slices of a Tensor's layout `format`, as `slices_of` does."""
        has_values = self.is_read and not self.is_uniform
        if self.is_changed:
            x = x.select(self.axes).layout(format)
            x = x.astype(dtype) if has_values else x
        return slices_of(x.layout(format), is_narrow, has_values)

    @property
    def keeps_modes(self) -> bool:
        return self.axes == tuple(range(len(self.axes)))

    def _array(self, dtype: DType, x: NDArray[Any]) -> NDArray[Any]:
        if x.dtype == dtype:
            return _dense(x, self.axes, dtype)
        with logged(lambda: f"converted {self.name} from {x.dtype} to {dtype}"):
            return _dense(x, self.axes, dtype)

    def _arranged(self, format: Format, dtype: DType, x: Tensor) -> Any:
        tensor = x.select(self.axes).layout(format)
        tensor = tensor.astype(dtype) if self.is_read else tensor
        return dense_view(tensor) if format.is_dense else tensor.arrays()

    def _sorted(self, format: Format, dtype: DType, x: Tensor) -> Any:
        entries = Entries(x.shape, x.coords, x.values)
        return self._arranged(format, dtype, from_entries(entries, format if self.keeps_modes else None))

    def _compressed(self, format: Format, dtype: DType, ordered: bool, threads: int, x: Any) -> Any:
        stays = self.keeps_modes and format == self.format
        ordered = ordered or not stays or not casts_linearly(x.data.dtype, dtype)
        if not is_sound(x.indptr, x.indices, x.shape[x.format == "csr"], ordered, threads):
            return self._converted(format, dtype, x)  # sorted, or refused with the reason
        if not stays:
            count_conversion(self.name, x.shape, x.nnz, format)
        return self._arranged(format, dtype, borrowed(x))

    def _converted(self, format: Format, dtype: DType, x: Any) -> Any:
        tensor = as_tensor(x, self.name, format if self.keeps_modes else None)
        count_conversion(self.name, x.shape, x.nnz, format)
        return self._arranged(format, dtype, tensor)


def casts_linearly(source: DType, target: DType) -> bool:
    """Tell whether duplicate entries give the same sum, up to rounding, before and after the cast."""
    is_unbounded = source.kind in "fc" or source.itemsize == 8
    return source == target or (is_unbounded and target.kind in "fc")


def input_for(operand: Any, name: str, position: int, axes: Axes, dtype: DType, is_read: bool) -> Input:
    """Return how a kernel in `dtype` gets `operand`. If not `is_read`, its values are unused."""
    reshaped = axes != tuple(range(len(axes)))
    is_changed = reshaped or (is_read and operand.dtype != dtype)
    if isinstance(operand, np.ndarray):
        array = _dense(operand, axes, dtype)
        format, contiguous = dense_layout(array)
        strides = None if contiguous else tuple(stride // dtype.itemsize for stride in array.strides)
        return Input(
            name, position, Kind.ARRAY, axes, format, is_changed=array is not operand, strides=strides
        )

    if isinstance(operand, Tensor):
        kind, format, entries = Kind.TENSOR, operand.format, operand.nnz
    elif is_compressed(operand):
        kind, format, entries = Kind.COMPRESSED, borrowed(operand).format, len(operand.data)
    else:
        kind, entries = Kind.LOOSE, operand.nnz
        format = operand.entries.format or default_format(operand.shape, entries)
    is_wide = max(entries, *operand.shape, 0) >= 2**31 - 1
    if reshaped:
        shape = [operand.shape[axes.index(axis)] for axis in sorted(set(axes) - {None})]  # type: ignore[type-var]
        order = tuple(dict.fromkeys(axis for mode in format.order if (axis := axes[mode]) is not None))
        format = default_format(shape, entries, order)
    elif kind is Kind.COMPRESSED:
        is_wide = is_wide or operand.indices.itemsize == 8
    if is_view := isinstance(operand, View):
        is_wide = is_wide or any(crd is not None and crd.itemsize == 8 for _, crd in operand.levels)
    flags = {"is_view": is_view, "is_unsorted": isinstance(operand, UnsortedView), "is_read": is_read}
    return Input(name, position, kind, axes, format, entries, is_wide, is_changed, None, **flags)


def _dense(array: NDArray[Any], axes: Axes, dtype: DType) -> NDArray[Any]:
    if axes != tuple(range(array.ndim)):
        kept = range(len(set(axes) - {None}))
        shape = [array.shape[axes.index(axis)] for axis in kept]
        strides = [sum(s for s, a in zip(array.strides, axes, strict=True) if a == axis) for axis in kept]
        array = np.lib.stride_tricks.as_strided(array, shape, strides, writeable=False)
    if array.dtype == dtype and array.flags.aligned and not any(s % dtype.itemsize for s in array.strides):
        return array
    # An axis that only repeats its elements is converted once.
    distinct = array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]
    require_memory(distinct.size * dtype.itemsize, f"an operand converted to {dtype}", "convert it in parts")
    return np.broadcast_to(distinct.astype(dtype), array.shape)
