"""A schedule tree as plain loops that take one iteration at a time."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from functools import reduce

from sparseauto.ir.iteration import is_assembled, keys, required_by, tail
from sparseauto.ir.tree import Assign, Forall, Sequence, Step, Stmt, Where, last_leaf, nest, target_of
from sparseauto.loops.expressions import FLAG, REAL, Expr, Number, flag
from sparseauto.loops.instructions import If, Reduce, Write
from sparseauto.lowering import cursors
from sparseauto.lowering.builder import Builder
from sparseauto.lowering.foralls import lower_loop, walked
from sparseauto.lowering.places import declare, place_of
from sparseauto.lowering.scope import Cursor, Position, Scope
from sparseauto.lowering.spreading import lower_spread, spreadable
from sparseauto.lowering.values import value_of
from sparseauto.lowering.workspaces import workspace_for
from sparseauto.notation.nodes import Constant
from sparseauto.notation.operators import ALGEBRAS


def lower(out: Builder, scope: Scope, stmt: Stmt) -> None:
    """Emit the instructions that run `stmt` once the loops of `scope` are open."""
    conditions = list(dict.fromkeys(found for a in required_by(stmt) if (found := scope.position(a).found)))
    stays = not scope.total and all(index in scope.bound for index in target_of(stmt).indices)
    if (
        stays
        and isinstance(stmt, Assign | Forall)
        and (scope.fresh if conditions else isinstance(stmt, Forall))
    ):
        _reduce(out, scope, stmt)
    elif conditions:
        scope = _filled(out, scope, stmt)
        with out.inside(If(reduce(lambda a, b: flag("&&", a, b), conditions))):
            lower(out, _certain(out, scope, conditions), stmt)
    else:
        _lower_node(out, scope, stmt)


def _lower_node(out: Builder, scope: Scope, stmt: Stmt) -> None:
    match stmt:
        case Assign() if scope.total:
            if scope.touched:
                out.emit(Write(scope.touched, Number(1, FLAG)))
            if not out.counting:
                out.emit(Write(scope.total, value_of(out, scope, stmt), stmt.algebra))
        case Assign():
            _store(out, scope, stmt, Number(0, REAL) if out.counting else value_of(out, scope, stmt))
        case Forall() if spread := spreadable(out, scope, stmt):
            lower_spread(out, scope, stmt, spread, lambda plain: _lower_node(out, plain, stmt))
        case Forall(body=body):
            if not covers_once(scope, stmt):
                scope = _filled(out, scope, stmt)
            lower_loop(out, scope, stmt, lambda inner: lower(out, inner, body))
        case Sequence(parts):
            scope = _filled(out, scope, stmt)
            for part in parts:
                lower(out, scope, part)
        case Where(consumer, producer) if is_assembled(temporary := target_of(producer)):
            workspace = workspace_for(out, temporary, keys(temporary), last_leaf(producer).algebra)
            scope = replace(scope, workspaces={**scope.workspaces, temporary.name: workspace})
            lower(out, replace(scope, total=None, touched=None, fresh=False), producer)
            lower(out, cursors.advance(out, scope, consumer, {}), consumer)
            workspace.clear()
        case Where(consumer, producer):
            scope = declare(out, scope, producer)
            if not out.counting:
                lower(out, replace(scope, total=None, touched=None, fresh=True), producer)
            lower(out, scope, consumer)


def covers_once(scope: Scope, loop: Forall) -> bool:
    """Return whether the iterations of `loop` divide up the target, so each can write its part afresh."""
    target, lead = target_of(loop), walked(scope, loop)
    if loop.index not in target.indices:
        return False
    if temporary := scope.temporaries.get(target.name):
        return lead is None or loop.index in temporary.tiles
    return lead is None or (lead == target.pattern_source and loop.index in keys(target))


def _reduce(out: Builder, scope: Scope, stmt: Stmt) -> None:
    """No loop in `stmt` moves through the target, so combine its values in a variable and store that once."""
    leaf, total = last_leaf(stmt), out.fresh("total", REAL)
    is_new_entry = leaf.target.name in scope.workspaces
    touched = out.let("touched", Number(0, FLAG), is_mutable=True) if is_new_entry else None
    with out.inside(Reduce((total,), leaf.algebra)):
        lower(out, replace(scope, total=total, touched=touched, fresh=False), stmt)
    with out.inside(If(touched)) if touched else nullcontext():
        _store(out, scope, leaf, total)


def _store(out: Builder, scope: Scope, leaf: Assign, value: Expr) -> None:
    position = None
    if workspace := scope.workspaces.get(leaf.target.name):
        position = workspace.touch(tuple(scope.bound[index].coordinate for index in keys(leaf.target)))
    if not out.counting:
        place = place_of(out.inputs, scope, leaf.target, position)
        out.emit(Write(place, value, None if scope.fresh else leaf.algebra))


def _certain(out: Builder, scope: Scope, conditions: list[Expr]) -> Scope:
    """Return `scope` inside a test of `conditions`. A map of a fibre found there belongs there too."""
    found = dict(scope.cursors)
    for access, cursor in scope.cursors.items():
        path = tuple(Position(each.number) if each.found in conditions else each for each in cursor.path)
        if path != cursor.path:
            found[access] = Cursor(path, scope.loops, out.gap())
    return replace(scope, cursors=found)


def _filled(out: Builder, scope: Scope, stmt: Stmt) -> Scope:
    """Fill the part of the target that `stmt` combines into, if nothing has been written there yet."""
    if scope.fresh:
        target, algebra = target_of(stmt), last_leaf(stmt).algebra
        left = tuple(index for index in target.stored if index not in scope.bound)
        fill: Stmt = Assign(target, (Constant(ALGEBRAS[algebra].identity),), algebra)
        in_vectors = any(loop.step is Step.VECTOR for loop in scope.blocked.values())
        if left and left[-1:] == tail(target)[-1:] and not in_vectors:
            tile = scope.tiles.get(left[-1])
            if not (tile and tile.lead):
                left, fill = left[:-1], Forall(left[-1], fill, Step.VECTOR, 4)
        lower(out, scope, nest(left, fill))
    return replace(scope, fresh=False)
