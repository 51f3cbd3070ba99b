"""A described launch, packed for native/entry.c: from arrays to the tensors that it makes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

from sparseauto.formats import Format
from sparseauto.ir.iteration import is_assembled, keys, tail
from sparseauto.lowering.kernel import Extent
from sparseauto.notation.nodes import Access
from sparseauto.runtime.description import Description, Part
from sparseauto.runtime.grouping import Setting
from sparseauto.runtime.library import Library
from sparseauto.runtime.structs import ArrayRecord, NumberRecord, OutputRecord, packed
from sparseauto.runtime.support import support
from sparseauto.storage import Level, Tensor

Stored = tuple[str, Format]  # a tensor's name, and a format in which a kernel reads it


class _OnPattern(NamedTuple):
    """An output that lies on the first `depth` levels of the input `source`."""

    name: str
    format: Format
    source: int
    depth: int
    block: tuple[Level, ...]
    places: list[int]  # of its extents among the numbers of a call


class NativeStep:
    """Runs passes without returning to Python. `places` says where each extent and stride is in a call's."""

    def __init__(
        self,
        setting: Setting,
        described: Description,
        library: Library,
        places: Mapping[Any, int],
        threads: int,
    ) -> None:
        self.described, self.outputs = described, list(described.outputs)
        self._dtype, self._library, self._places, self._threads = setting.spec.dtype, library, places, threads
        parts = [key for key in described.table.given if isinstance(key, Part)]
        # The arrays of a tensor that is being assembled follow the inputs, each by itself.
        self.own_parts = [part for part in parts if part.name in described.targets]
        self.inputs = list(dict.fromkeys((p.name, p.format) for p in parts if p not in self.own_parts))
        self._on_patterns = [
            _OnPattern(
                name,
                target.format,
                self.inputs.index(described.owner(target)),
                len(keys(target)),
                dense_levels(target),
                [places[Extent(index)] for index in target.indices],
            )
            for name, target in described.targets.items()
            if name in described.outputs and target.is_sparse and not is_assembled(target)
        ]
        self.native = self.packed({})

    def __call__(
        self, numbers: tuple[int, ...], inputs: tuple[Any, ...], offer: NDArray[Any] | None
    ) -> dict[str, Any]:
        """Return the outputs by name: an array with its axes in storage order, or a Tensor."""
        made: dict[str, Any] = dict(
            zip(self.outputs, support().run(self.native, numbers, inputs, offer), strict=True)
        )
        for name, format, source, depth, block, places in self._on_patterns:
            shape = tuple([numbers[place] for place in places])
            made[name] = Tensor.trusted(shape, format, (*inputs[source][0][:depth], *block), made[name])
        return made

    def extents(self, indices: tuple[str, ...], numbers: tuple[int, ...]) -> tuple[int, ...]:
        return tuple([numbers[self._places[Extent(index)]] if index else 1 for index in indices])

    def packed(self, renamed: Mapping[str, str]) -> tuple[Any, ...]:
        """Return the step as `run` takes it, with the functions in `renamed` replaced by others."""
        table, outputs = self.described.table, self.described.outputs.values()
        given: list[tuple[Hashable, int]] = [(key, cell.number) for key, cell in table.given.items()]
        words = packed(
            [self._threads],
            [self._library.address(renamed.get(x, x)) if isinstance(x, str) else x for x in table.cells],
            table.sizing,
            table.placing,
            [NumberRecord(self._places[key], cell) for key, cell in given if not isinstance(key, Part)],
            [self._array(key, cell) for key, cell in given if isinstance(key, Part)],
            [OutputRecord(output.address.number, len(output.shape)) for output in outputs],
            [cell.number for output in outputs for cell in output.shape],
        )
        return words, self._dtype, self._library  # The words hold addresses in the library.

    def _array(self, part: Part, cell: int) -> ArrayRecord:
        is_length = part.part == "size"
        if part in self.own_parts:
            return ArrayRecord(len(self.inputs) + self.own_parts.index(part), -1, False, 0, is_length, cell)
        number = self.inputs.index((part.name, part.format))
        level = -1 if part.part == "values" else part.level
        return ArrayRecord(number, level, part.part != "pos", part.index_bytes, is_length, cell)


def dense_levels(target: Access) -> tuple[Level, ...]:
    """Return the levels of the dense block that each stored position holds."""
    return (Level(None, None),) * len(tail(target))
