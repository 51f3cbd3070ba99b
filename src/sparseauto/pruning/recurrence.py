"""The dynamic program: for each state of the space, the values that its schedules have, and how many each.

A value is an integer that packs several quantities, so that joining two is one operation.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import cache, reduce

from sparseauto.errors import ScheduleError
from sparseauto.ir.schedule import Schedule
from sparseauto.pruning.space import Move, Space, State
from sparseauto.pruning.tasks import Indices, Subproduct

MAX_CHOICES = 1_000_000  # in the graph: some seconds of work
MAX_SIZE = 18  # two for each factor and one for each loop; a larger product is refused at once
Counts = dict[int, int]


class TooLargeError(ScheduleError):
    def __init__(self) -> None:
        super().__init__(
            "this expression has too many operands and indices to search for all sizes (the limit is about "
            "six of each, or five operands with eight indices); "
            "contract it in parts, or use plan, which bounds its search for the operands at hand"
        )


class StateGraph:
    """The states that lead to a schedule, numbered so that the parts of a choice come before it."""

    def __init__(self, space: Space) -> None:
        if any(2 * len(root.task.factors) + len(root.task.indices) > MAX_SIZE for root in space.roots):
            raise TooLargeError
        self.space = space
        self.numbers: dict[State, int] = {}
        self.choices: list[list[tuple[int, int, tuple[int, ...], Move]]] = []  # step, orders, parts
        # Many choices add the same to a schedule's cost, so each such step is priced once.
        self.steps: list[tuple[Subproduct, Move]] = []
        self._steps: dict[object, int] = {}
        self._count = 0
        self._orders = cache(self._count_orders)
        self.roots = tuple(map(self._visit, space.roots))

    def _visit(self, state: State) -> int:
        if state not in self.numbers:
            found = []
            for choice in self.space.choices(state):
                self._count += 1
                if self._count > MAX_CHOICES:
                    raise TooLargeError
                parts = tuple(map(self._visit, choice.parts))
                if all(self.choices[part] for part in parts):
                    orders = self._orders(state.task, choice.loops) if choice.loops else 1
                    found.append((self._step(state.task, choice), orders, parts, choice))
            self.numbers[state] = len(self.choices)
            self.choices.append(found)
        return self.numbers[state]

    def _step(self, task: Subproduct, choice: Move) -> int:
        if choice.cut:
            key: object = choice.cut.kept - choice.place.opened
        else:
            key = None if choice.parts else (task, choice.loops, choice.place)
        if key not in self._steps:
            self._steps[key] = len(self.steps)
            self.steps.append((task, choice))
        return self._steps[key]

    def _count_orders(self, task: Subproduct, loops: Indices) -> int:
        return sum(self._orders(task, loops - {index}) for index in task.next_loops(loops)) or 1


class StateTable:
    """The values of each state. `price` gives what a step adds, or None to forbid it.

    `thin` may drop from a state the values that no best schedule has. `effort` bounds the joins.
    """

    def __init__(
        self,
        graph: StateGraph,
        price: Callable[[Subproduct, Move], int | None],
        join: Callable[[int, int], int],
        effort: int,
        thin: Callable[[Counts], Counts] = lambda counts: counts,
    ) -> None:
        self._graph, self._join, self._effort, self._thin = graph, join, effort, thin
        self._prices = list(itertools.starmap(price, graph.steps))
        self._values: list[Counts | None] = [None] * len(graph.choices)
        self._ways = cache(self._find_ways)
        self.counts = thin(self._joined({0: 1}, graph.roots))

    def _of(self, number: int) -> Counts:
        counts = self._values[number]
        if counts is None:
            counts = {}
            for step, orders, parts, _ in self._graph.choices[number]:
                if (own := self._prices[step]) is not None:
                    for value, count in self._joined({own: orders}, parts).items():
                        counts[value] = counts.get(value, 0) + count
            counts = self._values[number] = self._thin(counts)
        return counts

    def _joined(self, counts: Counts, parts: tuple[int, ...]) -> Counts:
        join = self._join
        for part in parts:
            if not counts:
                break
            others = self._of(part)
            total: Counts = {}
            self._effort -= len(counts) * len(others)
            if self._effort < 0:
                raise TooLargeError
            for first, times in counts.items():
                for second, count in others.items():
                    value = join(first, second)
                    total[value] = total.get(value, 0) + times * count
            counts = total
        return counts

    def schedules(self, value: int) -> Iterator[Schedule]:
        """Yield the schedules that have `value`."""
        for goals in self._splits(0, self._graph.roots, value):
            yield from self._graph.space.schedules(self._ways, *goals)

    def _find_ways(self, state: State, value: int) -> list[tuple[Move, tuple[int, ...]]]:
        return [
            (choice, goals)
            for step, _, parts, choice in self._graph.choices[self._graph.numbers[state]]
            if (own := self._prices[step]) is not None
            for goals in self._splits(own, parts, value)
        ]

    def _splits(self, own: int, parts: tuple[int, ...], value: int) -> Iterator[tuple[int, ...]]:
        """Return the values of `parts` that make up `value` together with `own`."""
        options = itertools.product(*(self._values[part] or () for part in parts))
        return (goals for goals in options if reduce(self._join, goals, own) == value)
