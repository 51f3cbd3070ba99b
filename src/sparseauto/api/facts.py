"""What the scheduler and lowering are told about the operands."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sparseauto.api.binding import Binding
from sparseauto.api.inputs import Kind
from sparseauto.ir.iteration import tail
from sparseauto.ir.slices import NARROW
from sparseauto.lowering.kernel import Specialisation
from sparseauto.machine import available_memory, host
from sparseauto.notation.extents import WIDEST
from sparseauto.notation.nodes import unprimed
from sparseauto.scheduler.prediction import Prediction
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.summary import Summary

_MANY_ENTRIES = 2**27  # estimated; beyond this a temporary may need 64-bit positions
_LONG_SUM = 2**20  # terms

Widths = tuple[tuple[str, int], ...]  # the extents that are compiled in, by index


@contextmanager
def measured(
    binding: Binding, operands: Sequence[Any], threads: int, memory_limit: int | None
) -> Iterator[Problem]:
    """Yield the scheduler's `Problem`. On exit, release its references to the operands."""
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
            kept=frozenset(
                name for name, given in inputs.items() if given.kind is Kind.TENSOR and not given.is_view
            ),
            rebuilt=frozenset(name for name, given in inputs.items() if given.kind is Kind.LOOSE),
            scattered=frozenset(name for name, given in inputs.items() if given.is_scattered),
            # With two operands, an entry that is not stored must never meet a NaN.
            exact=len(binding.expression.inputs) <= 2,
        )
    finally:
        for summary in patterns.values():
            summary.release()


def _elements(binding: Binding) -> float:
    arrays = [a for a in binding.expression.inputs if not a.is_sparse]
    arrays += [result.access for result in binding.results if not result.is_sparse]
    dense = sum(math.prod(float(binding.extents[index]) for index in access.indices) for access in arrays)
    return dense + 2 * sum(given.entries for given in binding.inputs.values())


def with_block_widths(binding: Binding) -> Binding:
    """Return `binding` with the size of a view's dense blocks among the widths that are compiled in."""
    views = [a for a in binding.expression.inputs if a.is_sparse and binding.inputs[a.name].is_view]
    blocks = [(index, binding.extents[index]) for access in views for index in tail(access)]
    return replace(binding, widths=(*binding.widths, *(pair for pair in blocks if pair[1] <= WIDEST)))


def typical(problem: Problem, widths: Widths) -> Problem:
    """Return the problem to search on, when only `widths` will be compiled in.

    The other short extents still count as short, and are rounded so that many streams share one kernel.
    """
    varying = problem.widths - dict(widths).keys()
    rounded = {index: 2 ** round(math.log2(problem.extents[index])) for index in varying}
    return replace(problem, extents={**problem.extents, **rounded})


def general(problem: Problem, widths: Widths) -> Problem:
    """Return the problem to lower for. Rows whose width varies gain nothing from an aligned copy."""
    kept = frozenset(dict(widths))
    return problem if kept == problem.widths else replace(problem, widths=kept, packed=frozenset())


def specialisation(binding: Binding, problem: Problem, prediction: Prediction) -> Specialisation:
    """Return all that the C text depends on beside the tree."""
    inputs, static = binding.inputs, dict(binding.widths)
    wide = {name for name, given in inputs.items() if given.is_wide}
    is_large = any(extent >= 2**31 - 1 for extent in binding.extents.values())
    wide |= {name for name, load in prediction.workloads.items() if is_large or load.entries > _MANY_ENTRIES}
    entries = (given.entries for given in inputs.values() if given.format.levels not in ("ds", "ss"))
    return Specialisation(
        dtype=problem.dtype,
        vector_bytes=problem.machine.vector_bytes,
        registers=problem.machine.registers,
        widths=tuple((index, size) for index, size in problem.extents.items() if unprimed(index) in static),
        given=tuple((name, given.format) for name, given in inputs.items() if given.kind is Kind.ARRAY),
        strided=frozenset(name for name, given in inputs.items() if given.strides),
        scattered=problem.scattered,
        packed=prediction.packed,
        wide=frozenset(wide),
        vast=frozenset(index for index in problem.extents if problem.is_vast([index])),
        hashed=prediction.hashed,
        uniform=frozenset(name for name, given in inputs.items() if given.is_uniform),
        sliced=prediction.sliced,
        narrow=frozenset(m.stored[1] for m in prediction.sliced if problem.extents[m.stored[1]] < NARROW),
        exact=problem.exact,
        long_sums=max([0, *binding.extents.values(), *entries]) >= _LONG_SUM,
    )
