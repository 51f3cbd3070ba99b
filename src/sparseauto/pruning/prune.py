"""Stages 1 to 3, which prune the space before any size is known."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from functools import cache
from itertools import islice
from time import perf_counter

from sparseauto.errors import OperandError, ScheduleError
from sparseauto.ir.arguments import integer, listed
from sparseauto.ir.schedule import Schedule
from sparseauto.notation.nodes import Expression
from sparseauto.pruning.constraints import parse_constraints
from sparseauto.pruning.dominance import SymbolicCost
from sparseauto.pruning.fronts import undominated
from sparseauto.pruning.pareto import Allows, Costs, depth_counts
from sparseauto.pruning.recurrence import StateGraph, StateTable, TooLargeError
from sparseauto.pruning.region import Region
from sparseauto.pruning.rules import DEFAULT_BUDGET, Rules
from sparseauto.pruning.space import Space
from sparseauto.pruning.survivors import SearchStage, Survivors
from sparseauto.pruning.symbolic_sizes import SymbolicSizes

MAX_SURVIVORS = 100_000
MAX_ALIKE = 2_000  # schedules listed for one cost class; the rest differ only in the order of loops
COUNTING_EFFORT = 1_500_000  # classes are not counted if that takes more joins than this


def prune(
    expression: Expression,
    rules: str = "default",
    constraints: Iterable[str] = (),
    *,
    skip: Iterable[int] = (),
    budget: int = DEFAULT_BUDGET,
    timeout: float = 1.0,
) -> Survivors:
    """Return the schedules of `expression` that some sizes within `constraints` may need.

    `skip` lists the stages, of 1, 2 and 3, to leave out. `budget` is the elements that temporaries may
    take under the default rules. `timeout` is the seconds for each query to Z3, after which a schedule stays.
    """
    skipped = checked_settings(rules, skip, budget, timeout)
    started = perf_counter()
    space = Space(expression)
    sizes = SymbolicSizes(expression, space.start)
    region = Region(sizes, parse_constraints(constraints, sizes.names), float(timeout))
    return _Search(space, Rules(rules == "published", skipped, int(budget), region), started).run()


def checked_settings(rules: str, skip: Iterable[int], budget: int, timeout: float) -> frozenset[int]:
    """Return the stages to skip, once all of these arguments of `prune` are found to be valid."""
    if rules not in ("default", "published"):
        raise OperandError(f"rules must be 'default' or 'published', not {rules!r}")
    skipped = frozenset(integer(stage, "a stage to skip") for stage in listed(skip, "skip"))
    if not skipped <= {1, 2, 3}:
        raise OperandError(f"skip must list some of the stages 1, 2 and 3, not {sorted(skipped)}")
    if not 0 <= integer(budget, "budget") < 2**63:
        raise OperandError(f"budget must be a number of elements from 0 to 2**63 - 1, not {budget}")
    if not isinstance(timeout, numbers.Real) or not 0 < timeout < 2**63:
        raise OperandError(f"timeout must be a positive number of seconds, not {timeout!r}")
    return skipped


class _Search:
    def __init__(self, space: Space, rules: Rules, started: float) -> None:
        self.rules, self.clock = rules, started
        self.graph = StateGraph(space)
        self.costs = Costs(self.graph, rules.region, with_scalar_time=not rules.published)
        self.stages: list[SearchStage] = []

    def run(self) -> Survivors:
        rules = self.rules
        limits: list[tuple[Allows, float]] = [(lambda indices: True, math.inf)]
        depths = depth_counts(self.graph, limits[0][0])
        self.report("generated", depths.total(), self.count_classes(limits))
        if rules.runs(1):
            limits = [(cache(rules.allows), math.inf)]
            depths = depth_counts(self.graph, limits[0][0])
            self.report(rules.name(1), depths.total(), self.count_classes(limits))
        if rules.runs(2):
            front = undominated(depths, rules.is_shallower)
            limits = [(_within(limits[0][0], memory), loops) for loops, memory in sorted(front)]
            self.report(rules.name(2), sum(depths[pair] for pair in front), self.count_classes(limits))
        classes = self.classes(limits)
        if rules.runs(3):
            classes = {cost: classes[cost] for cost in rules.dominance.front(classes)}
        members = self.members(classes)
        if rules.runs(3):
            self.report(
                rules.name(3), sum(table.counts[value] for table, value in classes.values()), len(classes)
            )
        if not rules.published:
            members = {cost: rules.best_orders(alike) for cost, alike in members.items()}
            self.report("loop order", sum(map(len, members.values())), len(members))
        return Survivors(self.graph.space.expression, rules, members, tuple(self.stages))

    def count_classes(self, limits: list[tuple[Allows, float]]) -> int | None:
        effort = COUNTING_EFFORT // (1 if self.rules.published else 5)  # tuning needs the time
        try:
            tables = [self.costs.table(*limit, thinned=False, effort=effort) for limit in limits]
        except TooLargeError:
            return None
        return len({value for table in tables for value in table.counts})

    def classes(self, limits: list[tuple[Allows, float]]) -> dict[SymbolicCost, tuple[StateTable, int]]:
        tables = [self.costs.table(*limit, thinned=self.rules.runs(3)) for limit in limits]
        if not self.rules.runs(3):
            _check_count(sum(min(count, MAX_ALIKE) for table in tables for count in table.counts.values()))
        return {
            SymbolicCost.of(next(table.schedules(value)), self.rules.published): (table, value)
            for table in tables
            for value in table.counts
        }

    def members(
        self, classes: dict[SymbolicCost, tuple[StateTable, int]]
    ) -> dict[SymbolicCost, tuple[Schedule, ...]]:
        _check_count(sum(min(table.counts[value], MAX_ALIKE) for table, value in classes.values()))
        return {
            cost: tuple(islice(table.schedules(value), MAX_ALIKE)) for cost, (table, value) in classes.items()
        }

    def report(self, name: str, schedules: int, classes: int | None) -> None:
        started, self.clock = self.clock, perf_counter()
        self.stages.append(SearchStage(name, schedules, classes, self.clock - started))


def _within(allows: Allows, memory_depth: int) -> Allows:
    return lambda indices: len(indices) <= memory_depth and allows(indices)


def _check_count(survivors: int) -> None:
    if survivors > MAX_SURVIVORS:
        raise ScheduleError(
            f"more schedules survive than the limit of {MAX_SURVIVORS:,}; "
            "skip fewer stages, add constraints, or go through them lazily with schedules()"
        )
