"""One step of a program on partitioned operands: the program that each block runs, and the array it makes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.base import tokenize

import sparseauto as sa
from sparseauto.api.options import Options
from sparseauto.dask import states
from sparseauto.dask.alignment import Operand, aligned, common_cuts, require_few
from sparseauto.dask.chunks import BlockKind, Cuts, total
from sparseauto.dask.graph import Work, blockwise, bound_in_miniature
from sparseauto.notation import Parsed
from sparseauto.notation.nodes import (
    COORDINATE,
    Access,
    Addition,
    Constant,
    Expression,
    Node,
    Product,
    Reduction,
    Sum,
    accesses,
    bound_by,
    call,
    free_indices,
    map_accesses,
    map_children,
    product,
)


@dataclass
class ProgramScope:
    """What the names of a program stand for, as far as it has been carried out."""

    arrays: dict[str, Operand]  # the operands, and what earlier stages made
    inlined: dict[str, Expression]  # the formulas that each block computes for itself
    extents: Mapping[str, int]
    options: Options  # with the dtype in which all stages compute


class BlockProgram:
    """Formulas over one block of each index in `grid`. All other indices are whole.

    Every index is renamed, because one that the program uses in two places may be cut in only one of them.
    """

    def __init__(self, scope: ProgramScope, grid: Sequence[str]) -> None:
        self._scope, self._numbers = scope, itertools.count()
        self._names = {index: self._fresh(index) for index in grid}
        self._places: dict[str, str] = {name: index for index, name in self._names.items()}
        self._whole: set[str] = set()
        self._formulas: list[Expression] = []
        self._instances: dict[tuple[str, tuple[str, ...]], str] = {}
        self.operands: dict[str, tuple[Operand, tuple[str, ...]]] = {}  # with the place of each mode
        self.offsets: dict[str, str] = {}  # scalars that hold where the block of an index starts
        self.returns: list[str] = []

    def add(self, value: Node, indices: Sequence[str], *, is_partial: bool = False) -> None:
        """Add a result. With `is_partial`, the outermost reduction ranges over its block only."""
        local = self._with_extents(self._local(value, self._names, keeps_places=is_partial))
        self.returns.append(self._fresh("R"))
        result = Access.dense(self.returns[-1], tuple(self._names[index] for index in indices))
        self._formulas.append(Expression(result, local))

    def cuts(self) -> dict[str, Cuts]:
        """Return the cuts of each index of the grid, and the whole range of the others."""
        operands, terms = zip(*self.operands.values(), strict=True) if self.operands else ((), ())
        found = common_cuts(operands, terms)
        is_cut = [index in self._names and index not in self._whole for index in found]
        return {
            index: cuts if cut else (0, cuts[-1])
            for (index, cuts), cut in zip(found.items(), is_cut, strict=True)
        }

    def text(self) -> Parsed:
        return Parsed(Expression.program(self._formulas, self.returns))

    def _fresh(self, name: str) -> str:
        return f"{name}_{next(self._numbers)}"

    def _local(self, node: Node, names: Mapping[str, str], keeps_places: bool = False) -> Node:
        if isinstance(node, Access):
            return self._access(node.name, tuple(names[index] for index in node.indices))
        if isinstance(node, Sum | Reduction):
            if not keeps_places:
                names = {**names, **{index: self._fresh(index) for index in bound_by(node)}}
                self._whole.update(
                    self._place(names[index]) for index in node.indices
                )  # A softmax needs that.
            node = replace(node, indices=tuple(names[index] for index in node.indices))
        return map_children(node, lambda child: self._local(child, names))

    def _with_extents(self, value: Node) -> Node:
        """Multiply by ones each coordinate whose index no tensor has here, so that it has an extent."""
        known = {index for access in accesses(value) if access.name != COORDINATE for index in access.indices}

        def measured(access: Access) -> Node:
            if known.issuperset(access.indices):
                return access
            [index], name = access.indices, self._fresh("ones")
            extent = self._scope.extents[index.rpartition("_")[0]]
            ones = np.broadcast_to(np.ones((), self._scope.options.dtype), extent)
            self.operands[name] = Operand(ones, None), (self._place(index),)
            return product(access, Access.dense(name, access.indices))

        return map_accesses(value, measured)

    def _place(self, name: str) -> str:
        """Return the index of the grid whose block `name` runs over, or else a key of its own."""
        return self._places.get(name, f"{name} whole")

    def _access(self, name: str, indices: tuple[str, ...]) -> Node:
        places = tuple(map(self._place, indices))
        if name == COORDINATE:
            if places[0] not in self._names:
                return Access.dense(name, indices)
            offset = self.offsets.setdefault(places[0], self._fresh("start"))
            return Addition((Access.dense(name, indices), Access.dense(offset, ())))
        key = name, tuple(place if place in self._names else "" for place in places)
        if key not in self._instances:
            self._instances[key] = own = self._fresh(name)
            if name in self._scope.arrays:
                self.operands[own] = self._scope.arrays[name], places
            else:
                formula = self._scope.inlined[name]
                names = {index: self._fresh(index) for index in formula.result.indices}
                self._places.update(zip(names.values(), places, strict=True))
                value = self._with_extents(self._local(formula.value, names))
                self._formulas.append(Expression(Access.dense(own, tuple(names.values())), value))
        return Access.dense(self._instances[key], indices)


def is_cut(scope: ProgramScope, node: Sum | Reduction) -> bool:
    """Tell whether the operands of a reduction have several blocks along an index that it reduces."""
    inside = Product((*getattr(node, "pattern", ()), node.body))
    program = BlockProgram(scope, free_indices(inside))
    program.add(inside, ())
    cuts = program.cuts()
    return any(len(cuts.get(index, ())) > 2 for index in node.indices)


def stage(
    scope: ProgramScope, value: Node, kept: tuple[str, ...], kind: BlockKind | None, is_merged: bool
) -> Operand:
    """Return `value` as an array of `kind`, or else of its own kind.

    With `is_merged` it is a reduction, which each block carries out over its own part of the indices.
    """
    reduced = bound_by(value) if is_merged else ()
    program = BlockProgram(scope, (*kept, *reduced))
    program.add(value, kept, is_partial=is_merged)
    reduction = value if is_merged and isinstance(value, Reduction) else None
    modes = _add_state(program, reduction, kept) if reduction else ()
    text, cuts, dtype = program.text(), program.cuts(), scope.options.dtype
    require_few(cuts.values())

    names = [name for name in text.expression.operands if name in program.operands]
    operands, terms = zip(*map(program.operands.__getitem__, names), strict=True) if names else ((), ())
    given = dict(zip(names, operands, strict=True))
    every = [given.get(name, Operand(dtype.type(0), None)) for name in text.expression.operands]
    is_sparse = bound_in_miniature(text, every, scope.options).results[0].is_sparse
    kind = kind or BlockKind(dtype, "tensor" if is_sparse else None)
    arrays = [aligned(x, n, [cuts[place] for place in terms[n]]) for n, x in enumerate(operands)]
    format = (
        None if reduction else "dense" if not kind.family else kind.format or (None if is_sparse else "csf")
    )
    run = partial(_evaluated, text, names, program.offsets, scope.options._replace(format=format))
    if reduction:
        unlisted = [index for index in reduced if index not in free_indices(Product(reduction.pattern))]
        kernel = partial(
            _state, run, reduction.operator, modes, unlisted, reduced[0], bool(reduction.pattern)
        )
        work = Work(kernel, partial(states.merged, reduction.operator), states.value_of)
    else:
        work = Work(run, partial(total, kind._replace(dtype=dtype, family=kind.family and "tensor")))
    name = "evaluate-" + tokenize(
        str(text), [x.name for x in arrays], repr(cuts), repr(scope.options), repr(kind)
    )
    return Operand(blockwise(name, work, arrays, terms, cuts, kept, kind, scope.options.threads), kind.family)


def _add_state(program: BlockProgram, node: Reduction, kept: tuple[str, ...]) -> tuple[int, ...]:
    """Add what merging needs beside the value. Return the modes of the value that the pattern has."""
    listed = free_indices(Product(node.pattern))
    modes = tuple(mode for mode, index in enumerate(kept) if index in listed)
    if node.pattern:
        over = tuple(index for index in node.indices if index in listed)
        reached: Node = Reduction(
            "sum" if node.operator == "mean" else "any", over, Constant(1), node.pattern
        )
        reached = reached if over else product(*(call("stored", access) for access in node.pattern))
        program.add(reached, [kept[mode] for mode in modes], is_partial=True)
    if node.operator.startswith("arg"):
        program.add(replace(node, operator=node.operator[3:], empty=None), kept, is_partial=True)
    return modes


def _evaluated(
    text: Parsed,
    names: Sequence[str],
    offsets: Mapping[str, str],
    options: Options,
    threads: int,
    ranges: Mapping[str, range],
    *blocks: Any,
) -> Any:
    number = options.dtype.type
    given = dict(zip(names, blocks, strict=True)) | {
        name: number(ranges[i].start) for i, name in offsets.items()
    }
    operands = [given[name] for name in text.expression.operands]
    return sa.evaluate(
        text,
        *operands,
        dtype=options.dtype,
        format=options.format,
        threads=threads,
        memory_limit=options.memory_limit,
    )


def _state(
    run: Any,
    operator: str,
    modes: tuple[int, ...],
    unlisted: Sequence[str],
    searched: str,
    has_pattern: bool,
    threads: int,
    ranges: Mapping[str, range],
    *blocks: Any,
) -> states.PartialState:
    found = run(threads, ranges, *blocks)
    value, *rest = found if isinstance(found, tuple) else (found,)
    weight = math.prod(len(ranges[index]) for index in unlisted)
    extreme = rest[-1] if operator.startswith("arg") else None
    return states.PartialState(
        value, rest[0] if has_pattern else None, modes, weight, extreme, ranges[searched].start
    )
