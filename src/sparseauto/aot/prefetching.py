"""The cost model puts no price on prefetching, so a variant that does it has a twin that does not."""

from __future__ import annotations

from dataclasses import replace

from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tree import Forall, Stmt, map_branches, walk
from sparseauto.notation.nodes import Expression
from sparseauto.scheduler.constants import LINE
from sparseauto.scheduler.perfect_nests import LOCAL
from sparseauto.scheduler.problem import Problem


def prefetches(schedule: Schedule) -> int:
    """The loops that do."""
    return sum(isinstance(stmt, Forall) and stmt.prefetch for stmt in walk(schedule.root))


def without_prefetch(schedule: Schedule) -> Schedule:
    def plain(stmt: Stmt) -> Stmt:
        return map_branches(replace(stmt, prefetch=False) if isinstance(stmt, Forall) else stmt, plain)

    return Schedule(schedule.expression, plain(schedule.root))


def is_worth_prefetching(expression: Expression, problem: Problem) -> bool:
    """Whether a scattered pattern gathers rows of an array that the nearer caches cannot hold."""
    operands, machine, size = expression.inputs, problem.machine, problem.dtype.itemsize
    gathering = {
        index
        for access in operands
        if access.name in problem.patterns and problem.patterns[access.name].locality < LOCAL
        for index in access.stored[1:]
    }
    for access in operands:
        if not access.is_sparse and gathering.intersection(access.stored[:1]):
            is_long = problem.volume(access.stored[1:]) * size >= 4 * LINE
            room = 2 * machine.l2 if is_long else max(machine.l3 / 4, 4 * machine.l2)
            if problem.volume(access.indices) * size > room:
                return True
    return False
