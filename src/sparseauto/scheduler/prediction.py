"""What any schedule will cost on a problem, and the choices that are left to make for running it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from sparseauto.ir.iteration import is_assembled, keys
from sparseauto.ir.partition import partition_of
from sparseauto.ir.passes import local_tensors, passes
from sparseauto.ir.tracking import tracked
from sparseauto.ir.tree import Stmt, indices_of, stages, target_of
from sparseauto.notation.nodes import Access
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.stage_cost import StageCost, declare
from sparseauto.scheduler.timing import own_keys, rows_of, timing


class Workload(NamedTuple):
    """How one stage is shared out."""

    threads: int
    chunks: int
    weights: tuple[int, ...]  # the relative work for a position in each level of the tensor that is weighed
    entries: float  # estimated, of a sparse target
    rows: float = 1.0  # the iterations of its outermost loop


@dataclass(frozen=True, slots=True)
class Prediction:
    seconds: float
    iterations: float
    workloads: dict[str, Workload]  # by target
    packed: frozenset[str]
    hashed: frozenset[str]
    sliced: frozenset[Access]
    temporary_bytes: float
    sparse_bytes: float  # estimated, of assembled temporaries and of layouts made for each call


def predict(root: Stmt, problem: Problem, results: Collection[str] = ()) -> Prediction:
    """Return the costs of `root`. `results` names what it hands back, if that is not just its last tensor."""
    root, problem = tracked(root, problem.exact), problem.knowing(indices_of(root))
    model, nests, results = Model(problem), stages(root), results or [target_of(root).name]
    statistics, local = model.statistics, local_tensors(root, results)
    for stage in nests:
        declare(model, stage, model.loops.root)
    temporaries = [target for stage in nests if (target := target_of(stage)).name not in {*results, *local}]
    room = problem.memory_limit - sum(map(statistics.bytes, temporaries))
    elapsed, bills, workloads, hashed = 0.0, list[StageCost](), {}, set[str]()
    for group in passes(root):
        own = [StageCost(model, stage, partition_of(stage).weighed) for stage in group]
        room -= sum(bill.local_bytes for bill in own) * problem.threads
        # The stages of a pass have the same threads and chunks: as few as any of them wants for all the work.
        cycles = sum(sum(bill.cycles) for bill in own)
        each = [
            timing(model, stage, cycles, room / len(group))
            for stage in group
            if len(group) == 1 or target_of(stage).name not in local
        ]
        timed = min(each, key=lambda option: (option.threads, option.chunks))
        elapsed, room = (
            elapsed + max(option.cycles for option in each),
            room - sum(option.bytes for option in each if timed.threads > 1 or len(group) == 1),
        )
        for stage, bill in zip(group, own, strict=True):
            target, partition = target_of(stage), partition_of(stage)
            if is_assembled(target) and model.is_hashed(target, own_keys(stage, partition)):
                hashed.add(target.name)
            entries = statistics.distinct(target, keys(target)) if target.is_sparse else 0.0
            rows = rows_of(model, partition)
            weights = _weights(model, partition.weighed, bill) if partition.weighed else ()
            workloads[target.name] = Workload(timed.threads, timed.chunks, weights, entries, rows)
        bills += own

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
        sliced=frozenset(bill.sliced for bill in bills if bill.sliced),
        hashed=frozenset(hashed.union(*(bill.hashed for bill in bills))),
        temporary_bytes=problem.memory_limit - room,
        sparse_bytes=sparse_bytes,
    )


def _weights(model: Model, weighed: Access, bill: StageCost) -> tuple[int, ...]:
    each = [spent / model.statistics.positions(weighed, level + 1) for level, spent in enumerate(bill.cycles)]
    # Whole numbers up to 2**16, so that sums over any tensor stay exact.
    return tuple(1 + round(2**16 * value / max(*each, 1e-9)) for value in each)
