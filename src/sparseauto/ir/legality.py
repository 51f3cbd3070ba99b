"""The one check that a schedule tree can be run and computes its expression."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from sparseauto.errors import ScheduleError
from sparseauto.ir.chains import ordered_accesses
from sparseauto.ir.iteration import is_linear_in, keys, required, required_by
from sparseauto.ir.meaning import same_value
from sparseauto.ir.statements import flatten, nested_sums
from sparseauto.ir.stepping import loop_fault, vector_fault
from sparseauto.ir.tree import (
    Assign,
    Forall,
    Sequence,
    Step,
    Stmt,
    Where,
    last_leaf,
    leaves,
    reads,
    statements_of,
    target_of,
    walk,
)
from sparseauto.notation.formula import MAX_VALUES
from sparseauto.notation.nodes import (
    COORDINATE,
    Access,
    Addition,
    Expression,
    Node,
    Product,
    Sum,
    accesses,
    map_accesses,
)
from sparseauto.notation.text import show


def check(expression: Expression, root: Stmt) -> None:
    """Raise a `ScheduleError` with the reason, unless `root` is a legal schedule of the formula."""
    result = target_of(root)
    if (result.name, result.indices) != (expression.result.name, expression.result.indices):
        raise ScheduleError(f"the schedule computes {show(result)}, not {show(expression.result)}")
    if last_leaf(root).algebra != expression.algebra:
        raise ScheduleError(f"the schedule takes a {last_leaf(root).algebra}, not a {expression.algebra}")
    value = _value_of(root, list(accesses(expression.value)), expression.result)
    if not same_value(value, expression.value):
        raise ScheduleError(f"the schedule computes {show(value)}, which is not {show(expression.value)}")


def checked_statements(program: Expression, root: Stmt) -> list[Expression]:
    """Return the formula that each statement of `root` computes, if they can run in place of `program`.

    That they mean the same as the program is the business of `rewriting`, which made them.
    """
    known = {access.name: access for access in program.inputs}
    names = {*known, COORDINATE}
    formulas = []
    for tree in statements_of(root):
        target, own = target_of(tree), {leaf.target.name for leaf in leaves(tree)}
        if not names.isdisjoint(own):
            raise ScheduleError(f"{min(names & own)} is computed twice, or is an operand")
        given = [access for access in reads(tree) if access.name not in own]
        for access in (*given, *(a.owner for a in (*given, target) if a.pattern_source)):
            if access.name != COORDINATE and not _is_view(access, known.get(access.name)):
                raise ScheduleError(f"{show(access)} is neither an operand nor a tensor computed before")
        formulas.append(Expression(target, _value_of(tree, given, target), algebra=last_leaf(tree).algebra))
        known[target.name] = target
        names |= own
    for result in program.results:
        if result.name not in known or len(known[result.name].indices) != len(result.indices):
            raise ScheduleError(f"the schedule does not compute {show(result)}")
    return formulas


def _is_view(access: Access, tensor: Access | None) -> bool:
    """Return whether `access` can read `tensor`: as it is, or in a layout to which it can be converted."""
    if tensor is None or (len(access.indices), access.is_sparse) != (len(tensor.indices), tensor.is_sparse):
        return False
    source, wanted = tensor.owner, access.pattern_source
    return not wanted or (access.format, wanted.name, wanted.format) == (
        tensor.format,
        source.name,
        source.format,
    )


def _value_of(root: Stmt, operands: list[Access], result: Access) -> Node:
    checker, scope = _Checker(operands, result), _Scope(target_of(root), {})
    # A result that the formula itself puts on a pattern is only wanted there.
    value = (
        checker.value(root, scope)
        if result.pattern_source and scope.target == result
        else checker.tensor(root, scope)
    )
    if fault := vector_fault(root):
        raise ScheduleError(fault)
    return value


@dataclass(frozen=True, slots=True)
class _Scope:
    target: Access
    temporaries: Mapping[str, tuple[Access, bool, Node]]  # those that may be read: whether whole, and values
    loops: tuple[Forall, ...] = ()
    declared: int = 0  # how many of the loops enclose the target's declaration
    branched: int = 0  # how many of them enclose the last branch
    consumers: tuple[Stmt, ...] = ()  # of the target, and of each temporary that it goes into
    path: tuple[int, ...] = ()

    @property
    def opened(self) -> list[str]:
        return [loop.index for loop in self.loops if loop.step is not Step.TILE]

    def refusal(self, reason: str) -> ScheduleError:
        return ScheduleError(f"at path {list(self.path)}, {reason}")


class _Checker:
    def __init__(self, operands: list[Access], result: Access) -> None:
        self.operands = {access.name: access for access in operands}
        self.on_patterns = {access for access in operands if access.pattern_source}
        self.names = {result.name, *self.operands}

    def tensor(self, stmt: Stmt, scope: _Scope) -> Node:
        """Return the value of the target that `stmt` computes."""
        value = self.value(stmt, scope)
        if scope.target.pattern_source:
            _check_pattern(scope.target, stmt, value, scope)
        return value

    def value(self, stmt: Stmt, scope: _Scope) -> Node:
        match stmt:
            case Assign():
                return self.leaf(stmt, scope)
            case Forall(body=body):
                if fault := loop_fault(stmt, scope.loops):
                    raise scope.refusal(fault)
                return self.value(body, replace(scope, loops=(*scope.loops, stmt)))
            case Where():
                return self.where(stmt, replace(scope, branched=len(scope.loops)))
            case Sequence(parts):
                scopes = [replace(scope, path=(*scope.path, number)) for number in range(len(parts))]
                return Addition(tuple(map(self.value, parts, scopes)))

    def where(self, stmt: Where, scope: _Scope) -> Node:
        temporary = target_of(stmt.producer)
        if stmt.named:
            raise scope.refusal("a statement of a program cannot stand inside another")
        if last_leaf(stmt).algebra != "sum" and is_linear_in(stmt.consumer, temporary.name):
            raise scope.refusal(f"no factor can be cut off from a {last_leaf(stmt).algebra}")
        name, indices = temporary.name, temporary.indices
        if name in self.names or not re.fullmatch("T[0-9]+", name):
            raise scope.refusal(f"a temporary needs a name of its own such as T1, not {name!r}")
        self.names.add(name)
        if len(set(indices)) < len(indices) or not set(indices).isdisjoint(scope.opened):
            raise scope.refusal(
                f"{show(temporary)} must name each index once, and none of the loops around it"
            )
        is_whole = not scope.loops
        if temporary.pattern_source and not is_whole:
            raise scope.refusal(f"{name} can follow a pattern only outside all loops; hoist it first")
        if temporary.is_sparse and not is_whole:
            _check_workspace(temporary, stmt, scope)
        if not any(_is_reading(access, temporary, is_whole) for access in reads(stmt.consumer)):
            raise scope.refusal(f"the consumer never reads {show(temporary)} as its producer stores it")
        consumers = (*scope.consumers, stmt.consumer)
        inner = replace(
            scope, target=temporary, declared=len(scope.loops), consumers=consumers, path=(*scope.path, 0)
        )
        known = {**scope.temporaries, name: (temporary, is_whole, self.tensor(stmt.producer, inner))}
        return self.value(stmt.consumer, replace(scope, temporaries=known, path=(*scope.path, 1)))

    def leaf(self, stmt: Assign, scope: _Scope) -> Node:
        if stmt.target != scope.target:
            raise scope.refusal(f"{show(stmt.target)} is written in place of {show(scope.target)}")
        if nested_sums(Product(stmt.factors)):
            raise scope.refusal("a factor holds a sum, which needs a producer of its own")
        if stmt.algebra != "sum" and scope.consumers:
            raise scope.refusal(f"the temporary {stmt.target.name} must be a sum")
        opened = scope.opened
        for access in (stmt.target, *reads(stmt)):
            if missing := [index for index in access.indices if index not in opened]:
                raise scope.refusal(f"no loop over {missing[0]} encloses {show(access)}")
        for access in ordered_accesses(stmt):
            _check_level_order(access, scope)
        _check_tiles(scope)
        self.check_lists(stmt, scope)
        value = map_accesses(Product(stmt.factors), lambda access: self.read(access, scope))
        # Temporaries that are read twice could double the value at every step.
        if sum(1 for _ in accesses(value)) > MAX_VALUES:
            raise scope.refusal("the schedule reads more operands than any expression has")
        own = dict.fromkeys(loop.index for loop in scope.loops[scope.declared :])
        summed = tuple(index for index in own if index not in stmt.target.indices)
        return Sum(summed, value) if summed else value

    def check_lists(self, stmt: Assign, scope: _Scope) -> None:
        """Check that one nest simply walks each list of coordinates, which repeats them and cannot
        be searched.
        """
        shared = {loop.index for loop in scope.loops[: scope.branched]}
        for access in (stmt.target, *reads(stmt)):
            if listed := access.stored[len(access.format.levels.rstrip("c")) :]:
                is_alone = ordered_accesses(stmt) == required_by(stmt) == [access]
                if access.name not in self.operands or not is_alone or not shared.isdisjoint(listed):
                    raise scope.refusal(
                        f"{access.name} can be a list of coordinates only as the one sparse operand of a "
                        f"product, with no branch inside its loops {', '.join(listed)}; use 'csf'"
                    )

    def read(self, access: Access, scope: _Scope) -> Node:
        if access.name in scope.temporaries and _is_reading(access, *scope.temporaries[access.name][:2]):
            return scope.temporaries[access.name][2]
        if access.name not in self.operands or (access.pattern_source and access not in self.on_patterns):
            raise scope.refusal(f"{show(access)} is neither an operand nor a temporary computed before")
        if access.is_sparse != self.operands[access.name].is_sparse:
            kind = "dense" if access.is_sparse else "sparse"
            raise scope.refusal(f"{access.name} is {kind}, and any other layout of it must be {kind} too")
        return access


def _is_reading(access: Access, temporary: Access, is_whole: bool) -> bool:
    """Return whether an access reads a temporary. A whole sparse one may be read in any sparse layout."""
    if access == temporary:
        return True
    is_same = (access.name, access.indices) == (temporary.name, temporary.indices)
    is_compressed = access.is_sparse and not access.pattern_source and "c" not in access.format.levels
    return is_same and is_whole and temporary.is_sparse and is_compressed


def _check_workspace(temporary: Access, stmt: Where, scope: _Scope) -> None:
    inside = [loop for loop in walk(stmt) if isinstance(loop, Forall) and loop.index in keys(temporary)]
    for loop in (*scope.loops, *inside):
        if loop.step in (Step.UNROLL, Step.VECTOR):
            raise scope.refusal(
                f"the sparse temporary {temporary.name} takes one entry at a time, so loop {loop.index} "
                "cannot be unrolled or vectorised; keep the temporary dense"
            )


def _check_level_order(access: Access, scope: _Scope) -> None:
    wanted = tuple(dict.fromkeys(keys(access)))  # The dense block of a position can be read in any order.
    found = [index for index in scope.opened if index in wanted]
    for first, second in zip(wanted, found, strict=True):
        if first != second:
            owner = (
                f"{access.name}, on the pattern of {access.pattern_source.name},"
                if access.pattern_source
                else access.name
            )
            raise scope.refusal(
                f"{owner} stores its levels in the order {', '.join(wanted)}, so loop {first} must be "
                f"outside loop {second}; reorder the loops, or give it another format"
            )


def _check_tiles(scope: _Scope) -> None:
    """Check that a target outside a tile gets all of it, and one inside never sums over just the tile."""
    opened = scope.opened
    inside = [loop.index for loop in scope.loops[scope.declared :]]
    for depth, loop in enumerate(scope.loops):
        index = loop.index
        if loop.step is Step.TILE and depth >= scope.declared and index not in opened:
            raise scope.refusal(f"{show(scope.target)} is inside a tile of {index} that no loop walks")
        if depth < scope.declared and index in inside and index not in scope.target.indices:
            raise scope.refusal(f"{show(scope.target)} is declared inside a tile of {index} and must keep it")


def _check_pattern(target: Access, stmt: Stmt, value: Node, scope: _Scope) -> None:
    source, depth = target.pattern_source, len(keys(target))
    assert source
    if keys(target) != source.stored[:depth] or not source.format.levels.startswith(
        target.format.levels[:depth] or "no levels"
    ):
        raise scope.refusal(f"the sparse levels of {show(target)} are not the first levels of {show(source)}")
    bounds = [
        *required(Product(flatten(value, target.indices))),
    ]
    bounds += [
        access for user in (stmt, *scope.consumers) for access in required_by(user) if access != target
    ]
    if source not in bounds and not any(a.pattern_source == source and len(keys(a)) >= depth for a in bounds):
        raise scope.refusal(
            f"{show(target)} has entries that are needed outside the pattern of {show(source)}"
        )
