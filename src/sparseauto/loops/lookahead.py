"""Passes that prefetch the rows of dense arrays before the loops need them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sparseauto.ir.tree import Step
from sparseauto.loops.context import CACHE_LINE, PassContext
from sparseauto.loops.expressions import (
    INDEX,
    ZERO,
    Apply,
    Element,
    Expr,
    Number,
    Variable,
    flag,
    known,
    least,
    plus,
    subexpressions,
)
from sparseauto.loops.instructions import (
    Block,
    For,
    If,
    Instruction,
    Let,
    Prefetch,
    Write,
    changed_in,
    defined_by,
    everything_in,
    expressions_in,
    map_blocks,
)

# A prefetch runs this far ahead of its use, within these numbers of entries.
AHEAD_BYTES, AHEAD_ENTRIES = 4096, (12, 32)
MOST_BYTES = 512  # the hardware follows a longer row by itself
_UNKNOWN_WIDTH = 64

CYCLES_PER_LINE = 10  # asked for any faster, lines queue up and stall the arithmetic
SMALLEST_BLOCK = 8  # vectors of sums; a smaller product has no loads to spare
SHORTEST_SUM = 32


def prefetch_gathers(block: Block, context: PassContext) -> Block:
    """In each loop that is marked `prefetch`, ask for the rows that a later entry will gather."""
    local = _local_names(block)

    def visit(block: Block, spans: dict[Expr, int]) -> Block:
        found: list[Instruction] = []
        for each in block:
            inner = {**spans, each.counter: _span(each, context)} if isinstance(each, For) else spans
            each = map_blocks(each, partial(visit, spans=inner))
            if isinstance(each, For) and each.prefetch:
                found += _looking_ahead(each, local, spans, context)
            else:
                found.append(each)
        return tuple(found)

    return visit(block, {})


def _looking_ahead(loop: For, local: set[str], spans: dict[Expr, int], context: PassContext) -> Block:
    plain = replace(loop, prefetch=False)
    if not loop.fibre or not (coordinate := _coordinate(loop)):
        return (plain,)
    ahead, changed = context.fresh("ahead"), changed_in((loop,))
    later = loop.fibre.crd[plus(loop.counter, ahead)]
    requests = [_row(e, coordinate, later, changed, context) for e in _moved(loop.body, coordinate, local)]
    size = sum(each.size * math.prod(spans.get(s, 1) for s in each.element.subscripts) for each in requests)
    entries = Number(min(max(AHEAD_BYTES // max(size, 1), AHEAD_ENTRIES[0]), AHEAD_ENTRIES[1]))
    # It looks on into the next fibres, but never past the last.
    distance = Apply("select", (flag("<=", plus(loop.stop, entries), loop.fibre.total), entries, ZERO), INDEX)
    return Let(ahead, distance), replace(plain, body=(*dict.fromkeys(requests), *loop.body))


class _Upcoming(NamedTuple):
    """The prefetches for each value of the variable `next`, from `start` to `stop`."""

    next: Variable
    start: Expr
    stop: Expr
    requests: tuple[Prefetch, ...]


def prefetch_tiles(block: Block, context: PassContext) -> Block:
    """Ask for the next tile's rows during this tile's dense product, which leaves the memory idle."""
    local = _local_names(block)
    return tuple(
        _prefetching_tile(each, local, context)
        if isinstance(each, For) and each.step is Step.TILE and not each.fibre
        else each
        for each in block
    )


def _prefetching_tile(tile: For, local: set[str], context: PassContext) -> For:
    upcoming = _next_tile(tile, local, context)
    if not upcoming:
        return tile
    stops = [context.fresh("end") for _ in upcoming]
    asking: Block = ()
    for rows, stop in reversed(list(zip(upcoming, stops, strict=True))):
        asking = (
            If(flag("<", rows.next, stop), (*rows.requests, Write(rows.next, plus(rows.next, 1))), asking),
        )
    lines = max(
        sum(min(each.size, MOST_BYTES) // CACHE_LINE + 1 for each in rows.requests) for rows in upcoming
    )

    def visit(block: Block, sums: int) -> Block:
        found: list[Instruction] = []
        for each in block:
            pieces = _pieces(each, context) if isinstance(each, For) else 1
            if isinstance(each, For) and sums >= SMALLEST_BLOCK and _is_dense_sum(each):
                cycles = max(sums * context.vector_bytes // 64, SMALLEST_BLOCK)
                period = Number(1 << max(CYCLES_PER_LINE * lines // cycles, 1).bit_length() - 1)
                is_due = flag("==", Apply("%", (each.counter, period), INDEX), ZERO)
                found.append(replace(each, body=(If(is_due, asking, is_hint=True), *each.body)))
            else:
                found.append(map_blocks(each, partial(visit, sums=sums * pieces)))
        return tuple(found)

    if (body := visit(tile.body, 1)) == tile.body:
        return tile
    starts = (Let(rows.next, rows.start, is_mutable=True) for rows in upcoming)
    return replace(tile, body=(*starts, *map(Let, stops, (rows.stop for rows in upcoming)), *body))


def _next_tile(tile: For, local: set[str], context: PassContext) -> list[_Upcoming]:
    """Return the next tile's own rows of dense arrays, then those that its prefetching loops gather."""
    start, stop = (least(plus(tile.counter, tiles * tile.stride), tile.stop) for tiles in (1, 2))
    changed, loops = changed_in((tile,)), [each for each in everything_in(tile.body) if isinstance(each, For)]
    rows = [loop for loop in loops if loop.start == tile.counter]

    def requests(loop: For, coordinate: Expr, later: Expr) -> list[Prefetch]:
        whole = (
            e
            for e in _moved(loop.body, coordinate, local)
            if e.subscripts[0] == coordinate and e.subscripts[1:]
        )
        return [_row(element, coordinate, later, changed, context) for element in whole]

    row = context.fresh("next")
    own = dict.fromkeys(each for loop in rows for each in requests(loop, loop.counter, row))
    found = [_Upcoming(row, start, stop, tuple(own))]
    for loop in loops:
        fibre, coordinate = loop.fibre, _coordinate(loop)
        if (
            loop.prefetch
            and coordinate
            and fibre
            and fibre.pos
            and any(fibre.parent == r.counter for r in rows)
        ):
            position = context.fresh("next")
            gathered = tuple(dict.fromkeys(requests(loop, coordinate, fibre.crd[position])))
            found.append(_Upcoming(position, fibre.pos[start], fibre.pos[stop], gathered))
    return [each for each in found if each.requests]


def _is_dense_sum(loop: For) -> bool:
    is_plain = loop.step is Step.ONE and not loop.fibre and all(isinstance(each, Write) for each in loop.body)
    return is_plain and (loop.most or 0) >= SHORTEST_SUM


def _local_names(block: Block) -> set[str]:
    return {each.name for instruction in everything_in(block) for each in defined_by(instruction)}


def _coordinate(loop: For) -> Expr | None:
    """Return the variable that holds the stored coordinate in a loop over positions."""
    stored = loop.fibre.crd[loop.counter] if loop.fibre else None
    return next((each.variable for each in loop.body if isinstance(each, Let) and each.value == stored), None)


def _moved(block: Block, coordinate: Expr, local: set[str]) -> list[Element]:
    """Return the elements of whole arrays of reals in `block` that have `coordinate` as a subscript."""
    exprs = (
        e for each in everything_in(block) if isinstance(each, Let | Write) for e in expressions_in(each)
    )
    found = dict.fromkeys(e for expr in exprs for e in subexpressions(expr) if isinstance(e, Element))
    return [
        e
        for e in found
        if e.array.element == "real" and e.array.name not in local and coordinate in e.subscripts
    ]


def _row(
    element: Element, coordinate: Expr, later: Expr, changed: set[str], context: PassContext
) -> Prefetch:
    """Return the prefetch of all that goes with `later`, along the axes that the loops inside run through."""
    subscripts, size, axis = [], context.dtype.itemsize, element.subscripts.index(coordinate)
    for number, (subscript, extent) in enumerate(zip(element.subscripts, element.array.shape, strict=True)):
        is_inner = number != axis and not subscript.names.isdisjoint(changed)
        subscripts.append(later if number == axis else ZERO if is_inner else subscript)
        size *= known(extent) or _UNKNOWN_WIDTH if is_inner and number > axis else 1
    return Prefetch(element.array[tuple(subscripts)], size)


def _pieces(loop: For, context: PassContext) -> int:
    lanes = context.lanes if loop.step is Step.VECTOR else 1
    return -(-_span(loop, context) // lanes)


def _span(loop: For, context: PassContext) -> int:
    """Return how many iterations of `loop` will run side by side."""
    if loop.step not in (Step.UNROLL, Step.VECTOR):
        return 1
    span = (loop.size or context.registers // 4) * (context.lanes if loop.step is Step.VECTOR else 1)
    return min(span, loop.most or span)
