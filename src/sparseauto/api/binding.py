"""An expression bound to operands: extents, dtypes, the result's kind, and how each operand is read."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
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
from sparseauto.ir.statements import flatten
from sparseauto.machine import available_memory
from sparseauto.notation import is_formula, parse
from sparseauto.notation.extents import Extents, long_indices, widths_of
from sparseauto.notation.nodes import (
    Access,
    Constant,
    Expression,
    Reduction,
    Sum,
    accesses,
    call,
    map_accesses,
    subnodes,
    unprimed,
)
from sparseauto.notation.text import show
from sparseauto.notation.tokens import error_at
from sparseauto.rewriting.kinds import sparse_results
from sparseauto.storage import family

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
    extents: Extents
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
    """Parse `text`, and bind it to `operands`, which are as `describe` gives them."""
    written = parsed(text, None if is_formula(text) else tuple(len(x.shape) for x in operands))
    names = written.operands
    if len(names) != len(operands):
        raise OperandError(f"the formula has the operands {', '.join(names)}, but {len(operands)} were given")
    by_name = dict(zip(names, operands, strict=True))
    extents = extents_of(written, by_name, broadcasts=not is_formula(text))
    sparse_operands = frozenset(name for name, x in by_name.items() if family(x))
    maybe_sparse = sparse_operands.union(
        formula.result.name for formula in written.definitions if sparse_operands
    )
    dtypes = dtypes_for(
        written, {n: x.dtype for n, x in by_name.items()}, extents, maybe_sparse, options, out
    )

    inputs: dict[str, Input] = {}
    renamed: dict[tuple[str, tuple[str, ...]], Access] = {}
    lone: dict[str, int] = {}

    def plain(access: Access) -> Access:
        if access.name not in by_name:
            return access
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
            position, is_read = names.index(access.name), access.name not in dtypes.unread
            inputs[name] = input_for(operand, access.name, position, axes, dtypes.kernel, is_read)
        return renamed.setdefault((access.name, access.indices), Access(name, indices, inputs[name].format))

    def bound(formula: Expression) -> Expression:
        value = map_accesses(formula.value, plain)
        if lone:
            summed, product = (value.indices, value.body) if isinstance(value, Sum) else ((), value)
            value = Sum((*summed, *lone), product)
        if formula.result.name in dtypes.booleans and dtypes.kernel.kind != "b":
            value = call(
                "not_equal", value, Constant(0)
            )  # Its sums are logical ors, but the kernel's are not.
        return replace(formula, value=value)

    expression = written.map_formulas(bound)
    extents.update(lone)
    if is_formula(text):
        sparse = sparse_results(expression)
        _require_patterns(text, expression, sparse)
    else:
        formats = {name: Format("s" * len(by_name[name].shape)) for name in sparse_operands}
        is_sparse = is_sparse_kind(written.result.indices, flatten(written.with_formats(formats).value, ()))
        sparse = {written.result.name} if is_sparse else set()
    results = _results(
        expression, sparse, dtypes.results, options, out, _wants_fortran(options.order, operands)
    )
    laid_out = {result.access.name: result.access for result in results}
    if not written.parameters:
        expression = expression.map_formulas(
            lambda f: replace(f, result=laid_out.get(f.result.name, f.result))
        )

    widths, long = tuple(widths_of(expression, extents).items()), long_indices(expression, extents)
    first_family = next(filter(None, map(family, operands)), "scipy")
    binding = Binding(
        written, expression, inputs, renamed, extents, widths, results, dtypes.kernel, first_family
    )
    for result in results:
        if not result.is_sparse and out is None:
            _require_room(binding, result, not long.isdisjoint(result.access.indices))
    return binding


def _results(
    program: Expression,
    sparse: Container[str],
    dtypes: Sequence[DType],
    options: Options,
    out: DType | None,
    wants_fortran: bool,
) -> tuple[Result, ...]:
    """Return the kind and layout of each result. Among several, a sparse format is for the sparse ones."""
    results, are_several = [], len(program.results) > 1
    if out is not None and are_several:
        raise OperandError(
            f"out takes one result, but the program returns {len(program.results)}; leave it out"
        )
    for result, dtype in zip(program.results, dtypes, strict=True):
        access, is_sparse, format = Access.dense(result.name, result.indices), result.name in sparse, None
        if options.format is not None and (is_sparse or not are_several):
            format = Format.parse(options.format, len(access.indices))
        if out is not None and format and not format.is_dense:
            raise OperandError(
                f"out is a dense array, so format={options.format!r} cannot apply; leave one out"
            )
        if format or out is not None:
            is_sparse = bool(format and not format.is_dense)
        if format:
            access = replace(access, format=Format(access.format.levels, format.order))
        elif not is_sparse and out is None and wants_fortran:
            access = access.laid_out(access.indices[::-1], access.format.levels)
        results.append(Result(access, dtype, is_sparse, format))
    return tuple(results)


def _require_patterns(text: str, program: Expression, sparse: Container[str]) -> None:
    """Refuse a reduction over the stored positions of a tensor that is dense."""
    for formula in program.formulas:
        for node in subnodes(formula.value):
            for access in node.pattern if isinstance(node, Reduction) else ():
                if isinstance(node, Reduction) and not access.is_sparse and access.name not in sparse:
                    every = f"{node.operator}({', '.join(node.indices)}, ...)"
                    problem = (
                        f"the pattern {show(access)} is dense, so it has no stored positions to range over; "
                        f"pass a sparse array, or write {every} to range over every coordinate"
                    )
                    raise error_at(text, node.position, problem)


def extents_of(program: Expression, operands: Mapping[str, Any], broadcasts: bool) -> Extents:
    extents, sources = Extents(), dict[str, str]()
    shapes = {name: operand.shape for name, operand in operands.items()}

    def learn(access: Access) -> None:
        shape, who = shapes[access.name], access.name
        if access.name in operands:
            who = f"operand {program.operands.index(access.name)} ({access.name})"
        if len(shape) != len(access.indices):
            raise OperandError(
                f"{who} has shape {shape}, but the formula gives it {len(access.indices)} indices; "
                "give it one index for each mode"
            )
        own: dict[str, int] = {}
        for index, size in zip(map(unprimed, access.indices), map(int, shape), strict=True):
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

    for access in program.inputs:
        learn(access)
    for formula in program.formulas if program.definitions else ():
        for access in accesses(formula.value):
            if access.name in shapes and access.name not in operands:
                learn(access)
        shapes[formula.result.name] = tuple(extents[index] for index in formula.result.indices)
    return extents


def _wants_fortran(order: str | None, operands: Sequence[Any]) -> bool:
    return order == "F" or (
        order == "A" and all(isinstance(x, np.ndarray) and x.flags.f_contiguous for x in operands)
    )


def _require_room(binding: Binding, result: Result, could_be_sparse: bool) -> None:
    shape = binding.shape_of(result)
    size = math.prod(filter(None, shape)) * binding.kernel_dtype.itemsize
    if size > available_memory() and (all(shape) or size >= 2**63):
        way_out = (
            "ask for format='coo', which stores only its entries"
            if could_be_sparse
            else ("no format= makes it smaller, so multiply by a sparse mask or compute it in parts")
        )
        raise SizeError(
            f"the dense result, of shape {shape}, needs {size:,} bytes ({size / 1e9:,.1f} GB), "
            f"but {available_memory() / 1e9:.1f} GB are available; {way_out}"
        )
