"""The complete space of schedules, as a graph of states that each offer choices.

A schedule opens some loops, runs producers one after another, and then a consumer; each producer and
the consumer is such a schedule again. The loops are all indices of one of the temporaries, as `loopfuse`
leaves them. What can follow depends only on the state, so the graph is small where the space is vast.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from sparseauto.ir.chains import chain
from sparseauto.ir.complexity import Walked, walking
from sparseauto.ir.restructuring import fresh_names, index_order
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.sections import Leaf, Section, with_producers
from sparseauto.ir.start import Formats, single_formula, starting_nest
from sparseauto.ir.statements import Factors
from sparseauto.ir.tree import Assign, Stmt, Where, nest, stages, target_of
from sparseauto.notation.nodes import Access, Expression, Product, Sum, map_accesses
from sparseauto.pruning.tasks import LOWEST, Indices, Rank, Split, Subproduct, Tasks

NONE: Indices = frozenset()
Goal = TypeVar("Goal")


@dataclass(frozen=True, slots=True, eq=False)
class Site:
    """Some open loops. There is one object for each place."""

    opened: Indices
    walked: Walked


class State(NamedTuple):
    """`task` at `place`. With a `floor`, a producer of that rank or more may come next; without, only loops.

    `unclaimed` are the loops just opened, until a temporary has them all.
    """

    task: Subproduct
    place: Site
    floor: Rank | None = None
    unclaimed: Indices = NONE


class Move(NamedTuple):
    """Open `loops` in any order, to reach `place`. With no `parts` the assignment follows."""

    loops: Indices
    place: Site
    parts: tuple[State, ...]
    cut: Split | None = None  # whose producer and consumer are the parts


class Outline(NamedTuple):
    """A choice with its loops in order, and a plan for each of its parts."""

    task: Subproduct
    choice: Move
    order: tuple[str, ...]
    parts: tuple[Outline, ...]


def schedules(expr: str, formats: Formats | None = None) -> Iterator[Schedule]:
    """Return every schedule of the formula or subscripts `expr`, lazily, each once.

    Orders of a product's factors, and of independent producers, do not count as different.
    """
    space = Space(single_formula(expr, formats))
    return space.schedules(lambda state, _: ((c, (None,) * len(c.parts)) for c in space.choices(state)), None)


class Space:
    def __init__(self, expression: Expression) -> None:
        self.expression = expression
        self.start = starting_nest(expression)
        self._tasks = Tasks(index_order(expression))
        self._places: dict[object, Site] = {}
        self._entered: dict[tuple[Subproduct, Site, Indices], Site] = {}
        # A union of sparse terms has one schedule. Every other statement of a formula is a task.
        self._stages = stages(self.start)
        self.fixed = [stage for stage in self._stages if not Leaf.of(Section.of(stage).end)]
        outside = self._place(NONE, {})
        self.roots = tuple(
            State(self._tasks.get(target_of(stage), factors, tuple(range(len(factors)))), outside, LOWEST)
            for stage in self._stages
            if stage not in self.fixed and (factors := _factors(stage))
        )

    def choices(self, state: State) -> Iterator[Move]:
        return self._loops(state) if state.floor is None else self._producers(state, state.floor)

    def _loops(self, state: State) -> Iterator[Move]:
        task, place = state.task, state.place
        left = task.indices - place.opened
        if not task.sums:
            yield Move(left, self._enter(task, place, left), ())
        for loops in task.prefixes(left):
            if any(loops <= cut.kept for cut in task.cuts()):
                inner = self._enter(task, place, loops)
                yield Move(loops, inner, (State(task, inner, LOWEST, loops),))

    def _producers(self, state: State, floor: Rank) -> Iterator[Move]:
        task, place, _, unclaimed = state
        if not unclaimed:
            yield Move(NONE, place, (State(task, place),))
        for cut in task.cuts():
            if cut.rank >= floor and (cut.private is None or not cut.private <= place.opened):
                # A producer starts with loops, or its own producers would be listed here as well.
                producer = State(cut.producer, place, LOWEST if cut.is_nested_sum else None)
                consumer = State(cut.consumer, place, cut.rank, NONE if unclaimed <= cut.kept else unclaimed)
                if not consumer.unclaimed or any(unclaimed <= later.kept for later in cut.consumer.cuts()):
                    yield Move(NONE, place, (producer, consumer), cut)

    def _enter(self, task: Subproduct, place: Site, loops: Indices) -> Site:
        key = task, place, loops
        if key not in self._entered:
            drivers = [access for access in task.drivers if not loops.isdisjoint(chain(access))]
            opened = place.opened | loops
            self._entered[key] = self._place(opened, walking(place.walked, drivers, opened))
        return self._entered[key]

    def _place(self, opened: Indices, walked: Walked) -> Site:
        return self._places.setdefault((opened, frozenset(walked.items())), Site(opened, walked))

    def schedules(
        self, ways: Callable[[State, Goal], Iterable[tuple[Move, tuple[Goal, ...]]]], *goals: Goal
    ) -> Iterator[Schedule]:
        """Yield the schedules that `ways` allows.

        For a state and a goal, it gives choices and their parts' goals.

        There is a goal for each root, or one for all.
        """

        def plans(state: State, goal: Goal) -> Iterator[Outline]:
            for choice, aims in ways(state, goal):
                for parts in combined(choice.parts, aims):
                    for order in state.task.orders(choice.loops):
                        yield Outline(state.task, choice, order, parts)

        def combined(states: tuple[State, ...], aims: tuple[Goal, ...]) -> Iterator[tuple[Outline, ...]]:
            if not states:
                yield ()
                return
            for last in plans(states[-1], aims[-1]):
                for earlier in combined(states[:-1], aims[:-1]):
                    yield (*earlier, last)

        aims = goals * len(self.roots) if len(goals) == 1 else goals
        return map(self._schedule, combined(self.roots, aims))

    def _schedule(self, plans: tuple[Outline, ...]) -> Schedule:
        names = fresh_names(self.expression, map(target_of, self._stages))
        built = (_tree(plan, plan.task.target, {}, names) for plan in plans)
        *earlier, last = [stage if stage in self.fixed else next(built) for stage in self._stages]
        return Schedule(self.expression, with_producers(last, earlier))


def _factors(stage: Stmt) -> Factors:
    """Return the factors of an unfused nest, with a `Sum` again for each producer inside it."""
    leaf = Leaf.of(Section.of(stage).end)
    assert leaf
    sums = {target_of(p): Sum(Section.of(p).order, Product(_factors(p))) for p in leaf.producers}
    return tuple(map_accesses(factor, lambda a: sums.get(a, a)) for factor in leaf.assign.factors)


def _tree(plan: Outline, target: Access, temporaries: dict[str, Access], names: Iterator[str]) -> Stmt:
    """Build the tree of a choice. `temporaries` holds the temporary for each placeholder."""
    cut = plan.choice.cut
    if cut:
        whole, opened = cut.producer.target, plan.choice.place.opened
        temporary = Access.dense(next(names), tuple(index for index in whole.indices if index not in opened))
        producer = _tree(plan.parts[0], temporary, temporaries, names)
        return Where(_tree(plan.parts[1], target, {**temporaries, whole.name: temporary}, names), producer)
    if plan.parts:
        return nest(plan.order, _tree(plan.parts[0], target, temporaries, names))
    factors = (map_accesses(factor, lambda a: temporaries.get(a.name, a)) for factor in plan.task.factors)
    return nest(plan.order, Assign(target, tuple(factors)))
