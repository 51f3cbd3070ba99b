"""A kernel's stages in passes, and how each pass is divided among threads and into tiles."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from sparseauto.ir.iteration import is_assembled, keys, tail
from sparseauto.ir.partition import Writes
from sparseauto.ir.passes import local_tensors, passes
from sparseauto.ir.slices import WINDOW, in_slices
from sparseauto.ir.tree import Stmt, target_of
from sparseauto.lowering.kernel import Array, Kernel, Specialisation, Stage
from sparseauto.machine import host
from sparseauto.notation.nodes import Access
from sparseauto.scheduler.prediction import Workload

Pass = tuple[Stage, ...]

TILE_SHARE = 4  # a tile's own rows, and the rows that it gathers, each fill this part of the level-2 cache
_TILE_ROWS, _TILE_ENTRIES = (16, 2048), (64, 8192)  # the least and the most
_BYTES_PER_THREAD = 128 * 1024  # of an operand that is being packed
_MOST_ROWS = 2**22  # in one block, however large the copies
_LARGE_COPIES = 7
_BLOCK_ROWS, _BLOCKS_BYTES = 2**14, 2**17  # of a long sum: the rows in one block, and the copies of all


@dataclass(frozen=True, slots=True)
class Setting:
    """A kernel's stages in passes, and the sizes that it was planned for."""

    passes: tuple[Pass, ...]
    local: frozenset[str]
    spec: Specialisation
    workloads: Mapping[str, Workload]
    extents: Mapping[str, int]

    def planned_bytes(self, indices: Iterable[str]) -> int:
        return math.prod(self.extents[index] for index in indices) * self.spec.dtype.itemsize

    def index_bytes(self, name: str) -> int:
        """Return the width of a tensor's index arrays, or 0 for slices, which are made to measure."""
        is_sliced = any(name == in_slices(matrix).name for matrix in self.spec.sliced)
        return 0 if is_sliced else 8 if name in self.spec.wide else 4


def setting_of(
    tree: Stmt,
    kernel: Kernel,
    spec: Specialisation,
    results: Collection[str],
    workloads: Mapping[str, Workload],
    extents: Mapping[str, int],
) -> Setting:
    """Group the stages that were lowered from `tree`. An operand is packed just before it is first read."""
    named = {stage.target.name: stage for stage in kernel.stages}
    packing = {name: stage for name, stage in named.items() if stage.copies}
    groups: list[Pass] = []
    for nests in passes(tree):
        group = tuple(named[target_of(nest).name] for nest in nests)
        read = [access.name for stage in group for access in read_by(stage)]
        groups += [(packing.pop(name),) for name in read if name in packing]
        groups.append(group)
    return Setting(tuple(groups), local_tensors(tree, results), spec, workloads, extents)


def read_by(stage: Stage) -> list[Access]:
    """Return the accesses whose values or patterns `stage` needs."""
    used = [slot.access for slot in stage.slots if isinstance(slot, Array)]
    used += [access for access in (stage.target.pattern_source, stage.sharing.lead) if access]
    return [access for access in dict.fromkeys(used) if access.name != stage.target.name]


def runs_of(passes: Sequence[Pass]) -> Iterator[list[Pass]]:
    """Cut the passes where Python must step in: around a new pattern, and before a change of format."""
    run: list[Pass] = []
    for group in passes:
        made = {stage.target.name: stage.target for each in run for stage in each}
        converts = any(
            access.name in made and access.is_sparse and access.format != made[access.name].format
            for stage in group
            for access in read_by(stage)
        )
        if run and (converts or is_assembled(group[0].target) or is_assembled(run[0][0].target)):
            yield run
            run = []
        run.append(group)
    yield run


def shares_of(setting: Setting, group: Pass, most: int, room: int) -> tuple[int, int]:
    """Return the threads and the chunks of a pass, from what the cost model gave its stages."""
    if group[0].copies:
        threads = max(1, min(most, setting.planned_bytes(group[0].target.indices) // _BYTES_PER_THREAD))
        return threads, 4 * threads if threads > 1 else 1
    loads = [setting.workloads[stage.target.name] for stage in group]
    threads, chunks = max(load.threads for load in loads), max(load.chunks for load in loads)
    scattered = [stage.target for stage in group if stage.sharing.writes is Writes.COPIES]
    if scattered and len(group) > 1:
        # Each chunk has a copy of every scattered target. Only a few may be too large for the caches.
        size = max(sum(setting.planned_bytes(a.indices) for a in scattered), 1)
        affordable = 1 + min(room // 2, max(_LARGE_COPIES * size, threads * host().l2)) // size
        chunks = max(min(setting.workloads[a.name].chunks for a in scattered), min(threads, affordable))
        threads = min(threads, chunks)
    is_in_registers = len(group) == 1 and not group[0].target.indices
    if scattered and setting.spec.long_sums and setting.spec.dtype.char in "fF" and not is_in_registers:
        # Many rows add to few places. A copy for each block of rows keeps single precision from saturating.
        size = sum(max(setting.planned_bytes(access.indices), 64) for access in scattered)
        rows = round(loads[0].rows)
        blocks = max(min(rows // _BLOCK_ROWS, _BLOCKS_BYTES // size), rows // _MOST_ROWS)
        blocks = min(blocks, room // 2 // size)
        chunks = max(chunks, 1 << blocks.bit_length() >> 1)  # a power of two, as they are merged in pairs
    return threads, chunks


def tile_of(setting: Setting, group: Pass) -> tuple[int, int]:
    """Return the most rows and entries of a tile, so that what the stages share stays in the cache."""
    if len(group) == 1:
        return 0, 0
    own: dict[str, int] = {}
    gathered: dict[str, int] = {}
    for stage in group:
        walked = keys(stage.sharing.weighed)[1:] if stage.sharing.weighed else ()
        for access in (stage.target, *read_by(stage)):
            size = setting.planned_bytes(tail(access) if access.is_sparse else access.stored[1:])
            if access.is_sparse or (access.stored and access.stored[0] in walked):
                gathered[access.name] = size
            elif access.stored[:1] == (stage.sharing.index,):
                own[access.name] = size
    room, grain = host().l2 // TILE_SHARE, grain_of(group)
    rows = _within(room // max(sum(own.values()), 1), *_TILE_ROWS)
    entries = _within(room // max(sum(gathered.values()), 1), *_TILE_ENTRIES)
    # A tile need not be larger than the whole.
    rows = min(rows, setting.extents[str(group[0].sharing.index)])
    most_entries = max(setting.workloads[stage.target.name].entries for stage in group)
    return max(grain, rows - rows % grain), min(entries, math.ceil(most_entries) or entries)


def grain_of(group: Pass) -> int:
    """Return the multiple of rows that leaves no stage of a pass with a ragged end."""
    return max(WINDOW if stage.is_sliced else stage.sharing.grain for stage in group)


def _within(value: int, least: int, most: int) -> int:
    return min(max(value, least), most)
