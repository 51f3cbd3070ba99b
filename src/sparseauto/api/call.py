"""A compiled kernel with what surrounds it: reading the operands, and handing over the results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from numpy.typing import NDArray

from sparseauto.api.binding import Binding, Result
from sparseauto.api.compiled import Compiled
from sparseauto.api.dtypes import cast_result
from sparseauto.api.inputs import Kind
from sparseauto.formats import Format
from sparseauto.ir.slices import in_slices
from sparseauto.notation.nodes import Access
from sparseauto.runtime.support import copy_into
from sparseauto.storage import Level, Tensor, to_family


class PreparedCall:
    """A kernel made ready for operands of the kinds in `binding`. Calling it takes those very sizes."""

    def __init__(self, binding: Binding, compiled: Compiled) -> None:
        self.launch = launch = compiled.launch(binding)
        inputs, dtype, threads = binding.inputs, binding.kernel_dtype, compiled.problem.threads
        self.numbers = launch.numbers_for(binding.extents, {n: given.strides for n, given in inputs.items()})
        sliced = {in_slices(matrix).name: matrix for matrix in compiled.spec.sliced}
        self.readers: list[tuple[int, Callable[[Any], Any] | None]] = []
        for name, format in launch.inputs:
            if matrix := sliced.get(name):
                given, is_narrow = inputs[matrix.name], matrix.stored[1] in compiled.spec.narrow
                self.readers.append((given.position, partial(given.slices, matrix.format, dtype, is_narrow)))
            else:
                read = inputs[name].reader(format, dtype, compiled.needs_order(name), threads)
                self.readers.append((inputs[name].position, read))
        self._finishers = [
            _Finisher(binding, result, launch.targets[result.access.name]) for result in binding.results
        ]
        self.is_plain = all(finisher.is_plain for finisher in self._finishers)

    def __call__(self, operands: Sequence[Any], out: NDArray[Any] | None = None) -> Any:
        arrays = [read(operands[position]) if read else operands[position] for position, read in self.readers]
        return self.run(self.numbers, arrays, out)

    def run(self, numbers: tuple[int, ...], arrays: Sequence[Any], out: NDArray[Any] | None) -> Any:
        """Launch the kernel on inputs that have been read, and return the results as the caller expects."""
        results = self.launch(numbers, arrays, out if self.is_plain else None)
        if not self.is_plain:
            results = [finish(made) for finish, made in zip(self._finishers, results, strict=True)]
        result = results[0] if len(results) == 1 else tuple(results)
        return result if out is None or result is out else copy_into(out, result)


class _Finisher:
    """Gives what a stage left the dtype, the order of axes and the family that the caller expects."""

    def __init__(self, binding: Binding, result: Result, target: Access) -> None:
        self._result, self._target, self._family = result, target, binding.family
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
            return cast_result(made, self._result.dtype).transpose(self._axes)[()]
        if not isinstance(made, Tensor):
            levels = [Level(None, None)] * made.ndim
            shape = made.transpose(self._axes).shape
            made = Tensor.trusted(shape, self._target.format, levels, made.reshape(-1))
        if made.dtype != self._result.dtype:
            made = made.with_values(cast_result(made.values, self._result.dtype))
        format = self._result.format
        if format is None and made.format.is_dense and self._family == "tensor":
            format = Format("s" * made.ndim)
        return to_family(made, self._family, format, copy_pattern=self._borrows)
