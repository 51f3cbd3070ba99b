"""A schedule tree as C statements."""

from __future__ import annotations

from dataclasses import replace

from sparseauto.ir.iteration import is_assembled, keys, required_by, tail
from sparseauto.ir.tree import (
    Assign,
    Forall,
    Sequence,
    Step,
    Stmt,
    Where,
    branches,
    last_leaf,
    nest,
    reads,
    target_of,
)
from sparseauto.lowering import cursors
from sparseauto.lowering.accumulator import Accumulator
from sparseauto.lowering.function import Function
from sparseauto.lowering.loops import lower_loop, walked
from sparseauto.lowering.memory import declare
from sparseauto.lowering.scope import Scope
from sparseauto.lowering.values import varies_with
from sparseauto.lowering.workspaces import workspace_for
from sparseauto.notation.nodes import Constant, Node
from sparseauto.notation.operators import ALGEBRAS


def lower(out: Function, scope: Scope, stmt: Stmt) -> None:
    missing = [access for access in required_by(stmt) if scope.condition(access)]
    can_accumulate = not scope.accumulator and isinstance(stmt, Assign | Forall) and _stays(scope, stmt)
    if can_accumulate and (scope.fresh or not missing):
        accumulator = Accumulator(out, scope, last_leaf(stmt), () if missing else _invariants(scope, stmt))
        lower(out, replace(scope, accumulator=accumulator, fresh=False), stmt)
        accumulator.close()
    elif missing:
        scope = _zeroed(out, scope, stmt)
        conditions = dict.fromkeys(str(scope.condition(access)) for access in missing)
        with out.code.block(f"if ({' && '.join(conditions)})"):
            # What is made from a fibre that is certain to exist belongs inside this condition.
            certain = dict(scope.cursors)
            for access in missing:
                cursor = certain[access.owner]
                above = tuple(None if c in conditions else c for c in cursor.above)
                present = None if cursor.present in conditions else cursor.present
                certain[access.owner] = replace(
                    cursor, present=present, above=above, loops=scope.loops, place=out.code.reserve()
                )
            lower(out, replace(scope, cursors=certain), stmt)
    else:
        _lower_node(out, scope, stmt)


def _lower_node(out: Function, scope: Scope, stmt: Stmt) -> None:
    match stmt:
        case Assign(factors=factors):
            assert scope.accumulator
            outside = scope.accumulator.outside
            scope.accumulator.add(scope, tuple(factor for factor in factors if factor not in outside))
        case Forall(body=body):
            if not covers_once(scope, stmt):
                scope = _zeroed(out, scope, stmt)
            lower_loop(out, scope, stmt, lambda inner: lower(out, inner, body))
        case Sequence(parts):
            scope = _zeroed(out, scope, stmt)
            for part in parts:
                lower(out, scope, part)
        case Where(consumer, producer) if is_assembled(temporary := target_of(producer)):
            workspace = workspace_for(out, temporary, keys(temporary), last_leaf(producer).algebra)
            scope = replace(scope, workspaces={**scope.workspaces, temporary.name: workspace})
            lower(out, replace(scope, accumulator=None, fresh=False), producer)
            lower(out, cursors.advance(out, scope, consumer, {}), consumer)
            workspace.clear()
        case Where(consumer, producer):
            with out.code.block():
                scope = declare(out, scope, producer)
                if not out.counting:
                    lower(out, replace(scope, accumulator=None, fresh=True), producer)
                lower(out, scope, consumer)


def covers_once(scope: Scope, loop: Forall) -> bool:
    """Whether the iterations of `loop` divide up the target, so that each can write its part afresh."""
    target, lead = target_of(loop), walked(scope, loop)
    if loop.index not in target.indices:
        return False
    if temporary := scope.temporaries.get(target.name):
        return lead is None or any(axis.index == loop.index and axis.tile for axis in temporary.axes)
    return lead is None or (lead == target.pattern_source and loop.index in keys(target))


def _stays(scope: Scope, stmt: Stmt) -> bool:
    """Whether `stmt` adds to the same elements of its target throughout."""
    return all(index in scope.bound for index in target_of(stmt).indices)


def _invariants(scope: Scope, stmt: Stmt) -> tuple[Node, ...]:
    """The factors that can wait until a perfect nest of dense loops has summed the rest.

    A sparse loop may be empty, and its zero must not meet an infinity in such a factor.
    """
    summed = set()
    while isinstance(stmt, Forall):
        if stmt.index in scope.tiles and scope.tiles[stmt.index].lead:
            return ()
        summed.add(stmt.index)
        [stmt] = branches(stmt)
    if not summed or not isinstance(stmt, Assign) or any(summed & set(keys(a)) for a in reads(stmt)):
        return ()
    if not ALGEBRAS[stmt.algebra].distributes:
        return ()
    moving = summed | (set(scope.blocked) - set(scope.varies_with(stmt.target)))
    return tuple(factor for factor in stmt.factors if not varies_with(scope, factor) & moving)


def _zeroed(out: Function, scope: Scope, stmt: Stmt) -> Scope:
    """Zeroes the part of the target that `stmt` adds to, if nothing has been written there yet."""
    if scope.fresh:
        target, algebra = target_of(stmt), last_leaf(stmt).algebra
        left = tuple(index for index in target.stored if index not in scope.bound)
        fill: Stmt = Assign(target, (Constant(ALGEBRAS[algebra].identity),), algebra)
        in_vectors = any(scope.bound[i][0].lanes > 1 for i in scope.varies_with(target) if i in scope.bound)
        if left and left[-1:] == tail(target)[-1:] and not in_vectors:
            tile = scope.tiles.get(left[-1])
            if not (tile and tile.lead):
                left, fill = left[:-1], Forall(left[-1], fill, Step.VECTOR, 4)
        lower(out, scope, nest(left, fill))
    return replace(scope, fresh=False)
