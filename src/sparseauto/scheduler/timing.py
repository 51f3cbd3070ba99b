"""How many threads and chunks a stage gets, and how long it then takes."""

from __future__ import annotations

import math
from typing import NamedTuple

from sparseauto.ir.iteration import arrives_in_order, is_assembled, keys
from sparseauto.ir.partition import ThreadPartition, Writes, partition_of
from sparseauto.ir.tree import Forall, Step, Stmt, target_of
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.stage_cost import StageCost

CHUNKS_PER_THREAD = 16
SMALLEST_CHUNK = 60_000.0  # cycles
EXTRA_SHARE = 0.02  # of a stage's cycles, at most, go to having more chunks than threads
MEMORY_THREADS = 4  # about so many use up the memory's bandwidth


class Timing(NamedTuple):
    cycles: float  # from start to end
    threads: int
    chunks: int
    bytes: float  # of spare blocks and workspaces


def own_keys(stage: Stmt, sharing: ThreadPartition) -> tuple[str, ...]:
    """Return the keys that tell entries apart in the workspace of an assembled stage."""
    return keys(target_of(stage))[bool(sharing.index) :]


def rows_of(model: Model, sharing: ThreadPartition) -> float:
    """Return the number of iterations that the threads of a stage share."""
    if sharing.lead:
        return model.statistics.positions(sharing.lead, 1)
    return model.problem.volume(filter(None, [sharing.index]))


def timing(model: Model, stage: Stmt, cycles: float, room: float) -> Timing:
    """Return the best use of the threads for a stage of `cycles` in all, with `room` bytes to spare."""
    problem, statistics = model.problem, model.statistics
    target, sharing = target_of(stage), partition_of(stage)
    size, workspace, rows = statistics.bytes(target), 0.0, rows_of(model, sharing)
    if is_assembled(target):
        own, entries = own_keys(stage, sharing), statistics.distinct(target, keys(target))
        each = c.APPENDED_ENTRY
        if not arrives_in_order(stage.body if isinstance(stage, Forall) and sharing.index else stage, own):
            hashed = model.is_hashed(target, own)
            each = c.HASHED_ENTRY * math.log2(2 + entries / rows) if hashed else c.TABLE_ENTRY
            workspace = 0.0 if hashed else problem.volume(own) * (size / entries + 5)
        cycles = cycles * c.COUNTING_PASS + entries * each + size * c.BYTE_FROM_MEMORY + 4 * c.PYTHON_STEP

    cycles += size * c.ALLOCATION
    best = Timing(cycles + c.STAGE, 1, 1, workspace)
    if sharing.index is None:
        return best
    if isinstance(stage, Forall) and stage.step is Step.VECTOR:
        rows = max(1.0, rows // (max(stage.size, 1) * model.loops.lanes))
    largest, heavy, repeated = 1 / rows, 0.0, 0.0
    if weighed := sharing.weighed:
        largest = max(largest, statistics.patterns[weighed.name].heaviest(weighed.format.order[0]))
        if sharing.splits and largest * CHUNKS_PER_THREAD * problem.threads > 0.5:
            # Each cut within a long row repeats the work that is done once for every row.
            heavy = min(1.0, 2 * largest + problem.threads * CHUNKS_PER_THREAD / rows)
            repeated = StageCost(model, stage, weighed).cycles[0] / rows
        if sharing.splits:
            largest = 1 / statistics.positions(weighed, 2)
    block = {Writes.COPIES: size, Writes.CARRIED: size / rows}.get(sharing.writes, 0.0)
    # A copy is filled, written back and read again, while the other copies compete for the caches.
    block_cycles = block * (c.SPARE + 3 * model.traffic.byte_cost(CHUNKS_PER_THREAD * block))
    each_chunk = heavy * repeated + block_cycles * (1.0 if sharing.writes is Writes.COPIES else heavy)
    forced = isinstance(stage, Forall) and stage.parallel
    threads = problem.threads
    while threads > 1:
        worth = cycles / max(SMALLEST_CHUNK, each_chunk / EXTRA_SHARE)
        chunks = threads * int(
            max(1, min(CHUNKS_PER_THREAD, min(worth, room / (block + 1), 1 / largest) / threads))
        )
        merging = min(threads, MEMORY_THREADS) if block > problem.machine.l2 else threads
        elapsed = max(cycles / threads, cycles * largest) + chunks * each_chunk / merging + c.FORK + c.STAGE
        option = Timing(elapsed, threads, chunks, (chunks - 1) * block + threads * workspace)
        if option.bytes <= room and (option.cycles < best.cycles or (forced and best.threads == 1)):
            best = option
            if forced:
                break
        threads //= 2
    return best
