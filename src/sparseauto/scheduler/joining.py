"""Ordering the statements of a program so that as many as possible share a pass over the same rows."""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby

from sparseauto.ir.partition import partition_of
from sparseauto.ir.passes import can_join
from sparseauto.ir.tree import Forall, Stmt, leaves, reads, target_of
from sparseauto.notation.extents import Classes
from sparseauto.notation.nodes import COORDINATE, unprimed
from sparseauto.scheduler.costs import Model

# A pass never cuts a row, so no row may have more than this share of one thread's work.
HEAVIEST_ROW = 0.8


def with_passes(model: Model, statements: list[Stmt]) -> list[Stmt]:
    """Return `statements`, each still after those that it reads, with those marked that join a pass."""
    if len(statements) == 1:
        return statements
    alike = _equally_long(statements)
    rows = [str(alike.find(_rows(model, statement))) for statement in statements]
    numbers = {target_of(statement).name: number for number, statement in enumerate(statements)}
    # For each statement, those that it reads, and whether it has to wait for all of their rows.
    waits: list[dict[int, bool]] = []
    for number, statement in enumerate(statements):
        used = [*reads(statement), *(leaf.target for leaf in leaves(statement))]
        earlier = {numbers.get(a.name, number) for access in used for a in (access, access.owner)} - {number}
        is_alike = {n: bool(rows[n]) and rows[n] == rows[number] for n in sorted(earlier)}
        waits.append({n: not (fits and can_join([statements[n]], statement)) for n, fits in is_alike.items()})
    rounds = _rounds(waits, [target_of(statement).is_sparse for statement in statements])
    order = sorted(range(len(statements)), key=lambda number: (rounds[number], rows[number]))
    joined: list[Stmt] = []
    for (_, index), members in groupby(order, key=lambda number: (rounds[number], rows[number])):
        group: list[Stmt] = []
        for statement in (statements[number] for number in members):
            if index and group and isinstance(statement, Forall) and can_join(group, statement):
                group.append(replace(statement, joins=True))
            else:
                group = [statement]
            joined.append(group[-1])
    return joined


def _equally_long(statements: list[Stmt]) -> Classes:
    """Return the sets of indices that must have one extent, since they run over the same mode of a tensor."""
    classes = Classes()
    for access in (access for each in statements for access in (*reads(each), target_of(each))):
        for mode, index in enumerate(access.indices if access.name != COORDINATE else ()):
            classes.join((access.name, mode), unprimed(index))
    return classes


def _rounds(waits: list[dict[int, bool]], is_sparse: list[bool]) -> list[int]:
    """Return the round in which each statement runs: as late as its readers allow, to stay near them.

    One that sums up a sparse temporary runs as early as it can, so that this need not be stored whole.
    """
    rounds, has_readers = [0] * len(waits), set[int]()
    for number in reversed(range(len(waits))):
        for earlier, is_whole in waits[number].items():
            rounds[earlier] = min(rounds[earlier], rounds[number] - is_whole)
            has_readers.add(earlier)
    for number, own in enumerate(waits):
        sums_up = not is_sparse[number] and any(is_sparse[n] and not is_whole for n, is_whole in own.items())
        if sums_up or (number not in has_readers and not all(own.values())):
            rounds[number] = max(rounds[earlier] + is_whole for earlier, is_whole in own.items())
    return rounds


def _rows(model: Model, statement: Stmt) -> str:
    """Return the index over whose rows `statement` could share a pass, or nothing."""
    partition, threads = partition_of(statement), model.problem.threads
    if partition.index is None or partition.lead:
        return ""
    heaviest = 1 / model.problem.volume([partition.index])
    if weighed := partition.weighed:
        heaviest = model.statistics.patterns[weighed.name].heaviest(weighed.format.order[0])
    return unprimed(partition.index) if threads == 1 or heaviest * threads <= HEAVIEST_ROW else ""
