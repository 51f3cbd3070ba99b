"""Temporaries that remember which of their entries exist.

A dense temporary forgets the pattern of the sparse operands behind it. Where a pattern is being
assembled, that would make the result depend on the schedule, so such temporaries become sparse.
So do those that meet a factor such as `1 / d(i)`: a zero that stands for no entry must not turn into NaN.
"""

from __future__ import annotations

from dataclasses import replace

from sparseauto.ir.iteration import is_assembled, is_linear_in, is_singular, keys, required_by
from sparseauto.ir.sparsity import sparse_target
from sparseauto.ir.tree import (
    Forall,
    Step,
    Stmt,
    Where,
    leaves,
    map_branches,
    map_leaves,
    target_of,
    walk,
)
from sparseauto.notation.nodes import Access, Product

# An index of extent 1 that is always bound: the key of a temporary that exists either whole or not at all.
WHOLE = ""


def tracked(root: Stmt, always: bool = False) -> Stmt:
    """Return `root` with sparse temporaries wherever a dense one's zeros would do harm, or `always`."""
    return _tracked(root, always, singular_tensors(root))


def singular_tensors(root: Stmt) -> set[str]:
    """Return the names of the tensors in `root` that can be infinite or NaN on finite operands."""
    found: set[str] = set()
    for leaf in leaves(root):
        if leaf.algebra != "sum" or is_singular(Product(leaf.factors), found):
            found.add(leaf.target.name)
    return found


def _meets_singular(consumer: Stmt, name: str, singular: set[str]) -> bool:
    """Return whether the tensor `name`, or a product made from it, is multiplied by a singular factor."""
    for leaf in leaves(consumer):
        others = [f for f in leaf.factors if not (isinstance(f, Access) and f.name == name)]
        if len(others) < len(leaf.factors):
            is_met = is_singular(Product(tuple(others)), singular)
            return is_met or _meets_singular(consumer, leaf.target.name, singular)
    return False


def _tracked(stmt: Stmt, always: bool, singular: set[str]) -> Stmt:
    if (
        isinstance(stmt, Where)
        and not stmt.named
        and (
            always
            or is_assembled(target_of(stmt))
            or _meets_singular(stmt.consumer, target_of(stmt.producer).name, singular)
        )
    ):
        old = target_of(stmt.producer)
        sources = tuple(access for access in required_by(stmt.producer) if access != old)
        forgets = sources != (old.pattern_source,) if old.pattern_source else not old.is_sparse
        if sources and forgets and is_linear_in(stmt.consumer, old.name):
            new = sparse_target(replace(old, pattern_source=None), sources)
            if not new.is_sparse:
                stored = (WHOLE, *old.stored)
                new = Access.dense(old.name, stored).laid_out(stored, "s" + old.format.levels)
            stmt = _singly(with_tensor(stmt, new), keys(new))
    stmt = map_branches(stmt, lambda branch: _tracked(branch, always, singular))
    if isinstance(stmt, Forall) and stmt.step in (Step.UNROLL, Step.VECTOR) and _has_workspace(stmt):
        # A workspace holds one iteration at a time.
        return replace(stmt, step=Step.ONE, size=0)
    return stmt


def with_tensor(stmt: Stmt, new: Access) -> Stmt:
    """Return `stmt` with `new` in place of the temporary or result of that name."""

    def swap(access: Access) -> Access:
        return new if access.name == new.name else access

    return map_leaves(stmt, lambda leaf: replace(leaf.reading(swap), target=swap(leaf.target)))


def _singly(stmt: Stmt, indices: tuple[str, ...]) -> Stmt:
    """Return `stmt` with the loops over `indices` taking one iteration at a time, as a search for
    an entry must.
    """
    if isinstance(stmt, Forall) and stmt.index in indices and stmt.step in (Step.UNROLL, Step.VECTOR):
        stmt = replace(stmt, step=Step.ONE, size=0)
    return map_branches(stmt, lambda branch: _singly(branch, indices))


def _has_workspace(stmt: Stmt) -> bool:
    return any(isinstance(inner, Where) and target_of(inner.producer).is_sparse for inner in walk(stmt))
