"""An expression bound to operands: extents, dtypes, the result's kind, and how each operand is read."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sparseauto.api.dtypes import DType, dtypes_for
from sparseauto.api.inputs import Input, input_for
from sparseauto.api.options import Options
from sparseauto.errors import OperandError, SizeError
from sparseauto.formats import Format
from sparseauto.ir.sparsity import is_sparse_kind
from sparseauto.ir.statements import flatten, statements, temporary_names
from sparseauto.machine import available_memory
from sparseauto.notation import is_formula, parse
from sparseauto.notation.nodes import Access, Expression, Sum, accesses, map_accesses
from sparseauto.storage import family

# Extents up to this are compiled in, unless a sparse operand has that index.
WIDEST = 512

parsed = lru_cache(256)(parse)


class Result(NamedTuple):
    """One of the tensors that a call hands back."""

    access: Access
    dtype: DType
    is_sparse: bool
    format: Format | None  # as the caller asked


@dataclass(frozen=True, slots=True)
class Binding:
    """`expression` has no repeated or broadcast indices: `inputs` give each operand without them."""

    written: Expression
    expression: Expression
    inputs: Mapping[str, Input]
    renamed: Mapping[tuple[str, tuple[str, ...]], Access]  # each access as written, and what it became
    extents: Mapping[str, int]
    widths: tuple[tuple[str, int], ...]
    results: tuple[Result, ...]
    kernel_dtype: DType
    family: str

    def shape_of(self, result: Result) -> tuple[int, ...]:
        return tuple(self.extents[index] for index in result.access.indices)

    # The rest describe the last result, which is usually the only one.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.shape_of(self.results[-1])

    @property
    def dtype(self) -> DType:
        return self.results[-1].dtype

    @property
    def is_sparse(self) -> bool:
        return self.results[-1].is_sparse

    @property
    def format(self) -> Format | None:
        return self.results[-1].format


def bind(text: str, operands: Sequence[Any], options: Options, out: DType | None) -> Binding:
    """`operands` are as `describe` gives them."""
    written = parsed(text, None if is_formula(text) else tuple(len(x.shape) for x in operands))
    names = written.operands
    if len(names) != len(operands):
        raise OperandError(f"the formula has the operands {', '.join(names)}, but {len(operands)} were given")
    by_name = dict(zip(names, operands, strict=True))
    extents = _extents(written, by_name, broadcasts=not is_formula(text))
    dtype, kernel_dtype = dtypes_for(written.value, {n: x.dtype for n, x in by_name.items()}, options, out)

    inputs: dict[str, Input] = {}
    renamed: dict[tuple[str, tuple[str, ...]], Access] = {}
    lone: dict[str, int] = {}

    def plain(access: Access) -> Access:
        operand, name = by_name[access.name], access.name
        sizes = list(zip(access.indices, operand.shape, strict=True))
        indices = tuple(dict.fromkeys(index for index, size in sizes if size == extents[index]))
        axes = tuple(indices.index(index) if index in indices else None for index in access.indices)
        if sizes and not indices and family(operand):
            # As a scalar it would forget whether its one entry is stored, so it keeps a mode to sum over.
            indices, axes = (f"{name}_mode",), (0, *axes[1:])
            lone[indices[0]] = 1
        while name in inputs and inputs[name].axes != axes:
            name += "'"
        if name not in inputs:
            inputs[name] = input_for(operand, access.name, names.index(access.name), axes, kernel_dtype)
        return renamed.setdefault((access.name, access.indices), Access(name, indices, inputs[name].format))

    value = map_accesses(written.value, plain)
    if lone:
        summed, product = (value.indices, value.body) if isinstance(value, Sum) else ((), value)
        value, extents = Sum((*summed, *lone), product), extents | lone
    expression = replace(written, value=value)
    result = expression.result
    format = None if options.format is None else Format.parse(options.format, len(result.indices))
    if out is not None and format and not format.is_dense:
        raise OperandError(f"out is a dense array, so format={options.format!r} cannot apply; leave one out")
    if format or out is not None:
        is_sparse = bool(format and not format.is_dense)
    elif is_formula(text):
        is_sparse = statements(expression, temporary_names(expression))[-1].target.is_sparse
    else:
        formats = {name: Format("s" * len(x.shape)) for name, x in by_name.items() if family(x)}
        is_sparse = is_sparse_kind(result.indices, flatten(written.with_formats(formats).value, ()))

    if format:
        result = replace(result, format=Format(result.format.levels, format.order))
    elif not is_sparse and out is None and _wants_fortran(options.order, operands):
        result = result.laid_out(result.indices[::-1], result.format.levels)
    on_sparse = {
        index for access in accesses(expression.value) if access.is_sparse for index in access.indices
    }
    binding = Binding(
        written,
        replace(expression, result=result),
        inputs,
        renamed,
        extents,
        tuple(
            (index, size) for index, size in extents.items() if 0 < size <= WIDEST and index not in on_sparse
        ),
        (Result(result, dtype, is_sparse, format),),
        kernel_dtype,
        next(filter(None, map(family, operands)), "scipy"),
    )
    if not is_sparse and out is None:
        _require_room(binding, bool(on_sparse.intersection(result.indices)))
    return binding


def _extents(expression: Expression, operands: Mapping[str, Any], broadcasts: bool) -> dict[str, int]:
    extents: dict[str, int] = {}
    sources: dict[str, str] = {}
    for access in accesses(expression.value):
        shape = operands[access.name].shape
        who = f"operand {expression.operands.index(access.name)} ({access.name})"
        if len(shape) != len(access.indices):
            raise OperandError(
                f"{who} has shape {shape}, but the formula gives it {len(access.indices)} indices; "
                "give it one index for each mode"
            )
        own: dict[str, int] = {}
        for index, size in zip(access.indices, map(int, shape), strict=True):
            if own.setdefault(index, size) != size:
                raise OperandError(
                    f"{who} repeats index {index!r} on modes of extents {own[index]} and {size}; "
                    "a diagonal needs them equal"
                )
            if index not in extents or (broadcasts and extents[index] == 1):
                extents[index], sources[index] = size, who
            elif size != extents[index] and not (broadcasts and size == 1):
                raise OperandError(
                    f"index {index!r} has extent {extents[index]} in {sources[index]} but {size} in {who}, "
                    f"of shape {shape}; check the order of the operands and of their indices"
                )
    return extents


def _wants_fortran(order: str | None, operands: Sequence[Any]) -> bool:
    return order == "F" or (
        order == "A" and all(isinstance(x, np.ndarray) and x.flags.f_contiguous for x in operands)
    )


def _require_room(binding: Binding, could_be_sparse: bool) -> None:
    size = math.prod(filter(None, binding.shape)) * binding.kernel_dtype.itemsize
    if size > available_memory() and (all(binding.shape) or size >= 2**63):
        way_out = (
            "ask for format='coo', which stores only its entries"
            if could_be_sparse
            else ("no format= makes it smaller, so multiply by a sparse mask or compute it in parts")
        )
        raise SizeError(
            f"the dense result, of shape {binding.shape}, needs {size:,} bytes ({size / 1e9:,.1f} GB), "
            f"but {available_memory() / 1e9:.1f} GB are available; {way_out}"
        )
