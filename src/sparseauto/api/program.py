"""A schedule, compiled for operands of certain kinds and rough sizes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from sparseauto.api.binding import Binding
from sparseauto.api.inputs import Kind
from sparseauto.errors import SizeError
from sparseauto.ir.tracking import WHOLE
from sparseauto.ir.tree import Stmt, leaves
from sparseauto.lowering.kernel import Kernel, Specialisation
from sparseauto.lowering.program import lower_program
from sparseauto.machine import available_memory, host
from sparseauto.notation.nodes import Product, accesses
from sparseauto.runtime import library
from sparseauto.runtime.frames import Frame
from sparseauto.runtime.launch import Launch
from sparseauto.runtime.steps import Setting
from sparseauto.runtime.support import support
from sparseauto.scheduler.prediction import Prediction, predict
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.products import search
from sparseauto.scheduler.summary import Summary

_MANY_ENTRIES = 2**27  # estimated; beyond this a temporary may need 64-bit positions


@dataclass(frozen=True, slots=True)
class Program:
    root: Stmt
    problem: Problem
    prediction: Prediction
    spec: Specialisation
    kernel: Kernel
    library: library.Library

    def launch(self, binding: Binding) -> Launch:
        strides = {name: given.strides for name, given in binding.inputs.items() if given.strides}
        setting = Setting(Frame(), self.library, self.spec, {WHOLE: 1, **binding.extents}, strides)
        results = [result.access.name for result in binding.results]
        return Launch(setting, self.kernel, self.prediction.workloads, self.problem.threads, results)

    def temporary_bytes(self, binding: Binding) -> int:
        return self.launch(binding).temporary_bytes + round(self.prediction.sparse_bytes)

    def needs_order(self, name: str) -> bool:
        """Whether a sparse operand must be sorted and free of duplicates, as it need not for a plain sum."""
        factors = [factor for leaf in leaves(self.root) for factor in leaf.factors]
        uses = [access for access in accesses(Product(tuple(factors))) if access.name == name]
        makes_patterns = any(stage.target.is_sparse for stage in self.kernel.stages)
        return makes_patterns or self.kernel.searches or len(uses) > 1 or uses[0] not in factors


def family_of(binding: Binding) -> Hashable:
    """Equal for bindings that one program serves: they differ only in sparse sizes, and by less than 2x."""
    inputs = tuple(
        (
            replace(given, entries=given.entries.bit_length(), strides=None),
            given.strides is None,
            given.is_scattered,
        )
        for given in binding.inputs.values()
    )
    magnitudes = tuple(extent.bit_length() for extent in binding.extents.values())
    return binding.expression, binding.kernel_dtype, binding.is_sparse, binding.widths, magnitudes, inputs


@contextmanager
def measured(
    binding: Binding, operands: Sequence[Any], threads: int, memory_limit: int | None
) -> Iterator[Problem]:
    """The facts about `operands`. Once the block ends they no longer keep the operands alive."""
    inputs = binding.inputs
    patterns = {
        name: Summary(given.pattern(operands[given.position]))
        for name, given in inputs.items()
        if not given.format.is_dense
    }
    try:
        yield Problem(
            extents=binding.extents,
            widths=frozenset(dict(binding.widths)),
            dtype=binding.kernel_dtype,
            formats={name: given.format for name, given in inputs.items()},
            patterns=patterns,
            machine=host(),
            threads=threads,
            memory_limit=available_memory() // 2 if memory_limit is None else memory_limit,
            operand_bytes=_elements(binding) * binding.kernel_dtype.itemsize,
            kept=frozenset(name for name, given in inputs.items() if given.kind is Kind.TENSOR),
            rebuilt=frozenset(name for name, given in inputs.items() if given.kind is Kind.LOOSE),
            scattered=frozenset(name for name, given in inputs.items() if given.is_scattered),
            # With two operands, an entry that is not stored must never meet a NaN.
            exact=len(list(accesses(binding.expression.value))) <= 2,
        )
    finally:
        for summary in patterns.values():
            summary.release()


def _elements(binding: Binding) -> float:
    arrays = [a for a in accesses(binding.expression.value) if not a.is_sparse]
    arrays += [] if binding.is_sparse else [binding.expression.result]
    dense = sum(math.prod(float(binding.extents[index]) for index in access.indices) for access in arrays)
    return dense + 2 * sum(given.entries for given in binding.inputs.values())


def compiled(binding: Binding, problem: Problem, root: Stmt) -> Program:
    prediction = predict(root, problem)
    spec = specialisation(binding, problem, prediction)
    kernel = lower_program(root, spec)
    return Program(root, problem, prediction, spec, kernel, library.load(kernel.source))


def specialisation(binding: Binding, problem: Problem, prediction: Prediction) -> Specialisation:
    inputs = binding.inputs
    wide = {name for name, given in inputs.items() if given.is_wide}
    is_large = any(extent >= 2**31 - 1 for extent in binding.extents.values())
    wide |= {name for name, load in prediction.workloads.items() if is_large or load.entries > _MANY_ENTRIES}
    return Specialisation(
        dtype=problem.dtype,
        vector_bytes=problem.machine.vector_bytes,
        registers=problem.machine.registers,
        widths=binding.widths,
        given=tuple((name, given.format) for name, given in inputs.items() if given.kind is Kind.ARRAY),
        strided=frozenset(name for name, given in inputs.items() if given.strides),
        scattered=problem.scattered,
        packed=prediction.packed,
        wide=frozenset(wide),
        vast=frozenset(index for index in binding.extents if problem.is_vast([index])),
        hashed=prediction.hashed,
        exact=problem.exact,
    )


def best_program(binding: Binding, problem: Problem) -> Program:
    """Searches, and searches again with less room if the generated code needs more than was estimated."""
    with ThreadPoolExecutor(1) as helper:
        helper.submit(support)  # on a cold cache it compiles while this thread searches
        for room in dict.fromkeys([problem.memory_limit, problem.memory_limit // 2, 0]):
            tighter = replace(problem, memory_limit=room)
            program = compiled(binding, tighter, search(binding.expression, tighter, binding.is_sparse)[0])
            if program.temporary_bytes(binding) <= problem.memory_limit:
                break
    return within_limit(program, binding, problem.memory_limit)


def within_limit(program: Program, binding: Binding, limit: int) -> Program:
    needed = program.temporary_bytes(binding)
    if needed > limit:
        raise SizeError(
            f"this schedule's temporaries need {needed:,} bytes, but only {limit:,} are allowed; "
            "raise memory_limit, use fewer threads, or fuse more loops"
        )
    return program
