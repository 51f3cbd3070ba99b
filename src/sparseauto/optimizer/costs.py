"""The cycles of one assignment inside its loops: arithmetic, loads, stores and cache misses."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

from sparseauto.notation.nodes import Access, Addition, Call, Node, Product, accesses, children
from sparseauto.optimizer import constants as c
from sparseauto.optimizer.loops import Loop, Loops
from sparseauto.optimizer.problem import Problem
from sparseauto.optimizer.statistics import Local, Projection, Statistics
from sparseauto.scheduling.iteration import is_assembled, keys, tail
from sparseauto.scheduling.tree import Step

_CHEAP = {"abs", "conj", "leaky_relu", "relu", "sign", "square", "step"}


class Reading(NamedTuple):
    """One way to read a tensor."""

    access: Access
    loads: float  # cycles of the load units
    waits: float  # cycles of cache misses and of making a copy
    copied: float = 0.0  # bytes


class LeafCost(NamedTuple):
    cycles: float
    readings: tuple[Reading, ...]


class Model:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.statistics = Statistics(problem)
        self.loops = Loops(self.statistics)
        self.vector_factor = max(1.0, problem.machine.vector_bytes / 32)
        self.parts = cache(_parts)
        self._reading = cache(self._best_reading)

    def declare(self, temporary: Access, loop: Loop, sources: tuple[Access, ...], indices: set[str]) -> None:
        """Records a tensor that is made inside `loop` from factors with these sparse `sources` and `indices`."""
        statistics = self.statistics
        outer = tuple(index for index in loop.order if index in indices and index in loop.opened)
        if loop.order:
            pieces = tuple(index for index in outer if index in loop.blocked)
            tiles = {inner.index: inner.size for inner in loop.chain if inner.step is Step.TILE}
            elements = math.prod(tiles.get(i) or self.problem.volume([i]) for i in temporary.indices)
            elements *= math.prod(loop.blocked[index].span for index in pieces)
            statistics.locals[temporary.name] = Local(elements, outer, pieces)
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
        """With `choose`, dense operands may be read in another order than `factors` say."""
        used, operations = self.parts(factors)
        varying = {index for access in used for index in self.varies(access)} | set(self.varies(target))
        pieces = math.prod(inner.pieces for index, inner in loop.blocked.items() if index in varying)
        width = self.vector_factor if loop.vector in varying else 1.0
        # Factors that do not change along the vector are multiplied once for all its pieces.
        scalars = sum(loop.vector not in self.varies(a) for a in used) - 1 if loop.vector in varying else 0
        scalars = min(max(scalars, 0), operations - 1)
        arithmetic = loop.runs * (pieces * (operations - scalars) * width + scalars) * c.OPERATION
        if self.problem.dtype.kind == "c":
            arithmetic *= 6

        readings = tuple(self._reading(loop, access, choose) for access in used)
        writing, latency = self._writing(loop, target, varying, pieces)
        busy = max(arithmetic, sum(reading.loads for reading in readings), latency)
        return LeafCost(busy + writing + sum(reading.waits for reading in readings), readings)

    def varies(self, access: Access) -> tuple[str, ...]:
        local = self.statistics.locals.get(access.name)
        return access.indices + local.pieces if local else access.indices

    def _touches(self, loop: Loop, indices: tuple[str, ...]) -> tuple[float, Loop | None]:
        """How often pieces with `indices` change, and the innermost loop that changes them."""
        moving = next((inner for inner in reversed(loop.chain) if inner.index in indices), None)
        pieces = math.prod(inner.pieces for index, inner in loop.blocked.items() if index in indices)
        return (moving.runs if moving else 1.0) * pieces, moving

    def _writing(self, loop: Loop, target: Access, varying: set[str], pieces: float) -> tuple[float, float]:
        """The cycles to write the sums to `target`, and the least that waiting for those sums can take."""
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
            each += c.LOAD * self.vector_factor
        if is_assembled(target):
            own = keys(target)[not local and loop.order[:1] == keys(target)[:-1][:1] :]
            if loop.order[: len(keys(target))] != keys(target) or local:
                each += c.HASHED_TOUCH if self.is_hashed(target, own) else c.TABLE_TOUCH
            return writes * each, latency
        if local and not target.indices:
            return writes * (each - c.STORE), latency  # it stays in registers
        return writes * each + 1.5 * self._misses(loop, target), latency

    def _is_contiguous(self, access: Access, loop: Loop) -> bool:
        """Whether the vector of `loop` lies in consecutive elements of `access`."""
        if loop.vector not in access.indices:
            return True
        after = access.stored[access.stored.index(str(loop.vector)) + 1 :]
        return self.problem.volume(after) == 1

    def _best_reading(self, loop: Loop, access: Access, choose: bool) -> Reading:
        problem, statistics = self.problem, self.statistics
        local = statistics.locals.get(access.name)
        if local and not access.indices:
            return Reading(access, 0.0, 0.0)
        loads = self._touches(loop, self.varies(access) + (local.outer if local else ()))[0] * c.LOAD
        in_vectors = loop.vector in self.varies(access)
        loads *= self.vector_factor if in_vectors else 1.0
        if access.is_sparse:
            access = statistics.layout(access, loop.order) if choose else access
            waits, copied = self._conversion(access)
            return Reading(access, loads, waits + self._misses(loop, access), copied)

        given = problem.formats.get(access.name)
        gathers = in_vectors and (access.name in problem.scattered or not self._is_contiguous(access, loop))
        straddles = c.SPLIT_LOAD if given and in_vectors and self._has_whole_lines(access) else 0.0
        misses = self._misses(loop, access)
        row = problem.volume(access.stored[-1:]) * problem.dtype.itemsize
        plain = Reading(
            access,
            loads * (self.loops.lanes if gathers else 1 + straddles),
            misses * (1 + bool(straddles) * c.LINE / row),
        )
        if given is None or not (gathers or straddles or access.format != given):
            return plain
        packed = access
        if choose and gathers:
            stored = (*(index for index in access.stored if index != loop.vector), str(loop.vector))
            packed = access.laid_out(stored, access.format.levels)
        size = statistics.bytes(access)
        moves = size / problem.dtype.itemsize if packed.format != given else size / 16
        making = c.STAGE + moves * c.STORE + 2.5 * size * self.byte_cost(max(2 * size, problem.machine.l2))
        copy = Reading(packed, loads, self._misses(loop, packed) + making, size)
        if access.format != given:
            return copy
        return copy if size <= problem.memory_limit and sum(copy[1:3]) < sum(plain[1:3]) else plain

    def _has_whole_lines(self, access: Access) -> bool:
        return self.problem.volume(access.stored[-1:]) * self.problem.dtype.itemsize % 32 == 0

    def _conversion(self, access: Access) -> tuple[float, float]:
        """The cycles and bytes of giving a sparse tensor the layout of `access`."""
        problem, statistics = self.problem, self.statistics
        if access.format == statistics.formats.get(access.name, access.format):
            return 0.0, 0.0
        share = c.KEPT_SHARE if access.name in problem.kept else 1.0
        share = c.REBUILT_SHARE if access.name in problem.rebuilt else share
        work = statistics.distinct(access, access.indices) * len(access.indices) * c.CONVERSION + 30 * c.STAGE
        # It runs on one thread, while the caller divides all cycles by their number.
        return work * share * problem.threads, statistics.bytes(access) * (share == 1.0)

    def byte_cost(self, footprint: float) -> float:
        """For a byte that was last used `footprint` bytes ago."""
        machine = self.problem.machine
        if footprint <= machine.l1 / 2:
            return 0.0
        return (
            c.BYTE_FROM_L2 * (1 - machine.l1 / 2 / footprint)
            + c.BYTE_FROM_L3 * max(0.0, 1 - machine.l2 / 2 / footprint)
            + c.BYTE_FROM_MEMORY * max(0.0, 1 - machine.l3 / 2 / footprint)
        )

    def _misses(self, loop: Loop, access: Access) -> float:
        """Works outwards: a loop that does not move through `access` reads its footprint again."""
        size, indices = self.statistics.bytes(access), self.varies(access)
        if size <= self.problem.machine.l1 / 2:
            return 0.0
        footprint = float(self.problem.dtype.itemsize)
        footprint *= math.prod(inner.span for index, inner in loop.blocked.items() if index in indices)
        last = next((i for i in reversed(access.stored) if self.problem.extents.get(i, 1) > 1), None)
        run = self.problem.dtype.itemsize * (loop.blocked[last].span if last in loop.blocked else 1)
        cycles, gathered, waste = 0.0, False, 0.0
        for inner in reversed(loop.chain):
            if inner.index in indices:
                jumps = inner.lead is not None and inner.lead.name != (access.shares or access).name
                jumps = jumps and access.name not in self.statistics.locals
                if not waste and inner.trips > 1:
                    # Unless the innermost move is to the next element, most of each cache line goes unused.
                    streams = access.is_sparse or (inner.index == last and not jumps)
                    waste = 1.0 if streams else max(1.0, c.LINE / run)
                gathered = gathered or jumps
                footprint = min(size, footprint * inner.trips)
            elif inner.trips > 1:
                grown = min(size, footprint * inner.trips) if gathered else footprint
                again = inner.runs * (footprint - grown / inner.trips)
                cycles += again * max(waste, 1.0) * self.byte_cost(min(size, grown * max(waste, 1.0)))
                footprint = grown
        if access.name in self.statistics.locals:
            return cycles
        return cycles + footprint * self.byte_cost(max(2 * size, self.problem.machine.l2))


def _parts(factors: tuple[Node, ...]) -> tuple[tuple[Access, ...], int]:
    """The distinct accesses of a product, and its operations when the last one is fused with the sum."""

    def operations(node: Node) -> int:
        inside = sum(map(operations, children(node)))
        if isinstance(node, Call):
            return inside + (1 if node.function in _CHEAP else c.FUNCTION)
        return inside + (len(children(node)) - 1 if isinstance(node, Product | Addition) else 0)

    return tuple(dict.fromkeys(accesses(Product(factors)))), max(1, operations(Product(factors)))
