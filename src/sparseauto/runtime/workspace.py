"""The workspace of a launch: one piece of memory, which blocks share if their lifetimes do not meet."""

from __future__ import annotations

import bisect
from dataclasses import dataclass

from sparseauto.runtime.cells import CellTable
from sparseauto.runtime.structs import Number


@dataclass
class Block:
    """Memory in the workspace, which is needed from the pass `first` to the pass `last`."""

    size: Number
    first: int
    last: int
    offset: Number = 0

    def meets(self, other: Block) -> bool:
        return other.first <= self.last and self.first <= other.last


def place(table: CellTable, blocks: list[Block]) -> Number:
    """Give each block an offset, and return the size of the workspace.

    The planned sizes decide the order from bottom to top. At the time of a call, each block starts where
    the highest ends of those below that it meets in time, so any other sizes are safe too.
    """
    planned: list[tuple[int, int, Block]] = []
    for block in sorted((b for b in blocks if b.size != 0), key=lambda b: -table.likely(b.size)):
        start, size = 0, max(table.likely(block.size), 1)
        for low, high, other in planned:  # The block goes in the lowest gap that holds it.
            if block.meets(other) and low < start + size:
                start = max(start, high)
        bisect.insort(planned, (start, start + size, block), key=lambda entry: entry[0])
    placed: list[tuple[Block, Number]] = []
    for _, _, block in planned:
        block.offset = table.largest(end for other, end in placed if block.meets(other))
        placed.append((block, table.after(block.offset, block.size)))
    return table.largest(end for _, end in placed)
