"""Passes that only make the code shorter."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import groupby

from sparseauto.loops.context import PassContext
from sparseauto.loops.expressions import Apply, Element, Expr, Variable, map_operands
from sparseauto.loops.instructions import (
    Allocate,
    Block,
    For,
    If,
    Instruction,
    Let,
    Write,
    changed_by,
    expressions_in,
    map_blocks,
)


def remove_dead_code(block: Block, context: PassContext) -> Block:
    """Drop the variables that nothing reads, and the loops and conditions with nothing in them."""
    used = set[str]()

    def kept(block: Block) -> Block:
        found = []
        for each in reversed(block):
            if isinstance(each, Let | Allocate) and used.isdisjoint(changed_by(each)):
                continue
            each = map_blocks(each, kept)
            if not (isinstance(each, For | If) and not each.body and not getattr(each, "otherwise", ())):
                used.update(*[expr.names for expr in expressions_in(each)])
                found.append(each)
        return tuple(reversed(found))

    return kept(block)


def share_values(block: Block, context: PassContext) -> Block:
    """Name each real value that a straight run of instructions needs twice, just before its first use."""
    found: list[Instruction] = []
    for is_straight, run in groupby(block, lambda each: isinstance(each, Let | Write)):
        if is_straight:
            found += _shared([each for each in run if isinstance(each, Let | Write)], context)
        else:
            found += (map_blocks(each, partial(share_values, context=context)) for each in run)
    return tuple(found)


def _shared(run: list[Let | Write], context: PassContext) -> list[Instruction]:
    uses, named, found = Counter[Expr](), dict[Expr, Variable](), list[Instruction]()

    def count(expr: Expr) -> None:
        if expr.type.scalar == "real" and isinstance(expr, Apply | Element):
            uses[expr] += 1
            if uses[expr] == 1 and isinstance(expr, Apply) and expr.operator != "load_if":
                for operand in expr.operands:
                    count(operand)

    def shared(expr: Expr) -> Expr:
        if expr in named or expr not in uses:
            return named.get(expr, expr)
        new = map_operands(expr, shared) if isinstance(expr, Apply) and expr.operator != "load_if" else expr
        if uses[expr] == 1:
            return new
        named[expr] = context.fresh("x", expr.type)
        found.append(Let(named[expr], new))
        return named[expr]

    for each in run:
        count(each.value)
    for each in run:
        value = shared(each.value)
        found.append(each if value is each.value else replace(each, value=value))
        if isinstance(each, Write):
            name = each.name.partition(".")[0]
            for stale in [expr for expr in named if name in expr.names]:
                del named[stale]
    return found
