"""A compiled kernel, made ready for operands of exact sizes so that a call only fills in addresses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from sparseauto.formats import Format
from sparseauto.lowering.kernel import Array, Header, Kernel, Stage
from sparseauto.optimizer.prediction import Workload
from sparseauto.runtime.assembly import AssembledStep
from sparseauto.runtime.buffers import address
from sparseauto.runtime.frames import SparseCells
from sparseauto.runtime.steps import LINE, Setting, SharedStep, Step
from sparseauto.runtime.threads import driver

Stored = tuple[str, Format]  # a tensor's name, and a format in which the kernel reads it

_BYTES_WORTH_THREADS = 256 * 1024


class Launch:
    def __init__(
        self, setting: Setting, kernel: Kernel, workloads: Mapping[str, Workload], threads: int
    ) -> None:
        frame, stages = setting.frame, kernel.stages
        self._library = setting.library  # the steps hold addresses in it
        self._steps = [
            _step(
                setting, stage, workloads.get(stage.target.name) or _copying(setting, stage, threads), stages
            )
            for stage in stages
        ]
        read: dict[Stored, None] = {}
        for stage in stages:
            used = [
                slot.access for slot in stage.slots if isinstance(slot, Array) and slot.access != stage.target
            ]
            used += [access for access in (stage.target.shares, stage.sharing.lead) if access]
            read.update(dict.fromkeys((access.name, access.format) for access in used))

        def entrance(name: str, format: Format) -> int | SparseCells:
            if format.is_dense:
                return frame.array(name, format, "values")
            return SparseCells(frame, name, format, name in setting.spec.wide)

        targets = [stage.target.name for stage in stages]
        self.inputs: list[Stored] = [stored for stored in read if stored[0] not in targets]
        self._entrances = [entrance(*stored) for stored in self.inputs]
        self._earlier = [
            (
                step,
                [(stored, entrance(*stored)) for stored in read if stored[0] == stage.target.name],
                _alias(setting, stage),
            )
            for step, stage in zip(self._steps[:-1], stages, strict=False)
        ]
        self._shares = any(stage.target.shares for stage in stages)
        self._run = frame.cell(Header.RUN)
        self._cells = frame.cells
        whole = [stage.target for stage in stages[:-1] if not stage.target.is_sparse]
        self.temporary_bytes = max(step.scratch_bytes for step in self._steps) + sum(
            setting.volume(target.indices) * setting.spec.dtype.itemsize for target in whole
        )

    def __call__(self, arrays: Sequence[Any], out: NDArray[Any] | None = None) -> Any:
        """`arrays` are the `inputs`, as arrays and Tensors. A dense result has its axes in storage order."""
        cells = self._cells[:]
        held: list[Any] = []
        cells[self._run] = driver()
        for array, entrance in zip(arrays, self._entrances, strict=False):
            if isinstance(entrance, int):
                cells[entrance] = address(array)
            else:
                entrance.enter(cells, array, held)
        made = dict(zip(self.inputs, arrays, strict=True)) if self._shares else {}
        for step, readers, alias in self._earlier:
            if alias is not None and not cells[alias] % LINE:
                tensor, start = None, cells[alias]
            else:
                tensor = step(cells, made)
                start = 0 if step.target.is_sparse else address(tensor)
            for stored, entrance in readers:
                if isinstance(entrance, int):
                    made[stored], cells[entrance] = tensor, start
                else:
                    assert tensor is not None
                    made[stored] = tensor.layout(entrance.format)
                    entrance.enter(cells, made[stored], held)
        return self._steps[-1](cells, made, out)


def _step(setting: Setting, stage: Stage, workload: Workload, stages: Sequence[Stage]) -> Step:
    if stage.target.shares:
        return SharedStep(setting, stage, workload)
    if stage.target.is_sparse:
        return AssembledStep(setting, stage, workload, is_result=stage is stages[-1])
    return Step(setting, stage, workload)


def _copying(setting: Setting, stage: Stage, threads: int) -> Workload:
    size = setting.volume(stage.target.indices) * setting.spec.dtype.itemsize
    threads = max(1, min(threads, size // (_BYTES_WORTH_THREADS // 2)))
    return Workload(threads, 4 * threads, (), 0.0)


def _alias(setting: Setting, stage: Stage) -> int | None:
    """The cell of the operand that can stand in for the copy which `stage` makes, if it happens to be aligned."""
    source = stage.copies
    if source is None or source.format != stage.target.format or source.name in setting.spec.strided:
        return None
    return setting.frame.array(source.name, source.format, "values")
