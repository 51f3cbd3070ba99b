"""`evaluate` on partitioned operands: cut a program into stages at the reductions that span blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sparseauto.api.binding import extents_of, parsed
from sparseauto.api.contract import in_order
from sparseauto.api.dtypes import dtypes_for, holding
from sparseauto.api.options import Options
from sparseauto.dask.alignment import checked_operands
from sparseauto.dask.chunks import BlockKind
from sparseauto.dask.einsums import einsum
from sparseauto.dask.graph import bound_in_miniature, refuse_out, result_kinds
from sparseauto.dask.stages import ProgramScope, is_cut, stage
from sparseauto.formats import Format
from sparseauto.ir.iteration import is_singular
from sparseauto.notation import is_formula
from sparseauto.notation.extents import equal_extents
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
    map_children,
    product,
    subnodes,
)
from sparseauto.rewriting.kinds import sparse_results


def evaluate(
    formula: str,
    /,
    *operands: Any,
    out: None = None,
    dtype: DTypeLike | None = None,
    format: str | Format | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    **named: Any,
) -> Any:
    """Return `sparseauto.evaluate` of a formula or program as a lazy Dask array, or a tuple of them.

    Operands are Dask arrays, sparse or dense, or plain ones. `threads` and `memory_limit` apply to each
    block.
    """
    found = in_order(formula, operands, named)
    if not is_formula(formula):
        return einsum(
            formula, *found, out=out, dtype=dtype, format=format, threads=threads, memory_limit=memory_limit
        )
    refuse_out(out)
    options = Options(dtype, format, threads, memory_limit, "K", "safe").checked()
    given = checked_operands(found, formula)
    binding, program = bound_in_miniature(formula, given, options), parsed(formula, None)
    arrays = dict(zip(program.operands, given, strict=True))
    sparse = {name for name, x in arrays.items() if x.family} | sparse_results(binding.expression)

    extents = extents_of(program, {name: x.array for name, x in arrays.items()}, broadcasts=False)
    dtypes = dtypes_for(
        program, {name: x.array.dtype for name, x in arrays.items()}, extents, sparse, options, None
    )
    # A block counts its coordinates from its own start, which it gets as a number of the kernel's dtype.
    counted = [a.indices[0] for f in program.formulas for a in accesses(f.value) if a.name == COORDINATE]
    kernel = holding(dtypes.kernel, max((extents[index] for index in counted), default=0))
    kinds = dict(zip((r.name for r in program.results), result_kinds(binding, given), strict=True))
    planner = _Planner(
        ProgramScope(arrays, {}, extents, options._replace(dtype=kernel, format=None)), program, sparse
    )
    results = {}
    for each in program.formulas:
        if each.result.name in dtypes.booleans and kernel.kind != "b":  # Its sums are logical ors.
            each = replace(each, value=call("not_equal", each.value, Constant(0)))
        results[each.result.name] = planner.define(each, kinds.get(each.result.name))
    lazy = tuple(results[result.name] for result in program.results)
    return lazy if len(lazy) > 1 else lazy[0]


class _Planner:
    """Carries out a program, formula by formula, as a graph of stages.

    A reduction over an index with several blocks becomes a stage, whose blocks' states are merged. The
    exception is one whose value spans two indices that sparse operands link: a sparse factor may want it at
    only a few of those pairs. Each block then computes it in place, from whole fibres of its operands.
    """

    def __init__(self, scope: ProgramScope, program: Expression, sparse: set[str]) -> None:
        self._scope, self._sparse = scope, sparse
        self._read = {access.name for formula in program.formulas for access in accesses(formula.value)}
        self._stages: dict[Node, Access] = {}
        self._links = equal_extents(program)
        mentions = [access for access in program.inputs if access.name in sparse and access.indices]
        for access in mentions:
            for index in access.indices:
                self._links.join(index, access.indices[0])
        self._on_sparse = {self._links.find(access.indices[0]) for access in mentions}

    def define(self, formula: Expression, wanted: BlockKind | None) -> Any:
        """Let later formulas read this one. Return its array if it is `wanted` as a result."""
        scope, (name, indices) = self._scope, (formula.result.name, formula.result.indices)
        value, is_sparse, is_linked = (
            self._hoisted(formula.value),
            name in self._sparse,
            self._is_linked(indices),
        )
        is_merged = bool(bound_by(value)) and bool(wanted or is_sparse or not is_linked)
        value = map_children(value, self._staged) if is_merged else self._staged(value)
        is_merged = is_merged and isinstance(value, Sum | Reduction) and is_cut(scope, value)
        own = BlockKind(np.dtype(scope.options.dtype), "tensor" if is_sparse else None)
        has_reduction = any(isinstance(node, Sum | Reduction) for node in subnodes(value))
        if is_merged and isinstance(value, Reduction) and wanted and bool(wanted.family) != is_sparse:
            value, is_merged = self._stage(value), False  # A state keeps its own kind, whatever format= says.
        result = wanted and stage(scope, value, indices, wanted, is_merged)
        if name not in self._read:
            pass
        elif (
            result
            and wanted
            and (wanted.dtype, bool(wanted.family)) == (own.dtype, is_sparse)
            and has_reduction
        ):
            scope.arrays[name] = result
        elif is_merged or (has_reduction and not is_linked):
            scope.arrays[name] = stage(scope, value, indices, own, is_merged)
        else:
            scope.inlined[name] = replace(formula, value=value)
        return result and result.array

    def _staged(self, node: Node) -> Node:
        """Return `node` with the reductions that span blocks replaced by the arrays of their stages."""
        node = map_children(self._hoisted(node), self._staged)
        if not isinstance(node, Sum | Reduction):
            return node
        kept = [index for index in free_indices(node) if index not in node.indices]
        if self._is_linked(kept) or not is_cut(self._scope, node):
            return node
        if bound_by(node):
            return self._stage(node)
        assert isinstance(node, Reduction)  # a softmax
        largest = self._stage(replace(node, operator="max"))
        weight = call("exp", Addition((node.body, product(Constant(-1), largest))))
        total = self._stage(replace(node, operator="sum", body=weight))
        return product(
            *(call("stored", access) for access in node.pattern), weight, call("reciprocal", total)
        )

    def _stage(self, node: Node) -> Access:
        if node not in self._stages:
            self._stages[node] = access = Access.dense(f"state{len(self._stages)}_", free_indices(node))
            while access.name in self._read:
                self._stages[node] = access = replace(access, name=access.name + "_")
            self._scope.arrays[access.name] = stage(self._scope, node, access.indices, None, is_merged=True)
        return self._stages[node]

    def _hoisted(self, node: Node) -> Node:
        """Move sums out of a product where its other factors restrict them, or may be infinite."""
        indices, body = (node.indices, node.body) if isinstance(node, Sum) else ((), node)
        for number, factor in enumerate(body.factors if isinstance(body, Product) else ()):
            if isinstance(factor, Sum) and isinstance(body, Product):
                others = body.factors[:number] + body.factors[number + 1 :]
                is_needed = self._is_linked(free_indices(factor)) or any(map(is_singular, others))
                if is_needed and set(factor.indices).isdisjoint(free_indices(body)):
                    inside = product(*others[:number], factor.body, *others[number:])
                    return self._hoisted(Sum((*indices, *factor.indices), inside))
        return node

    def _is_linked(self, indices: Sequence[str]) -> bool:
        groups = [group for group in map(self._links.find, indices) if group in self._on_sparse]
        return len(set(groups)) < len(groups)
