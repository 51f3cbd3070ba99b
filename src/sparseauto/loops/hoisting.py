"""Passes that move work out of the loops that do not change it."""

from __future__ import annotations

import cmath
from dataclasses import replace
from functools import reduce

from sparseauto.loops.context import PassContext, identity
from sparseauto.loops.expressions import (
    FLAG,
    REAL,
    Apply,
    Expr,
    Number,
    Variable,
    factors_of,
    flag,
    is_applied,
    known,
    map_operands,
    minus,
    real,
)
from sparseauto.loops.instructions import (
    Block,
    Compound,
    For,
    If,
    Instruction,
    Let,
    Reduce,
    Write,
    changed_in,
    everything_in,
    map_blocks,
    rewritten,
)
from sparseauto.notation.operators import ALGEBRAS


def fraction_of(value: Expr) -> tuple[list[Expr], list[Expr]]:
    """Return the factors of the numerator of `value`, and the divisors that follow them."""
    if is_applied(value, "/"):
        factors, divisors = fraction_of(value.operands[0])
        return factors, [*divisors, value.operands[1]]
    return factors_of(value), []


def quotient(factors: list[Expr], divisors: list[Expr]) -> Expr:
    numerator = reduce(lambda a, b: real("*", a, b), factors) if factors else Number(1, REAL)
    return reduce(lambda a, b: real("/", a, b), divisors, numerator)


def hoist_factors(block: Block, context: PassContext) -> Block:
    """Apply the factors and divisors that all terms of a sum share once, to the finished sum.

    That is skipped when the sum had no terms, so that its zero never meets an infinity or a zero divisor.
    """

    def rule(reduction: Instruction) -> Block | None:
        if not isinstance(reduction, Reduce) or not ALGEBRAS[reduction.algebra].distributes:
            return None
        [total], changed = reduction.variables, changed_in(reduction.body)
        terms = [
            each for each in everything_in(reduction.body) if isinstance(each, Write) and each.place == total
        ]
        if len(terms) != 1:
            return None
        parts = fraction_of(terms[0].value)
        factors, divisors = ([e for e in part if e.names.isdisjoint(changed)] for part in parts)
        if not divisors and all(factor == Number(1, REAL) for factor in factors):
            return None
        term = replace(terms[0], value=quotient(*([e for e in part if e.names & changed] for part in parts)))
        body = rewritten(reduction.body, lambda each: [term] if each is terms[0] else None)
        finish = Write(total, quotient([total, *factors], divisors))
        is_harmless = not divisors and all(isinstance(e, Number) and cmath.isfinite(e.value) for e in factors)
        reached = context.fresh("reached", FLAG)
        marked, is_certain = _marking(body, term, reached)
        if is_harmless or is_certain:
            return replace(reduction, body=body), finish
        return (
            Let(reached, Number(0, FLAG), is_mutable=True),
            replace(reduction, body=marked),
            If(reached, (finish,)),
        )

    return rewritten(block, rule)


def _marking(block: Block, term: Write, reached: Variable) -> tuple[Block, bool]:
    """Set `reached` at the outermost place that surely leads to `term`. Tell whether `block` itself does."""
    for number, instruction in enumerate(block):
        if instruction is term:
            break
        if isinstance(instruction, Compound) and any(
            each is term for each in everything_in(instruction.body)
        ):
            body, is_certain = _marking(instruction.body, term, reached)
            new: Block = (replace(instruction, body=body),)
            if is_certain and isinstance(instruction, For):
                assert instruction.start
                if known(instruction.stop):
                    break
                new = Write(reached, flag("|", reached, flag("<", instruction.start, instruction.stop))), *new
            elif is_certain:
                new = (replace(instruction, body=(Write(reached, Number(1, FLAG)), *body)),)
            return (*block[:number], *new, *block[number + 1 :]), False
    return block, True


def count_iterations(block: Block, context: PassContext) -> Block:
    """Replace a loop that combines the same value every time by a single step."""

    def rule(loop: Instruction) -> Block | None:
        match loop:
            case For(counter, Expr() as start, stop, (Write(place, value, str(algebra)),), 1):
                if counter.name in place.names | value.names or place.names & value.names:
                    return None
                count, is_entered = minus(stop, start), flag("<", start, stop)
                if algebra == "sum" and context.dtype.kind != "b":
                    value = (
                        real("*", value, real("cast", count))
                        if value != Number(1, REAL)
                        else real("cast", count)
                    )
                return (Write(place, real("select", is_entered, value, identity(algebra)), algebra),)
        return None

    return rewritten(block, rule)


def hoist_invariants(block: Block, context: PassContext) -> Block:
    """Compute before a loop the arithmetic that it would repeat. Nothing leaves a guarding `If`."""

    def rule(loop: Instruction) -> Block | None:
        if not isinstance(loop, For):
            return None
        changed, before = changed_in((loop,)), dict[Expr, Variable]()
        moved: list[Instruction] = []

        def hoisted(expr: Expr) -> Expr:
            if not isinstance(expr, Apply) or expr.type != REAL or expr.operator == "load_if":
                return expr
            if not expr.names.isdisjoint(changed):
                return map_operands(expr, hoisted)
            if expr.names and expr not in before:
                before[expr] = context.fresh("fixed", REAL)
                moved.append(Let(before[expr], expr))
            return before.get(expr, expr)

        def kept(body: Block) -> Block:
            found: list[Instruction] = []
            for each in body:
                if isinstance(each, Let) and not each.is_mutable and each.value.names.isdisjoint(changed):
                    changed.discard(each.variable.name)
                    moved.append(each)
                elif isinstance(each, Let | Write):
                    found.append(replace(each, value=hoisted(each.value)))
                else:
                    found.append(map_blocks(each, kept) if isinstance(each, Reduce) else each)
            return tuple(found)

        body = kept(loop.body)
        return (*moved, replace(loop, body=body)) if moved else None

    return rewritten(block, rule)
