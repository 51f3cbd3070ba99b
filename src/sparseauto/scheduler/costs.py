"""The cycles of one assignment inside its loops: arithmetic, loads, stores and cache misses."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

from sparseauto.ir.iteration import is_assembled, keys, owners, tail
from sparseauto.ir.tree import Step
from sparseauto.ir.value_rules import multiplication_order
from sparseauto.notation.nodes import Access, Call, Node, Product, accesses, children
from sparseauto.notation.operators import FUNCTIONS
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.estimates import Local, Projection, Statistics
from sparseauto.scheduler.open_loops import Loop, Loops
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.traffic import Traffic


class Reading(NamedTuple):
    """One way to read a tensor."""

    access: Access
    loads: float  # cycles of the load units
    waits: float  # cycles of cache misses
    making: float = 0.0  # cycles to make a copy
    copied: float = 0.0  # its bytes


class LeafCost(NamedTuple):
    cycles: float
    iterations: float
    readings: tuple[Reading, ...]


class Model:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.statistics = Statistics(problem)
        self.loops = Loops(self.statistics)
        self.vector_factor = max(1.0, problem.machine.vector_bytes / 32)
        self.traffic = Traffic(self.statistics)
        self.varies = self.statistics.varies
        self.parts = cache(_parts)
        self.singular: set[str] = set()  # the tensors that may be infinite although the operands are finite
        self._reading = cache(self._best_reading)

    def declare(self, temporary: Access, loop: Loop, sources: tuple[Access, ...], indices: set[str]) -> None:
        """Record a tensor made inside `loop` from factors with these sparse `sources` and `indices`."""
        statistics, sources = self.statistics, owners(sources)
        outer = tuple(index for index in loop.order if index in indices and index in loop.opened)
        if loop.order:
            pieces = tuple(index for index in outer if index in loop.blocked)
            tiles = {inner.index: inner.size for inner in loop.chain if inner.step is Step.TILE}
            elements = math.prod(tiles.get(i) or self.problem.volume([i]) for i in temporary.indices)
            elements *= math.prod(loop.blocked[index].span for index in pieces)
            statistics.locals[temporary.name] = Local(elements, loop.runs, loop.opened, outer, pieces)
        else:
            statistics.formats[temporary.name] = temporary.format
        if temporary.is_sparse:
            products = self.loops.products(tuple(a for a in sources if a.name not in statistics.locals))
            statistics.patterns[temporary.name] = Projection(
                statistics, temporary.indices + outer, sources, products
            )

    def is_hashed(self, target: Access, own: tuple[str, ...]) -> bool:
        place = self.problem.volume(tail(target)) * self.problem.dtype.itemsize + 9
        return self.problem.is_vast(own, place)

    def leaf(self, loop: Loop, target: Access, factors: tuple[Node, ...], choose: bool = True) -> LeafCost:
        """Return the cost of an assignment. With `choose`, dense operands may be read in another order."""
        used = self.parts(factors)
        varying = {index for access in used for index in self.varies(access)} | set(self.varies(target))
        pieces = math.prod(inner.pieces for index, inner in loop.blocked.items() if index in varying)
        arithmetic = c.OPERATION * self._arithmetic(loop, target, factors, varying)
        if self.problem.dtype.kind == "c":
            arithmetic *= 6

        crowds = self.traffic.crowds(loop, used)
        readings = tuple(self._reading(loop, access, choose, crowds.get(access, 1.0)) for access in used)
        writing, latency = self._writing(loop, target, varying, pieces)
        loads, waits, making = (
            sum(column) for column in zip(*(way[1:4] for way in readings), (0, 0, 0), strict=True)
        )
        if not is_assembled(target):
            waits += c.WRITE_MISS * self.traffic.waits(loop, target, is_new=False)
        busy = _overlapped(max(arithmetic, latency), loads, c.LOAD_OVERLAP) + writing
        iterations = loop.runs * math.prod(
            inner.span for index, inner in loop.blocked.items() if index in varying
        )
        return LeafCost(_overlapped(busy, waits, c.MISS_OVERLAP) + making, iterations, readings)

    def _arithmetic(self, loop: Loop, target: Access, factors: tuple[Node, ...], varying: set[str]) -> float:
        """Return the operations in all. What the terms of a sum share is applied once, at its end."""
        local = self.statistics.locals.get(target.name)
        moving = self._touches(loop, self.varies(target) + (local.outer if local else ()))[1]
        summed = {inner.index for inner in loop.chain[len(moving.chain) if moving else 0 :]}
        own = tuple(f for f in factors if any(summed.intersection(self.varies(a)) for a in self.parts((f,))))
        if not own or not moving or len(own) == len(factors):
            return loop.runs * self._operations(loop, factors, varying)
        shared = (target, *(factor for factor in factors if factor not in own))
        return loop.runs * self._operations(loop, own, varying) + moving.runs * self._operations(loop, shared)

    def _operations(self, loop: Loop, parts: tuple[Node, ...], varying: set[str] | None = None) -> float:
        """Return the operations of one pass. Each value is made once for the pieces that it varies with."""

        def count(indices: set[str]) -> float:
            pieces = math.prod(inner.pieces for index, inner in loop.blocked.items() if index in indices)
            return pieces * (self.vector_factor if loop.vector in indices else 1.0)

        total, found = 0.0, []
        for part in parts:
            indices = {index for access in self.parts((part,)) for index in self.varies(access)}
            found.append(indices.intersection(loop.blocked))
            if not isinstance(part, Access):
                total += self._operations(loop, children(part))
            if isinstance(part, Call):
                each, pieces = FUNCTIONS[part.function].operations, count(indices)
                if loop.vector in indices:
                    total += each * pieces
                else:
                    # A power of two of scalars shares one vector. Others have a vector each.
                    is_shared = int(pieces).bit_count() == 1 and pieces <= self.loops.lanes
                    total += each * 1.5 * (1 if is_shared else pieces) + c.LANE * pieces * (pieces > 1)
        if len(found) > 2:
            side_by_side = {index: inner.pieces for index, inner in loop.blocked.items()}
            found = [found[number] for number in multiplication_order(found, side_by_side, loop.vector)]
        partial = [set[str]().union(*found[:size]) for size in range(2, len(found) + 1)]
        if varying is not None:
            partial[-1:] = [varying]  # the last product is fused with the sum
        return total + sum(map(count, partial))

    def _touches(self, loop: Loop, indices: tuple[str, ...]) -> tuple[float, Loop | None]:
        """Return how often pieces with `indices` change, and the innermost loop that changes them."""
        moving = next((inner for inner in reversed(loop.chain) if inner.index in indices), None)
        pieces = math.prod(inner.pieces for index, inner in loop.blocked.items() if index in indices)
        return (moving.runs if moving else 1.0) * pieces, moving

    def _writing(self, loop: Loop, target: Access, varying: set[str], pieces: float) -> tuple[float, float]:
        """Return the cycles to write the sums to `target`, and the least that waiting for those
        sums can take.
        """
        local, indices = self.statistics.locals.get(target.name), self.varies(target)
        writes, moving = self._touches(loop, indices + (local.outer if local else ()))
        summing = loop.chain[len(moving.chain) if moving else 0 :]
        sums = writes / (moving.runs if moving else 1.0)
        repeats = math.prod(inner.trips for inner in summing)
        # Short sums overlap with their neighbours.
        latency = loop.runs * c.LATENCY * max(1.0, pieces / max(sums, 4.0)) * repeats / (repeats + 8)

        each = c.STORE
        if loop.vector in indices:
            each = (
                c.STORE * self.vector_factor * (1 if self._is_contiguous(target, loop) else self.loops.lanes)
            )
        elif loop.vector in varying:
            folds = math.log2(self.loops.lanes)
            each += c.FOLD * c.OPERATION * self.vector_factor * (folds / sums + (sums > 1))
        adds = any(inner.index not in indices for inner in loop.chain[: len(loop.chain) - len(summing)])
        if adds and not local:
            each += c.UPDATE * self.vector_factor
        if is_assembled(target):
            own = keys(target)[not local and loop.order[:1] == keys(target)[:-1][:1] :]
            if loop.order[: len(keys(target))] != keys(target) or local:
                each += c.HASHED_TOUCH if self.is_hashed(target, own) else c.TABLE_TOUCH
            return writes * each, latency
        if local and not target.indices:
            return writes * (each - c.STORE), latency  # it stays in registers
        return writes * each + self._zeroing(loop, target, len(loop.chain) - len(summing)), latency

    def _zeroing(self, loop: Loop, target: Access, depth: int) -> float:
        """Return the cycles to zero `target` first, unless the `depth` outermost loops write each
        element once.
        """
        local = self.statistics.locals.get(target.name)
        tiled = {inner.index for inner in loop.chain if inner.step is Step.TILE and local}
        outside = {*local.around} if local else set()
        if all(
            inner.index in outside
            or (
                inner.index in target.indices
                and (not inner.lead or inner.index in tiled or target.pattern_source)
            )
            for inner in loop.chain[:depth]
        ):
            return 0.0
        size = self.statistics.bytes(target)
        return (local.lives if local else 1.0) * size * (c.STORE / 32 + self.traffic.byte_cost(size))

    def _is_contiguous(self, access: Access, loop: Loop) -> bool:
        """Return whether the vector of `loop` lies in consecutive elements of `access`."""
        if loop.vector not in access.indices:
            return True
        after = access.stored[access.stored.index(str(loop.vector)) + 1 :]
        return self.problem.volume(after) == 1

    def _best_reading(self, loop: Loop, access: Access, choose: bool, crowd: float) -> Reading:
        local = self.statistics.locals.get(access.name)
        if local and not access.indices:
            return Reading(access, 0.0, 0.0)
        in_vectors = loop.vector in self.varies(access)
        loads = self._touches(loop, self.varies(access) + (local.outer if local else ()))[0]
        loads *= c.VECTOR_LOAD * self.vector_factor if in_vectors else c.BROADCAST if loop.vector else c.LOAD
        if not access.is_sparse:
            return self._dense_reading(loop, access, loads, in_vectors, choose, crowd)
        access = self.statistics.layout(access, loop.order) if choose else access
        making, copied = self._conversion(access)
        return Reading(access, loads, self.traffic.waits(loop, access), making, copied)

    def _dense_reading(
        self, loop: Loop, access: Access, loads: float, in_vectors: bool, choose: bool, crowd: float
    ) -> Reading:
        """Read an operand where it lies, or from an aligned copy with the vector's index last."""
        problem, given = self.problem, self.problem.formats.get(access.name)
        gathers = in_vectors and (access.name in problem.scattered or not self._is_contiguous(access, loop))
        row = problem.volume(access.stored[-1:]) * problem.dtype.itemsize
        straddles = given is not None and in_vectors and row % 32 == 0  # NumPy aligns to 16 bytes only
        waits = self.traffic.waits(loop, access, crowd)
        plain = Reading(
            access,
            loads * (self.loops.lanes if gathers else 1 + straddles * c.SPLIT_LOAD),
            waits * (1 + straddles * c.SPLIT_MISS * c.LINE / row),
        )
        if given is None or not (gathers or straddles or access.format != given):
            return plain
        packed = access
        if choose and gathers:
            stored = (*(index for index in access.stored if index != loop.vector), str(loop.vector))
            packed = access.laid_out(stored, access.format.levels)
        size = self.statistics.bytes(access)
        moves = size / problem.dtype.itemsize * c.TRANSPOSITION if packed.format != given else 0.0
        making = (c.STAGE + c.FORK) * problem.threads + moves + size * c.COPY * self.traffic.streaming
        copy = Reading(packed, loads, self.traffic.waits(loop, packed, crowd, is_new=True), making, size)
        if access.format != given:
            return copy
        is_better = copy.loads * c.LOAD_SHARE + copy.waits + making < plain.loads * c.LOAD_SHARE + plain.waits
        if problem.packed is not None:
            is_better = access.name in problem.packed
        return copy if is_better and size <= problem.memory_limit else plain

    def _conversion(self, access: Access) -> tuple[float, float]:
        """Return the cycles and bytes of giving a sparse tensor the layout of `access`."""
        problem, statistics = self.problem, self.statistics
        if access.format == statistics.formats.get(access.name, access.format):
            return 0.0, 0.0
        share = c.KEPT_SHARE if access.name in problem.kept else 1.0
        share = c.REBUILT_SHARE if access.name in problem.rebuilt else share
        is_matrix = access.format.levels == statistics.formats[access.name].levels == "ds"
        each = (c.MATRIX_CONVERSION if is_matrix else c.CONVERSION) * len(access.indices)
        work = statistics.distinct(access, access.indices) * each + (5 if is_matrix else 25) * c.PYTHON_STEP
        # It runs on one thread, while the caller divides all cycles by their number.
        return work * share * problem.threads, statistics.bytes(access) * (share == 1.0)


def _overlapped(one: float, other: float, overlap: float) -> float:
    """Return the time for two things that partly go on at once."""
    return one + other - overlap * min(one, other)


def _parts(factors: tuple[Node, ...]) -> tuple[Access, ...]:
    return tuple(dict.fromkeys(accesses(Product(factors))))
