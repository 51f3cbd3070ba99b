"""What lowering takes and what it gives: a specialisation in, C text and its calling convention out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparseauto.formats import Format
from sparseauto.ir.partition import ThreadPartition
from sparseauto.notation.nodes import Access


@dataclass(frozen=True, slots=True)
class Specialisation:
    """Everything beside the schedule that the C text depends on."""

    dtype: np.dtype[Any]
    vector_bytes: int
    registers: int
    widths: tuple[tuple[str, int], ...] = ()  # the extents that are compiled in
    given: tuple[tuple[str, Format], ...] = ()  # dense operands; those read in another order are copied
    strided: frozenset[str] = frozenset()  # dense operands that are not contiguous
    scattered: frozenset[str] = frozenset()  # those of them whose last stride is not one element
    packed: frozenset[str] = frozenset()  # dense operands that are worth an aligned, contiguous copy
    wide: frozenset[str] = frozenset()  # sparse tensors with 64-bit index arrays
    vast: frozenset[str] = frozenset()  # indices too long for an array of that length
    hashed: frozenset[str] = frozenset()  # assembled tensors whose workspace is a hash table
    exact: bool = False  # temporaries keep their pattern even when the result is dense
    uniform: frozenset[str] = frozenset()  # sparse operands whose values are all equal to the first
    sliced: frozenset[Access] = frozenset()  # matrices that the stages which can do so read in slices
    narrow: frozenset[str] = frozenset()  # indices whose coordinates in slices have 16 bits
    long_sums: bool = True  # some sum may have a million terms


@dataclass(frozen=True, slots=True)
class Extent:
    index: str


@dataclass(frozen=True, slots=True)
class Array:
    """The address of a tensor's `values`, or of the `pos` or `crd` of one of its levels.

    An assembled target has `pos` (entries before each row) and `rows` (each row's coordinate) at level 0,
    and a `crd` for each of the remaining keys.
    """

    access: Access
    part: str
    level: int = 0


@dataclass(frozen=True, slots=True)
class Stride:
    """In elements."""

    access: Access
    mode: int


@dataclass(frozen=True, slots=True)
class Weight:
    """The work for one position at `level` of the tensor that is shared out."""

    level: int


@dataclass(frozen=True, slots=True)
class Buffer:
    """The offset of an array in each thread's scratch memory: `size` bytes times the extents of `indices`."""

    label: str
    size: int
    indices: tuple[str, ...]
    zeroed: bool = False


Slot = Extent | Array | Stride | Weight | Buffer


@dataclass(frozen=True, slots=True)
class Stage:
    """The C functions that compute one whole tensor.

    `name` is the loop nest over a range of rows. `name_count` first counts the entries of an assembled
    target. `name_work` and `name_fibre` exist where `sharing` has a tensor to weigh and rows to split.
    """

    name: str
    target: Access
    slots: tuple[Slot, ...]
    sharing: ThreadPartition
    clears: bool  # the target must be filled beforehand
    fill: str  # `void fill(real *values, int64_t bytes)` writes the identity of the stage's algebra
    merge: str  # `void merge(real *total, const real *part, int64_t bytes)` combines two partial results
    copies: Access | None = None  # the dense operand that this stage packs
    is_sliced: bool = False  # it takes whole windows of rows


@dataclass(frozen=True, slots=True)
class Kernel:
    """The C for a whole schedule. The prelude followed by any of the parts compiles by itself."""

    title: str  # a comment with the formula and its loop nest
    definitions: tuple[str, ...]  # of the types, helpers and element-wise functions that the parts use
    parts: tuple[str, ...]  # one for each stage, then one with the functions that fill and merge
    stages: tuple[Stage, ...]
    searches: bool  # whether it looks coordinates up, and so relies on their order

    @property
    def prelude(self) -> str:
        return "\n".join(self.definitions)

    @property
    def source(self) -> str:
        return "\n\n".join((self.title, self.prelude, *self.parts)) + "\n"
