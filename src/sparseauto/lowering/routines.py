"""The functions that the thread driver calls for a stage, as plain loops."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

from sparseauto.ir.iteration import arrives_in_order, is_assembled, keys, required_by
from sparseauto.ir.partition import ThreadPartition, Writes, partition_of
from sparseauto.ir.slices import sliceable
from sparseauto.ir.tracking import WHOLE
from sparseauto.ir.tree import Forall, Step, Stmt, last_leaf, target_of
from sparseauto.loops.context import PassContext, identity
from sparseauto.loops.expressions import (
    FLAG,
    INDEX,
    ZERO,
    Apply,
    Expr,
    Number,
    Pointer,
    Variable,
    plus,
    times,
)
from sparseauto.loops.instructions import For, Invoke, Let, Routine, Write, used_in
from sparseauto.lowering import cursors
from sparseauto.lowering.builder import Builder, StageInputs
from sparseauto.lowering.foralls import BEGIN, END, lower_loop
from sparseauto.lowering.kernel import Weight
from sparseauto.lowering.nests import covers_once, lower
from sparseauto.lowering.scope import Iteration, Scope
from sparseauto.lowering.sliced_rows import lower_sliced
from sparseauto.lowering.workspaces import FAILED, Appended, workspace_for
from sparseauto.notation.nodes import Access
from sparseauto.notation.operators import ALGEBRAS

SCRATCH = Pointer("scratch", "char", (ZERO,))
_NEST = (SCRATCH, Pointer("target", "real", (ZERO,)), BEGIN, END, cursors.FIRST, cursors.LAST)
_ROW, _FIBRE = Variable("row"), Variable("fibre")


def needs_filling(stage: Stmt) -> bool:
    """Return whether the driver must fill the target of `stage` with the identity beforehand."""
    is_partial = isinstance(stage, Forall) and not covers_once(Scope({WHOLE: Iteration(ZERO, ZERO)}), stage)
    # A sum that may have no entry is tested before the loop over rows, where a chunk would fill them all.
    is_partial |= isinstance(stage, Forall) and any(keys(a)[0] == WHOLE for a in required_by(stage))
    return is_partial and not is_assembled(target_of(stage))


def routines_of(inputs: StageInputs, stage: Stmt, name: str) -> list[tuple[Routine, PassContext]]:
    """Return the functions that `Stage` describes, each with the context for the passes over it."""
    sharing, found = partition_of(stage), []
    for counting in (False, True)[: 1 + is_assembled(target_of(stage))]:
        out = Builder(inputs, counting)
        found.append((_nest(out, name + "_count" * counting, stage, sharing), out.context))
    if sharing.weighed:
        work = _work(inputs, sharing.weighed, sharing.splits)
        found.append((Routine(f"{name}_work", (_ROW, _FIBRE), (), work), out.context))
    if sharing.weighed and sharing.splits:
        start = inputs.index_array(sharing.weighed, "pos", 1)[_ROW]
        found.append((Routine(f"{name}_fibre", (_ROW,), (), start), out.context))
    return found


def fill_and_merge(algebra: str, context: PassContext) -> list[Routine]:
    """Return the functions that start a partial result, and that combine two of them."""
    total, part = Pointer("total", "real", (ZERO,)), Pointer("part", "real", (ZERO,), is_constant=True)
    size, at = Variable("bytes"), Variable("at")
    each = For(at, ZERO, Apply("/", (size, Number(context.dtype.itemsize)), INDEX), step=Step.VECTOR, size=1)
    fill = replace(each, body=(Write(total[at], identity(algebra)),))
    zero = Invoke(None, "__builtin_memset", (total,), (ZERO, size))
    merge = replace(each, body=(Write(total[at], part[at], algebra),))
    return [
        Routine(f"fill_{algebra}", (total, size), (fill if ALGEBRAS[algebra].identity else zero,)),
        Routine(f"merge_{algebra}", (total, part, size), (merge,)),
    ]


def _nest(out: Builder, name: str, stage: Stmt, sharing: ThreadPartition) -> Routine:
    target = target_of(stage)
    scope = Scope(
        bound={WHOLE: Iteration(ZERO, ZERO)},
        result=target.name,
        rows=stage if isinstance(stage, Forall) and sharing.writes is not Writes.ALONE else None,
        split=sharing.weighed if sharing.splits else None,
        fresh=not is_assembled(target) and not needs_filling(stage),
    )
    scope = cursors.advance(out, scope, stage, {})
    if (matrix := sliceable(stage)) and matrix in out.spec.sliced:
        lower_sliced(out, stage, matrix, lambda: lower(out, scope, stage))
    elif not is_assembled(target):
        lower(out, scope, stage)
    elif rows := scope.rows:
        lower_loop(out, scope, rows, lambda inner: _assemble_row(out, inner, rows.body, sharing))
    else:
        _assemble_row(out, scope, stage, sharing)
    body = out.block()
    if FAILED.name not in used_in(body):
        return Routine(name, _NEST, body, Number(0, FLAG), tuple(out.cleanup))
    return Routine(name, _NEST, (Let(FAILED, Number(0, FLAG), True), *body), FAILED, tuple(out.cleanup))


def _assemble_row(out: Builder, scope: Scope, stmt: Stmt, sharing: ThreadPartition) -> None:
    """Count or write the entries below one coordinate of the target's first key, or else all of them."""
    target, algebra = target_of(stmt), last_leaf(stmt).algebra
    own = keys(target)[1:] if sharing.index else keys(target)
    row = scope.bound[sharing.index or WHOLE]
    pos = out.inputs.index_array(target, "pos", 0, is_constant=False)
    start = ZERO if out.counting else out.let("start", pos[row.counter])
    in_order = arrives_in_order(stmt, own)
    workspace = (
        Appended(out, target, own, algebra, start) if in_order else workspace_for(out, target, own, algebra)
    )
    lower(out, replace(scope, workspaces={target.name: workspace}), stmt)
    if out.counting:
        out.emit(Write(pos[plus(row.counter, 1)], workspace.count))
        if sharing.lead:
            out.emit(
                Write(
                    out.inputs.index_array(target, "rows", 0, is_constant=False)[row.counter], row.coordinate
                )
            )
        workspace.clear()
    else:
        workspace.flush(start)


def _work(inputs: StageInputs, weighed: Access, splits: bool) -> Expr:
    """Return the work before `row`; or, if rows split, before the position `fibre` of the level below."""
    given = [_ROW, _FIBRE] if splits else [_ROW]
    counts = [*given, *cursors.positions_in(inputs, weighed, len(keys(weighed)) - 1, given[-1], len(given))]
    weights = (inputs.integer(Weight(level), f"weight{level}") for level in range(len(counts)))
    return reduce(plus, map(times, weights, counts))
