"""Summing over the intersection of two fibres without a branch for each entry.

One fibre is spread out into a dense row that is zero elsewhere, and the sum runs over all of the other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from sparseauto.ir.iteration import keys
from sparseauto.ir.tree import Assign, Forall, Step, reads
from sparseauto.loops.expressions import REAL, ZERO, Number, Pointer, flag
from sparseauto.loops.instructions import For, If, Let, Reduce, Write
from sparseauto.lowering import cursors
from sparseauto.lowering.builder import Builder
from sparseauto.lowering.foralls import counted_loop, cutting_factors, walked
from sparseauto.lowering.kernel import Buffer
from sparseauto.lowering.places import place_of
from sparseauto.lowering.scope import Iteration, Position, Scope, Temporary
from sparseauto.lowering.values import value_of
from sparseauto.notation.nodes import Access, Product, accesses


def spreadable(out: Builder, scope: Scope, loop: Forall) -> Access | None:
    """Return the factor in which `loop` would look up each coordinate, if spreading it out can spare that."""
    leaf, lead, index, dtype = loop.body, walked(scope, loop), loop.index, out.spec.dtype
    is_plain_sum = isinstance(leaf, Assign) and leaf.algebra == "sum" and scope.total and not scope.touched
    if not is_plain_sum or lead is None or scope.blocked or index in scope.tiles or loop.step is not Step.ONE:
        return None
    assert isinstance(leaf, Assign)
    others = [a for a in reads(leaf) if a.is_sparse and index in a.indices and a.owner != lead]
    if len(others) != 1 or dtype.char not in "fdilqILQ" or out.counting or lead.name in scope.workspaces:
        return None
    [access], cursor = others, scope.cursor(others[0])
    is_factor = access in leaf.factors and list(accesses(Product(leaf.factors))).count(access) == 1
    is_last = keys(access) == keys(access.owner) == access.stored and access.stored[-1] == index
    is_next = len(cursor.path) == len(access.stored) - 1 and access.format.levels[-1] == "s"
    is_whole = access.name not in scope.workspaces and keys(lead)[-1] == index
    is_worth_it = cursors.has_map(out, cursor, index, scope.loops + 1)
    return access if is_factor and is_last and is_next and is_whole and is_worth_it else None


def lower_spread(
    out: Builder, scope: Scope, loop: Forall, access: Access, plain: Callable[[Scope], None]
) -> None:
    """Emit `loop` with `access` spread out. `plain` emits it in the usual way.

    A zero that stands for no entry may meet an infinity. That gives NaN, and the sum is then done again.
    """
    leaf, lead, index = loop.body, walked(scope, loop), loop.index
    assert isinstance(leaf, Assign) and lead and scope.total
    row, part = Access.dense(f"{access.name} spread", (index,)), out.fresh("part", REAL)
    temporary = Temporary(_spread(out, scope, access), {}, frozenset(access.indices))
    kept = (factor for factor in leaf.factors if factor not in cutting_factors(scope, loop))
    leaf = replace(leaf, factors=tuple(row if factor == access else factor for factor in kept))
    counted = counted_loop(out, scope, loop, lead)
    assert counted.fibre
    with out.inside(Reduce((part,), "sum")), out.inside(replace(counted, step=Step.VECTOR, size=1)):
        at = out.let(f"{out.inputs.label(index)}_at", counted.fibre.crd[counted.counter])
        inner = replace(
            scope,
            bound={**scope.bound, index: Iteration(at, counted.counter)},
            temporaries={**scope.temporaries, row.name: temporary},
        )
        inner = cursors.descend(out, inner, lead, Position(counted.counter))
        out.emit(Write(part, value_of(out, inner, leaf), "sum"))
    if out.spec.dtype.kind == "f":
        merging = {**scope.cursors, access.owner: replace(scope.cursor(access), gap=None)}
        with out.inside(If(flag("!=", part, part), is_rare=True)):
            with out.inside(Reduce((again := out.fresh("total", REAL),), "sum")):
                plain(replace(scope, cursors=merging, total=again))
            out.emit(Write(part, again))
    out.emit(Write(scope.total, part, "sum"))


def _spread(out: Builder, scope: Scope, access: Access) -> Pointer:
    """Return a dense row into which the fibre of `access` is written as soon as it is known."""
    inputs, gap, level = out.inputs, scope.cursor(access).gap, len(access.stored) - 1
    assert gap is not None
    label = out.fresh(f"{inputs.label(access)}_row").name
    row = inputs.scratch(Buffer(label, out.spec.dtype.itemsize, access.stored[-1:], zeroed=True), "real")
    crd = inputs.index_array(access.owner, "crd", level)
    first, last = out.fresh("from"), out.fresh("to")

    def writing(is_value: bool) -> For:
        each = out.fresh("p")
        value = place_of(inputs, scope, access, each) if is_value else Number(0, REAL)
        return For(each, first, last, (Write(row[crd[each]], value),))

    start, stop = cursors.fibre_range(inputs, scope, access.owner)
    out.opening.extend(Let(bound, ZERO, is_mutable=True) for bound in (first, last))
    gap.extend([writing(False), Write(first, start), Write(last, stop), writing(True)])
    out.cleanup.append(writing(False))
    return row
