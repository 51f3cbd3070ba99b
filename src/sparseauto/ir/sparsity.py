"""Whether a product is sparse, and in which of its indices."""

from __future__ import annotations

from dataclasses import replace

from sparseauto.ir.iteration import keys, required, tail
from sparseauto.notation.nodes import Access, Node, Product, accesses


def is_sparse_kind(indices: tuple[str, ...], factors: tuple[Node, ...]) -> bool:
    """Return whether the product of `factors`, summed down to `indices`, is sparse.

    It is if it has two or more indices and every operand is sparse, or if two of its indices are
    linked through sparse operands alone.
    """
    sparse = required(Product(factors))
    if len(indices) < 2 or not sparse:
        return False
    if all(access in sparse for access in accesses(Product(factors))):
        return True
    linked: list[set[str]] = []
    for access in sparse:
        touching = [group for group in linked if not group.isdisjoint(access.indices)]
        linked = [group for group in linked if group not in touching]
        linked.append(set(access.indices).union(*touching))
    return any(len(group.intersection(indices)) >= 2 for group in linked)


def sparse_target(target: Access, factors: tuple[Node, ...]) -> Access:
    """Return `target`, sparse in the indices that sparse factors select, then dense in the rest."""
    selected = {index for access in required(Product(factors)) for index in keys(access)}
    pattern = tuple(index for index in target.stored if index in selected)
    block = tuple(index for index in target.stored if index not in selected)
    return target.laid_out(pattern + block, "s" * len(pattern) + "d" * len(block))


def sharing(target: Access, factors: tuple[Node, ...]) -> Access:
    """Return `target` on the pattern of the only sparse factor, if its leading levels are that pattern."""
    sparse, depth = required(Product(factors)), len(keys(target))
    if len(sparse) != 1 or not depth:
        return target
    [source] = sparse
    levels = source.format.levels
    # A dense level holds empty fibres too, and those are no part of the pattern.
    if set(source.stored[:depth]) != set(keys(target)) or levels[depth - 1] != "s":
        return target
    block = tail(target)
    shared = target.laid_out(source.stored[:depth] + block, levels[:depth] + "d" * len(block))
    return replace(shared, pattern_source=source)
