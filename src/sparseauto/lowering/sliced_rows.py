"""The loops over a matrix in slices, which `ir.slices` describes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sparseauto.ir.slices import BLOCK, HEIGHT, WINDOW, in_slices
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
    least,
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
    starts, reduce_row = _array(inputs, sliced, "pos", 1, "int32_t"), partial(_reduce_row, out, leaf, matrix)

    def entries(unit: Expr, stride: int = 1, step: Step = Step.ONE, size: int = 0) -> For:
        return For(out.fresh("p"), starts[unit], starts[plus(unit, 1)], (), stride, step, size)

    def lanes(count: int) -> For:
        vectors = -(-count // out.context.lanes)
        return For(out.fresh("lane"), ZERO, Number(count), step=Step.VECTOR, size=vectors, most=count)

    with out.inside(For(top := out.fresh("top"), BEGIN, END, stride=WINDOW)):
        at = out.let("window", times(Apply("/", (top, Number(WINDOW)), INDEX), Number(4)))
        names = "blocks", "slices", "singles", "before", "end"
        blocks, slices, singles, before, end = (out.let(n, windows[plus(at, k)]) for k, n in enumerate(names))
        shift, slot = out.let("shift", windows[plus(at, 7)]), out.let("slot", top, is_mutable=True)

        with out.inside(For(unit := out.fresh("block"), blocks, slices)):
            loop, repeats = entries(unit, step=Step.UNROLL, size=3), Number(BLOCK - 1)
            ahead = out.let("ahead", minus(before, times(starts[blocks], repeats)))
            with out.inside(each := lanes(BLOCK)):
                row = plus(top, least(plus(each.counter, rows[slot]), rows[plus(slot, 1)]))
                value = plus(each.counter, plus(times(loop.counter, Number(BLOCK)), ahead))
                reduce_row(row, loop, loop.counter, value)
            out.emit(Write(slot, plus(slot, 2)))

        with out.inside(For(unit := out.fresh("slice"), slices, singles)):
            loop = entries(unit, HEIGHT)
            with out.inside(each := lanes(HEIGHT)):
                position = plus(each.counter, loop.counter)
                reduce_row(plus(top, rows[plus(each.counter, slot)]), loop, position, plus(position, shift))
            out.emit(Write(slot, plus(slot, HEIGHT)))

        with out.inside(For(unit := out.fresh("single"), singles, end)):
            loop = entries(unit, step=Step.VECTOR, size=lanes(HEIGHT).size)
            reduce_row(plus(top, rows[slot]), loop, loop.counter, plus(loop.counter, shift))
            out.emit(Write(slot, plus(slot, 1)))


def _reduce_row(
    out: Builder, leaf: Assign, matrix: Access, row: Expr, entries: For, column_at: Expr, value_at: Expr
) -> None:
    """Emit the reduction over one row. The loop `entries` finds its columns and values at these positions."""
    sliced, inputs, (i, j) = in_slices(matrix), out.inputs, matrix.stored
    columns = _array(inputs, sliced, "crd", 1, "uint16_t" if j in out.spec.narrow else "int32_t")
    row, total = out.let(f"{inputs.label(i)}_at", row), out.fresh("total", REAL)
    scope = Scope({WHOLE: Iteration(ZERO, ZERO), i: Iteration(row, row)}, result=leaf.target.name)
    with out.inside(Reduce((total,), leaf.algebra)), out.inside(entries):
        column = out.let(f"{inputs.label(j)}_at", columns[column_at])
        inner = replace(
            scope,
            bound={**scope.bound, j: Iteration(column, column_at)},
            cursors={sliced: Cursor((Position(), Position(value_at)))},
        )
        out.emit(Write(total, value_of(out, inner, leaf), leaf.algebra))
    out.emit(Write(place_of(inputs, scope, leaf.target), total))


def _array(inputs: StageInputs, sliced: Access, part: str, level: int, element: str) -> Pointer:
    array = Pointer(f"{inputs.label(sliced)}_{part}{level}", element, (ZERO,), is_constant=True)
    return inputs.array(Array(sliced, part, level), array)
