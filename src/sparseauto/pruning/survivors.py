"""What a search leaves, and the questions that can be asked about it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from sparseauto.errors import ScheduleError
from sparseauto.ir.polynomial import Polynomial
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tree import Where, target_of, walk
from sparseauto.notation.nodes import Expression
from sparseauto.notation.text import show
from sparseauto.pruning.constraints import Relation
from sparseauto.pruning.dominance import SymbolicCost
from sparseauto.pruning.rules import Rules
from sparseauto.pruning.selection import Selector, weighed_time


@dataclass(frozen=True, slots=True)
class SearchStage:
    """What was left after a stage. `classes` is None where there were too many to count."""

    name: str
    schedules: int
    classes: int | None
    seconds: float


@dataclass(frozen=True, slots=True)
class Verdict:
    """The stage that drops a schedule, why, and the survivor that beat it, if one did."""

    stage: str
    reason: str
    by: Schedule | None = None

    def __str__(self) -> str:
        return f"{self.stage}: {self.reason}"


@dataclass(frozen=True, eq=False)
class Survivors:
    expression: Expression
    rules: Rules
    classes: Mapping[SymbolicCost, tuple[Schedule, ...]]
    stages: tuple[SearchStage, ...]

    @cached_property
    def schedules(self) -> tuple[Schedule, ...]:
        return tuple(schedule for alike in self.classes.values() for schedule in alike)

    @cached_property
    def selector(self) -> Selector:
        return Selector(self.schedules, self.rules.published)

    def why_dropped(self, schedule: Schedule) -> Verdict | None:
        """Return what dominated `schedule`, or None if it survived."""
        rules, cost = self.rules, self._cost(schedule)
        if schedule in self.classes.get(cost, ()):
            return None
        if cost in self.classes:
            by = self.classes[cost][0]
            return Verdict("loop order", f"{by.brackets()} has the same costs, and stands for it", by)
        temporaries = [target_of(stmt.producer) for stmt in walk(schedule.root) if isinstance(stmt, Where)]
        for temporary in temporaries if rules.runs(1) else ():
            if not temporary.is_sparse and not rules.allows(frozenset(temporary.indices)):
                limit = "has too many indices" if rules.published else f"never fits {rules.budget:,} elements"
                return Verdict(rules.name(1), f"the temporary {show(temporary)} {limit}")
        depths = schedule.loop_depth, schedule.memory_depth
        for by, *_ in self.classes.values() if rules.runs(2) else ():
            if rules.is_shallower(theirs := (by.loop_depth, by.memory_depth), depths):
                reason = f"{by.brackets()} has loop and memory depths {theirs}, against {depths}"
                return Verdict(rules.name(2), reason, by)
        for other, (by, *_) in self.classes.items():
            if rules.dominance.is_no_worse(other, cost):
                reason = (
                    f"{by.brackets()} is no worse at any allowed size: "
                    f"time {other.time} against {cost.time}, "
                    f"and memory {other.memory} against {cost.memory}"
                )
                return Verdict(rules.name(3), reason, by)
        return Verdict(
            "unknown", "no survivor is proved to dominate it: it is outside the space, or Z3 ran out of time"
        )

    def needed_at(self, schedule: Schedule) -> dict[str, int] | None:
        """Allowed sizes at which no other class can stand in for that of `schedule`, if any are found.

        There, every other class is slower or takes more memory: by the default rules, more than the budget.
        """
        published, cost = self.rules.published, self._cost(schedule)
        if cost not in self.classes:
            raise ScheduleError("this schedule is no survivor; ask why it was dropped")
        time, budget = weighed_time(schedule, published), Polynomial.product((), self.rules.budget)
        others = [alike[0] for other, alike in self.classes.items() if other != cost]
        room = cost.memory if published else budget
        clauses = [
            [Relation.between(time, "<", weighed_time(by, published)), Relation.between(room, "<", by.memory)]
            for by in others
        ]
        return self.rules.region.find([[Relation.between(cost.memory, "<=", room)], *clauses])

    def _cost(self, schedule: Schedule) -> SymbolicCost:
        if not isinstance(schedule, Schedule) or schedule.expression != self.expression:
            raise ScheduleError(
                f"give a schedule of {show(self.expression)}, with the formats that were searched"
            )
        cost = SymbolicCost.of(schedule, self.rules.published)
        sizes = self.rules.region.sizes
        if unknown := set((cost.time + cost.memory).symbols) - {*sizes.extents, *sizes.levels}:
            raise ScheduleError(
                f"the search has no size {min(unknown)}: it does not vary the layouts of tensors"
            )
        return cost
