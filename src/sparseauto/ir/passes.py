"""Passes: runs of stages that take turns on a few rows at a time, and the tensors that never leave one."""

from __future__ import annotations

from collections.abc import Collection

from sparseauto.ir.iteration import is_assembled
from sparseauto.ir.partition import ThreadPartition, Writes, partition_of
from sparseauto.ir.tree import Forall, Stmt, reads, stages, target_of
from sparseauto.notation.nodes import Access


def passes(root: Stmt) -> list[list[Stmt]]:
    """Return the stages of `root` in order, grouped into passes.

    A stage that is marked `joins` but cannot take turns with those before it starts a pass of its own.
    """
    found: list[list[Stmt]] = []
    for stage in stages(root):
        if found and isinstance(stage, Forall) and stage.joins and can_join(found[-1], stage):
            found[-1].append(stage)
        else:
            found.append([stage])
    return found


def can_join(earlier: list[Stmt], stage: Stmt) -> bool:
    """Return whether `stage` can share a pass with the stages `earlier`, given rows of the same extent."""
    first, own = partition_of(earlier[0]), partition_of(stage)
    if any(is_assembled(target_of(each)) for each in (earlier[0], stage)):
        return False
    if Writes.ALONE in (first.writes, own.writes) or _pattern(first.lead) != _pattern(own.lead):
        return False
    writers = {target_of(each).name: each for each in earlier}
    for access in reads(stage):
        if writer := writers.get(access.name):
            target, rows = target_of(writer), partition_of(writer)
            if rows.writes is Writes.COPIES or access.format != target.format:
                return False
            if target.stored[:1] != (rows.index,) or access.stored[:1] != (own.index,):
                return False
    return True


def local_tensors(root: Stmt, results: Collection[str]) -> frozenset[str]:
    """Return the names of the tensors that are held only a few rows at a time, in each thread's own buffer.

    Such a tensor is no result, and is read only in the pass that writes it.
    """
    groups = passes(root)
    readers: dict[str, set[int]] = {}
    for number, group in enumerate(groups):
        for access in (access for stage in group for access in reads(stage)):
            readers.setdefault(access.name, set()).add(number)
    return frozenset(
        target.name
        for number, group in enumerate(groups)
        for stage in group[:-1]
        if (target := target_of(stage)).name not in results
        and readers.get(target.name) == {number}
        and _lies_by_rows(target, partition_of(stage))
    )


def _lies_by_rows(target: Access, rows: ThreadPartition) -> bool:
    """Return whether consecutive rows of the loop write consecutive pieces of `target`, with no gaps."""
    if rows.lead:
        return _pattern(target.pattern_source) == _pattern(rows.lead)
    return target.format.levels[0] == "d"


def _pattern(access: Access | None) -> object:
    return access and (access.owner.name, access.owner.format)
