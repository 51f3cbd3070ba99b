"""Stepping down the levels of sparse tensors as loops bind their indices."""

from __future__ import annotations

from dataclasses import replace

from sparseauto.errors import ScheduleError
from sparseauto.ir.iteration import is_looked_up, keys
from sparseauto.ir.tree import Stmt, Where, leaves, reads, target_of, walk
from sparseauto.lowering.code import horner
from sparseauto.lowering.function import Function
from sparseauto.lowering.kernel import Buffer
from sparseauto.lowering.scope import Cursor, Scope
from sparseauto.notation.nodes import Access


def depths(stmt: Stmt) -> dict[Access, int]:
    """The sparse tensors that exist before `stmt` runs, each with the number of levels that it uses."""
    inner = {target_of(where.producer).name for where in walk(stmt) if isinstance(where, Where)}
    used = [leaf.target for leaf in leaves(stmt) if leaf.target.pattern_source]
    used += [access for access in reads(stmt) if access.is_sparse and access.name not in inner]
    found: dict[Access, int] = {}
    for access in used:
        source = access.owner
        found[source] = max(found.get(source, 0), len(keys(access)))
    return found


def fibre(out: Function, scope: Scope, access: Access) -> tuple[str, str]:
    """The range of positions, in the next level of `access`, below its cursor."""
    cursor = scope.cursor(access)
    level, parent = len(cursor.positions), cursor.position
    if access.format.levels[:level].endswith("c"):
        return parent, f"({parent} + 1)"
    pos = out.index_array(access, "pos", level)
    start, stop = f"{pos}[{parent}]", f"{pos}[{parent} + 1]"
    if access == scope.split and level == 1:
        start, stop = f"MAX({start}, first)", f"MIN({stop}, last)"
    if cursor.present:
        start, stop = f"({cursor.present} ? {start} : 0)", f"({cursor.present} ? {stop} : 0)"
    return start, stop


def positions_in(out: Function, access: Access, level: int, above: str = "1", top: int = 0) -> list[str]:
    """How many positions of each level from `top` to `level` lie below `above` of the one before."""
    counts = []
    for here in range(top, level + 1):
        if access.format.levels[here] == "d":
            above = f"{above} * {out.extent(access.stored[here])}"
        elif not access.format.levels[:here].endswith("c"):
            above = f"(int64_t){out.index_array(access, 'pos', here)}[{above}]"
        counts.append(above)
    return counts


def descend(out: Function, scope: Scope, access: Access, found: list[tuple[str, str | None]]) -> Scope:
    """Moves the cursor of `access` down a level: a position and its condition for each loop piece."""
    (position, present), pieces = found[0], tuple(found) if len(found) > 1 else ()
    positions = (*scope.cursor(access).positions, position)
    above = (*scope.cursor(access).above, scope.cursor(access).present)
    cursor = Cursor(positions, present, scope.loops, out.code.reserve(), pieces, above)
    return replace(scope, cursors={**scope.cursors, access: cursor})


def start_merges(
    out: Function, scope: Scope, body: Stmt, index: str, lead: Access | None
) -> dict[Access, tuple[str, str]]:
    """Before an ascending loop over `index`: a running position and its limit in each fibre to merge with."""
    merges = {}
    for access, depth in depths(body).items():
        level = len(scope.cursor(access).positions)
        if access == lead or access.name in scope.workspaces or level >= depth:
            continue
        is_next = access.stored[level] == index and access.format.levels[level] == "s"
        if is_next and not _is_worth_a_map(out, scope.cursor(access), index, scope.loops + 1):
            start, stop = fibre(out, scope, access)
            position = out.fresh("q")
            out.code.line(f"int64_t {position} = {start};")
            merges[access] = position, out.integer("end", stop)
    return merges


def advance(out: Function, scope: Scope, body: Stmt, merges: dict[Access, tuple[str, str]]) -> Scope:
    """Finds the position of each sparse tensor in `body` at every level whose index is now bound."""
    for access, depth in depths(body).items():
        if access.name in scope.workspaces:
            scope = _find_entry(scope, access)
            continue
        for level in range(len(scope.cursor(access).positions), depth):
            index, cursor = access.stored[level], scope.cursor(access)
            if index not in scope.bound:
                break
            pieces, kind = scope.bound[index], access.format.levels[level]
            is_optional = level == depth - 1 and pieces[0].lanes == 1 and is_looked_up(body, access)
            if (index in scope.blocked and not is_optional) or cursor.pieces or kind == "c":
                raise ScheduleError(
                    f"{access.name} would be searched for index {index}, which needs a plain loop and a "
                    "level of kind 'd' or 's'; leave that loop as it is, or change the format"
                )
            found: list[tuple[str, str | None]]
            if kind == "d":
                found = [
                    (horner(cursor.position, [(out.extent(index), pieces[0].coordinate)]), cursor.present)
                ]
            else:
                merge = merges.pop(access, None)
                found = [_search(out, scope, access, piece.coordinate, merge) for piece in pieces]
            scope = descend(out, scope, access, found)
    return scope


def _find_entry(scope: Scope, access: Access) -> Scope:
    path = keys(access)
    if scope.cursor(access).positions or not all(index in scope.bound for index in path):
        return scope
    entry = tuple(scope.bound[index][0].coordinate for index in path)
    position, present = scope.workspaces[access.name].find(entry)
    return replace(scope, cursors={**scope.cursors, access: Cursor((position,) * len(path), present)})


def _is_worth_a_map(out: Function, cursor: Cursor, index: str, loops: int) -> bool:
    """Whether one fibre is searched from so deep inside other loops that spreading it out pays."""
    return cursor.place is not None and loops > cursor.loops + 1 and index not in out.spec.vast


def _search(
    out: Function, scope: Scope, access: Access, coordinate: str, merge: tuple[str, str] | None
) -> tuple[str, str]:
    cursor = scope.cursor(access)
    level, found = len(cursor.positions), out.fresh("found")
    index, crd = access.stored[level], out.index_array(access, "crd", level)
    start, stop = fibre(out, scope, access)
    out.unit.searches = True
    if cursor.place and not merge and _is_worth_a_map(out, cursor, index, scope.loops):
        # Positions belong to one fibre each, so what earlier fibres left in the map needs no clearing.
        c_type, label = out.index_type(access), f"{out.label(access)}_map{level}"
        table = out.scratch(Buffer(label, 8 if c_type == "int64_t" else 4, (index,), zeroed=True), c_type)
        first, count = out.fresh("start"), out.fresh("count")
        cursor.place.line(f"const int64_t {first} = {start}, {count} = {stop} - {first};")
        cursor.place.line(f"for (int64_t p = {first}; p < {first} + {count}; p++) {table}[{crd}[p]] = p + 1;")
        position = out.integer("q", f"{table}[{coordinate}] - 1")
        out.code.line(f"const int {found} = (uint64_t)({position} - {first}) < (uint64_t){count};")
        return position, found
    out.unit.headers.add("seek.h")
    if not merge:
        position = out.integer("q", f"BISECT({crd}, {start}, {stop}, {coordinate})")
        out.code.line(f"const int {found} = {position} < {stop} && {crd}[{position}] == {coordinate};")
        return position, found
    # Where two patterns agree, the very next entry is the one, and the branch is foreseen.
    (running, stop), position = merge, out.fresh("q")
    is_there = f"{position} < {stop} && {crd}[{position}] == {coordinate}"
    out.code.line(f"int64_t {position} = {running}, {found} = 1;")
    with out.code.block(f"if (!({is_there}))"):
        out.code.line(f"{position} = SEEK({crd}, {position}, {stop}, {coordinate});")
        out.code.line(f"{found} = {is_there};")
    out.code.line(f"{running} = {position} + {found};")
    return position, found
