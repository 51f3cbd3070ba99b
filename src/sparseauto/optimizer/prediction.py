"""What any schedule will cost on a problem, and the choices that are left to make for running it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from sparseauto.notation.nodes import Access
from sparseauto.optimizer import constants as c
from sparseauto.optimizer.costs import Model
from sparseauto.optimizer.loops import Loop
from sparseauto.optimizer.problem import Problem
from sparseauto.optimizer.threads import own_keys, timing
from sparseauto.scheduling.iteration import is_assembled, keys, lead_of, required_by
from sparseauto.scheduling.sharing import sharing_of
from sparseauto.scheduling.tracking import WHOLE, tracked
from sparseauto.scheduling.tree import Assign, Forall, Stmt, Where, branches, leaves, reads, stages, target_of


class Workload(NamedTuple):
    """How one stage is shared out."""

    threads: int
    chunks: int
    weights: tuple[int, ...]  # the relative work for a position in each level of the tensor that is weighed
    entries: float  # estimated, of a sparse target


@dataclass(frozen=True, slots=True)
class Prediction:
    seconds: float
    iterations: float
    workloads: dict[str, Workload]  # by target
    packed: frozenset[str]
    hashed: frozenset[str]
    temporary_bytes: float
    sparse_bytes: float  # estimated, of sparse temporaries and of layouts made for each call


def predict(root: Stmt, problem: Problem) -> Prediction:
    return _Walk(problem).program(tracked(root, problem.exact))


class _Walk:
    def __init__(self, problem: Problem) -> None:
        self.model, self.problem = Model(problem), problem
        self.iterations = 0.0
        self.copies: dict[Access, float] = {}
        self.hashed: set[str] = set()
        self.local_bytes = 0.0
        self.cycles = defaultdict[frozenset[str], float](float)  # by the indices of the loops around

    def program(self, root: Stmt) -> Prediction:
        statistics, elapsed, workloads = self.model.statistics, 0.0, {}
        nests = stages(root)
        for stage in nests:
            self._declare(stage, self.model.loops.root)
        temporaries = [target_of(stage) for stage in nests[:-1]]
        room = self.problem.memory_limit - sum(map(statistics.bytes, temporaries))
        for stage in nests:
            self.cycles.clear()
            self.local_bytes = 0.0
            self._visit(stage, self.model.loops.root)
            target, sharing = target_of(stage), sharing_of(stage)
            if is_assembled(target) and self.model.is_hashed(target, own_keys(stage, sharing)):
                self.hashed.add(target.name)
            room -= self.local_bytes * self.problem.threads
            timed = timing(self.model, stage, sum(self.cycles.values()), room)
            elapsed, room = elapsed + timed.cycles, room - timed.bytes
            entries = statistics.distinct(target, keys(target)) if target.is_sparse else 0.0
            workloads[target.name] = Workload(
                timed.threads, timed.chunks, self._weights(sharing.weighed), entries
            )

        packed = set()
        for access, size in self.copies.items():
            if access.format != self.problem.formats.get(access.name) or size <= room:
                room -= size
                packed.add(access.name)
        sparse_bytes = sum(statistics.bytes(access) for access in temporaries if access.is_sparse)
        sparse_bytes += sum(size for access, size in self.copies.items() if access.is_sparse)
        return Prediction(
            seconds=elapsed / c.HERTZ,
            iterations=self.iterations,
            workloads=workloads,
            packed=frozenset(packed).difference(statistics.patterns),
            hashed=frozenset(self.hashed),
            temporary_bytes=self.problem.memory_limit - room,
            sparse_bytes=sparse_bytes,
        )

    def _declare(self, producer: Stmt, loop: Loop) -> None:
        statistics = self.model.statistics
        # The pattern of a union is estimated from its first term.
        found = required_by(producer) or [a for leaf in leaves(producer) for a in required_by(leaf)][:1]
        sources = tuple(dict.fromkeys(access.shares or access for access in found))
        indices = {index for access in reads(producer) for index in statistics.modes(access)}
        self.model.declare(target_of(producer), loop, sources, indices)

    def _visit(self, stmt: Stmt, loop: Loop) -> None:
        match stmt:
            case Assign(target, factors):
                cost = self.model.leaf(loop, target, factors, choose=False)
                self.cycles[loop.opened] += cost.cycles
                self.iterations += cost.iterations
                self.copies.update({r.access: r.copied for r in cost.readings if r.copied})
                return
            case Forall(index, body, step, size):
                known = self.model.statistics.patterns
                needed = [a for a in required_by(body) if (a.shares or a).name in known]
                lead = lead_of(stmt, loop.opened | {WHOLE})
                loop = self.model.loops.open(loop, index, step, size, tuple(needed), lead)
                self.cycles[loop.opened] += loop.cycles
            case Where(producer=producer):
                self._declare(producer, loop)
                temporary = target_of(producer)
                if temporary.is_sparse and self.model.is_hashed(temporary, keys(temporary)):
                    self.hashed.add(temporary.name)
                elif temporary.indices:
                    self.local_bytes += self.model.statistics.bytes(temporary)
        for branch in branches(stmt):
            self._visit(branch, loop)

    def _weights(self, weighed: Access | None) -> tuple[int, ...]:
        if weighed is None:
            return ()
        path = keys(weighed)
        cycles = [0.0] * len(path)
        for opened, spent in self.cycles.items():
            depth = max((level for level, index in enumerate(path) if index in opened), default=0)
            cycles[depth] += spent
        each = [
            spent / self.model.statistics.positions(weighed, level + 1) for level, spent in enumerate(cycles)
        ]
        # Whole numbers up to 2**16, so that sums over any tensor stay exact.
        return tuple(1 + round(2**16 * value / max(*each, 1e-9)) for value in each)
