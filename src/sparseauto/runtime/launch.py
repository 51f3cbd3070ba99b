"""A compiled kernel, made ready for operands of exact sizes so that a call only fills in addresses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from sparseauto.formats import Format
from sparseauto.lowering.kernel import Array, Header, Kernel, Stage
from sparseauto.runtime.assembly import AssembledStageRunner
from sparseauto.runtime.buffers import address
from sparseauto.runtime.frames import SparseCells
from sparseauto.runtime.steps import LINE, Setting, SharedStageRunner, StageRunner
from sparseauto.runtime.threads import driver
from sparseauto.scheduler.prediction import Workload

Stored = tuple[str, Format]  # a tensor's name, and a format in which the kernel reads it

_BYTES_WORTH_THREADS = 256 * 1024


class Launch:
    def __init__(
        self,
        setting: Setting,
        kernel: Kernel,
        workloads: Mapping[str, Workload],
        threads: int,
        results: Sequence[str],
    ) -> None:
        frame, stages = setting.frame, kernel.stages
        self._library = setting.library  # the steps hold addresses in it
        self._steps = [
            _step(
                setting, stage, workloads.get(stage.target.name) or _copying(setting, stage, threads), results
            )
            for stage in stages
        ]
        read: dict[Stored, None] = {}
        for stage in stages:
            used = [
                slot.access for slot in stage.slots if isinstance(slot, Array) and slot.access != stage.target
            ]
            used += [access for access in (stage.target.pattern_source, stage.sharing.lead) if access]
            read.update(dict.fromkeys((access.name, access.format) for access in used))

        def entrance(name: str, format: Format) -> int | SparseCells:
            if format.is_dense:
                return frame.array(name, format, "values")
            return SparseCells(frame, name, format, name in setting.spec.wide)

        targets = [stage.target.name for stage in stages]
        self.targets = {stage.target.name: stage.target for stage in stages}
        self._results = [targets.index(name) for name in results]
        self.inputs: list[Stored] = [stored for stored in read if stored[0] not in targets]
        entrances = [(number, entrance(*stored)) for number, stored in enumerate(self.inputs)]
        self._dense = [(number, way) for number, way in entrances if isinstance(way, int)]
        self._sparse = [(number, way) for number, way in entrances if isinstance(way, SparseCells)]
        # A call lists the tensors as it has them: the inputs, then each stage's target in each format read.
        order = self.inputs + [stored for name in targets for stored in read if stored[0] == name]
        for step in self._steps:
            if isinstance(step, SharedStageRunner) and step.target.pattern_source:
                step.source = order.index(
                    (step.target.pattern_source.name, step.target.pattern_source.format)
                )
        self._earlier = [
            (
                step,
                [entrance(*stored) for stored in read if stored[0] == stage.target.name],
                _alias(setting, stage),
            )
            for step, stage in zip(self._steps[:-1], stages, strict=False)
        ]
        self._run = frame.cell(Header.RUN)
        self._cells = frame.cells
        whole = [
            stage.target
            for stage in stages
            if not stage.target.is_sparse and stage.target.name not in results
        ]
        self.temporary_bytes = max(step.scratch_bytes for step in self._steps) + sum(
            setting.volume(target.indices) * setting.spec.dtype.itemsize for target in whole
        )

    def __call__(self, arrays: list[Any], out: NDArray[Any] | None = None) -> Any:
        """Return the results, dense ones with axes in storage order. `arrays` has the `inputs`, and grows."""
        cells = self._cells[:]
        cells[self._run] = driver()
        held: list[Any] = []
        made: list[Any] = []
        for number, cell in self._dense:
            cells[cell] = address(arrays[number])
        for number, sparse in self._sparse:
            sparse.enter(cells, arrays[number], held)
        for step, entrances, alias in self._earlier:
            is_needless = alias is not None and not cells[alias] % LINE
            tensor: Any = None if is_needless else step(cells, arrays)
            made.append(tensor)
            for entrance in entrances:
                if isinstance(entrance, int):
                    arrays.append(tensor)
                    cells[entrance] = cells[alias or 0] if is_needless else address(tensor)
                else:
                    arrays.append(tensor.layout(entrance.format).arrays())
                    entrance.enter(cells, arrays[-1], held)
        made.append(self._steps[-1](cells, arrays, out))
        return [made[number] for number in self._results]


def _step(setting: Setting, stage: Stage, workload: Workload, results: Sequence[str]) -> StageRunner:
    if stage.target.pattern_source:
        return SharedStageRunner(setting, stage, workload)
    if stage.target.is_sparse:
        return AssembledStageRunner(setting, stage, workload, is_result=stage.target.name in results)
    return StageRunner(setting, stage, workload)


def _copying(setting: Setting, stage: Stage, threads: int) -> Workload:
    size = setting.volume(stage.target.indices) * setting.spec.dtype.itemsize
    threads = max(1, min(threads, size // (_BYTES_WORTH_THREADS // 2)))
    return Workload(threads, 4 * threads, (), 0.0)


def _alias(setting: Setting, stage: Stage) -> int | None:
    """The cell of the operand that, if it is aligned, can stand in for the copy which `stage` makes."""
    source = stage.copies
    if source is None or source.format != stage.target.format or source.name in setting.spec.strided:
        return None
    return setting.frame.array(source.name, source.format, "values")
