"""Running one stage: its arguments, its memory, and the tensor that it leaves."""

from __future__ import annotations

import math
import operator
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import SizeError
from sparseauto.ir.iteration import keys, tail
from sparseauto.ir.partition import Writes
from sparseauto.lowering.kernel import (
    Array,
    Buffer,
    Extent,
    Header,
    Slot,
    Specialisation,
    Stage,
    Stride,
    Weight,
)
from sparseauto.runtime.buffers import address, empty
from sparseauto.runtime.frames import Frame
from sparseauto.runtime.library import Library
from sparseauto.runtime.support import support
from sparseauto.scheduler.prediction import Workload
from sparseauto.storage import Level, Tensor

LINE = 64
KEPT_SCRATCH = 64 * 1024  # up to this many bytes stay with a stage from call to call
BYTE = np.dtype(np.uint8)


@dataclass(frozen=True, slots=True)
class Setting:
    """What the stages of one launch share."""

    frame: Frame
    library: Library
    spec: Specialisation
    extents: Mapping[str, int]
    strides: Mapping[str, tuple[int, ...]]  # of the operands that are not contiguous, in elements

    def volume(self, indices: tuple[str, ...]) -> int:
        return math.prod(self.extents[index] for index in indices)


class StageRunner:
    """A stage with a dense target."""

    def __init__(self, setting: Setting, stage: Stage, workload: Workload) -> None:
        frame, sharing, target = setting.frame, stage.sharing, stage.target
        self.target, self._dtype, self._run = target, setting.spec.dtype, support().run_stage
        self.shape = tuple(setting.extents[index] for index in target.stored)
        offsets, zeroed, per_thread = _scratch_layout(setting, stage.slots)
        chunks, size = workload.chunks, setting.volume(target.indices) * self._dtype.itemsize
        rows = setting.extents[sharing.index] if sharing.index else 1
        spare = {Writes.COPIES: size, Writes.CARRIED: size // max(rows, 1)}.get(sharing.writes, 0)
        self._spare_bytes = (chunks - 1) * _lines(spare)
        self.scratch_bytes = self._spare_bytes + workload.threads * per_thread

        def symbol(suffix: str, exists: bool = True) -> int:
            return setting.library.address(stage.name + suffix) if exists else 0

        values = dict.fromkeys(Header, 0) | {
            Header.THREADS: workload.threads,
            Header.CHUNKS: chunks,
            Header.BODY: symbol(""),
            Header.WORK: symbol("_work", bool(sharing.weighed)),
            Header.FIBRE: symbol("_fibre", sharing.splits),
            Header.FILL: setting.library.address(stage.fill),
            Header.ADD: setting.library.address(stage.merge),
            Header.COPIES: sharing.writes is Writes.COPIES,
            Header.ROWS: rows,
            Header.GRAIN: sharing.grain,
            Header.TARGET_BYTES: 0 if target.is_sparse else size,
            Header.CLEAR: stage.clears,
            Header.SPARE_BYTES: spare,
            Header.SCRATCH_BYTES: per_thread,
            Header.SCRATCH_ZEROED: zeroed,
        }
        self.header = [frame.constant(value) for value in values.values()]
        self.header[Header.RUN] = frame.cell(Header.RUN)
        if sharing.lead:
            self.header[Header.ROWS] = frame.array(sharing.lead.name, sharing.lead.format, "size")
        self._target, self._spare, self._scratch = (
            self.header[field] for field in (Header.TARGET, Header.SPARE, Header.SCRATCH)
        )
        self._kept: dict[int, tuple[NDArray[Any], int] | None] = {}  # idle scratch, owned by whoever pops it

        def cell(slot: Slot) -> int:
            match slot:
                case Array(access, part, level) if access == target:
                    return frame.cell((stage.name, part, level))
                case Array(access, part, level):
                    return frame.array(access.name, access.format, part, level)
                case Extent(index):
                    return frame.constant(setting.extents[index])
                case Stride(access, mode):
                    return frame.constant(setting.strides[access.name][mode])
                case Weight(level):
                    return frame.constant(workload.weights[level])
                case Buffer():
                    return frame.constant(offsets[slot])

        self._pick = operator.itemgetter(*self.header, *map(cell, stage.slots))
        self._pack = struct.Struct(f"{len(Header) + len(stage.slots)}q").pack

    def __call__(self, cells: list[int], made: list[Any], out: NDArray[Any] | None = None) -> Any:
        """The target, with its axes in storage order. `made` has the tensors so far."""
        values = empty(self.shape, self._dtype) if out is None else out
        cells[self._target] = address(values)
        self.run(cells)
        return values

    def run(self, cells: list[int]) -> None:
        if not self.scratch_bytes:
            failed = self._run(self._pack(*self._pick(cells)))
        else:
            scratch, start = self._kept.pop(0, None) or self._new_scratch()
            cells[self._spare] = start if self._spare_bytes else 0
            cells[self._scratch] = start + self._spare_bytes
            failed = self._run(self._pack(*self._pick(cells)))
            if self.scratch_bytes <= KEPT_SCRATCH:
                self._kept[0] = scratch, start
        if failed:
            raise SizeError(
                f"memory ran out while the entries of {self.target.name} were gathered; "
                "work on the operands in parts"
            )

    def _new_scratch(self) -> tuple[NDArray[Any], int]:
        scratch = empty((self.scratch_bytes + LINE,), BYTE)
        return scratch, _lines(address(scratch))


class SparseStageRunner(StageRunner):
    def __init__(self, setting: Setting, stage: Stage, workload: Workload) -> None:
        super().__init__(setting, stage, workload)
        self.depth, self.block = len(keys(self.target)), setting.volume(tail(self.target))
        self.shape = tuple(setting.extents[index] for index in self.target.indices)
        self.dense_levels = (Level(None, None),) * len(tail(self.target))

    def values(self, cells: list[int], entries: int) -> NDArray[Any]:
        values = empty((entries * self.block,), self._dtype)
        cells[self._target], cells[self.header[Header.TARGET_BYTES]] = address(values), values.nbytes
        return values


class SharedStageRunner(SparseStageRunner):
    """A stage whose target has the pattern of an operand."""

    source = 0  # its place among the tensors of a call

    def __call__(self, cells: list[int], made: list[Any], out: NDArray[Any] | None = None) -> Tensor:
        levels = made[self.source][0][: self.depth]
        values = self.values(cells, len(levels[-1][1]))
        self.run(cells)
        return Tensor.trusted(self.shape, self.target.format, levels + self.dense_levels, values)


def _lines(size: int) -> int:
    return -(-size // LINE) * LINE


def _scratch_layout(setting: Setting, slots: tuple[Slot, ...]) -> tuple[dict[Buffer, int], int, int]:
    """Each buffer's offset, the bytes that start at zero, and the bytes in all. Each has a line to spare."""
    offsets, zeroed, total = {}, 0, 0
    for buffer in sorted((slot for slot in slots if isinstance(slot, Buffer)), key=lambda b: not b.zeroed):
        offsets[buffer] = total
        total += _lines(buffer.size * setting.volume(buffer.indices)) + LINE
        zeroed = total if buffer.zeroed else zeroed
    return offsets, zeroed, total
