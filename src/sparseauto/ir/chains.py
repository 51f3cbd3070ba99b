"""What the levels of sparse tensors ask of the loops, and which loops walk them."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from sparseauto.ir.iteration import keys, required_by, walkable
from sparseauto.ir.tree import Forall, Stmt, leaves, reads
from sparseauto.notation.nodes import Access

Chain = tuple[str, ...]


def chain(access: Access) -> Chain:
    """Return the indices of `access` that loops must open in this order."""
    if not access.is_sparse:
        return ()
    return tuple(dict.fromkeys(keys(access) if access.pattern_source else access.stored))


def ordered_accesses(stmt: Stmt) -> list[Access]:
    """Return the accesses in `stmt` that have a chain: sparse ones that are read, and targets on a
    given pattern.
    """
    targets = [leaf.target for leaf in leaves(stmt) if leaf.target.pattern_source]
    return [access for access in dict.fromkeys(reads(stmt) + targets) if access.is_sparse]


def next_indices(left: Collection[str], chains: Iterable[Chain]) -> list[str]:
    """Return those of the indices `left` that no chain wants after another one of them."""
    waiting = {index for indices in chains for index in [i for i in indices if i in left][1:]}
    return [index for index in left if index not in waiting]


def suited_order(preferred: Iterable[str], *chains: Collection[Chain]) -> tuple[str, ...]:
    """Return the order nearest to `preferred` that follows the chains. Earlier groups of them win a clash."""
    left = list(dict.fromkeys(preferred))
    order = []
    while left:
        ready = left
        for group in chains:
            free = next_indices(left, group)
            ready = [index for index in ready if index in free] or ready
        order.append(ready[0])
        left.remove(order[-1])
    return tuple(order)


def drivers(loop: Forall) -> list[Access]:
    """Return the sparse accesses that have a level over the index of `loop`, and may decide where it goes."""
    return [access for access in required_by(loop.body) if loop.index in chain(access)]


def walked_by(loop: Forall) -> list[Access]:
    """Return the accesses whose stored coordinates `loop` visits, in place of the whole extent."""
    return [access for access in drivers(loop) if walkable([access], loop.index, access.indices)]


def pattern_owner(access: Access) -> Access:
    """Return the tensor that stores the pattern of `access`."""
    return pattern_owner(access.pattern_source) if access.pattern_source else access
