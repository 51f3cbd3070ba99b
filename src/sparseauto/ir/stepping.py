"""When a loop may be tiled, unrolled, vectorised, shared among threads or prefetched."""

from __future__ import annotations

import math

from sparseauto.ir.chains import chain, drivers, ordered_accesses, walked_by
from sparseauto.ir.iteration import is_looked_up, keys
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, branches, leaves, reads
from sparseauto.notation.nodes import Access

SIZES = {Step.ONE: range(1), Step.TILE: range(1, 2**31), Step.UNROLL: range(1, 17), Step.VECTOR: range(17)}
MAX_COPIES = 256  # of one statement, by nested unrolling


def loop_fault(loop: Forall, outer: tuple[Forall, ...]) -> str | None:
    """Why `loop` cannot stand inside the loops `outer`, if it cannot."""
    index, sizes = loop.index, SIZES[loop.step]
    same = [other for other in outer if other.index == index]
    if any(other.step is not Step.TILE for other in same):
        return f"loop {index} is inside another loop over {index}"
    if same and loop.step is Step.TILE:
        return f"{index} is split already, and an index is split at most once"
    if loop.size not in sizes:
        return f"the {loop.step.value} size of loop {index} must be from {sizes[0]} to {sizes[-1]}"
    if loop.parallel and outer:
        return (
            f"loop {index} is inside loop {outer[0].index}, and only an outermost loop can be parallel, "
            "since threads would start and join in every iteration; reorder the loops first"
        )
    if loop.prefetch and not any(map(walked_by, [*same, loop])):
        return f"loop {index} walks no stored coordinates, so there is nothing to prefetch"
    if loop.lead is not None and all(
        loop.lead not in (a.name, a.owner.name) for one in [*same, loop] for a in drivers(one)
    ):
        return f"loop {index} cannot walk {loop.lead}, which is no sparse factor with a level over {index}"
    if loop.step is Step.TILE:
        return _tile_fault(loop, outer)
    return None if loop.step is Step.ONE else _lanes_fault(loop, outer)


def _tile_fault(loop: Forall, outer: tuple[Forall, ...]) -> str | None:
    opened = {other.index for other in outer if other.step is not Step.TILE}
    for access in ordered_accesses(loop):
        if loop.index in keys(access):
            for above in chain(access)[: chain(access).index(loop.index)]:
                if above not in opened:
                    return f"a tile of {loop.index} must be inside {above}, a level above it in {access.name}"
    return None


def _lanes_fault(loop: Forall, outer: tuple[Forall, ...]) -> str | None:
    index = loop.index
    verb = "unrolled" if loop.step is Step.UNROLL else "vectorised"
    if math.prod(other.size for other in (*outer, loop) if other.step is Step.UNROLL) > MAX_COPIES:
        return f"with loop {index}, the unrolled loops make more than {MAX_COPIES} copies of their body"
    targets = [leaf.target for leaf in leaves(loop)]
    storing = [access for access in reads(loop) + targets if index in keys(access)]
    ends_here = all(keys(access)[-1] == index for access in storing)
    storing += [access for tile in outer if tile.index == index for access in walked_by(tile)]
    walked = {access.owner for access in storing if not _is_optional(loop, access)}
    if not storing or (loop.step is Step.UNROLL and ends_here and len(walked) == 1):
        return None
    return f"loop {index} cannot be {verb}: {index} is a level of the sparse tensor {storing[0].name}"


def _is_optional(loop: Forall, access: Access) -> bool:
    return access in reads(loop) and is_looked_up(loop, access)


def vector_fault(root: Stmt) -> str | None:
    """Name two vectorised loops that one assignment depends on, if there are any."""
    varies: dict[str, set[str]] = {}  # the indices that each temporary's value depends on

    def visit(stmt: Stmt, vectors: tuple[str, ...]) -> str | None:
        if isinstance(stmt, Forall) and stmt.step is Step.VECTOR:
            vectors = (*vectors, stmt.index)
        if isinstance(stmt, Assign):
            used = {i for a in (stmt.target, *reads(stmt)) for i in (*a.indices, *varies.get(a.name, ()))}
            varies[stmt.target.name] = used
            if len(both := [index for index in vectors if index in used]) > 1:
                return (
                    f"{stmt.target.name} depends on two vectorised loops, {both[0]} and {both[1]}; keep one"
                )
        return next(filter(None, (visit(branch, vectors) for branch in branches(stmt))), None)

    return visit(root, ())
