"""What the dynamic program is run on: depths, and costs that are thinned term by term."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable
from functools import cache

import numpy as np

from sparseauto.ir import complexity
from sparseauto.ir.polynomial import Monomial, monomial
from sparseauto.ir.tree import stages, target_of
from sparseauto.notation.nodes import Product, accesses
from sparseauto.pruning.fronts import undominated
from sparseauto.pruning.locality import can_vectorise
from sparseauto.pruning.recurrence import Counts, StateGraph, StateTable
from sparseauto.pruning.region import CLEARLY, Region
from sparseauto.pruning.space import Move
from sparseauto.pruning.tasks import Indices, Subproduct

EFFORT = 20_000_000  # joins of two values, in one table: some seconds
_PROBES = 16
_DEPTH_BITS = 256
_COUNT_BITS = 10  # more than any schedule's count of leaves needs
_TIME, _MEMORY, _SCALAR_TIME = range(3)

Allows = Callable[[Indices], bool]  # whether a temporary may have these indices


def _temporary(choice: Move) -> Indices:
    return choice.cut.kept - choice.place.opened if choice.cut else frozenset()


def depth_counts(graph: StateGraph, allows: Allows) -> Counter[tuple[int, int]]:
    """Return how many schedules have each (loop depth, memory depth)."""

    def price(_: Subproduct, choice: Move) -> int | None:
        # Depths are written in unary, so that the larger of two is their bitwise or.
        loops = 0 if choice.parts else len(choice.place.opened)
        indices = _temporary(choice)
        return (1 << loops) - 1 | (1 << len(indices)) - 1 << _DEPTH_BITS if allows(indices) else None

    least_loops = max(map(complexity.loop_depth, graph.space.fixed), default=0)
    least_memory = max((len(target_of(stage).indices) for stage in stages(graph.space.start)[:-1]), default=0)
    found: Counter[tuple[int, int]] = Counter()
    for value, count in StateTable(graph, price, operator.or_, EFFORT).counts.items():
        memory, loops = (part.bit_length() for part in divmod(value, 1 << _DEPTH_BITS))
        found[max(loops, least_loops), max(memory, least_memory)] += count
    return found


class Costs:
    """Packs time, memory and, if asked for, scalar time: some bits count each term of each."""

    def __init__(self, graph: StateGraph, region: Region, with_scalar_time: bool) -> None:
        self._graph, self._region, self._with_scalar_time = graph, region, with_scalar_time
        self._slots: dict[tuple[int, Monomial], int] = {}
        self._terms = cache(self._unpack)
        self._price = cache(self._price_step)
        self._probes = cache(self._evaluate)

    def table(self, allows: Allows, loop_depth: float, thinned: bool, effort: int = EFFORT) -> StateTable:
        """Return the cost classes of the schedules within these limits: all, or the term-wise Pareto set."""

        def price(task: Subproduct, choice: Move) -> int | None:
            is_allowed = allows(_temporary(choice)) and (
                choice.parts or len(choice.place.opened) <= loop_depth
            )
            return self._price(task, choice) if is_allowed else None

        return StateTable(self._graph, price, operator.add, effort, self._thin if thinned else dict)

    def _price_step(self, task: Subproduct, choice: Move) -> int:
        if choice.parts:
            indices = _temporary(choice)
            return self._unit(_MEMORY, monomial((index, 1) for index in indices)) if indices else 0
        iterations = self._region.sizes.symbols.iterations(choice.place.opened, choice.place.walked)
        tensors = (task.target, *accesses(Product(task.factors)))
        if self._with_scalar_time and not can_vectorise(self._graph.space.expression, tensors, choice.loops):
            return self._unit(_TIME, iterations) + self._unit(_SCALAR_TIME, iterations)
        return self._unit(_TIME, iterations)

    def _unit(self, quantity: int, term: Monomial) -> int:
        return 1 << _COUNT_BITS * self._slots.setdefault((quantity, term), len(self._slots))

    def _unpack(self, value: int) -> Counter[tuple[int, Monomial]]:
        slots = list(self._slots)
        terms: Counter[tuple[int, Monomial]] = Counter()
        while value:
            slot = (value.bit_length() - 1) // _COUNT_BITS
            terms[slots[slot]], value = divmod(value, 1 << _COUNT_BITS * slot)
        return terms

    def _thin(self, counts: Counts) -> Counts:
        return {value: counts[value] for value in undominated(counts, self._is_below)}

    def _evaluate(self, value: int) -> tuple[list[float], list[float]]:
        """Return each quantity at a few sampled sizes, and the same with room for rounding."""
        totals = np.zeros((3, len(self._region.points[:_PROBES])))
        for (quantity, term), count in self._terms(value).items():
            totals[quantity] += count * self._region.term_values(term)[:_PROBES]
        return totals.T.ravel().tolist(), (totals * CLEARLY).T.ravel().tolist()

    def _is_below(self, first: int, second: int) -> bool:
        if any(map(operator.gt, self._probes(first)[0], self._probes(second)[1])):
            return False
        ours, theirs = self._terms(first), self._terms(second)
        smaller, larger = list((ours - theirs).elements()), list((theirs - ours).elements())
        return all(
            self._region.sizes.is_termwise_below(
                [term for kind, term in smaller if kind == quantity],
                [term for kind, term in larger if kind == quantity],
            )
            for quantity in {kind for kind, _ in smaller}
        )
