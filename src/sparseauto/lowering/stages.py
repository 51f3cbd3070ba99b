"""One stage as the C functions that the thread driver calls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from sparseauto.ir.iteration import arrives_in_order, is_assembled, keys
from sparseauto.ir.partition import ThreadPartition, Writes, partition_of
from sparseauto.ir.tracking import WHOLE
from sparseauto.ir.tree import Forall, Stmt, last_leaf, target_of
from sparseauto.lowering import cursors
from sparseauto.lowering.function import Function, Unit
from sparseauto.lowering.kernel import Slot, Stage, Weight
from sparseauto.lowering.loops import lower_loop
from sparseauto.lowering.nests import covers_once, lower
from sparseauto.lowering.scope import Piece, Scope
from sparseauto.lowering.workspaces import Appended, workspace_for
from sparseauto.notation.nodes import Access

_NEST = (
    "int {}(const int64_t *arg, char *scratch, real *target, "
    "int64_t begin, int64_t end, int64_t first, int64_t last)"
)


def lower_stage(unit: Unit, stmt: Stmt, name: str) -> tuple[Stage, str]:
    target, sharing = target_of(stmt), partition_of(stmt)
    slots: list[Slot] = []
    scope = Scope(
        bound={WHOLE: (Piece("0", "0"),)},
        result=target.name,
        split=sharing.weighed if sharing.splits else None,
    )
    clears = False
    if is_assembled(target):
        scope = replace(scope, fresh=False)
    elif isinstance(stmt, Forall) and not covers_once(scope, stmt):
        clears, scope = True, replace(scope, fresh=False)

    functions = [_nest(Function(unit, slots), name, scope, stmt, sharing)]
    if is_assembled(target):
        functions.append(_nest(Function(unit, slots, counting=True), f"{name}_count", scope, stmt, sharing))
    if sharing.weighed:
        functions.append(_work(Function(unit, slots), name, sharing.weighed, sharing.splits))
    if sharing.weighed and sharing.splits:
        out = Function(unit, slots)
        out.code.line(f"return {out.index_array(sharing.weighed, 'pos', 1)}[row];")
        functions.append(f"int64_t {name}_fibre(const int64_t *arg, int64_t row) {{\n{out.code}\n}}")
    algebra = last_leaf(stmt).algebra
    stage = Stage(name, target, tuple(slots), sharing, clears, f"fill_{algebra}", f"merge_{algebra}")
    return stage, "\n\n".join(functions)


def _nest(out: Function, name: str, scope: Scope, stmt: Stmt, sharing: ThreadPartition) -> str:
    out.opening.line("int failed = 0;")
    with out.code.block():
        scope = cursors.advance(out, scope, stmt, {})
        run: Callable[[Function, Scope, Stmt], None] = lower
        if is_assembled(target_of(stmt)):
            run = lambda out, inner, body: _assemble_row(out, inner, body, sharing)  # noqa: E731
        if isinstance(stmt, Forall) and sharing.writes is not Writes.ALONE:
            body = stmt.body
            lower_loop(out, scope, stmt, lambda inner: run(out, inner, body), rows=True)
        else:
            run(out, scope, stmt)
    out.code.line("done: __attribute__((unused));")
    for line in [*out.closing, "return failed;"]:
        out.code.line(line)
    return f"{_NEST.format(name)} {{\n{out.code}\n}}"


def _assemble_row(out: Function, scope: Scope, stmt: Stmt, sharing: ThreadPartition) -> None:
    """Counts or writes the entries below one coordinate of the target's first key, or else all of them."""
    target = target_of(stmt)
    own = keys(target)[1:] if sharing.index else keys(target)
    row = scope.bound[sharing.index][0] if sharing.index else Piece("0", "0")
    pos = out.index_array(target, "pos", 0, "int64_t")
    start = out.integer("start", f"{pos}[{row.counter}]") if not out.counting else "0"
    in_order, algebra = arrives_in_order(stmt, own), last_leaf(stmt).algebra
    workspace = (
        Appended(out, target, own, algebra, start) if in_order else workspace_for(out, target, own, algebra)
    )
    lower(out, replace(scope, workspaces={target.name: workspace}), stmt)
    if out.counting:
        out.code.line(f"{pos}[{row.counter} + 1] = {workspace.count};")
        if sharing.lead:
            out.code.line(f"{out.index_array(target, 'rows', 0)}[{row.counter}] = {row.coordinate};")
        workspace.clear()
    else:
        workspace.flush(start)


def _work(out: Function, name: str, weighed: Access, splits: bool) -> str:
    """The work before `row`; or, if rows split, before the position `fibre` of the level below."""
    last = len(keys(weighed)) - 1
    if splits:
        counts = ["row", "fibre", *cursors.positions_in(out, weighed, last, "fibre", 2)]
    else:
        counts = ["row", *cursors.positions_in(out, weighed, last, "row", 1)]
    terms = [
        f"{out.argument(Weight(level), f'weight{level}')} * {count}" for level, count in enumerate(counts)
    ]
    out.code.line(f"return {' + '.join(terms)};")
    return f"int64_t {name}_work(const int64_t *arg, int64_t row, int64_t fibre) {{\n{out.code}\n}}"
