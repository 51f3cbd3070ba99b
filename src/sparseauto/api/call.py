"""Everything that a warm call does: read the operands, launch the kernel, hand over the result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.api.binding import Binding
from sparseauto.api.inputs import Kind
from sparseauto.api.program import Program
from sparseauto.errors import OperandError
from sparseauto.storage import Level, Tensor, to_family


class Call:
    """A program made ready for operands with the keys of those in `binding`."""

    def __init__(self, binding: Binding, program: Program) -> None:
        self._binding, self._launch = binding, program.launch(binding)
        inputs, dtype, threads = binding.inputs, binding.kernel_dtype, program.problem.threads
        self._readers = [
            (inputs[name].position, inputs[name].reader(format, dtype, program.needs_order(name), threads))
            for name, format in self._launch.inputs
        ]
        self._target = target = program.kernel.stages[-1].target
        self._axes = tuple(map(target.stored.index, target.indices))
        # The usual result needs no further step.
        self._is_plain = (
            not binding.is_sparse
            and binding.dtype == dtype
            and target.stored == target.indices
            and bool(self._axes)
        )
        self._borrows = bool(target.shares) and (
            binding.family != "tensor" or any(given.kind is Kind.COMPRESSED for given in inputs.values())
        )

    def __call__(self, operands: Sequence[Any], out: NDArray[Any] | None = None) -> Any:
        arrays = [
            read(operands[position]) if read else operands[position] for position, read in self._readers
        ]
        if out is not None:
            return self._into(out, arrays)
        result = self._launch(arrays)
        return result if self._is_plain else self._finished(result)

    def _finished(self, result: Any) -> Any:
        binding = self._binding
        if binding.is_sparse:
            if not isinstance(result, Tensor):
                levels = [Level(None, None)] * result.ndim
                result = Tensor.trusted(binding.shape, self._target.format, levels, result.reshape(-1))
            if result.dtype != binding.dtype:
                result = result.with_values(self._cast(result.values))
            return to_family(result, binding.family, self._format(result), copy_pattern=self._borrows)
        return self._cast(result).transpose(self._axes)[()]

    def _format(self, result: Tensor) -> Any:
        if self._binding.format is None and result.format.is_dense and self._binding.family == "tensor":
            return type(result.format)("s" * result.ndim)
        return self._binding.format

    def _cast(self, values: NDArray[Any]) -> NDArray[Any]:
        dtype = self._binding.dtype
        return (values if dtype.kind == "c" else values.real).astype(dtype, copy=False)

    def _into(self, out: NDArray[Any], arrays: list[Any]) -> NDArray[Any]:
        if out.shape != self._binding.shape:
            raise OperandError(f"out has shape {out.shape}, but the result has shape {self._binding.shape}")
        if not out.flags.writeable:
            raise OperandError("out is read-only; pass a writable array")
        direct = (
            self._is_plain
            and out.dtype == self._binding.dtype
            and out.flags.c_contiguous
            and out.flags.aligned
        )
        if direct and not any(np.may_share_memory(out, part) for array in arrays for part in _parts(array)):
            self._launch(arrays, out)
        else:
            np.copyto(out, self._finished(self._launch(arrays)), casting="unsafe")
        return out


def _parts(array: Any) -> list[NDArray[Any]]:
    if isinstance(array, np.ndarray):
        return [array]
    levels, values = array
    return [values, *(part for level in levels for part in level if part is not None)]
