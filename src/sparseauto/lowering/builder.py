"""The instructions of one function while they are being made, and the arguments that they ask for."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from sparseauto.ir.tracking import WHOLE
from sparseauto.loops.context import PassContext
from sparseauto.loops.expressions import ZERO, Expr, Number, Pointer, Variable, known
from sparseauto.loops.instructions import Block, Compound, For, Instruction, Let
from sparseauto.lowering.kernel import Array, Buffer, Extent, Slot, Specialisation
from sparseauto.notation.nodes import Access

# Instructions, and gaps between them that can still be filled once later code shows what belongs there.
Draft = list["Instruction | Draft"]


class Labels:
    """A C name is a label, an underscore and a role, so it is never a keyword or another's name."""

    def __init__(self) -> None:
        self._labels: dict[Hashable, str] = {}

    def label(self, key: Hashable, spelling: str) -> str:
        """Return the letters and digits that stand for `key`. No user's spelling can break the C."""
        if key not in self._labels:
            plain = re.sub("[^A-Za-z0-9]", "", spelling).lstrip("0123456789")[:16] or "x"
            options = itertools.chain([plain], (f"{plain}{number}" for number in itertools.count(2)))
            self._labels[key] = next(name for name in options if name not in self._labels.values())
        return self._labels[key]


class StageInputs:
    """What the functions of one stage may take from their caller, by name."""

    def __init__(self, spec: Specialisation) -> None:
        self.spec, self.widths = spec, {WHOLE: 1, **dict(spec.widths)}
        self.slots: dict[str, tuple[Slot, Variable | Pointer]] = {}
        self.searches = False  # whether coordinates are looked up
        self._labels = Labels()

    def label(self, of: Access | str) -> str:
        return self._labels.label(of, of if isinstance(of, str) else of.name)

    def integer(self, slot: Slot, name: str) -> Expr:
        return self.slots.setdefault(name, (slot, Variable(name)))[1]

    def array(self, slot: Slot, array: Pointer) -> Pointer:
        self.slots.setdefault(array.name, (slot, array))
        return array

    def extent(self, index: str) -> Expr:
        if index in self.widths:
            return Number(self.widths[index])
        return self.integer(Extent(index), f"{self.label(index)}_extent")

    def index_type(self, access: Access) -> str:
        return "int64_t" if access.name in self.spec.wide else "int32_t"

    def index_array(self, access: Access, part: str, level: int, is_constant: bool = True) -> Pointer:
        """Return the `pos` or `crd` of a level. An assembled target counts its entries in 64 bits."""
        element = "int64_t" if part == "pos" and not is_constant else self.index_type(access)
        array = Pointer(f"{self.label(access)}_{part}{level}", element, (ZERO,), is_constant=is_constant)
        return self.array(Array(access, part, level), array)

    def scratch(self, buffer: Buffer, element: str, shape: tuple[Expr, ...] = (ZERO,)) -> Pointer:
        return self.array(buffer, Pointer(buffer.label, element, shape))


class Builder:
    """Collects one function. With `counting`, only the pattern of the target is wanted, not its values."""

    def __init__(self, inputs: StageInputs, counting: bool = False) -> None:
        spec = inputs.spec
        self.inputs, self.spec, self.counting = inputs, spec, counting
        self.context = PassContext(spec.dtype, spec.vector_bytes, spec.registers, spec.long_sums)
        self.fresh = self.context.fresh
        self._draft: Draft = []
        self.opening = self.gap()
        self.cleanup: list[Instruction] = []

    def emit(self, *instructions: Instruction) -> None:
        self._draft += instructions

    def let(self, stem: str, value: Expr, is_mutable: bool = False) -> Variable:
        variable = self.fresh(stem, value.type)
        self.emit(Let(variable, value, is_mutable))
        return variable

    def gap(self) -> Draft:
        gap: Draft = []
        self._draft.append(gap)
        return gap

    @contextmanager
    def inside(self, instruction: Compound) -> Iterator[None]:
        """Emit `instruction`, with what is emitted meanwhile as its body."""
        outer, self._draft = self._draft, []
        yield
        outer.append(replace(instruction, body=self.block()))
        self._draft = outer

    @contextmanager
    def counting_to(self, stem: str, stop: Expr) -> Iterator[Variable]:
        counter = self.fresh(stem)
        with self.inside(For(counter, ZERO, stop, most=known(stop))):
            yield counter

    def block(self) -> Block:
        return tuple(_flattened(self._draft))


def _flattened(draft: Draft) -> Iterator[Instruction]:
    for each in draft:
        yield from _flattened(each) if isinstance(each, list) else (each,)
