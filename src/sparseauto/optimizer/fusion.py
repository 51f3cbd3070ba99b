"""The dynamic program inside one stage: which loops to open, and where to cut the product.

The best way to compute a product inside some open loops does not depend on the rest of the schedule, so
each (loops, task) is solved once. A branch ends as soon as it costs more than the best found so far.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from sparseauto.notation.nodes import Access, Node, Product, free_indices
from sparseauto.optimizer.costs import Model
from sparseauto.optimizer.loops import Loop
from sparseauto.optimizer.nests import MOST_ORDERS, Nests, Option, Spec, Task
from sparseauto.scheduling.iteration import keys, required
from sparseauto.scheduling.patterns import sparse_target
from sparseauto.scheduling.statements import Factors, flatten, nested_sums, substitute
from sparseauto.scheduling.tree import Step, Where

TILE = 48  # a multiple of every register block's rows
SIDE_BY_SIDE = 4  # entries of a fibre that go through a fused body together


class Cut(NamedTuple):
    """`part` becomes a temporary with `indices`, which replaces `old` in `rest`."""

    part: Factors
    rest: Factors
    old: Node
    indices: tuple[str, ...]
    is_factor: bool

    def consumer(self, temporary: Access) -> Factors:
        return tuple(substitute(factor, self.old, temporary) for factor in self.rest)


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
            if option.cycles < self.limit and option.bytes <= self._room:
                if all(option.stmt != known.stmt for known in self.options):
                    self.options = sorted([*self.options, option], key=lambda o: o.cycles)[: self._count]


class Fusion:
    def __init__(self, model: Model, count: int, exact: bool) -> None:
        self.model, self.problem, self.count, self.exact = model, model.problem, count, exact
        self.nests = Nests(model)
        self.budget = math.inf
        self.cuts = cache(self._cuts)
        self._known: dict[tuple[Loop, Task, Access | None, bool], tuple[float, list[Option]]] = {}
        self._names: dict[object, str] = {}

    @property
    def is_spent(self) -> bool:
        return self.nests.effort > self.budget

    def best(self, limit: float) -> Best:
        return Best(self.count, limit, self.problem.memory_limit)

    def solve(
        self, loop: Loop, task: Task, fixed: Access | None, limit: float, plain: bool = True
    ) -> list[Option]:
        """The best ways to compute `task` inside `loop`; without `plain`, a cut must come first."""
        key = loop, task, fixed, plain
        searched, options = self._known.get(key, (0.0, []))
        if limit > searched and len(options) < self.count:
            best = self.best(limit)
            if not self.is_spent or nested_sums(Product(task.factors)):
                self._cut_here(loop, task, fixed, best)
                for spec in self._shared_loops(loop, task):
                    if not self.is_spent or not best.options:
                        best.offer(self.inside(loop, task, spec, fixed, best.limit, spec[1] is Step.TILE))
            if plain:
                best.offer(self.perfect(loop, task, fixed, best.limit))
            options = best.options
            self._known[key] = limit, options
        return [option for option in options if option.cycles < limit]

    def perfect(self, loop: Loop, task: Task, fixed: Access | None, limit: float) -> list[Option]:
        if nested_sums(Product(task.factors)):
            return []
        return self.nests.best(loop, task, fixed, limit, 1 if self.is_spent else MOST_ORDERS)

    def inside(
        self, loop: Loop, task: Task, spec: Spec, fixed: Access | None, limit: float, plain: bool
    ) -> list[Option]:
        inner = self.nests.open(loop, task, spec, fixed)
        if inner is None or inner.cycles + inner.runs >= limit:
            return []
        return [
            Option(option.cycles + inner.cycles, option.bytes, self.nests.forall(inner, task, option.stmt))
            for option in self.solve(inner, task, fixed, limit - inner.cycles, plain)
        ]

    def _shared_loops(self, loop: Loop, task: Task) -> Iterator[Spec]:
        """The loops that a producer and its consumer might share next."""
        cuts = self.cuts(task)
        if not cuts or loop.step is Step.UNROLL:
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
                if not self.exact and loop.vector and sums == [index]:
                    yield index, Step.UNROLL, SIDE_BY_SIDE

    def _cut_here(self, loop: Loop, task: Task, fixed: Access | None, best: Best) -> None:
        for cut in self.cuts(task):
            indices = free_indices(Product(cut.part))
            # A part that the last loop does not change is better computed outside it.
            if loop.index not in indices or (loop.tile and loop.tile.index not in cut.indices):
                continue
            for temporary in self.temporaries(loop, cut):
                size = self.model.statistics.bytes(temporary) if temporary.indices else 0.0
                if temporary.is_sparse and self.model.is_hashed(temporary, keys(temporary)):
                    size = 0.0
                if size > self.problem.memory_limit:
                    continue
                producers = self.solve(loop, self.nests.task(temporary, cut.part), fixed, best.limit)
                if producers:
                    consumer = self.nests.task(task.target, cut.consumer(temporary))
                    consumers = self.solve(loop, consumer, fixed, best.limit - producers[0].cycles)
                    best.offer(joined(producers, consumers, size * self.problem.threads))
            if not cut.is_factor:
                return  # nested sums that are ready here may be computed in any order

    def _cuts(self, task: Task) -> list[Cut]:
        """The parts of a product worth computing first: nested sums, then connected sets of factors."""
        factors, found = task.factors, []
        for inner in nested_sums(Product(factors)):
            found.append(Cut(flatten(inner, free_indices(inner)), factors, inner, free_indices(inner), False))
        free = [set(free_indices(factor)) for factor in factors]
        for size in range(1, len(factors) if len(factors) <= 8 else 3):
            for chosen in itertools.combinations(range(len(factors)), size):
                inside = set().union(*(free[number] for number in chosen))
                others = [number for number in range(len(factors)) if number not in chosen]
                kept = inside & set(task.target.indices).union(*(free[number] for number in others))
                outside = set(task.indices) - inside
                saves = kept != inside or (
                    outside and (size > 1 or not isinstance(factors[chosen[0]], Access))
                )
                if saves and inside and _is_connected([free[number] for number in chosen]):
                    found.append(cut_of(task, chosen, kept))
        return sorted(found, key=lambda cut: (not cut.is_factor, self.work(cut)))

    def work(self, cut: Cut) -> float:
        """Roughly, the multiplications of the part of `cut`."""
        sparse = tuple(a for a in required(Product(cut.part)) if a.name not in self.model.statistics.locals)
        dense = set(free_indices(Product(cut.part))).difference(*map(keys, sparse))
        return self.model.loops.products(sparse) * self.problem.volume(dense)

    def temporaries(self, loop: Loop, cut: Cut) -> Iterator[Access]:
        """The layouts to try for the temporary of `cut` inside `loop`."""
        widths = self.problem.widths
        sources = tuple(required(Product(cut.part)))
        levels = [index for source in sources for index in keys(source)]
        own = [index for index in dict.fromkeys([*levels, *cut.indices]) if index in cut.indices]
        own = sorted((index for index in own if index not in loop.opened), key=widths.__contains__)
        short = [index for index in own if index in widths] or [i for i in own if i not in levels]
        tracked = self.exact and bool(sources) and cut.is_factor
        if tracked and (loop.tile or loop.blocked):
            return
        for last in short[:-3:-1] or [None]:
            order = tuple(sorted(own, key=lambda index: index == last))
            dense = Access.dense("", order)
            sparse = sparse_target(dense, sources) if cut.is_factor else dense
            kinds = [] if tracked and sparse.is_sparse else [dense]
            if sparse.is_sparse and not loop.tile and not loop.blocked:
                if len(keys(sparse)) == 1 if loop.order else True:
                    if tracked or len(sources) > 1 or not loop.order or self.problem.is_vast(keys(sparse)):
                        kinds.append(self._with_dense_rows(sparse))
            for kind in kinds:
                yield self._declared(loop, cut, kind, sources)

    def _with_dense_rows(self, sparse: Access) -> Access:
        if len(keys(sparse)) == 1 or self.problem.is_vast(sparse.stored[:1], 0):
            return sparse
        return sparse.laid_out(sparse.stored, "d" + sparse.format.levels[1:])

    def _declared(self, loop: Loop, cut: Cut, kind: Access, sources: tuple[Access, ...]) -> Access:
        key = loop, cut.part, kind, sum(factor in cut.part for factor in cut.rest)
        is_new = key not in self._names
        temporary = replace(kind, name=self._names.setdefault(key, f"#{id(self)}.{len(self._names)}"))
        if is_new:
            indices = {i for a in self.model.parts(cut.part)[0] for i in self.model.statistics.modes(a)}
            self.model.declare(temporary, loop, sources, indices)
        return temporary


def cut_of(task: Task, chosen: tuple[int, ...], kept: set[str]) -> Cut:
    """The cut that takes the factors numbered `chosen`; its temporary takes the first one's place."""
    hole = Access.dense("#", ())
    rest = tuple(hole if n == chosen[0] else f for n, f in enumerate(task.factors) if n not in chosen[1:])
    indices = tuple(index for index in task.indices if index in kept)
    return Cut(tuple(task.factors[number] for number in chosen), rest, hole, indices, True)


def joined(producers: list[Option], consumers: list[Option], size: float) -> Iterator[Option]:
    for producer, consumer in itertools.product(producers, consumers):
        stmt = Where(consumer.stmt, producer.stmt)
        yield Option(producer.cycles + consumer.cycles, producer.bytes + consumer.bytes + size, stmt)


def _is_connected(groups: list[set[str]]) -> bool:
    reached, *left = sorted(groups, key=len, reverse=True)
    while touching := [group for group in left if not group or group & reached]:
        reached, left = reached.union(*touching), [group for group in left if group not in touching]
    return not left
