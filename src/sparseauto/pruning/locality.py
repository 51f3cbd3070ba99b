"""How well the loops of a schedule suit the order in which its tensors are stored."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from itertools import combinations

from sparseauto.ir.complexity import Symbols, leaf_iterations
from sparseauto.ir.iteration import tail
from sparseauto.ir.polynomial import Polynomial, monomial
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.sections import descend, sections
from sparseauto.ir.tree import Assign, Stmt, reads
from sparseauto.notation.nodes import Access, Expression


def can_vectorise(expression: Expression, tensors: Iterable[Access], loops: Collection[str]) -> bool:
    """Return whether one of `loops` is dense and runs along every operand, and the result, that has
    its index.

    Temporaries do not count: they can be laid out to suit.
    """
    given = {expression.result.name, *expression.operands}
    fixed = [access for access in tensors if access.name in given or access.is_sparse]
    return any(
        all(
            index not in access.stored[:-1] and index in tail(access)
            for access in fixed
            if index in access.indices
        )
        for index in loops
    )


def scalar_time(schedule: Schedule) -> Polynomial:
    """Return the iterations of the assignments that have no loop of their own that could run on vectors."""
    own_loops = [section.order for _, section in sections(schedule.root) if isinstance(section.end, Assign)]
    counted = leaf_iterations(Symbols(schedule.expression), schedule.root)
    total = Polynomial()
    for (leaf, iterations), loops in zip(counted, own_loops, strict=True):
        if not can_vectorise(schedule.expression, (leaf.target, *reads(leaf)), loops):
            total += iterations
    return total


def _accesses_in_loops(root: Stmt) -> Iterator[tuple[Access, list[str]]]:
    for path, section in sections(root):
        if isinstance(section.end, Assign):
            loops = [loop.index for loop in descend(root, path)[0] + section.loops]
            for access in (section.end.target, *reads(section.end)):
                yield access, loops


def strides(root: Stmt) -> Polynomial:
    """Over all assignments, how far each access jumps in the innermost loop. A step of one counts 0."""
    jumps = (
        tail(access)[tail(access).index(loops[-1]) + 1 :]
        for access, loops in _accesses_in_loops(root)
        if loops and loops[-1] in tail(access)
    )
    return Polynomial.of((monomial((index, 1) for index in later), 1) for later in jumps if later)


def disagreements(root: Stmt) -> int:
    """Return the pairs of an access's indices whose loops are the other way round."""
    return sum(
        loops.index(first) > loops.index(second)
        for access, loops in _accesses_in_loops(root)
        for first, second in combinations(access.stored, 2)
    )
