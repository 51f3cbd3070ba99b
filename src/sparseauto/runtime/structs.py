"""The records that describe a launch. Each is a run of 64-bit cells, which C reads as a struct.

A field that refers to other records holds the number of their first cell.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

LINE = 64  # bytes; the alignment of all memory that a launch hands out


class Cell(NamedTuple):
    """A number that is known only at the time of a call, and is then in this cell."""

    number: int


Number = int | Cell
Function = str | int  # the name of a function in the kernel, or 0


class Operation(IntEnum):
    COPY = 0  # a
    PLUS = auto()
    TIMES = auto()
    LARGER = auto()
    AFTER = auto()  # the next free offset, once `b` bytes and a spare cache line are placed at offset `a`
    UNLESS_ALIGNED = auto()  # 0 if the address `a` starts a cache line, else `b`
    ALIGNED_OR = auto()  # `a` if that address starts a cache line, else `b`


class Rule(NamedTuple):
    """`cells[to] = operation(cells[a], cells[b])`."""

    operation: Operation
    to: int
    a: int
    b: int


class LaunchRecord(NamedTuple):
    """The first cells of the table."""

    workspace: int  # entered by the caller: the address of memory for all temporaries,
    workspace_bytes: Number  # of which this much is needed
    passes: int
    pass_count: int


class PassRecord(NamedTuple):
    stages: int
    stage_count: int
    weighing: int  # which of the stages measures the work before a row
    rows: Number
    threads: Number
    chunks: Number  # pieces of equal work
    grain: int  # the multiple of rows that chunks and tiles prefer
    insists: bool  # whether they must start at such a multiple
    splits: bool  # whether a chunk may end inside a long row
    scratch: Number  # the address of memory for each thread,
    scratch_bytes: Number
    zeroed: Number  # whose first bytes start at zero
    # The rest matter only where several stages take turns.
    first_cell: int = 0  # the cells that hold the stages and their arguments
    span: int = 0
    tile_rows: int = 0
    tile_entries: int = 0  # in each of the patterns
    patterns: int = 0
    pattern_count: int = 0
    locals: int = 0
    local_count: int = 0


class StageRecord(NamedTuple):
    body: Function  # the loop nest over rows [begin, end), its second level cut to [first, last)
    work: Function  # the work before a row
    fibre: Function  # where a row starts in the second level
    fill: Function  # writes the identity of the stage's algebra
    merge: Function  # combines a partial result into another
    arguments: int
    target: Number
    target_bytes: Number
    clears: bool  # the target must be filled beforehand
    copies: bool  # each chunk but the first writes a spare copy of the target
    row_bytes: Number  # if not 0, a chunk that starts inside a row writes a spare row of this size
    spare: Number
    spare_stride: Number
    stand_in: Number  # an operand that makes the stage needless if it is taken for the target


class LevelRecord(NamedTuple):
    """A step down from positions in one level to those in the next."""

    index_bytes: int  # 0 for a dense level
    pos: Number
    extent: Number


class PatternRecord(NamedTuple):
    """The steps from a row to the positions of a tensor. Without any, each row is one position."""

    levels: int
    depth: int


class LocalRecord(NamedTuple):
    """A tensor that is held a tile at a time, in a thread's scratch memory."""

    pattern: int  # which of the pass's patterns
    block: Number  # the bytes for each position
    offset: Number
    bytes: Number
    clears: bool
    writer: int  # which of the pass's stages
    readers: int  # cells that list the arguments in which its address goes
    reader_count: int


LAUNCH = Operation, Rule, LaunchRecord, PassRecord, StageRecord, LevelRecord, PatternRecord, LocalRecord


# How native/entry.c gets from Python objects to the cells of a launch.


class NumberRecord(NamedTuple):
    number: int  # which of the call's extents and strides
    cell: int


class ArrayRecord(NamedTuple):
    input: int
    level: int  # -1 for the values
    is_crd: bool  # or else `pos`
    index_bytes: int  # that the kernel expects; 0 if any will do
    is_length: bool  # the cell wants its length, not its address
    cell: int


class OutputRecord(NamedTuple):
    cell: int
    ndim: int


class Family(IntEnum):
    DENSE = 0
    TENSOR = auto()
    COMPRESSED = auto()
    LOOSE = auto()


class GuardRecord(NamedTuple):
    """What an operand of a warm call must be like."""

    family: Family
    ndim: int
    has_gaps: bool  # a dense operand must then have the very same strides
    least: int  # entries; of a dense operand, only whether there are any
    most: int


class AxisRecord(NamedTuple):
    """One for each mode of each operand, from the innermost in memory to the outermost."""

    mode: int
    size: int
    stride: int


class SizeRecord(NamedTuple):
    """The range for some axes, whose extents must all be equal."""

    least: int
    most: int


class SourceRecord(NamedTuple):
    """Where one of a call's extents and strides comes from."""

    size: int  # or -1
    value: int


class ReadingRecord(NamedTuple):
    """How an input of the launch is had from an operand."""

    operand: int
    is_direct: bool  # without calling its reader
    ordered: bool  # foreign indices must be sorted and unique


ENTRY = (
    *(NumberRecord, ArrayRecord, OutputRecord),
    *(Family, GuardRecord, AxisRecord, SizeRecord, SourceRecord, ReadingRecord),
)


def packed(first: Iterable[int], *sections: Sequence[int | Iterable[int]]) -> NDArray[np.int64]:
    """Return the words `first`, and then for each section the number of its records and their fields."""
    words = list(first)
    for section in sections:
        words.append(len(section))
        for record in section:
            words += [record] if isinstance(record, int) else record
    return np.array(words, np.int64)


def declarations(kinds: Iterable[Any]) -> str:
    """Return the C structs for these records, and the constants for these enumerations."""
    lines = []
    for kind in kinds:
        if issubclass(kind, IntEnum):
            lines.append(f"enum {{ {', '.join(f'SA_{member.name}' for member in kind)} }};")
        else:
            name = re.sub("(?=[A-Z])", "_", kind.__name__.removesuffix("Record")).lower()
            lines.append(f"typedef struct {{ int64_t {', '.join(kind._fields)}; }} sa{name};")
    return "\n".join(lines)
