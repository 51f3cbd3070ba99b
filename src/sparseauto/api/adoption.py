"""A schedule that was written without operands, fitted to the ones at hand. Its loops stay as they are."""

from __future__ import annotations

from dataclasses import replace

from sparseauto.api.binding import Binding
from sparseauto.errors import OperandTypeError, ScheduleError
from sparseauto.ir.physical import with_vectors
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.sparsity import sparse_target
from sparseauto.ir.tracking import with_tensor
from sparseauto.ir.tree import (
    Assign,
    Stmt,
    map_leaves,
    nest,
    reads,
    stages,
    target_of,
)
from sparseauto.notation.nodes import COORDINATE, Access, unprimed
from sparseauto.notation.text import show


def adopted(schedule: Schedule, binding: Binding) -> Stmt:
    """Return the tree of `schedule` for the operands and the result layouts of `binding`."""
    if not isinstance(schedule, Schedule):
        raise OperandTypeError(f"schedule must be a Schedule, not {type(schedule).__name__}; see sa.schedule")
    root = schedule.root
    if show(schedule.expression) != show(binding.expression):
        if show(schedule.expression) != show(binding.written):
            raise ScheduleError(
                f"the schedule computes {show(schedule.expression)}, not {show(binding.written)}; "
                "make it from the same text"
            )
        if schedule.is_rewritten:
            raise ScheduleError(
                "a schedule for a program cannot be fitted to diagonals, or to booleans among other numbers; "
                "start from plan(...).schedule for these operands"
            )
        root = _without_repeats(root, binding)
    for access in schedule.expression.inputs:
        given = binding.inputs.get(access.name)
        if given and given.format.ndim and given.format.is_dense == access.is_sparse:
            kind = "dense" if given.format.is_dense else "sparse"
            raise ScheduleError(
                f"{access.name} is {kind}, but the schedule was made for format {str(access.format)!r}; "
                f"make it with formats={{{access.name!r}: {str(given.format)!r}}}"
            )
    result = binding.expression.result
    if schedule.is_rewritten:
        _require_fit(root, binding)
    elif not binding.is_sparse:
        root = with_tensor(root, result)
    elif not target_of(root).is_sparse:
        root = with_tensor(
            root, sparse_target(result, tuple(a for a in reads(stages(root)[-1]) if a.name in binding.inputs))
        )
    return with_vectors(root)


def _require_fit(root: Stmt, binding: Binding) -> None:
    """Refuse statements unless their results are of the kinds wanted, and each tensor has one shape."""
    made = {target_of(stage).name: target_of(stage) for stage in stages(root)}
    for result in binding.results:
        if made[result.access.name].is_sparse and not result.is_sparse:
            raise ScheduleError(
                f"the schedule gives a sparse {result.access.name}; leave out format= and out="
            )
    shapes: dict[str, tuple[int, ...]] = {}
    for access in (
        *binding.expression.inputs,
        *made.values(),
        *reads(root),
        *(r.access for r in binding.results),
    ):
        for each in (access, access.owner) if access.name != COORDINATE else ():
            shape = tuple(binding.extents.get(unprimed(index), -1) for index in each.indices)
            if -1 in shape or shapes.setdefault(each.name, shape) != shape:
                raise ScheduleError(f"the schedule reads {show(each)} with other extents than it has")


def _without_repeats(root: Stmt, binding: Binding) -> Stmt:
    """Return `root` reading the diagonals and unbroadcast operands that `binding` provides."""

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
