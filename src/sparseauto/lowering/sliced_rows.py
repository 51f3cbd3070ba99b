"""The loops over a matrix in slices, which `ir.slices` describes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sparseauto.ir.slices import HEIGHT, WINDOW, in_slices
from sparseauto.ir.tracking import WHOLE
from sparseauto.ir.tree import Assign, Step, Stmt, last_leaf
from sparseauto.loops.expressions import (
    INDEX,
    REAL,
    ZERO,
    Apply,
    Expr,
    Number,
    Pointer,
    flag,
    minus,
    plus,
    times,
)
from sparseauto.loops.instructions import For, If, Reduce, Write
from sparseauto.lowering.builder import Builder, StageInputs
from sparseauto.lowering.foralls import BEGIN, END
from sparseauto.lowering.kernel import Array
from sparseauto.lowering.places import place_of
from sparseauto.lowering.scope import Cursor, Iteration, Position, Scope
from sparseauto.lowering.values import value_of
from sparseauto.notation.nodes import Access


def lower_sliced(out: Builder, stage: Stmt, matrix: Access, plain: Callable[[], None]) -> None:
    """Emit the loops over the slices of `matrix`, and what `plain` emits for a Tensor that has none yet."""
    first = _array(out.inputs, in_slices(matrix), "pos", 0, "int32_t")[ZERO]
    with out.inside(If(flag("<", first, ZERO))):
        plain()
    with out.inside(If(flag(">=", first, ZERO))):
        _over_windows(out, last_leaf(stage), matrix)


def _over_windows(out: Builder, leaf: Assign, matrix: Access) -> None:
    """Emit the loop over the windows from `begin`, which must be the start of one."""
    sliced, inputs = in_slices(matrix), out.inputs
    if matrix.name not in out.spec.uniform:
        leaf = leaf.reading(lambda access: sliced if access == matrix else access)
    windows, rows = _array(inputs, sliced, "pos", 0, "int32_t"), _array(inputs, sliced, "crd", 0, "uint8_t")
    starts = _array(inputs, sliced, "pos", 1, "int32_t")
    window, vectors = out.fresh("window"), -(-HEIGHT // out.context.lanes)
    reduce_row = partial(_reduce_row, out, leaf, matrix)

    with out.inside(For(window, BEGIN, END, stride=WINDOW)):
        at = out.let("w", times(Apply("/", (window, Number(WINDOW)), INDEX), Number(2)))
        first, middle = out.let("start", windows[at]), out.let("middle", windows[plus(at, 1)])
        with out.inside(For(each := out.fresh("slice"), first, middle)):
            slot = out.let("slot", plus(window, times(minus(each, first), Number(HEIGHT))))
            entries = For(out.fresh("p"), starts[each], starts[plus(each, 1)], stride=HEIGHT)
            lane = out.fresh("lane")
            with out.inside(For(lane, ZERO, Number(HEIGHT), step=Step.VECTOR, size=vectors, most=HEIGHT)):
                reduce_row(plus(window, rows[plus(lane, slot)]), entries, plus(lane, entries.counter))
        shift = out.let("shift", minus(plus(window, times(minus(middle, first), Number(HEIGHT))), middle))
        with out.inside(For(each := out.fresh("single"), middle, windows[plus(at, 2)])):
            entries = For(out.fresh("p"), starts[each], starts[plus(each, 1)], step=Step.VECTOR, size=vectors)
            reduce_row(plus(window, rows[plus(each, shift)]), entries, entries.counter)


def _reduce_row(out: Builder, leaf: Assign, matrix: Access, row: Expr, entries: For, position: Expr) -> None:
    """Emit the reduction over one row, whose entries lie at `position` as the loop `entries` goes on."""
    sliced, inputs, (i, j) = in_slices(matrix), out.inputs, matrix.stored
    columns = _array(inputs, sliced, "crd", 1, "uint16_t" if j in out.spec.narrow else "int32_t")
    row, total = out.let(f"{inputs.label(i)}_at", row), out.fresh("total", REAL)
    scope = Scope({WHOLE: Iteration(ZERO, ZERO), i: Iteration(row, row)}, result=leaf.target.name)
    with out.inside(Reduce((total,), leaf.algebra)), out.inside(entries):
        column = out.let(f"{inputs.label(j)}_at", columns[position])
        inner = replace(
            scope,
            bound={**scope.bound, j: Iteration(column, position)},
            cursors={sliced: Cursor((Position(), Position(position)))},
        )
        out.emit(Write(total, value_of(out, inner, leaf), leaf.algebra))
    out.emit(Write(place_of(inputs, scope, leaf.target), total))


def _array(inputs: StageInputs, sliced: Access, part: str, level: int, element: str) -> Pointer:
    array = Pointer(f"{inputs.label(sliced)}_{part}{level}", element, (ZERO,), is_constant=True)
    return inputs.array(Array(sliced, part, level), array)
