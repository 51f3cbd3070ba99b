"""Passes that fill vectors with stored entries, although one fibre seldom has enough of them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TypeGuard

from sparseauto.ir.tree import Step
from sparseauto.loops.context import PassContext, identity
from sparseauto.loops.expressions import (
    INDEX,
    ZERO,
    Apply,
    Element,
    Expr,
    Number,
    Pointer,
    Variable,
    flag,
    least,
    minus,
    plus,
    real,
    subexpressions,
    substituted,
)
from sparseauto.loops.instructions import (
    Allocate,
    Block,
    For,
    If,
    Instruction,
    Invoke,
    Let,
    Write,
    changed_in,
    everything_in,
    is_vector_loop,
    map_blocks,
    map_deeply,
    used_in,
)
from sparseauto.notation.operators import FUNCTIONS, SERIES

BATCH = 256  # entries
_OVERRUN = 16  # how far the helper `list_rows` may write past the end of a batch


def flatten_fibres(block: Block, context: PassContext, in_vectors: bool = False) -> Block:
    """Turn a loop over rows around a loop over their entries into one loop over the entries.

    That is done where no result is kept for each row, and either the row is never used or vectors pay.
    """
    found: list[Instruction] = []
    for each in block:
        is_vector = in_vectors or is_vector_loop(each)
        flat = (
            _flattened(each, context, not is_vector and context.lanes > 1) if isinstance(each, For) else None
        )
        found += flat or [map_blocks(each, partial(flatten_fibres, context=context, in_vectors=is_vector))]
    return tuple(found)


def _flattened(rows: For, context: PassContext, has_vectors: bool) -> Block | None:
    *lets, entries = rows.body or [rows]
    if not all(isinstance(each, Let) for each in lets) or not _walks_row(entries, rows):
        return None
    assert entries.start and entries.fibre and rows.start
    inside = everything_in(entries.body)
    if not all(isinstance(each, Let | Write) or (isinstance(each, For) and each.most) for each in inside):
        return None
    row, position = rows.counter, entries.counter
    writes = [each for each in inside if isinstance(each, Write)]
    is_map = all(isinstance(each.place, Element) and position in each.place.subscripts[:1] for each in writes)
    is_costly = any(_is_costly(each.value) for each in writes)
    first = substituted(entries.start, {row.name: rows.start})
    last = substituted(entries.stop, {row.name: plus(rows.stop, -1)})
    flat = replace(entries, start=first, stop=last, fibre=entries.fibre._replace(pos=None, parent=None))
    is_simple = all(isinstance(each, Write) or _is_coordinate(each) for each in (*lets, *inside))
    if has_vectors and is_simple and (is_map or is_costly):
        flat = replace(flat, step=Step.VECTOR, size=1, prefetch=False)
    if used_in(entries.body).isdisjoint(changed_in(tuple(lets)) | {row.name}):
        return (If(flag("<", rows.start, rows.stop), (flat,)),)
    pos = entries.fibre.pos
    if not (is_map or flat.step is Step.VECTOR) or not pos or pos.element != "int32_t":
        return None
    current, start, stop, limit = (context.fresh(stem) for stem in ("row", "batch", "end", "limit"))
    listed = Pointer(context.fresh("rows").name, "int32_t", (Number(BATCH + _OVERRUN),))
    body = (Let(row, listed[minus(position, start)]), *lets, *flat.body)
    batch = (
        Let(limit, least(plus(start, BATCH), stop)),
        Allocate(listed),
        Invoke(None, "list_rows", (listed, current), (pos, start, limit)),
        replace(flat, start=start, stop=limit, body=body, most=BATCH),
    )
    batches = For(start, first, stop, batch, BATCH)
    return (If(flag("<", rows.start, rows.stop), (Let(current, rows.start, True), Let(stop, last), batches)),)


def pad_fibres(block: Block, context: PassContext, in_vectors: bool = False) -> Block:
    """Reduce a costly function of a fibre's entries in whole vectors, the last padded with the identity."""
    found: list[Instruction] = []
    for each in block:
        if isinstance(each, For) and not in_vectors and context.lanes > 1 and _is_costly_reduction(each):
            found += _padded(each, context)
        else:
            is_vector = in_vectors or is_vector_loop(each)
            found.append(map_blocks(each, partial(pad_fibres, context=context, in_vectors=is_vector)))
    return tuple(found)


def _is_costly_reduction(loop: For) -> bool:
    terms = [each for each in loop.body if not _is_coordinate(each)]
    match terms:
        case [Write(Variable(), value, str())] if loop.fibre and loop.step in (Step.ONE, Step.UNROLL):
            return loop.most != 1 and _is_costly(value)
    return False


def _padded(loop: For, context: PassContext) -> Block:
    """Return `loop` in whole vectors. Spare lanes repeat the last entry, so they read only what exists."""
    *lets, term = loop.body
    assert loop.start and isinstance(term, Write) and term.algebra
    lanes, group, number = Number(context.lanes), context.fresh("group"), context.fresh("lane")
    stop, rest = context.fresh("end"), context.fresh("rest")

    def vector(position: Expr, term: Write) -> Block:
        body = map_deeply((*lets, term), partial(substituted, values={loop.counter.name: position}))
        return (For(number, ZERO, lanes, body, step=Step.VECTOR, size=1, most=context.lanes),)

    left = Apply("&", (minus(stop, loop.start), plus(lanes, -1)), INDEX)
    is_entry = real("cast", flag("<", number, minus(stop, rest)))
    masked = replace(term, value=real("where", is_entry, term.value, identity(term.algebra)))
    return (
        Let(stop, loop.stop),
        Let(rest, minus(stop, Apply("select", (flag("<", loop.start, stop), left, ZERO), INDEX))),
        For(group, loop.start, rest, vector(plus(number, group), term), context.lanes),
        If(flag("<", rest, stop), vector(least(plus(number, rest), plus(stop, -1)), masked)),
    )


def _walks_row(entries: Instruction, rows: For) -> TypeGuard[For]:
    """Return whether each run of the loop `entries` starts where it ended in the row before."""
    if not isinstance(entries, For) or not entries.fibre or entries.step is Step.TILE:
        return False
    return entries.fibre.parent == rows.counter


def _is_coordinate(instruction: Instruction) -> TypeGuard[Let]:
    """Return whether `instruction` only names a stored coordinate, which every lane can load for itself."""
    value = instruction.value if isinstance(instruction, Let) and not instruction.is_mutable else None
    return isinstance(value, Element) and value.type == INDEX


def _is_costly(expr: Expr) -> bool:
    names = (each.operator for each in subexpressions(expr) if isinstance(each, Apply))
    return any(name in FUNCTIONS and FUNCTIONS[name].operations >= SERIES for name in names)
