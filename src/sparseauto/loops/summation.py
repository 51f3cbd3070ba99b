"""The pass that sums long runs in blocks, so that rounding errors do not grow with their length."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from sparseauto.ir.tree import Step
from sparseauto.loops.context import PassContext
from sparseauto.loops.expressions import REAL, Number, Variable, flag, minus, plus, substituted
from sparseauto.loops.instructions import (
    Block,
    Carry,
    For,
    If,
    Instruction,
    Jump,
    Let,
    Reduce,
    Repeat,
    Write,
    changed_in,
    is_vector_loop,
    map_blocks,
    map_deeply,
)

# NumPy sums to a scalar in pairs. To come close, one accumulator takes this many terms in a block.
BLOCK_TERMS = 64
# It sums whole rows one after another. Blocks then only have to keep single precision from saturating.
BLOCK_ROWS = 2048


def sum_in_blocks(block: Block, context: PassContext, in_vectors: bool = False) -> Block:
    """Cut each loop of a floating-point sum that may be long into blocks, with a `Carry` between them."""
    if context.dtype.kind not in "fc":
        return block
    may_saturate = context.dtype.char in "fF" and context.long_sums
    found = []
    for each in block:
        is_vector = in_vectors or is_vector_loop(each)
        each = map_blocks(each, partial(sum_in_blocks, context=context, in_vectors=is_vector))
        if isinstance(each, Reduce) and each.algebra == "sum" and (may_saturate or not in_vectors):
            each = replace(each, body=_blocked(each.body, each.variables[0], context, in_vectors, False))
        found.append(each)
    return tuple(found)


def _blocked(block: Block, total: Variable, context: PassContext, in_vectors: bool, is_nested: bool) -> Block:
    """Cut the long loops of a sum into blocks. One inside another first sums into a variable of its own."""
    found: list[Instruction] = []
    inside = partial(_blocked, total=total, context=context, in_vectors=in_vectors, is_nested=is_nested)
    for each in block:
        if total.name not in changed_in((each,)):
            found.append(each)
        elif not isinstance(each, For) or not _is_long(
            each, length := _block_length(each, context, in_vectors)
        ):
            found.append(map_blocks(each, inside))
        elif is_nested:
            part = context.fresh("part", REAL)
            body = map_deeply((each,), partial(substituted, values={total.name: part}))
            found += [
                Reduce((part,), "sum", inside(body, total=part, is_nested=False)),
                Write(total, part, "sum"),
            ]
        else:
            found += _in_blocks(replace(each, body=inside(each.body, is_nested=True)), length, total, context)
    return tuple(found)


def _block_length(loop: For, context: PassContext, in_vectors: bool) -> int:
    pieces = 2 if loop.step is Step.ONE else loop.size or context.registers // 4
    span = loop.stride * pieces * (context.lanes if loop.step is Step.VECTOR else 1)
    return span * (BLOCK_ROWS // pieces if in_vectors else BLOCK_TERMS)


def _is_long(loop: For, length: int) -> bool:
    return loop.most is None or loop.most > 4 * length


def _in_blocks(loop: For, length: int, total: Variable, context: PassContext) -> Block:
    assert loop.start
    start, stop, limit = context.fresh("from"), context.fresh("end"), context.fresh("limit")
    is_long = flag(">", minus(stop, start), Number(length))
    body = (
        Let(limit, stop, is_mutable=True),
        If(is_long, (Write(limit, plus(start, length)),), is_rare=True),
        replace(loop, start=start, stop=limit, most=length),
        If(flag("<", limit, stop), (Carry((total,)), Write(start, limit)), (Jump("break"),), is_rare=True),
    )
    return Let(start, loop.start, is_mutable=True), Let(stop, loop.stop), Repeat(body)
