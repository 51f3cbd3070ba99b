"""The pass that divides a scalar once, where a sum would divide every vector by the same number."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from sparseauto.loops.context import PassContext
from sparseauto.loops.expressions import REAL, flag
from sparseauto.loops.hoisting import fraction_of, quotient
from sparseauto.loops.instructions import Block, If, Instruction, Let, Write, is_vector_loop, map_blocks
from sparseauto.loops.jamming import varying_names


def divide_scalars(block: Block, context: PassContext, vectors: frozenset[str] = frozenset()) -> Block:
    """Turn the term `b * X / d` into `b / d * X`, where only X has lanes.

    If `b / d` overflows or underflows, the term is computed as it was written.
    """
    found: list[Instruction] = []
    for each in block:
        if isinstance(each, Write) and each.algebra == "sum" and not vectors.isdisjoint(each.value.names):
            found += _divided(each, context, vectors)
        else:
            inner = (
                vectors.union(varying_names(each)) if is_vector_loop(each) and context.lanes > 1 else vectors
            )
            found.append(map_blocks(each, partial(divide_scalars, context=context, vectors=inner)))
    return tuple(found)


def _divided(term: Write, context: PassContext, vectors: frozenset[str]) -> Block:
    parts = fraction_of(term.value)
    factors, divisors = ([e for e in part if e.names.isdisjoint(vectors)] for part in parts)
    wide_factors, wide_divisors = ([e for e in part if e.names & vectors] for part in parts)
    if not divisors:
        return (term,)
    numerator, scale = context.fresh("numerator", REAL), context.fresh("scale", REAL)
    # The comparison lets a numerator of zero pass.
    is_unsafe = flag("&&", flag("!", flag("__builtin_isnormal", scale)), flag("!=", scale, numerator))
    as_written = replace(term, value=quotient([numerator, *wide_factors], parts[1]))
    return (
        Let(numerator, quotient(factors, [])),
        Let(scale, quotient([numerator], divisors)),
        If(
            is_unsafe,
            (as_written,),
            (replace(term, value=quotient([scale, *wide_factors], wide_divisors)),),
            True,
        ),
    )
