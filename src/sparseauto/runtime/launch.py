"""A compiled kernel, ready to be called with operands of any sizes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from sparseauto.ir.iteration import is_assembled
from sparseauto.ir.tracking import WHOLE
from sparseauto.lowering.kernel import Buffer, Extent, Stride
from sparseauto.runtime.assembly import AssemblingStep
from sparseauto.runtime.cells import CellTable
from sparseauto.runtime.description import Description
from sparseauto.runtime.grouping import Pass, Setting, read_by, runs_of, shares_of
from sparseauto.runtime.library import Library
from sparseauto.runtime.steps import NativeStep, Stored
from sparseauto.storage import Tensor


class Launch:
    """Runs a kernel's stages in as few native steps as it can: one, unless Python must build a pattern.

    A call takes `numbers`, which `numbers_for` lists, and an array or (levels, values) for each of `inputs`.
    """

    def __init__(
        self, setting: Setting, library: Library, results: Sequence[str], threads: int, room: int
    ) -> None:
        stages = [stage for group in setting.passes for stage in group]
        self.targets = {stage.target.name: stage.target for stage in stages}
        self._results, self._item_bytes = list(results), setting.spec.dtype.itemsize
        accesses = [access for stage in stages for access in (stage.target, *read_by(stage))]
        extents = [Extent(index) for access in accesses for index in access.indices]
        extents += [Extent(stage.sharing.index) for stage in stages if stage.sharing.index]
        slots = [slot for stage in stages for slot in stage.slots]
        extents += [Extent(index) for slot in slots if isinstance(slot, Buffer) for index in slot.indices]
        wanted = [*extents, *(slot for slot in slots if isinstance(slot, Extent | Stride))]
        self.numbers = [key for key in dict.fromkeys(wanted) if key != Extent(WHOLE)]
        places = {key: number for number, key in enumerate(self.numbers)}

        def shares(_: CellTable, group: Pass) -> tuple[int, int]:
            return shares_of(setting, group, threads, room)

        self._steps: list[NativeStep] = []
        self._expired: list[list[str]] = []  # after each step, the temporaries that no later one reads
        runs = list(runs_of(setting.passes))
        reads = [{a.name for group in run for stage in group for a in read_by(stage)} for run in runs]
        held: list[str] = []
        for number, run in enumerate(runs):
            later, made = set().union(*reads[number + 1 :]), [s.target for group in run for s in group]
            names = [target.name for target in made]
            kept = [name for name in names if name in later and name not in results]
            outputs = kept + [name for name in dict.fromkeys(results) if name in names]
            if is_assembled(made[0]):
                described = Description(setting, run, (), shares)
                step: NativeStep = AssemblingStep(
                    setting, described, library, places, threads, run[0][0], names[0] in results
                )
            else:
                step = NativeStep(
                    setting, Description(setting, run, outputs, shares), library, places, threads
                )
            held += kept
            self._steps.append(step)
            self._expired.append([name for name in held if name not in later])
            held = [name for name in held if name in later]
        read = (stored for step in self._steps for stored in step.inputs)
        self.inputs: list[Stored] = [
            stored for stored in dict.fromkeys(read) if stored[0] not in self.targets
        ]

    @property
    def only_step(self) -> Any:
        """Return the native step that takes `inputs` to dense results, or None if there is no such step."""
        step = self._steps[0]
        is_dense = not any(self.targets[name].is_sparse for name in self._results)
        return step.native if is_dense and len(self._steps) == 1 and step.outputs == self._results else None

    def numbers_for(self, extents: Mapping[str, int], strides: Mapping[str, Any]) -> tuple[int, ...]:
        """List the numbers of a call. `strides` has those of the operands with gaps, in elements."""
        return tuple(
            extents[key.index] if isinstance(key, Extent) else strides[key.access.name][key.mode]
            for key in self.numbers
        )

    def temporary_bytes(self, extents: Mapping[str, int]) -> int:
        """Return the most memory that a call holds beside its results and the patterns that it assembles."""
        given: dict[Any, int] = {key: extents[key.index] for key in self.numbers if isinstance(key, Extent)}
        peak, held = 0, dict[str, int]()
        for step, expired in zip(self._steps, self._expired, strict=True):
            workspace, shapes = step.described.sizes(given)
            held |= {n: math.prod(s) * self._item_bytes for n, s in shapes.items() if n not in self._results}
            peak = max(peak, workspace + sum(held.values()))
            held = {name: size for name, size in held.items() if name not in expired}
        return peak

    def __call__(
        self, numbers: tuple[int, ...], arrays: Sequence[Any], offer: NDArray[Any] | None = None
    ) -> list[Any]:
        """Return the results, dense ones with axes in storage order. A lone one may go to `offer`."""
        last = self._steps[-1]
        offer = offer if last.outputs == self._results else None
        if len(self._steps) == 1:
            made = last(numbers, tuple(arrays), offer)
            return [made[name] for name in self._results]
        operands, made = dict(zip(self.inputs, arrays, strict=True)), {}
        for step, expired in zip(self._steps, self._expired, strict=True):
            inputs = tuple(_as_read(made[n], f) if n in made else operands[n, f] for n, f in step.inputs)
            made |= step(numbers, inputs, offer if step is last else None)
            del inputs
            for name in expired:
                del made[name]
        return [made[name] for name in self._results]


def _as_read(made: Any, format: Any) -> Any:
    return made.layout(format).arrays() if isinstance(made, Tensor) else made
