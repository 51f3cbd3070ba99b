"""The dynamic program inside one stage: which loops to open, and where to cut the product.

The best way to compute a product inside some open loops does not depend on the rest of the schedule, so
each (loops, task) is solved once. A branch ends as soon as it costs more than the best found so far.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

from sparseauto.ir.iteration import keys
from sparseauto.ir.tree import Step, Where
from sparseauto.notation.nodes import Access
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.cuts import Cut, Cuts
from sparseauto.scheduler.open_loops import Loop
from sparseauto.scheduler.perfect_nests import MOST_ORDERS, Nests, Option, Spec, Task
from sparseauto.scheduler.temporaries import Temporaries

TILE = 48  # a multiple of every register block's rows
SIDE_BY_SIDE = 4  # entries of a fibre that go through a fused body together


class Best:
    """The `count` cheapest options below a limit."""

    def __init__(self, count: int, limit: float, room: float) -> None:
        self.options: list[Option] = []
        self._count, self._limit, self._room = count, limit, room

    @property
    def limit(self) -> float:
        return self.options[-1].cycles if len(self.options) == self._count else self._limit

    def offer(self, options: Iterable[Option]) -> None:
        for option in options:
            # Options of the very same cost are one nest reached twice, or twins in all that matters.
            is_new = all(option.cycles != known.cycles for known in self.options)
            if option.cycles < self.limit and option.bytes <= self._room and is_new:
                self.options = sorted([*self.options, option], key=lambda o: o.cycles)[: self._count]


class Fusion:
    def __init__(self, model: Model, count: int, exact: bool, may_cut: bool = True) -> None:
        self.model, self.problem, self.count, self.exact = model, model.problem, count, exact
        self.may_cut = may_cut
        self.nests = Nests(model)
        self.cuts, self.temporaries = Cuts(self.nests), Temporaries(model, exact)
        self.budget = math.inf
        self.margin = 1.0  # the least that a schedule is taken to cost, over the bound on its arithmetic
        self._known: dict[tuple[Loop, Task, Access | None, bool, bool], tuple[float, list[Option]]] = {}

    @property
    def is_spent(self) -> bool:
        return self.nests.effort > self.budget

    def restart(self, margin: float, effort: float) -> None:
        self.margin, self.budget = margin, self.nests.effort + effort
        self._known.clear()

    def best(self, limit: float) -> Best:
        return Best(self.count, limit, self.problem.memory_limit)

    def inside(
        self, loop: Loop, task: Task, spec: Spec, fixed: Access | None, limit: float, plain: bool
    ) -> list[Option]:
        """Return the best ways to compute `task` that begin with the loop `spec`."""
        inner = self.nests.open(loop, task, spec, fixed)
        if inner is None:
            return []
        unrolls_product = spec[1] is Step.UNROLL and all(isinstance(f, Access) for f in task.factors)
        if unrolls_product and self.nests.prefetches(inner, task):
            return []  # It waits for memory, and asking for several entries' rows at once only stalls it.
        return [
            Option(option.cycles + inner.cycles, option.bytes, self.nests.forall(inner, task, option.stmt))
            for option in self._solve(inner, task, fixed, limit - inner.cycles, plain, spec[1] is Step.TILE)
        ]

    def perfect(
        self, loop: Loop, task: Task, fixed: Access | None, limit: float, owns_tile: bool = False
    ) -> list[Option]:
        orders = 1 if self.is_spent else MOST_ORDERS
        return [] if task.sums else self.nests.best(loop, task, fixed, limit, orders, owns_tile)

    def _solve(
        self,
        loop: Loop,
        task: Task,
        fixed: Access | None,
        limit: float,
        plain: bool = True,
        owns_tile: bool = False,
    ) -> list[Option]:
        """Return the best ways to compute `task` inside `loop`; without `plain`, a cut must come first.

        `owns_tile` says that `loop` is a tile which no cut has come after yet.
        """
        if not self.may_cut:
            return self.perfect(loop, task, fixed, limit, owns_tile)
        key = loop, task, fixed, plain, owns_tile
        searched, options = self._known.get(key, (0.0, []))
        if limit > searched and len(options) < self.count:
            best = self.best(limit)
            passes, choices = self.cuts.inside(loop, task)
            if passes * choices.least * self.margin < limit:
                if plain and len(task.factors) <= 2:
                    best.offer(self.perfect(loop, task, fixed, best.limit, owns_tile))
                if choices.cuts and (task.sums or not self.is_spent):
                    self._cut(loop, task, fixed, best, passes, choices.cuts)
                    if not owns_tile:
                        self._share(loop, task, fixed, best, passes, choices.cuts)
                if plain and len(task.factors) > 2:
                    best.offer(self.perfect(loop, task, fixed, best.limit, owns_tile))
            options = best.options
            self._known[key] = limit, options
        return [option for option in options if option.cycles < limit]

    def _cut(
        self, loop: Loop, task: Task, fixed: Access | None, best: Best, passes: float, cuts: list[Cut]
    ) -> None:
        for cut in cuts:
            if passes * (cut.producing + cut.consuming) * self.margin >= best.limit:
                break
            # A part that the last loop does not change is better computed outside it.
            if loop.index not in cut.varying or (loop.tile and loop.tile.index not in cut.indices):
                continue
            for temporary in self.temporaries.of(loop, task, cut):
                size = self.model.statistics.bytes(temporary) if temporary.indices else 0.0
                if temporary.is_sparse and self.model.is_hashed(temporary, keys(temporary)):
                    size = 0.0
                if size > self.problem.memory_limit:
                    continue
                producer = self.nests.task(temporary, cut.part)
                if producers := self._solve(loop, producer, fixed, best.limit - passes * cut.consuming):
                    consumer = self.nests.task(task.target, cut.consumer(temporary))
                    consumers = self._solve(loop, consumer, fixed, best.limit - producers[0].cycles)
                    best.offer(joined(producers, consumers, size * self.problem.threads))
            if cut.old in task.sums and best.options:
                return  # nested sums that are ready here may be computed in any order

    def _share(
        self, loop: Loop, task: Task, fixed: Access | None, best: Best, passes: float, cuts: list[Cut]
    ) -> None:
        for spec in self._shared_loops(loop, task):
            # Sharing a loop helps a part that has its index, while that part is still worth having.
            useful = (cut for cut in cuts if spec[0] in cut.varying or spec[1] is Step.VECTOR)
            least = min((cut.producing + cut.consuming for cut in useful), default=math.inf)
            if passes * least * self.margin < best.limit and not (self.is_spent and best.options):
                best.offer(self.inside(loop, task, spec, fixed, best.limit, spec[1] is Step.TILE))

    def _shared_loops(self, loop: Loop, task: Task) -> Iterator[Spec]:
        """Yield the loops that a producer and its consumer might share next."""
        if loop.step is Step.UNROLL:
            return
        if loop.tile:
            yield loop.tile.index, Step.ONE, 0
            return
        widths, target = self.problem.widths, task.target.indices
        left = [index for index in task.indices if index not in loop.opened]
        sums = [index for index in left if index not in target and index not in widths]
        own = [index for index in left if index in target]
        if sums and len(own) == 1 and own[0] in widths and not loop.vector and not self.exact:
            yield own[0], Step.VECTOR, self.nests.strip_size(own[0])
        # A short index is shared only to save memory.
        tight = (
            self.problem.volume(index for index in left if index in widths) * 64 > self.problem.memory_limit
        )
        for index in left:
            if index not in widths or tight:
                yield index, Step.ONE, 0
                if not self.exact and not loop.vector and index not in widths:
                    yield index, Step.TILE, TILE
                if not self.exact and (loop.vector or not own) and sums == [index]:
                    yield index, Step.UNROLL, SIDE_BY_SIDE


def joined(producers: list[Option], consumers: list[Option], size: float) -> Iterator[Option]:
    for producer, consumer in itertools.product(producers, consumers):
        stmt = Where(consumer.stmt, producer.stmt)
        yield Option(producer.cycles + consumer.cycles, producer.bytes + consumer.bytes + size, stmt)
