"""The passes over the loop IR, in the order in which they run."""

from __future__ import annotations

from collections.abc import Callable

from sparseauto.loops.accumulators import assign_accumulators
from sparseauto.loops.batching import flatten_fibres, pad_fibres
from sparseauto.loops.context import PassContext
from sparseauto.loops.division import divide_scalars
from sparseauto.loops.hoisting import count_iterations, hoist_factors, hoist_invariants
from sparseauto.loops.instructions import Block
from sparseauto.loops.lookahead import prefetch_gathers, prefetch_tiles
from sparseauto.loops.summation import sum_in_blocks
from sparseauto.loops.tidying import remove_dead_code, share_values
from sparseauto.loops.unrolling import unroll
from sparseauto.loops.vectorising import vectorise

PASSES: list[Callable[[Block, PassContext], Block]] = [
    # These see one iteration at a time, and read the schedule's marks to know what will be a vector.
    hoist_factors,
    remove_dead_code,
    count_iterations,
    flatten_fibres,
    pad_fibres,
    prefetch_tiles,
    prefetch_gathers,
    divide_scalars,
    hoist_invariants,
    sum_in_blocks,
    # These copy code.
    vectorise,
    unroll,
    assign_accumulators,
    share_values,
]


def optimised(block: Block, context: PassContext) -> Block:
    """Return `block` after all passes."""
    for each in PASSES if block else ():
        block = each(block, context)
    return block
