"""Steps down the levels of sparse tensors as loops bind their indices."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from sparseauto.errors import ScheduleError
from sparseauto.ir.iteration import is_looked_up, is_worth_a_map, keys
from sparseauto.ir.tree import Step, Stmt, Where, leaves, reads, target_of, walk
from sparseauto.loops.expressions import (
    INDEX,
    ONE,
    ZERO,
    Apply,
    Expr,
    Variable,
    flag,
    least,
    minus,
    plus,
    times,
)
from sparseauto.loops.instructions import Fibre, For, Invoke, Let, Write
from sparseauto.lowering.builder import Builder, StageInputs
from sparseauto.lowering.kernel import Buffer
from sparseauto.lowering.scope import Cursor, Position, Scope
from sparseauto.notation.nodes import Access

FIRST, LAST = Variable("first"), Variable("last")


class Merge(NamedTuple):
    """How far an ascending loop has come in a fibre that it does not walk, and where that fibre ends."""

    running: Variable
    stop: Variable


def depths(stmt: Stmt) -> dict[Access, int]:
    """Return the sparse tensors that exist before `stmt` runs, each with how many levels it uses."""
    inner = {target_of(where.producer).name for where in walk(stmt) if isinstance(where, Where)}
    used = [leaf.target for leaf in leaves(stmt) if leaf.target.pattern_source]
    used += [access for access in reads(stmt) if access.is_sparse and access.name not in inner]
    found: dict[Access, int] = {}
    for access in used:
        source = access.owner
        found[source] = max(found.get(source, 0), len(keys(access)))
    return found


def fibre_range(inputs: StageInputs, scope: Scope, access: Access) -> tuple[Expr, Expr]:
    """Return the range of positions, in the next level of `access`, below its cursor."""
    cursor = scope.cursor(access)
    level, (parent, found) = len(cursor.path), cursor.last
    if is_listed(access, level):
        return parent, plus(parent, 1)
    pos = inputs.index_array(access, "pos", level)
    start: Expr = pos[parent]
    stop: Expr = pos[plus(parent, 1)]
    if access == scope.split and level == 1:
        start, stop = Apply("MAX", (start, FIRST), INDEX), least(stop, LAST)
    if found:
        start, stop = Apply("load_if", (found, start), INDEX), Apply("load_if", (found, stop), INDEX)
    return start, stop


def fibre_of(inputs: StageInputs, access: Access, level: int, parent: Position | None) -> Fibre:
    """Describe a loop over a level. `parent` is given if the loop covers the whole fibre below it."""
    fibre = Fibre(inputs.index_array(access, "crd", level), positions_in(inputs, access, level)[-1])
    if parent is None or parent.found or is_listed(access, level):
        return fibre
    return fibre._replace(pos=inputs.index_array(access, "pos", level), parent=parent.number)


def is_listed(access: Access, level: int) -> bool:
    """Return whether `level` has one coordinate for each position of a list of coordinates above it."""
    return access.format.levels[:level].endswith("c")


def positions_in(
    inputs: StageInputs, access: Access, level: int, above: Expr = ONE, top: int = 0
) -> list[Expr]:
    """Return how many positions of each level from `top` to `level` lie below `above` of the one before."""
    counts = []
    for here in range(top, level + 1):
        if access.format.levels[here] == "d":
            above = times(above, inputs.extent(access.stored[here]))
        elif not is_listed(access, here):
            above = inputs.index_array(access, "pos", here)[above]
        counts.append(above)
    return counts


def descend(out: Builder, scope: Scope, access: Access, position: Position) -> Scope:
    """Move the cursor of `access` down a level."""
    cursor = Cursor((*scope.cursor(access).path, position), scope.loops, out.gap())
    return replace(scope, cursors={**scope.cursors, access: cursor})


def start_merges(
    out: Builder, scope: Scope, body: Stmt, index: str, lead: Access | None
) -> dict[Access, Merge]:
    """Before an ascending loop over `index`, go to the start of each other fibre that it must look into."""
    merges = {}
    for access, depth in depths(body).items():
        level = len(scope.cursor(access).path)
        if access == lead or access.name in scope.workspaces or level >= depth:
            continue
        is_next = access.stored[level] == index and access.format.levels[level] == "s"
        if is_next and not has_map(out, scope.cursor(access), index, scope.loops + 1):
            start, stop = fibre_range(out.inputs, scope, access)
            merges[access] = Merge(out.let("running", start, is_mutable=True), out.let("end", stop))
    return merges


def advance(out: Builder, scope: Scope, body: Stmt, merges: dict[Access, Merge]) -> Scope:
    """Find the position of each sparse tensor in `body` at every level whose index is now bound."""
    for access, depth in depths(body).items():
        if access.name in scope.workspaces:
            scope = _find_entry(scope, access)
            continue
        for level in range(len(scope.cursor(access).path), depth):
            index, kind = access.stored[level], access.format.levels[level]
            if index not in scope.bound:
                break
            _require_plain_loop(scope, body, access, level, depth)
            parent, coordinate = scope.cursor(access).last, scope.bound[index].coordinate
            if kind == "d":
                position = parent._replace(
                    number=plus(times(parent.number, out.inputs.extent(index)), coordinate)
                )
            else:
                position = _search(out, scope, access, coordinate, merges.pop(access, None))
            scope = descend(out, scope, access, position)
    return scope


def _require_plain_loop(scope: Scope, body: Stmt, access: Access, level: int, depth: int) -> None:
    index = access.stored[level]
    is_allowed = access.format.levels[level] != "c" and scope.blocked.keys().isdisjoint(access.stored[:level])
    if loop := scope.blocked.get(index):
        is_allowed = (
            is_allowed and loop.step is Step.UNROLL and level == depth - 1 and is_looked_up(body, access)
        )
    if not is_allowed:
        raise ScheduleError(
            f"{access.name} would be searched for index {index}, which needs a plain loop and a "
            "level of kind 'd' or 's'; leave that loop as it is, or change the format"
        )


def _find_entry(scope: Scope, access: Access) -> Scope:
    path = keys(access)
    if scope.cursor(access).path or not all(index in scope.bound for index in path):
        return scope
    found = scope.workspaces[access.name].find(tuple(scope.bound[index].coordinate for index in path))
    return replace(scope, cursors={**scope.cursors, access: Cursor((Position(*found),) * len(path))})


def has_map(out: Builder, cursor: Cursor, index: str, loops: int) -> bool:
    """Return whether the fibre below `cursor` is spread out for a search that `loops` loops enclose."""
    return cursor.gap is not None and is_worth_a_map(loops - cursor.loops - 1, index in out.spec.vast)


def _search(out: Builder, scope: Scope, access: Access, coordinate: Expr, merge: Merge | None) -> Position:
    """Look a coordinate up in a fibre: by merging with it, through a map of it, or by bisection."""
    inputs, cursor = out.inputs, scope.cursor(access)
    level = len(cursor.path)
    index, crd = access.stored[level], inputs.index_array(access, "crd", level)
    start, stop = fibre_range(inputs, scope, access)
    inputs.searches = True
    if merge:
        position = out.fresh("q")
        out.emit(Invoke(position, "MERGE", (merge.running,), (crd, merge.stop, coordinate)))
        return Position(position, out.let("found", flag(">=", position, ZERO)))
    if cursor.gap is None or not has_map(out, cursor, index, scope.loops):
        position = out.let("q", Apply("BISECT", (crd, start, stop, coordinate), INDEX))
        is_there = flag("&&", flag("<", position, stop), flag("==", crd[position], coordinate))
        return Position(position, out.let("found", is_there))
    # Positions belong to one fibre each, so what earlier fibres left in the map needs no clearing.
    element, label = inputs.index_type(access), f"{inputs.label(access)}_map{level}"
    table = inputs.scratch(Buffer(label, 8 if element == "int64_t" else 4, (index,), zeroed=True), element)
    first, count, each = out.fresh("start"), out.fresh("count"), out.fresh("p")
    spread = For(each, first, plus(first, count), (Write(table[crd[each]], plus(each, 1)),))
    cursor.gap.extend([Let(first, start), Let(count, minus(stop, first)), spread])
    position = out.let("q", plus(table[coordinate], -1))
    return Position(position, out.let("found", flag("WITHIN", position, first, count)))
