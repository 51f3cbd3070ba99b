"""A stage whose pattern is new: count each row's entries, allocate them, then compute them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import SizeError
from sparseauto.formats import Format
from sparseauto.ir.iteration import keys, tail
from sparseauto.lowering.kernel import Stage
from sparseauto.machine import available_memory
from sparseauto.runtime.buffers import empty
from sparseauto.runtime.description import Description
from sparseauto.runtime.grouping import Setting
from sparseauto.runtime.library import Library
from sparseauto.runtime.steps import NativeStep, dense_levels
from sparseauto.runtime.support import support
from sparseauto.storage import Level, Tensor, index_dtype_for
from sparseauto.storage.levels import assemble

_SAMPLE = 2**26  # entries that are counted to confirm an estimate that does not fit


class AssemblingStep(NativeStep):
    """Runs one stage twice, and builds the levels of its target in between."""

    def __init__(
        self,
        setting: Setting,
        described: Description,
        library: Library,
        places: Mapping[Any, int],
        threads: int,
        stage: Stage,
        is_result: bool,
    ) -> None:
        super().__init__(setting, described, library, places, threads)
        self._target, self._sharing, self._is_result = stage.target, stage.sharing, is_result
        self._by_rows, self._is_led = bool(stage.sharing.index), bool(stage.sharing.lead)
        self._depth, self._estimate = len(keys(stage.target)), setting.workloads[stage.target.name].entries
        self._index = np.dtype(f"i{setting.index_bytes(stage.target.name)}")
        self._counting = self.packed({stage.name: f"{stage.name}_count"})

    def __call__(
        self, numbers: tuple[int, ...], inputs: tuple[Any, ...], offer: NDArray[Any] | None
    ) -> dict[str, Any]:
        target, count = self._target, self._row_count(numbers, inputs)
        block = math.prod(self.extents(tail(target), numbers))
        pos, rows = np.zeros(count + 1, np.int64), np.zeros(count * self._is_led, self._index)
        arrays = {("pos", 0): pos, ("rows", 0): rows}

        def run(native: Any, row_count: int) -> None:
            arrays["size", 0] = pos[:row_count]
            # Counting touches no coordinates and no values, so any array stands for them.
            own = [arrays.get((part.part, part.level), pos) for part in self.own_parts]
            support().run(native, numbers, (*inputs, *own), None)

        if self._bytes(self._estimate, block) > available_memory():
            # Counting all of a result that is far too large could take hours, so count its first rows.
            if self._by_rows and count:
                sample = min(count, int(count * _SAMPLE / self._estimate) + 1)
                run(self._counting, sample)
                self._require_room(min(self._estimate, int(pos.sum()) * count / sample), block, "about ")
            else:
                self._require_room(self._estimate / 16, block, "over ")
        run(self._counting, count)
        entries = int(np.cumsum(pos, out=pos)[-1])
        self._require_room(entries, block, "")

        crds = {("crd", level): empty((entries,), self._index) for level in range(self._by_rows, self._depth)}
        values = empty((entries * block,), self._dtype)
        arrays |= {**crds, ("values", 0): values}
        run(self.native, count)
        shape = self.extents(target.indices, numbers)
        index = index_dtype_for((*shape, len(values)))
        kinds, levels = self._levels(
            pos, rows, list(crds.values()), self.extents(keys(target), numbers), index
        )
        format = Format(kinds + "d" * len(tail(target)), target.format.order)
        return {target.name: Tensor.trusted(shape, format, (*levels, *dense_levels(target)), values)}

    def _row_count(self, numbers: tuple[int, ...], inputs: tuple[Any, ...]) -> int:
        if lead := self._sharing.lead:
            levels, _ = inputs[self.inputs.index((lead.name, lead.format))]
            return len(levels[0][1])
        return self.extents((self._sharing.index,), numbers)[0] if self._sharing.index else 1

    def _bytes(self, entries: float, block: int) -> float:
        return entries * (block * self._dtype.itemsize + (self._depth - self._by_rows) * self._index.itemsize)

    def _require_room(self, entries: float, block: int, roughly: str) -> None:
        size = self._bytes(entries, block)
        if size > available_memory():
            raise SizeError(
                f"{self._target.name} has {roughly}{entries * block:,.0f} entries, "
                f"{size / 1e9:,.1f} GB even in a sparse format=, but "
                f"{available_memory() / 1e9:.1f} GB are available; multiply by a sparse mask, "
                "or work on the operands in parts"
            )

    def _levels(
        self,
        pos: NDArray[np.int64],
        rows: NDArray[Any],
        crds: list[NDArray[Any]],
        extents: tuple[int, ...],
        index: np.dtype[Any],
    ) -> tuple[str, list[Level]]:
        entries, height = len(crds[0]), extents[0]
        kinds = self._target.format.levels[: self._depth]
        if self._is_result and self._depth > 1 and height <= max(len(pos), 16 * entries):
            kinds = "d" + kinds[1:]
        crds = [crd.astype(index, copy=False) for crd in crds]
        if self._by_rows and not self._is_led and kinds == "ds":
            return kinds, [Level(None, None), Level(pos.astype(index), crds[0])]
        if self._by_rows:
            lengths = np.diff(pos)
            filled = np.flatnonzero(lengths)
            rows = (rows[filled] if self._is_led else filled).astype(index)
            if kinds == "ss":
                first = Level(np.array([0, len(rows)], index), rows)
                return kinds, [first, Level(np.append(pos[filled], entries).astype(index), crds[0])]
            crds.insert(0, np.repeat(rows, lengths[filled]))
        return kinds, list(assemble(extents, Format(kinds), crds, np.zeros(entries, bool), in_order=True)[0])
