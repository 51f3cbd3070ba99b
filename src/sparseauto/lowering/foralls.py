"""One `forall` as a loop: over a range, a fibre or a workspace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from sparseauto.errors import ScheduleError
from sparseauto.ir.iteration import is_assembled, keys, lead_of, required_by
from sparseauto.ir.tree import Forall, Step, leaves, target_of
from sparseauto.loops.expressions import INDEX, ONE, ZERO, Apply, Expr, Variable, flag, known, least, plus
from sparseauto.loops.instructions import For, If, Jump, Write
from sparseauto.lowering import cursors
from sparseauto.lowering.builder import Builder
from sparseauto.lowering.scope import Cursor, Iteration, Position, Scope, Tile
from sparseauto.notation.nodes import Access, Node, call, coordinate

BEGIN, END = Variable("begin"), Variable("end")

# A loop over j stops at i + this, if every term has this comparison of j with i as a factor.
_CUTS = {("less", "greater"): 0, ("less_equal", "greater_equal"): 1}


def walked(scope: Scope, loop: Forall) -> Access | None:
    """Return the sparse tensor or workspace whose coordinates `loop` visits."""
    if loop.index in scope.tiles:
        return scope.tiles[loop.index].lead
    lead = lead_of(loop, scope.bound)
    if lead and lead.name in scope.workspaces and (len(keys(lead)) > 1 or loop.step is not Step.ONE):
        return None
    return lead


def cutting_factors(scope: Scope, loop: Forall) -> dict[Node, Expr]:
    """Return the factors like `j < i` that end `loop` early, each with the coordinate where it ends."""
    target, own = target_of(loop), coordinate(loop.index)
    terms = [leaf for leaf in leaves(loop) if leaf.target == target]
    if is_assembled(target) or loop.index in target.indices or any(leaf.algebra != "sum" for leaf in terms):
        return {}
    for index in (index for index in scope.bound if index not in scope.blocked):
        for (below, above), beyond in _CUTS.items():
            factors = call(below, own, coordinate(index)), call(above, coordinate(index), own)
            if all(set(factors).intersection(leaf.factors) for leaf in terms):
                return dict.fromkeys(factors, plus(scope.bound[index].coordinate, beyond))
    return {}


def lower_loop(out: Builder, scope: Scope, loop: Forall, body: Callable[[Scope], None]) -> None:
    """Emit `loop` around what `body` emits. Unrolling, vectors and prefetching are only marked on it."""
    index, lead = loop.index, walked(scope, loop)
    if lead and lead.name in scope.workspaces:
        return _over_workspace(out, scope, loop, lead, body)
    if loop.step is Step.VECTOR and lead:
        raise ScheduleError(f"index {index} walks the entries of {lead.name} and cannot be vectorised")
    counted = counted_loop(out, scope, loop, lead)
    counter, stop = counted.counter, counted.stop
    if loop.step is Step.ONE and (counted.start, stop) == (ZERO, ONE) and not lead:
        # Without a loop in between, the passes see the rows and entries that they look for.
        inner = replace(scope, bound={**scope.bound, index: Iteration(ZERO, ZERO)})
        return body(cursors.advance(out, inner, loop.body, {}))

    if loop.step is Step.TILE:
        with out.inside(replace(counted, stride=loop.size, step=Step.TILE)):
            tile = Tile(counter, out.let("end", least(plus(counter, loop.size), stop)), loop.size, lead)
            return body(replace(scope, tiles={**scope.tiles, index: tile}, loops=scope.loops + 1))

    merges = cursors.start_merges(out, scope, loop.body, index, lead)
    span = (loop.size or out.spec.registers // 4) * (out.context.lanes if loop.step is Step.VECTOR else 1)
    repeats = not 0 < (known(stop) or 0) <= (1 if loop.step is Step.ONE else span)
    is_blocked = loop.step is Step.VECTOR or (loop.step is Step.UNROLL and span > 1)
    marked = replace(counted, step=loop.step, size=loop.size) if is_blocked else counted
    with out.inside(replace(marked, prefetch=loop.prefetch and lead is not None)):
        at = (
            out.let(f"{out.inputs.label(index)}_at", counted.fibre.crd[counter]) if counted.fibre else counter
        )
        inner = replace(
            scope,
            bound={**scope.bound, index: Iteration(at, counter)},
            blocked={**scope.blocked, index: loop} if is_blocked else scope.blocked,
            loops=scope.loops + repeats,
        )
        if lead:
            inner = cursors.descend(out, inner, lead, Position(counter))
        inner = cursors.advance(out, inner, loop.body, dict(merges))
        if counted.fibre and not scope.fresh and loop is not scope.rows and index not in scope.tiles:
            _leap(out, inner, loop, counted, merges)
        return body(inner)


def counted_loop(out: Builder, scope: Scope, loop: Forall, lead: Access | None) -> For:
    """Return an empty loop over the coordinates of `loop`, or over their positions in `lead`."""
    index, inputs, parent = loop.index, out.inputs, None
    start: Expr
    stop: Expr
    most: int | None
    if index in scope.tiles:
        start, stop, most, _ = scope.tiles[index]
    elif loop is scope.rows:
        start, stop, most = BEGIN, END, inputs.widths.get(index)
    elif lead:
        start, stop = cursors.fibre_range(inputs, scope, lead)
        parent, most = (
            scope.cursor(lead).last,
            1 if cursors.is_listed(lead, lead.stored.index(index)) else None,
        )
    else:
        start, stop, most = ZERO, inputs.extent(index), inputs.widths.get(index)
    cut = next(iter(cutting_factors(scope, loop).values()), None)
    if not lead:
        counter = out.fresh(f"{inputs.label(index)}_at")
        return For(counter, start, least(stop, cut) if cut and not known(stop) else stop, most=most)
    fibre = cursors.fibre_of(inputs, lead, lead.stored.index(index), None if cut else parent)
    if cut:
        stop, inputs.searches = out.let("end", Apply("BISECT", (fibre.crd, start, stop, cut), INDEX)), True
    return For(out.fresh("p"), start, stop, fibre=fibre, most=most)


def _over_workspace(
    out: Builder, scope: Scope, loop: Forall, lead: Access, body: Callable[[Scope], None]
) -> None:
    workspace = scope.workspaces[lead.name]
    with out.counting_to("e", workspace.count) as counter:
        stored, position = workspace.entry(counter)
        at = out.let(f"{out.inputs.label(loop.index)}_at", stored)
        inner = replace(
            scope,
            bound={**scope.bound, loop.index: Iteration(at, counter)},
            cursors={**scope.cursors, lead: Cursor((Position(at if position == stored else position),))},
            loops=scope.loops + 1,
        )
        body(cursors.advance(out, inner, loop.body, {}))


def _leap(
    out: Builder, scope: Scope, loop: Forall, counted: For, merges: dict[Access, cursors.Merge]
) -> None:
    """After a miss in an intersection, move the lead up to the other fibre's next coordinate."""
    assert counted.fibre
    needed, counter = required_by(loop.body), counted.counter
    for access, (running, stop) in merges.items():
        if access in needed and (found := scope.cursor(access).last.found):
            other = out.inputs.index_array(access, "crd", access.stored.index(loop.index))[running]
            leapt = Apply("SEEK", (counted.fibre.crd, plus(counter, 1), counted.stop, other), INDEX)
            with out.inside(If(flag("!", found))):
                out.emit(If(flag(">=", running, stop), (Jump("break"),)))
                out.emit(Write(counter, plus(leapt, -1)), Jump("continue"))
