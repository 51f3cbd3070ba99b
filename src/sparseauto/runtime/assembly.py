"""A stage whose pattern is new: count each row's entries, allocate them, then compute them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import SizeError
from sparseauto.formats import Format
from sparseauto.ir.iteration import keys
from sparseauto.lowering.kernel import Header, Stage
from sparseauto.machine import available_memory
from sparseauto.runtime.buffers import address, empty
from sparseauto.runtime.steps import Setting, SparseStageRunner
from sparseauto.scheduler.prediction import Workload
from sparseauto.storage import Level, Tensor, index_dtype_for
from sparseauto.storage.levels import assemble

_SAMPLE = 2**26  # entries that are counted to confirm an estimate that does not fit


class AssembledStageRunner(SparseStageRunner):
    def __init__(self, setting: Setting, stage: Stage, workload: Workload, is_result: bool) -> None:
        super().__init__(setting, stage, workload)
        frame, target = setting.frame, stage.target
        self._by_rows, self._is_led = bool(stage.sharing.index), bool(stage.sharing.lead)
        self._is_result, self._estimate = is_result, workload.entries
        self._extents = tuple(setting.extents[index] for index in keys(target))
        self._index = np.dtype(np.int64 if target.name in setting.spec.wide else np.int32)
        self._passes = [setting.library.address(stage.name + suffix) for suffix in ("_count", "")]
        self._pos, self._rows = frame.cell((stage.name, "pos", 0)), frame.cell((stage.name, "rows", 0))
        self._crds = [frame.cell((stage.name, "crd", level)) for level in range(self._by_rows, self.depth)]
        self._entry_bytes = self.block * self._dtype.itemsize + len(self._crds) * self._index.itemsize

    def __call__(self, cells: list[int], made: list[Any], out: NDArray[Any] | None = None) -> Tensor:
        count = cells[self.header[Header.ROWS]]
        pos, rows = np.zeros(count + 1, np.int64), np.zeros(count * self._is_led, self._index)
        cells[self._pos], cells[self._rows] = address(pos), address(rows)
        cells[self.header[Header.BODY]] = self._passes[0]
        if self._estimate * self._entry_bytes > available_memory():
            self._confirm_estimate(cells, pos)
        self.run(cells)
        entries = int(np.cumsum(pos, out=pos)[-1])
        self._require_room(entries, "")

        crds = [empty((entries,), self._index) for _ in self._crds]
        for cell, crd in zip(self._crds, crds, strict=True):
            cells[cell] = address(crd)
        values = self.values(cells, entries)
        cells[self.header[Header.BODY]] = self._passes[1]
        self.run(cells)
        kinds, levels = self._levels(pos, rows, crds)
        format = Format(kinds + "d" * len(self.dense_levels), self.target.format.order)
        return Tensor.trusted(self.shape, format, (*levels, *self.dense_levels), values)

    def _confirm_estimate(self, cells: list[int], pos: NDArray[np.int64]) -> None:
        """Counting all of a result that is far too large could take hours, so count its first rows."""
        count = len(pos) - 1
        if not self._by_rows or not count:
            return self._require_room(self._estimate / 16, "over ")
        sample = cells[:]
        sample[self.header[Header.ROWS]] = rows = min(count, int(count * _SAMPLE / self._estimate) + 1)
        self.run(sample)
        return self._require_room(min(self._estimate, int(pos.sum()) * count / rows), "about ")

    def _require_room(self, entries: float, roughly: str) -> None:
        size = entries * self._entry_bytes
        if size > available_memory():
            raise SizeError(
                f"{self.target.name} has {roughly}{entries * self.block:,.0f} entries, "
                f"{size / 1e9:,.1f} GB even in a sparse format=, but "
                f"{available_memory() / 1e9:.1f} GB are available; multiply by a sparse mask, "
                "or work on the operands in parts"
            )

    def _levels(
        self, pos: NDArray[np.int64], rows: NDArray[Any], crds: list[NDArray[Any]]
    ) -> tuple[str, list[Level]]:
        entries, height = len(crds[0]), self._extents[0]
        kinds = self.target.format.levels[: self.depth]
        if self._is_result and self.depth > 1 and height <= max(len(pos), 16 * entries):
            kinds = "d" + kinds[1:]
        index = index_dtype_for((*self.shape, entries * self.block))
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
        return kinds, list(
            assemble(self._extents, Format(kinds), crds, np.zeros(entries, bool), in_order=True)[0]
        )
