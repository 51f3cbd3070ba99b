"""From an operand to the arrays that a kernel reads. A well-formed one is never copied."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.api.dtypes import DType
from sparseauto.api.operands import borrowed, checked, dense_layout, is_compressed
from sparseauto.formats import Format
from sparseauto.runtime.support import is_sound
from sparseauto.storage import Tensor, as_tensor, default_format, dense_view
from sparseauto.storage.limits import require_memory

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

    @property
    def is_scattered(self) -> bool:
        return self.strides is not None and self.strides[self.format.order[-1]] != 1

    def pattern(self, operand: Any) -> Tensor:
        return checked(operand, self.name).select(self.axes)

    def reader(
        self, format: Format, dtype: DType, ordered: bool, threads: int
    ) -> Callable[[Any], Any] | None:
        """What gives an operand like this one `format` and `dtype`; None for an array that has them."""
        as_it_is = not self.is_changed and format == self.format
        if self.kind is Kind.ARRAY:
            return None if as_it_is else lambda x: _dense(x, self.axes, dtype)
        if self.kind is Kind.TENSOR and not self.is_changed and not format.is_dense:
            return Tensor.arrays if as_it_is else lambda x: x.layout(format).arrays()

        def arranged(tensor: Tensor) -> Any:
            tensor = tensor.select(self.axes).layout(format).astype(dtype)
            return dense_view(tensor) if format.is_dense else tensor.arrays()

        def compressed(x: Any) -> Any:
            pos, crd = x.indptr, x.indices
            minor = x.shape[self.format.order[1] if as_it_is else x.format == "csr"]
            if not is_sound(pos, crd, minor, ordered or not as_it_is, threads):
                return arranged(as_tensor(x, self.name))  # sorted, or refused with the reason
            return (((None, None), (pos, crd)), x.data) if as_it_is else arranged(borrowed(x))

        if self.kind is Kind.LOOSE:
            direct = format if self.axes == tuple(range(len(self.axes))) else None
            return lambda x: arranged(as_tensor(x, self.name, direct))
        return compressed if self.kind is Kind.COMPRESSED else arranged


def input_for(operand: Any, name: str, position: int, axes: Axes, dtype: DType) -> Input:
    reshaped = axes != tuple(range(len(axes)))
    is_changed = reshaped or operand.dtype != dtype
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
    return Input(name, position, kind, axes, format, entries, is_wide, is_changed)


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
