"""Kernels that are compiled before any operand is known, so their C text depends on no sparse size."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from numpy.typing import DTypeLike

from sparseauto.api.adoption import adopted
from sparseauto.api.binding import Binding
from sparseauto.api.inputs import Kind
from sparseauto.errors import OperandTypeError
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tracking import tracked
from sparseauto.ir.tree import leaves
from sparseauto.lowering.kernel import Kernel, Specialisation
from sparseauto.lowering.program import lower_program
from sparseauto.machine import host
from sparseauto.scheduler.problem import Problem
from sparseauto.storage.tensors import number_dtype

Widths = tuple[tuple[str, int], ...]


class KernelForm(NamedTuple):
    """The few ways, beside the dtype, in which the kernels of one variant differ."""

    is_wide: bool = False  # all index arrays have 64 bits
    is_vast: bool = False  # no workspace is as long as an extent


@dataclass(frozen=True, slots=True)
class Variant:
    """A schedule, the dense operands that it reads from aligned copies, and the extents compiled in."""

    schedule: Schedule
    packed: frozenset[str] = frozenset()
    widths: Widths = ()

    def facing(self, problem: Problem) -> Problem:
        """Return `problem` with what is settled ahead of time."""
        return replace(problem, packed=self.packed, widths=frozenset(dict(self.widths)))

    def lowered(self, binding: Binding, form: KernelForm) -> tuple[Specialisation, Kernel]:
        root, inputs = adopted(self.schedule, binding), binding.inputs
        tensors = frozenset([*inputs, *(leaf.target.name for leaf in leaves(root))])
        spec = Specialisation(
            dtype=binding.kernel_dtype,
            vector_bytes=host().vector_bytes,
            registers=host().registers,
            widths=self.widths,
            given=tuple((name, given.format) for name, given in inputs.items() if given.kind is Kind.ARRAY),
            strided=frozenset(name for name, given in inputs.items() if given.strides),
            scattered=frozenset(name for name, given in inputs.items() if given.is_scattered),
            packed=self.packed,
            wide=tensors if form.is_wide else frozenset(),
            vast=frozenset(binding.extents if form.is_vast else ()),
            hashed=tensors if form.is_vast else frozenset(),
            exact=len(binding.expression.inputs) <= 2,
        )
        return spec, lower_program(tracked(root, spec.exact), spec)


def is_wide(index_dtype: DTypeLike) -> bool:
    dtype = number_dtype(index_dtype, "the index dtype")
    if dtype.name not in ("int32", "int64"):
        raise OperandTypeError(f"index arrays must be int32 or int64, not {dtype}")
    return dtype.name == "int64"
