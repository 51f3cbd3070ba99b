"""Sliced rows: a layout of a CSR matrix in which rows of equal length run side by side.

The rows are taken in windows. In each window they are sorted by length, and every `HEIGHT` rows of one
length form a slice, whose entries are interleaved: all first entries, then all second ones, and so on. The
rows that are left over follow as they are. This is sliced ELLPACK without padding, so a kernel meets stored
entries only, and any reduction and function can use it.
"""

from __future__ import annotations

from sparseauto.ir.iteration import lead_of
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, reads
from sparseauto.ir.value_rules import loads
from sparseauto.notation.nodes import Access

HEIGHT = 8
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
    """Return the access whose arrays hold the slices of `matrix`.

    Its first level lists the rows of each window, and its second the entries of each slice or single row.
    """
    name = f"{matrix.name} sliced {matrix.format.order}"
    return Access.dense(name, matrix.stored).laid_out(matrix.stored, "ss")
