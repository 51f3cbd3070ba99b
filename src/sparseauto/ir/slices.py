"""Sliced rows: a layout of a CSR matrix in which rows of equal length run side by side.

The rows are taken in windows, and those of a window are stored as three kinds of units, in this order.

- A block is `BLOCK` consecutive rows with the same columns, as finite elements give them. It stores the
  columns once, and interleaves the values. If there is one row too few, the last is repeated.
- A slice is `HEIGHT` rows of one length, found by sorting. Their entries are interleaved: all first
  entries, then all second ones, and so on.
- A single row is one that is left over.

This is sliced ELLPACK without padding, so a kernel meets stored entries only, and any reduction and function
can use it. The arrays are those of a tensor with two sparse levels:

    pos0   for each window: its first block, slice and single row, and how far values lie ahead of columns
    crd0   for each window: the first and last row of each block, then the rows of the other units
    pos1   for each unit: where its columns start
    crd1   the columns
"""

from __future__ import annotations

from sparseauto.ir.iteration import lead_of
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, reads
from sparseauto.ir.value_rules import loads
from sparseauto.notation.nodes import Access

BLOCK, HEIGHT = 4, 8
WINDOW = 256  # rows, so that one byte tells them apart
NARROW = 2**16  # with fewer columns than this, their coordinates take 16 bits


def sliceable(stage: Stmt) -> Access | None:
    """Return the CSR matrix whose rows `stage` reduces to one number each, if that is all that it does."""
    match stage:
        case Forall(row, Forall(column, Assign(target), Step.ONE | Step.UNROLL) as entries, Step.ONE):
            matrix = lead_of(entries, [row])
            sparse = [access for access in (target, *reads(stage)) if access.is_sparse]
            is_csr = matrix and matrix.format.levels == "ds" and matrix.stored == (row, column)
            # Merely counting the entries takes one step for each row as it is.
            reads_entries = any(column in access.indices for access in loads(stage))
            is_plain = sparse == [matrix] and target.indices == (row,)
            return matrix if is_csr and is_plain and reads_entries else None
    return None


def in_slices(matrix: Access) -> Access:
    """Return the access whose arrays hold the slices of `matrix`."""
    name = f"{matrix.name} sliced {matrix.format.order}"
    return Access.dense(name, matrix.stored).laid_out(matrix.stored, "ss")
