"""The description of a launch: which stages run, on how many threads, and where each tensor lies.

It holds no size and no address, so one description serves every call, from Python and from exported C.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sparseauto.formats import Format
from sparseauto.ir.iteration import is_assembled, keys, tail
from sparseauto.ir.partition import Writes
from sparseauto.ir.tracking import WHOLE
from sparseauto.lowering.kernel import (
    Array,
    Buffer,
    Extent,
    Slot,
    Stage,
    Stride,
    Weight,
)
from sparseauto.notation.nodes import Access
from sparseauto.runtime.cells import WORKSPACE_BYTES, CellTable
from sparseauto.runtime.grouping import Pass, Setting, grain_of, read_by, tile_of
from sparseauto.runtime.structs import (
    Cell,
    LevelRecord,
    LocalRecord,
    Number,
    Operation,
    PassRecord,
    PatternRecord,
    StageRecord,
)
from sparseauto.runtime.workspace import Block, place

Shares = Callable[[CellTable, Pass], tuple[Number, Number]]  # gives the threads and the chunks of a pass


@dataclass(frozen=True, slots=True)
class Part:
    """An array of a tensor that comes from outside: its `values`, or the `pos` or `crd` of a level.

    The `size` of a level is the length of its `crd`.
    """

    name: str
    format: Format
    part: str
    level: int = 0
    index_bytes: int = 0


class Output(NamedTuple):
    """A tensor that the caller allocates. One on a pattern is just its values."""

    address: Cell
    shape: tuple[Cell, ...]


@dataclass
class _Scratch:
    """Where things lie in one pass's block: each thread's scratch memory, then spare rows and copies."""

    threads: Number
    chunks: Number
    tile: tuple[int, int]  # its most rows and entries
    zeroed: Number = 0
    per_thread: Number = 0
    offsets: dict[Hashable, Number] = field(default_factory=dict)


class Description:
    """Describes how `groups` run. The tensors named in `outputs` outlast them; other targets do not.

    What the caller enters in `table` is keyed by an `Extent`, a `Stride` or a `Part`.
    """

    def __init__(
        self, setting: Setting, groups: Sequence[Pass], outputs: Sequence[str], shares: Shares
    ) -> None:
        self._setting, self._groups = setting, groups
        self._made = {stage.target.name: stage for group in groups for stage in group}
        self.targets = {name: stage.target for name, stage in self._made.items()}
        self.table = table = CellTable(self._expected)
        self.outputs = {name: Output(table.cell(), self._shape(self._made[name].target)) for name in outputs}
        self._addresses: dict[str, Number] = {name: output.address for name, output in self.outputs.items()}

        tensors = self._temporaries()
        scratches = [_Scratch(*shares(table, group), tile_of(setting, group)) for group in groups]
        blocks = [Block(self._lay_out(groups[n], scratch), n, n) for n, scratch in enumerate(scratches)]
        size = place(table, [*tensors.values(), *blocks])
        for name, block in tensors.items():
            self._addresses[name] = address = table.in_workspace(block.offset)
            if (stand_in := self._stand_in(self._made[name])) != 0:
                self._addresses[name] = table.address(Operation.ALIGNED_OR, stand_in, address)
        records = [
            self._pass(group, scratch, table.in_workspace(block.offset))
            for group, scratch, block in zip(groups, scratches, blocks, strict=True)
        ]
        table.close(size, table.records(records), len(records))

    def sizes(self, given: Mapping[Hashable, int]) -> tuple[int, dict[str, list[int]]]:
        """Return the bytes of the workspace and the shape of each output, before any call."""
        cells = self.table.sizes(given)
        shapes = {name: [cells[cell.number] for cell in out.shape] for name, out in self.outputs.items()}
        return cells[WORKSPACE_BYTES.number], shapes

    # Sizes

    def _expected(self, key: Hashable) -> int:
        match key:
            case Extent(index):
                return self._setting.extents[index]
            case Part(name, format, "size", level):
                targets = (stage.target for stage in self._made.values() if stage.target.pattern_source)
                for target in targets:
                    if self.owner(target) == (name, format) and len(keys(target)) == level + 1:
                        return round(self._setting.workloads[target.name].entries)
        return 1  # As an address, it is not aligned.

    def _extent(self, index: str) -> Number:
        return 1 if index == WHOLE else self.table.entered(Extent(index))

    def _bytes(self, indices: Sequence[str], each: int = 0) -> Number:
        return self.table.times(each or self._setting.spec.dtype.itemsize, *map(self._extent, indices))

    def _positions(self, target: Access) -> Number:
        """Return how many dense blocks `target` has."""
        return self._array(target, "size", len(keys(target)) - 1) if target.pattern_source else 1

    def _target_bytes(self, target: Access) -> Number:
        if is_assembled(target):
            return 0
        return self.table.times(self._positions(target), self._bytes(tail(target)))

    def _shape(self, target: Access) -> tuple[Cell, ...]:
        sizes = list(map(self._extent, tail(target)))
        if target.is_sparse:
            sizes = [self.table.times(self._positions(target), *sizes)]
        return tuple(map(self.table.held, sizes))

    # Memory

    def _temporaries(self) -> dict[str, Block]:
        """Return a block for each target that is neither an output nor local, kept up to its last reader."""
        blocks: dict[str, Block] = {}
        for number, group in enumerate(self._groups):
            for stage in group:
                target, size = stage.target, self._target_bytes(stage.target)
                if is_assembled(target):
                    self._addresses[target.name] = self._array(target, "values")
                elif target.name not in self.outputs and target.name not in self._setting.local:
                    if (stand_in := self._stand_in(stage)) != 0:
                        size = self.table.size(Operation.UNLESS_ALIGNED, stand_in, size)
                    blocks[target.name] = Block(size, number, number)
                for access in read_by(stage):
                    if access.name in blocks:
                        blocks[access.name].last = number
        return blocks

    def _stand_in(self, stage: Stage) -> Number:
        """Return the address of the operand that, if aligned, can replace the copy that `stage` makes."""
        source = stage.copies
        if (
            source is None
            or source.format != stage.target.format
            or source.name in self._setting.spec.strided
        ):
            return 0
        return self._array(source, "values")

    def _lay_out(self, group: Pass, scratch: _Scratch) -> Number:
        """Fill in the offsets in `scratch`, and return the size of the pass's block."""
        table = self.table
        end: Number = 0
        buffers = [(stage, slot) for stage in group for slot in stage.slots if isinstance(slot, Buffer)]
        for stage, buffer in sorted(buffers, key=lambda pair: not pair[1].zeroed):
            scratch.offsets[stage.name, buffer] = end
            end = table.after(end, self._bytes(buffer.indices, buffer.size))
            scratch.zeroed = end if buffer.zeroed else scratch.zeroed
        for stage in group:
            if stage.target.name in self._setting.local:
                scratch.offsets[stage.name, "local"] = end
                end = table.after(end, self._local_bytes(stage.target, scratch)[1])
        scratch.per_thread, end = end, table.times(end, scratch.threads)
        for stage in group:
            scratch.offsets[stage.name, "spare"] = end
            stride = table.after(0, self._spare_bytes(stage, group))
            end = table.after(end, table.times(stride, table.size(Operation.PLUS, scratch.chunks, -1)))
        return end

    def _local_bytes(self, target: Access, scratch: _Scratch) -> tuple[Number, Number]:
        """Return the bytes for each position of a local tensor, and those of its buffer."""
        block = self._bytes(tail(target) if target.is_sparse else target.stored[1:])
        return block, self.table.times(block, scratch.tile[len(keys(target)) > 1])

    def _spare_bytes(self, stage: Stage, group: Pass) -> Number:
        if stage.sharing.writes is Writes.COPIES:
            return self._target_bytes(stage.target)
        is_carried = stage.sharing.writes is Writes.CARRIED and len(group) == 1
        return self._bytes(stage.target.stored[1:]) if is_carried else 0

    # Records

    def owner(self, access: Access) -> tuple[str, Format]:
        """Return the tensor from outside whose index arrays hold the pattern of `access`."""
        made = self._made.get(access.name)
        source = made.target.pattern_source if made else None
        return self.owner(source) if source else (access.name, access.format)

    def _array(self, access: Access, part: str, level: int = 0) -> Number:
        if part == "values" and access.name in self._addresses:
            return self._addresses[access.name]
        if part == "values" and access.name in self._setting.local:
            return 0  # entered for each tile
        if part == "values":
            return self.table.entered(Part(access.name, access.format, part))
        width = 0 if part == "size" else self._setting.index_bytes(access.name)
        return self.table.entered(Part(*self.owner(access), part, level, width))

    def _argument(self, stage: Stage, slot: Slot, scratch: _Scratch) -> Number:
        match slot:
            case Array(access, part, level):
                return self._array(access, part, level)
            case Extent(index):
                return self._extent(index)
            case Stride():
                return self.table.entered(slot)
            case Weight(level):
                return self._setting.workloads[stage.target.name].weights[level]
            case Buffer():
                return scratch.offsets[stage.name, slot]

    def _rows(self, stage: Stage) -> Number:
        sharing = stage.sharing
        if is_assembled(stage.target):  # The caller may count just a sample of them.
            return self.table.entered(Part(stage.target.name, stage.target.format, "size"))
        if sharing.lead:
            return self._array(sharing.lead, "size")
        return self._extent(sharing.index) if sharing.index else 1

    def _pass(self, group: Pass, scratch: _Scratch, start: Cell) -> PassRecord:
        table = self.table
        arguments = [[self._argument(stage, slot, scratch) for slot in stage.slots] for stage in group]
        stages = [self._stage(stage, group, scratch, start) for stage in group]
        # Nothing else may come between these records: a chunk copies them as one span.
        firsts = [table.records([values]) for values in arguments]
        first_stage = table.records(s._replace(arguments=n) for s, n in zip(stages, firsts, strict=True))
        span = len(table.cells) - firsts[0]
        record = PassRecord(
            stages=first_stage,
            stage_count=len(group),
            weighing=next((n for n, stage in enumerate(group) if stage.sharing.weighed), 0),
            rows=self._rows(group[0]),
            threads=scratch.threads,
            chunks=scratch.chunks,
            grain=grain_of(group),
            insists=any(stage.is_sliced for stage in group),
            splits=len(group) == 1 and group[0].sharing.splits and not group[0].is_sliced,
            scratch=start,
            scratch_bytes=scratch.per_thread,
            zeroed=scratch.zeroed,
        )
        if len(group) == 1:
            return record
        patterns = [self._levels(stage.sharing.weighed) for stage in group if stage.sharing.weighed]
        patterns += [self._levels(s.target) for s in group if s.target.name in self._setting.local]
        patterns = list(dict.fromkeys(patterns))
        local = [
            self._local(number, group, scratch, patterns, firsts)
            for number, stage in enumerate(group)
            if stage.target.name in self._setting.local
        ]
        return record._replace(
            first_cell=firsts[0],
            span=span,
            tile_rows=scratch.tile[0],
            tile_entries=scratch.tile[1],
            patterns=table.records([PatternRecord(table.records(each), len(each)) for each in patterns]),
            pattern_count=len(patterns),
            locals=table.records(local),
            local_count=len(local),
        )

    def _stage(self, stage: Stage, group: Pass, scratch: _Scratch, start: Cell) -> StageRecord:
        table, sharing, target = self.table, stage.sharing, stage.target
        copies, spare = sharing.writes is Writes.COPIES, self._spare_bytes(stage, group)
        offset = scratch.offsets[stage.name, "spare"]
        return StageRecord(
            body=stage.name,
            work=f"{stage.name}_work" if sharing.weighed else 0,
            fibre=f"{stage.name}_fibre" if sharing.splits else 0,
            fill=stage.fill,
            merge=stage.merge,
            arguments=0,
            target=self._array(target, "values"),
            target_bytes=self._target_bytes(target),
            clears=stage.clears and not copies and target.name not in self._setting.local,
            copies=copies,
            row_bytes=0 if copies else spare,
            spare=table.address(Operation.PLUS, start, offset) if spare != 0 else 0,
            spare_stride=table.after(0, spare),
            stand_in=self._stand_in(stage),
        )

    def _levels(self, access: Access) -> tuple[LevelRecord, ...]:
        """Return the steps from a row to the stored positions of `access`."""
        steps, kinds = [], access.format.levels
        for level, index in list(enumerate(keys(access)))[1:]:
            if kinds[level] == "d":
                steps.append(LevelRecord(0, 0, self._extent(index)))
            elif kinds[level - 1] != "c":
                owner = access.owner
                steps.append(
                    LevelRecord(self._setting.index_bytes(owner.name), self._array(owner, "pos", level), 0)
                )
        return tuple(steps)

    def _local(
        self,
        writer: int,
        group: Pass,
        scratch: _Scratch,
        patterns: list[tuple[LevelRecord, ...]],
        firsts: list[int],
    ) -> LocalRecord:
        stage, target = group[writer], group[writer].target
        readers = [
            number
            for reader, first in zip(group, firsts, strict=True)
            for number, slot in enumerate(reader.slots, first)
            if isinstance(slot, Array) and (slot.access.name, slot.part) == (target.name, "values")
        ]
        block, size = self._local_bytes(target, scratch)
        return LocalRecord(
            pattern=patterns.index(self._levels(target)),
            block=block,
            offset=scratch.offsets[stage.name, "local"],
            bytes=size,
            clears=stage.clears,
            writer=writer,
            readers=self.table.records([readers]),
            reader_count=len(readers),
        )
