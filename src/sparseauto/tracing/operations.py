"""An operation on arguments of known forms, as a statement of a program."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparseauto.tracing.catalogue import Primitive
from sparseauto.tracing.forms import ARRAY_CLASSES, NUMBER_CLASSES, Form, Sort, sample
from sparseauto.tracing.translation import Formula, NoFormulaError, Role, reshape

_REAL = (np.dtype(np.float32), np.dtype(np.float64))
_ALGEBRAIC = tuple(map(np.dtype, (np.int32, np.int64, np.complex64, np.complex128)))


@dataclass(frozen=True, slots=True, eq=False)
class Translated:
    """The formula's labels name only axes longer than 1, since programs do not broadcast."""

    operation: Primitive
    keywords: tuple[str, ...]  # the names of the last arguments
    arguments: tuple[Form, ...]
    formula: Formula
    extents: Mapping[str, int]
    result: Form

    def run(self, values: Sequence[Any]) -> Any:
        """Do the operation in NumPy or SciPy."""
        return call(self.operation.run, values, self.keywords)


def call(function: Any, values: Sequence[Any], keywords: Sequence[str]) -> Any:
    """Call `function` with `values`, the last of which are passed by the names `keywords`."""
    if not keywords:
        return function(*values)
    return function(*values[: -len(keywords)], **dict(zip(keywords, values[-len(keywords) :], strict=True)))


@lru_cache(4096)
def translated(operation: Primitive, keywords: tuple[str, ...], *arguments: Form) -> Translated | str:
    """Return the statement for an operation, or the reason why it has none."""
    try:
        formula = call(operation.translate, arguments, keywords)
        unread = arguments[len(formula.labels) :]
        if len(unread) < len(keywords) or any(x.sort not in (Sort.OPTION, Sort.NUMBER) for x in unread):
            return "it takes an array by keyword, or one to write to"
        miniatures = [form.miniature for form in arguments]
        if operation.translate is reshape:
            miniatures[1:] = [(*other, _shortened(value)) for *other, value in miniatures[1:]]
        model = _outcome(operation, keywords, *miniatures)
        formula, extents = _without_short_axes(formula, arguments)
        formula = _as_conversion(formula, arguments[0], model)
        return Translated(
            operation, keywords, arguments, formula, extents, _result(formula, extents, arguments, model)
        )
    except NoFormulaError as reason:
        return str(reason)
    except (TypeError, ValueError):
        return "it has no formula with these arguments"


def _shortened(extents: Any) -> Any:
    return tuple(map(_shortened, extents)) if isinstance(extents, tuple) else min(extents, 2)


@lru_cache(1024)
def _outcome(operation: Primitive, keywords: tuple[str, ...], *miniatures: tuple[Any, ...]) -> Any:
    """Run the operation on small samples: the installed NumPy and SciPy know best what they return."""
    try:
        with warnings.catch_warnings(record=True, action="always") as issued, np.errstate(all="ignore"):
            model = call(operation.run, [sample(*miniature) for miniature in miniatures], keywords)
    except Exception as error:
        raise NoFormulaError(f"it raises {type(error).__name__}") from None
    if any(issubclass(warning.category, FutureWarning | UserWarning) for warning in issued):
        raise NoFormulaError("it issues a warning")
    if type(model) not in ARRAY_CLASSES | NUMBER_CLASSES or not hasattr(model, "dtype"):
        raise NoFormulaError(f"it returns a {type(model).__name__}")
    return model


def _without_short_axes(formula: Formula, arguments: Sequence[Form]) -> tuple[Formula, dict[str, int]]:
    extents: dict[str, int] = {}
    labels: list[str | None] = []
    for letters, form in zip(formula.labels, arguments, strict=False):
        long = [
            (label, extent) for label, extent in zip(letters or "", form.shape, strict=False) if extent > 1
        ]
        if any(extents.setdefault(label, extent) != extent for label, extent in long):
            raise NoFormulaError("its operands' shapes do not fit")
        labels.append(None if letters is None else "".join(label for label, _ in long))
    result = "".join(label for label in formula.result if label in extents)
    if formula.role is Role.PRODUCT and "b" not in extents:
        formula = replace(formula, role=Role.MAP, text="{0} * {1}")
    elif formula.role is Role.REDUCTION and len(result) == len(extents):
        raise NoFormulaError("it reduces only axes of extent 1")
    return replace(formula, labels=tuple(labels), result=result), extents


def _as_conversion(formula: Formula, x: Form, model: Any) -> Formula:
    """Make a statement of a view that changes the dtype, or the order of a sparse matrix's entries."""
    if formula.role is not Role.VIEW:
        return formula
    is_sparse = formula.sort is Sort.SPARSE
    is_reordered = (
        is_sparse and formula.result == formula.labels[0] and _format(x.cls) != model.format != "coo"
    )
    if model.dtype == x.dtype and not is_reordered:
        return formula
    if not (formula.sort is Sort.DENSE or (is_sparse and x.is_canonical)):
        raise NoFormulaError("it converts a sparse matrix that is unsorted or diagonal")
    return replace(formula, role=Role.MAP)


def _result(formula: Formula, extents: Mapping[str, int], arguments: Sequence[Form], model: Any) -> Form:
    long = [extents[label] for label in formula.result] * (2 if formula.sort is Sort.DIAGONAL else 1)
    is_sparse = formula.sort is not Sort.DENSE
    if sp.issparse(model) != is_sparse or [extent for extent in model.shape if extent != 1] != [2] * len(
        long
    ):
        raise NoFormulaError("it rearranges the numbers")
    remaining = iter(long)
    shape = tuple(1 if extent == 1 else next(remaining) for extent in model.shape)
    read = [form for form, labels in zip(arguments, formula.labels, strict=False) if labels is not None]
    form = Form(
        formula.sort,
        type(model),
        model.dtype,
        shape,
        entries=_entries(formula, extents, read),
        work=_work(formula, read, model.dtype),
        reads=sum(form.reads for form in read),
        operations=1 + sum(form.operations for form in read),
    )
    if formula.sort is not Sort.SPARSE:
        return form
    if model.format not in ("csr", "csc", "coo"):
        raise NoFormulaError(f"it returns the format {model.format}")
    source = None if formula.source is None else arguments[formula.source]
    if source and _format(source.cls) == "coo" and sum(x.entries > 1 for x in read) > 1:
        source = None  # SciPy multiplies it by an array as a CSR matrix, which is sorted
    major = int(model.format == "csc")
    if source and model.format == "coo":
        major = source.major ^ (formula.labels[formula.source or 0] != formula.result)
    # A COO matrix is canonical only in the order of its rows.
    is_canonical = source is None or (source.is_canonical and not (model.format == "coo" and major))
    return replace(form, major=major, is_canonical=is_canonical)


def _entries(formula: Formula, extents: Mapping[str, int], read: Sequence[Form]) -> float:
    size = math.prod(extents[label] for label in formula.result)
    if formula.sort is not Sort.SPARSE:
        return size
    counts = [form.entries for form in read if form.sort is Sort.SPARSE]
    return min(size, math.prod(counts) / extents["b"] if formula.role is Role.PRODUCT else max(counts))


def _work(formula: Formula, read: Sequence[Form], dtype: np.dtype[Any]) -> Any:
    """Return the dtype in which NumPy computes the result, if a kernel computes the same in it."""
    if formula.role is Role.VIEW:
        return read[0].work
    is_comparison = any(symbol in formula.text for symbol in "<=>")
    if is_comparison:
        dtype = np.result_type(*(form.dtype or form.cls(0) for form in read))
    elif dtype == np.int64 and _is_count(formula, read):
        return _REAL[1]
    is_known = dtype in _REAL or (dtype in _ALGEBRAIC and formula.is_algebraic)
    if not is_known or (is_comparison and dtype.kind == "c"):
        raise NoFormulaError(f"it computes in {dtype}")
    if not all(form.dtype is None or np.can_cast(form.dtype, dtype) for form in read):
        raise NoFormulaError(f"it narrows an operand to {dtype}")
    return dtype


def _is_count(formula: Formula, read: Sequence[Form]) -> bool:
    """Tell whether it counts a comparison of doubles, or shifts such a count. Doubles hold those exactly."""
    arrays = [form for form in read if form.cls is not int]
    if len(arrays) != 1 or arrays[0].work is None or arrays[0].work != _REAL[1]:
        return False
    is_sum = formula.text.startswith("sum") and arrays[0].dtype == bool
    return is_sum or formula.text in ("{0} + {1}", "{0} - {1}")


def _format(cls: type) -> str:
    return cls.__name__[:3]
