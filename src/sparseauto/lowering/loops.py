"""One `forall` as C loops: over a range, a fibre or a workspace; singly, by tiles, or in pieces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from sparseauto.errors import ScheduleError
from sparseauto.ir.iteration import keys, lead_of, required_by
from sparseauto.ir.strips import cascade, strips
from sparseauto.ir.tree import Assign, Forall, Step
from sparseauto.lowering import cursors
from sparseauto.lowering.code import plus
from sparseauto.lowering.function import Function
from sparseauto.lowering.prefetch import distance, prefetch
from sparseauto.lowering.scope import Cursor, Piece, Scope, Tile
from sparseauto.lowering.upcoming import Upcoming
from sparseauto.notation.nodes import Access

Body = Callable[[Scope], None]


def walked(scope: Scope, loop: Forall) -> Access | None:
    """The sparse tensor or workspace whose coordinates `loop` visits."""
    if loop.index in scope.tiles:
        return scope.tiles[loop.index].lead
    lead = lead_of(loop, scope.bound)
    if lead and lead.name in scope.workspaces and (len(keys(lead)) > 1 or loop.step is not Step.ONE):
        return None
    return lead


def lower_loop(out: Function, scope: Scope, loop: Forall, body: Body, rows: bool = False) -> None:
    """With `rows`, the loop covers only the range [begin, end) that its function was given."""
    index, lead = loop.index, walked(scope, loop)
    if lead and lead.name in scope.workspaces:
        return _over_workspace(out, scope, loop, lead, body)
    if rows:
        start, stop = "begin", "end"
    elif index in scope.tiles:
        start, stop = scope.tiles[index][:2]
    else:
        start, stop = cursors.fibre(out, scope, lead) if lead else ("0", out.extent(index))
    counter = out.fresh("p" if lead else f"{out.label(index)}_at")

    if loop.step is Step.TILE:
        stop = out.integer("end", stop)
        with out.code.block(
            f"for (int64_t {counter} = {start}; {counter} < {stop}; {counter} += {loop.size})"
        ):
            tile = Tile(counter, out.integer("end", f"MIN({counter} + {loop.size}, {stop})"), loop.size, lead)
            scope = replace(scope, tiles={**scope.tiles, index: tile}, loops=scope.loops + 1)
            if rows and not lead and not out.counting:
                scope = replace(scope, upcoming=Upcoming(out, scope, loop, stop))
            return body(scope)
    if loop.step is Step.VECTOR and lead:
        raise ScheduleError(f"index {index} walks the entries of {lead.name} and cannot be vectorised")

    merges = cursors.start_merges(out, scope, loop.body, index, lead)
    ahead = distance(out, scope, loop, lead, stop) if lead and loop.prefetch else None

    def iteration(widths: tuple[int, ...], repeats: bool) -> None:
        inner = _bind(out, replace(scope, loops=scope.loops + repeats), loop, lead, counter, widths)
        if lead and ahead:
            prefetch(out, inner, loop, lead, ahead)
        if scope.upcoming and not lead:
            scope.upcoming.fetch_during(scope, loop, counter)
        inner = cursors.advance(out, inner, loop.body, dict(merges))
        if lead and not scope.fresh and not rows and index not in scope.tiles:
            _leap(out, inner, loop, lead, counter, stop, merges)
        body(inner)

    lanes = out.numbers.lanes if loop.step is Step.VECTOR else 1
    size = 1 if loop.step is Step.ONE else loop.size or out.spec.registers // 4
    if start == "0" and stop.isdigit():
        for first, last, widths in strips(int(stop), lanes, size):
            span = sum(widths)
            header = f"for (int64_t {counter} = {first}; {counter} < {last}; {counter} += {span})"
            with out.code.block(header if last - first > span else ""):
                if last - first == span:
                    out.code.line(f"const int64_t {counter} = {first};")
                iteration(widths, last - first > span)
        return None
    out.code.line(f"int64_t {counter} = {start};")
    stop = out.integer("end", stop)
    for widths in cascade(lanes, size, innermost=isinstance(loop.body, Assign)):
        span = sum(widths)
        with out.code.block(f"for (; {plus(counter, span - 1)} < {stop}; {counter} += {span})"):
            iteration(widths, True)
    return None


def _bind(
    out: Function, scope: Scope, loop: Forall, lead: Access | None, counter: str, widths: tuple[int, ...]
) -> Scope:
    index, pieces, offset = loop.index, [], 0
    for lanes in widths:
        coordinate = at = plus(counter, offset)
        if lead:
            crd = out.index_array(lead, "crd", lead.stored.index(index))
            coordinate = out.integer(f"{out.label(index)}_at", f"{crd}[{at}]")
        pieces.append(Piece(coordinate, at, offset, lanes))
        offset += lanes
    blocked = scope.blocked + (index,) * (offset > 1)
    scope = replace(scope, bound={**scope.bound, index: tuple(pieces)}, blocked=blocked)
    if lead:
        scope = cursors.descend(out, scope, lead, [(piece.counter, None) for piece in pieces])
    return scope


def _over_workspace(out: Function, scope: Scope, loop: Forall, lead: Access, body: Body) -> None:
    workspace, counter = scope.workspaces[lead.name], out.fresh("e")
    with out.code.block(f"for (int64_t {counter} = 0; {counter} < {workspace.count}; {counter}++)"):
        coordinate, position = workspace.entry(counter)
        coordinate = out.integer(f"{out.label(loop.index)}_at", coordinate)
        inner = replace(
            scope,
            bound={**scope.bound, loop.index: (Piece(coordinate, counter),)},
            cursors={**scope.cursors, lead: Cursor((position,))},
            loops=scope.loops + 1,
        )
        body(cursors.advance(out, inner, loop.body, {}))


def _leap(
    out: Function,
    scope: Scope,
    loop: Forall,
    lead: Access,
    counter: str,
    stop: str,
    merges: dict[Access, tuple[str, str]],
) -> None:
    """After a miss in an intersection, moves the lead up to the other fibre's next coordinate."""
    needed = required_by(loop.body)
    crd = out.index_array(lead, "crd", lead.stored.index(loop.index))
    for access, (position, limit) in merges.items():
        if access in needed:
            found = scope.cursor(access).present
            other = f"{out.index_array(access, 'crd', access.stored.index(loop.index))}[{position}]"
            with out.code.block(f"if (!{found})"):
                out.code.line(f"if ({position} >= {limit}) break;")
                out.code.line(f"{counter} = SEEK({crd}, {counter} + 1, {stop}, {other}) - 1;")
                out.code.line("continue;")
