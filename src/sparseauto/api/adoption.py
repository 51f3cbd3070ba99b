"""A schedule that was written without operands, fitted to the ones at hand. Its loops stay as they are."""

from __future__ import annotations

from dataclasses import replace

from sparseauto.api.binding import Binding
from sparseauto.errors import OperandTypeError, ScheduleError
from sparseauto.ir.iteration import tail
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.sparsity import sparse_target
from sparseauto.ir.tracking import with_tensor
from sparseauto.ir.tree import (
    Assign,
    Forall,
    Step,
    Stmt,
    map_branches,
    map_leaves,
    nest,
    reads,
    stages,
    target_of,
)
from sparseauto.notation.nodes import Access, accesses
from sparseauto.notation.text import show


def adopted(schedule: Schedule, binding: Binding) -> Stmt:
    if not isinstance(schedule, Schedule):
        raise OperandTypeError(f"schedule must be a Schedule, not {type(schedule).__name__}; see sa.schedule")
    root = schedule.root
    if show(schedule.expression) != show(binding.expression):
        if show(schedule.expression) != show(binding.written):
            raise ScheduleError(
                f"the schedule computes {show(schedule.expression)}, not {show(binding.written)}; "
                "make it from the same text"
            )
        root = _without_repeats(root, binding)
    for access in accesses(schedule.expression.value):
        given = binding.inputs.get(access.name)
        if given and given.format.ndim and given.format.is_dense == access.is_sparse:
            kind = "dense" if given.format.is_dense else "sparse"
            raise ScheduleError(
                f"{access.name} is {kind}, but the schedule was made for format {str(access.format)!r}; "
                f"make it with formats={{{access.name!r}: {str(given.format)!r}}}"
            )
    result = binding.expression.result
    if not binding.is_sparse:
        root = with_tensor(root, result)
    elif not target_of(root).is_sparse:
        root = with_tensor(
            root, sparse_target(result, tuple(a for a in reads(stages(root)[-1]) if a.name in binding.inputs))
        )
    return _vectorised(root, ())


def _without_repeats(root: Stmt, binding: Binding) -> Stmt:
    """`root` reading the diagonals and unbroadcast operands that `binding` provides."""

    def plain(access: Access) -> Access:
        new = binding.renamed.get((access.name, access.indices))
        if new is None or new.indices == access.indices:
            return access if new is None else replace(access, name=new.name)
        stored = tuple(i for i in dict.fromkeys(access.stored + new.indices) if i in new.indices)
        return new.laid_out(stored, "s" * len(stored)) if new.is_sparse else new

    def leaf(stmt: Assign) -> Stmt:
        target = stmt.target
        if target.pattern_source and plain(target.pattern_source).indices != target.pattern_source.indices:
            target = replace(target, pattern_source=None)
        new = replace(stmt.reading(plain), target=target)
        known = {index for access in reads(stmt) for index in access.indices}
        return nest(tuple(i for access in reads(new) for i in access.indices if i not in known), new)

    return map_leaves(root, leaf)


def _vectorised(stmt: Stmt, outer: tuple[Forall, ...]) -> Stmt:
    """`stmt` with vectors in each innermost loop that only steps through consecutive elements."""
    if not isinstance(stmt, Forall):
        return map_branches(stmt, lambda branch: _vectorised(branch, outer))
    if not isinstance(stmt.body, Assign):
        return replace(stmt, body=_vectorised(stmt.body, (*outer, stmt)))
    holders = [access for access in (*reads(stmt), stmt.body.target) if stmt.index in access.indices]
    consecutive = all(tail(access)[-1:] == (stmt.index,) for access in holders)
    is_free = not any(loop.step is Step.VECTOR or loop.index == stmt.index for loop in outer)
    return (
        replace(stmt, step=Step.VECTOR, size=4) if consecutive and is_free and stmt.step is Step.ONE else stmt
    )
