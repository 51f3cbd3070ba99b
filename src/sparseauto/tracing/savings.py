"""Whether a program is quicker than the operations of NumPy and SciPy that it replaces.

Times are rough and in nanoseconds. They only have to keep tiny arrays and lone passes out of the compiler.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from sparseauto.tracing.forms import Form, Sort
from sparseauto.tracing.operations import Translated
from sparseauto.tracing.translation import Role

LEAST_WORK = 5_000  # iterations; less is not worth a compilation
TRACING = 12_000  # for each operation, whether or not it joins a program
_CALL = 25_000
_SPARSE_OBJECT = 30_000  # SciPy's constructor, with its checks
_DENSE_PASS = 0.6  # for each element


def gain(
    operations: Sequence[Translated], operands: Sequence[Form], results: Sequence[Translated], dtype: Any
) -> float:
    """Return the time that a program saves, which is negative if it is the slower way."""
    cost = _CALL + sum(_reading(form, dtype) for form in operands) + sum(map(_writing, results))
    return sum(map(_saved, operations)) - cost


def objection(operations: Sequence[Translated], gain: float) -> str | None:
    """Return why a program should not run, or None if it should."""
    if sum(map(_iterations, operations)) < LEAST_WORK:
        return "the arrays are too small"
    return None if gain > 0 else "there is too little to fuse"


def _iterations(operation: Translated) -> float:
    iterations: float = math.prod(operation.extents.values())
    for form in operation.arguments:
        if form.sort is Sort.SPARSE:
            iterations *= form.entries / math.prod(form.shape)
    return max(iterations, operation.result.entries, *(form.entries for form in operation.arguments))


def _saved(operation: Translated) -> float:
    iterations, result, role = _iterations(operation), operation.result, operation.formula.role
    if result.sort is Sort.SPARSE:
        is_scaling = operation.formula.source is not None and all(
            len(x.shape) == 0 for x in operation.arguments[1:]
        )
        return _SPARSE_OBJECT + 2 * iterations if is_scaling else 2 * _SPARSE_OBJECT + 8 * iterations
    if any(form.sort is Sort.SPARSE for form in operation.arguments):
        return 3_000 + 0.35 * iterations if role is Role.PRODUCT else _SPARSE_OBJECT + 0.6 * iterations
    return _DENSE_PASS * (result.entries if role is Role.PRODUCT else iterations)


def _reading(form: Form, dtype: Any) -> float:
    cost = 0 if form.dtype == dtype else form.entries
    if form.sort is Sort.SPARSE and form.cls.__name__.startswith("coo"):
        cost += 2 * _SPARSE_OBJECT + (3 if form.is_canonical else 20) * form.entries
    return cost


def _writing(operation: Translated) -> float:
    result = operation.result
    if result.sort is not Sort.SPARSE:
        is_dense = all(form.sort is not Sort.SPARSE for form in operation.arguments)
        return (
            _DENSE_PASS
            * (_iterations(operation) if operation.formula.role is Role.REDUCTION else result.entries)
            * is_dense
        )
    return _SPARSE_OBJECT + (3 if result.is_canonical else 40) * result.entries
