"""Everything that a warm call does: read the operands, launch the kernel, hand over the result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.api.binding import Binding, Result
from sparseauto.api.compiled import Compiled
from sparseauto.api.inputs import Kind
from sparseauto.errors import OperandError
from sparseauto.formats import Format
from sparseauto.notation.nodes import Access
from sparseauto.storage import Level, Tensor, to_family


class PreparedCall:
    """Compiled code, made ready for operands with the keys of those in `binding`."""

    def __init__(self, binding: Binding, compiled: Compiled) -> None:
        self._binding, self._launch = binding, compiled.launch(binding)
        inputs, dtype, threads = binding.inputs, binding.kernel_dtype, compiled.problem.threads
        self._readers = [
            (inputs[name].position, inputs[name].reader(format, dtype, compiled.needs_order(name), threads))
            for name, format in self._launch.inputs
        ]
        self._finishers = [
            _Finisher(binding, result, self._launch.targets[result.access.name]) for result in binding.results
        ]

    def __call__(self, operands: Sequence[Any], out: NDArray[Any] | None = None) -> Any:
        arrays = [
            read(operands[position]) if read else operands[position] for position, read in self._readers
        ]
        if out is not None:
            return self._into(out, arrays)
        results = [finish(x) for finish, x in zip(self._finishers, self._launch(arrays), strict=True)]
        return results[0] if len(results) == 1 else tuple(results)

    def _into(self, out: NDArray[Any], arrays: list[Any]) -> NDArray[Any]:
        if out.shape != self._binding.shape:
            raise OperandError(f"out has shape {out.shape}, but the result has shape {self._binding.shape}")
        if not out.flags.writeable:
            raise OperandError("out is read-only; pass a writable array")
        direct = (
            self._finishers[0].is_plain
            and out.dtype == self._binding.dtype
            and out.flags.c_contiguous
            and out.flags.aligned
        )
        if direct and not any(np.may_share_memory(out, part) for array in arrays for part in _parts(array)):
            self._launch(arrays, out)
        else:
            np.copyto(out, self._finishers[0](self._launch(arrays)[0]), casting="unsafe")
        return out


class _Finisher:
    """Gives what a stage left the dtype, the order of axes and the family that the caller expects."""

    def __init__(self, binding: Binding, result: Result, target: Access) -> None:
        self._result, self._target, self._family = result, target, binding.family
        self._shape = binding.shape_of(result)
        self._axes = tuple(map(target.stored.index, target.indices))
        # The usual result needs no further step.
        self.is_plain = (
            not result.is_sparse
            and result.dtype == binding.kernel_dtype
            and target.stored == target.indices
            and bool(self._axes)
        )
        self._borrows = bool(target.pattern_source) and (
            binding.family != "tensor" or any(x.kind is Kind.COMPRESSED for x in binding.inputs.values())
        )

    def __call__(self, made: Any) -> Any:
        if self.is_plain:
            return made
        if not self._result.is_sparse:
            return self._cast(made).transpose(self._axes)[()]
        if not isinstance(made, Tensor):
            levels = [Level(None, None)] * made.ndim
            made = Tensor.trusted(self._shape, self._target.format, levels, made.reshape(-1))
        if made.dtype != self._result.dtype:
            made = made.with_values(self._cast(made.values))
        format = self._result.format
        if format is None and made.format.is_dense and self._family == "tensor":
            format = Format("s" * made.ndim)
        return to_family(made, self._family, format, copy_pattern=self._borrows)

    def _cast(self, values: NDArray[Any]) -> NDArray[Any]:
        dtype = self._result.dtype
        return (values if dtype.kind == "c" else values.real).astype(dtype, copy=False)


def _parts(array: Any) -> list[NDArray[Any]]:
    if isinstance(array, np.ndarray):
        return [array]
    levels, values = array
    return [values, *(part for level in levels for part in level if part is not None)]
