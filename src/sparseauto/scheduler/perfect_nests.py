"""The best perfect loop nests around one assignment: their order, vectors and register blocks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from sparseauto.ir.iteration import is_assembled, keys, owners, required
from sparseauto.ir.statements import nested_sums, substitute
from sparseauto.ir.tree import Assign, Forall, Step, Stmt
from sparseauto.notation.nodes import Access, Node, Product, Sum, accesses, free_indices, map_accesses
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.open_loops import Loop

MOST_ORDERS = 24
LOCAL = 0.7  # a pattern with this locality finds its rows in the cache
MUCH_USED = 16  # gathers of the same row in one call
Spec = tuple[str, Step, int]


class Option(NamedTuple):
    cycles: float
    bytes: float
    stmt: Stmt


@dataclass(eq=False, slots=True)
class Task:
    """`target += product of factors`, with what the search often asks of it. Equal tasks are one object."""

    target: Access
    factors: tuple[Node, ...]
    indices: tuple[str, ...]  # those of sparse levels first, in storage order
    needed: tuple[Access, ...]  # the sparse tensors that loops may walk
    sparse: tuple[Access, ...]  # all of them, and a sparse target
    optional: tuple[Access, ...]  # those that are only looked up
    dense: tuple[Access, ...]
    sums: list[Sum]  # nested in its factors


class Nests:
    def __init__(self, model: Model) -> None:
        self.model, self.problem = model, model.problem
        self.task = cache(self._task)
        self.effort = 0

    def _task(self, target: Access, factors: tuple[Node, ...]) -> Task:
        product = Product(factors)
        needed = owners((*required(product), *[target] * bool(target.pattern_source)))
        used = dict.fromkeys([*accesses(product), target])
        sparse = tuple(access for access in used if access.is_sparse)
        free = {*free_indices(product), *target.indices}
        levels = [index for access in (target, *needed) for index in keys(access) if index in free]
        indices = tuple(dict.fromkeys([*levels, *target.stored, *free_indices(product)]))
        dense = tuple(access for access in used if not access.is_sparse)
        sums = nested_sums(product)
        walked = {target, *needed, *accesses(Product(tuple(sums)))}
        optional = tuple(access for access in sparse if access not in walked and access.owner not in needed)
        return Task(target, factors, indices, tuple(dict.fromkeys(needed)), sparse, optional, dense, sums)

    def open(self, loop: Loop, task: Task, spec: Spec, fixed: Access | None) -> Loop | None:
        """Return the loop `spec` inside `loop`, or None if the sparse levels forbid it.

        `fixed` keeps its order.
        """
        index, step, size = spec
        self.effort += 1
        if (
            fixed
            and index in keys(fixed)
            and not loop.opened.issuperset(keys(fixed)[: keys(fixed).index(index)])
        ):
            return None
        tile = loop.tile.index if loop.tile else None
        holders = [access for access in task.sparse if index in access.indices]
        if tile not in (None, index) and any(tile in access.indices for access in holders):
            return None
        loops = self.model.loops
        needed = loops.following(loop, index, task.needed)
        inner = loops.open(loop, index, step, size, needed, task.target.pattern_source)
        if step is Step.ONE:
            return inner
        if inner.lead and (step is Step.VECTOR or inner.lead.name in self.model.statistics.locals):
            return None
        rivals = owners(
            access for access in holders if access is not task.target and access not in task.optional
        )
        if step is Step.TILE:
            return None if inner.lead and len(rivals) > 1 else inner
        # Pieces side by side share one position in every level but the one that they walk.
        for access in holders:
            path = keys(
                access if access is task.target else self.model.statistics.layout(access, inner.order)
            )
            source, lead = access.owner, inner.lead
            walks = lead and (
                access in task.optional or (lead.name, lead.indices) == (source.name, source.indices)
            )
            if index in path and not (walks and path[-1] == index):
                return None
        return inner

    def best(
        self, loop: Loop, task: Task, fixed: Access | None, limit: float, orders: int, owns_tile: bool
    ) -> list[Option]:
        """Return the best nest for each of the first `orders` orders of the long loops, if below `limit`.

        With `owns_tile`, `loop` is a tile for this nest alone, which is no use if its own loop comes next.
        """
        left = [index for index in task.indices if index not in loop.opened]
        long = [index for index in left if index not in self.problem.widths]
        short = [index for index in left if index in self.problem.widths]
        least = self.problem.volume(short) / self.model.loops.lanes * c.OPERATION * self.model.vector_factor
        found: list[Option] = []
        for order in itertools.islice(itertools.permutations(long), orders):
            for variant in self._variants(loop, task, order):
                plain = self._chain(loop, variant, [(index, Step.ONE, 0) for index in order], fixed)
                if plain and plain.runs * least < limit:
                    blockings = self._blockings(loop, variant, order, short)
                    useful = (specs for specs in blockings if not (owns_tile and specs[0][0] == loop.index))
                    found += self._best_blocking(loop, variant, useful, fixed, limit)
        return found

    def _variants(self, loop: Loop, task: Task, order: tuple[str, ...]) -> Iterator[Task]:
        """Yield `task`, and then with its last levels as one list, which saves a loop over short fibres."""
        yield task
        if len(task.sparse) != 1 or task.sparse != task.needed or (loop.tile and loop.tile.lead):
            return
        [source], statistics = task.sparse, self.model.statistics
        if source.name in self.problem.kept | self.problem.rebuilt:
            laid = statistics.layout(source, tuple(dict.fromkeys(loop.order + order)))
            first = max(1, len(loop.opened.intersection(laid.indices)))
            kinds = laid.format.levels
            if len(kinds) - first > 1 and "d" not in kinds[first:]:
                flat = laid.laid_out(laid.stored, kinds[:first].ljust(len(kinds), "c"))
                yield self.task(
                    task.target, tuple(substitute(factor, source, flat) for factor in task.factors)
                )
            return
        given = self.problem.formats.get(source.name, source.format)
        is_whole = loop is self.model.loops.root and not task.target.is_sparse
        if given.levels.startswith("c") and is_whole and not source.pattern_source:
            # Sorting a list of entries for one call may cost more than walking it as it is.
            listed = replace(source, format=given)
            yield self.task(task.target, tuple(substitute(f, source, listed) for f in task.factors))

    def _best_blocking(
        self,
        loop: Loop,
        task: Task,
        blockings: Iterator[list[Spec]],
        fixed: Access | None,
        limit: float,
    ) -> list[Option]:
        best = None
        for specs in blockings:
            if inner := self._chain(loop, task, specs, fixed):
                self.effort += 5
                cost = self.model.leaf(inner, task.target, task.factors)
                cycles = cost.cycles + sum(each.cycles for each in inner.chain[len(loop.chain) :])
                if cycles < limit:
                    limit, best = cycles, (inner, cost.readings)
        if best is None:
            return []
        inner, readings = best
        chosen = dict(zip(self.model.parts(task.factors), readings, strict=True))
        stmt: Stmt = Assign(
            task.target, tuple(map_accesses(f, lambda a: chosen[a].access) for f in task.factors)
        )
        for each in reversed(inner.chain[len(loop.chain) :]):
            stmt = self.forall(each, task, stmt)
        return [
            Option(limit, sum(way.copied for access, way in chosen.items() if access != way.access), stmt)
        ]

    def forall(self, loop: Loop, task: Task, body: Stmt) -> Forall:
        rivals = sum(loop.index in access.indices for access in task.needed)
        lead = loop.lead.name if loop.lead and rivals > 1 else None
        return Forall(loop.index, body, loop.step, loop.size, prefetch=self.prefetches(loop, task), lead=lead)

    def prefetches(self, loop: Loop, task: Task) -> bool:
        """Return whether `loop` gathers rows of tensors that the nearer caches cannot hold."""
        statistics = self.model.statistics
        if not loop.lead or loop.lead.name in statistics.locals or loop.step is Step.TILE or not loop.outer:
            return False
        problem, machine = self.problem, self.problem.machine
        gathered = [a for a in task.dense if loop.index in a.indices and a.name not in statistics.locals]
        rows = (problem.volume(a.stored[a.stored.index(loop.index) + 1 :]) for a in gathered)
        is_long = max(rows, default=0) * problem.dtype.itemsize >= 4 * c.LINE
        # The processor overlaps the loads of short rows by itself, and keeps more of much-used ones near.
        entries = statistics.distinct(loop.lead, loop.lead.stored[: loop.lead.stored.index(loop.index) + 1])
        is_much_used = entries >= MUCH_USED * problem.volume([loop.index])
        room = 2 * machine.l2 if is_long and not is_much_used else max(machine.l3 / 5, 4 * machine.l2)
        is_far = sum(map(statistics.bytes, gathered)) > room
        return is_far and statistics.patterns[loop.lead.name].locality < LOCAL

    def _chain(self, loop: Loop, task: Task, specs: list[Spec], fixed: Access | None) -> Loop | None:
        inner: Loop | None = loop
        for spec in specs:
            inner = inner and self.open(inner, task, spec, fixed)
        return inner

    def _blockings(
        self, loop: Loop, task: Task, long: tuple[str, ...], short: list[str]
    ) -> Iterator[list[Spec]]:
        """Yield ways to block the loops.

        Sums go innermost, so that a block of the target stays in registers.
        """
        target, volume = task.target.indices, self.problem.volume
        cut = max((place + 1 for place, index in enumerate(long) if index in target), default=0)
        outer = [*long[:cut], *(index for index in task.target.stored if index in short)]
        inner = [*long[cut:], *(index for index in short if index not in target)]

        vectors: list[str | None] = [None]
        if not any(loop.vector in self.model.varies(access) for access in (*task.dense, *task.sparse)):
            ends = [
                access.stored[-1] for access in (task.target, *task.dense, *task.sparse) if access.indices
            ]
            fit = [i for i in dict.fromkeys(ends + short) if i in (*short, *outer[cut - 1 : cut], *long[-1:])]
            fit = [i for i in fit if volume([i]) > 1 and not any(i in keys(access) for access in task.sparse)]
            if self.model.loops.lanes > 1 and not (loop.tile and loop.tile.lead and fit == [loop.tile.index]):
                vectors = [*fit[:3]] if any(volume([i]) >= 4 for i in fit) else [*fit[:3], None]

        for vector in vectors:
            # Of the long loops only the innermost two may be blocked, and their order is settled.
            settled = long[: max(cut - 1 - (vector in long[cut - 1 : cut]), 0)]
            rows = [index for index in outer if index != vector and inner][:-3:-1]
            rows = [index for index in rows if volume([index]) > 1 and index not in settled]
            if is_assembled(task.target):
                rows = [index for index in rows if index not in keys(task.target)]
            sums = [index for index in inner[-1:] if index != vector and index in long]
            for row in (None, *rows, *sums):
                specs = self._specs(outer, inner, vector, row)
                yield specs
                if row in rows and vector in outer and loop.tile and loop.tile.index == row:
                    # Within a tile, one strip of columns can stay in the cache for all the rows.
                    first = len(outer) - 2
                    if volume([str(vector)]) > specs[first + 1][2] * self.model.loops.lanes:
                        yield [*specs[:first], specs[first + 1], specs[first], *specs[first + 2 :]]

    def _specs(self, outer: list[str], inner: list[str], vector: str | None, row: str | None) -> list[Spec]:
        registers, lanes = self.problem.machine.registers, self.model.loops.lanes
        is_block = row in outer and vector in outer
        most = registers // 8 if is_block else registers // 2 if vector in outer else 8
        vectors = self._even(vector, lanes, most) if vector else 1
        rows = self._even(row, 1, min(8, registers * 3 // 4 // vectors)) if is_block else 4
        blocks = {vector: (Step.VECTOR, vectors), row: (Step.UNROLL, rows)}
        order = [i for part in (outer, inner) for i in sorted(part, key=lambda i: (i == vector, i == row))]
        return [(index, *blocks.get(index, (Step.ONE, 0))) for index in order]

    def _even(self, index: str | None, lanes: int, most: int) -> int:
        """Return the size, up to `most`, that cuts a known extent into the fewest and most even strips."""
        if index not in self.problem.widths:
            return min(most, 4) if lanes > 1 else most
        pieces = max(1, self.problem.extents[str(index)] // lanes)
        return math.ceil(pieces / math.ceil(pieces / most))

    def strip_size(self, index: str) -> int:
        """Return the size of a vector loop around several assignments, each of which needs registers."""
        return self._even(index, self.model.loops.lanes, self.problem.machine.registers // 4)
