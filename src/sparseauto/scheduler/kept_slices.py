"""Whether a stage reads its matrix in the slices of `ir.slices`, and what it then costs."""

from __future__ import annotations

from sparseauto.ir.slices import WINDOW, sliceable
from sparseauto.ir.tree import Stmt
from sparseauto.notation.nodes import Access
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.costs import Model

LARGEST = 2**28  # entries or extent; slices have 32-bit positions, also for operands a little larger


def sliced_matrix(model: Model, stage: Stmt) -> Access | None:
    """Return the matrix of `stage` if it can keep slices, and threads can share it evenly by windows."""
    problem, matrix = model.problem, sliceable(stage)
    if matrix is None or matrix.name not in problem.kept or model.loops.lanes == 1:
        return None
    pattern, threads = problem.patterns[matrix.name], problem.threads
    rows, columns = (problem.volume([index]) for index in matrix.stored)
    is_even = rows >= 4 * WINDOW * threads and pattern.heaviest(matrix.format.order[0]) * threads < 1 / 16
    fits = WINDOW <= rows <= pattern.nnz < LARGEST and columns < LARGEST
    return matrix if fits and (is_even or threads == 1) else None


def sliced_cycles(model: Model, matrix: Access, plain: float) -> tuple[float, float]:
    """Return the cycles for the rows and for the entries of a stage that takes `plain` without slices."""
    rows = model.problem.volume(matrix.stored[:1])
    control = min(plain / 2, rows * (c.ENTRY + c.MISPREDICTION))
    return rows * c.SLICED_ROW, (plain - control) * c.SLICED_SHARE
