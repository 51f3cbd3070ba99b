"""What any schedule will cost on a problem, and the choices that are left to make for running it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from sparseauto.ir.iteration import is_assembled, keys
from sparseauto.ir.partition import partition_of
from sparseauto.ir.tracking import tracked
from sparseauto.ir.tree import Stmt, stages, target_of
from sparseauto.notation.nodes import Access
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.stage_cost import StageCost, declare
from sparseauto.scheduler.timing import own_keys, timing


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
    sparse_bytes: float  # estimated, of assembled temporaries and of layouts made for each call


def predict(root: Stmt, problem: Problem) -> Prediction:
    model, nests = Model(problem), stages(tracked(root, problem.exact))
    statistics = model.statistics
    for stage in nests:
        declare(model, stage, model.loops.root)
    temporaries = [target_of(stage) for stage in nests[:-1]]
    room = problem.memory_limit - sum(map(statistics.bytes, temporaries))
    elapsed, bills, workloads, hashed = 0.0, [], {}, set[str]()
    for stage in nests:
        target, sharing = target_of(stage), partition_of(stage)
        bills.append(bill := StageCost(model, stage, sharing.weighed))
        if is_assembled(target) and model.is_hashed(target, own_keys(stage, sharing)):
            hashed.add(target.name)
        room -= bill.local_bytes * problem.threads
        timed = timing(model, stage, sum(bill.cycles), room)
        elapsed, room = elapsed + timed.cycles, room - timed.bytes
        entries = statistics.distinct(target, keys(target)) if target.is_sparse else 0.0
        weights = _weights(model, sharing.weighed, bill) if sharing.weighed else ()
        workloads[target.name] = Workload(timed.threads, timed.chunks, weights, entries)

    packed, sparse_bytes = (
        set(),
        sum(statistics.bytes(access) for access in temporaries if is_assembled(access)),
    )
    for access, size in {access: size for bill in bills for access, size in bill.copies.items()}.items():
        if access.is_sparse:
            room, sparse_bytes = room - size, sparse_bytes + size
        elif access.format != problem.formats[access.name] or size <= room:
            room -= size
            packed.add(access.name)
    return Prediction(
        seconds=elapsed / c.HERTZ,
        iterations=sum(bill.iterations for bill in bills),
        workloads=workloads,
        packed=frozenset(packed),
        hashed=frozenset(hashed.union(*(bill.hashed for bill in bills))),
        temporary_bytes=problem.memory_limit - room,
        sparse_bytes=sparse_bytes,
    )


def _weights(model: Model, weighed: Access, bill: StageCost) -> tuple[int, ...]:
    each = [spent / model.statistics.positions(weighed, level + 1) for level, spent in enumerate(bill.cycles)]
    # Whole numbers up to 2**16, so that sums over any tensor stay exact.
    return tuple(1 + round(2**16 * value / max(*each, 1e-9)) for value in each)
