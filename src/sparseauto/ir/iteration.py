"""Which sparse tensors decide where a statement has work to do."""

from __future__ import annotations

import cmath
from collections.abc import Collection, Container, Iterable
from functools import lru_cache

import numpy as np

from sparseauto.ir.tree import Assign, Forall, Sequence, Step, Stmt, Where, leaves, target_of
from sparseauto.notation.nodes import Access, Addition, Call, Constant, Node, Product, children
from sparseauto.notation.operators import FUNCTIONS


def keys(access: Access) -> tuple[str, ...]:
    """Return the indices that select a stored position: all but those of the trailing dense levels."""
    return access.stored[: len(access.format.levels.rstrip("d"))]


def tail(access: Access) -> tuple[str, ...]:
    """Return the indices of the dense block that each stored position holds."""
    return access.stored[len(access.format.levels.rstrip("d")) :]


def is_assembled(target: Access) -> bool:
    """Return whether the pattern of `target` only becomes known as it is computed."""
    return target.is_sparse and target.pattern_source is None


def required(node: Node) -> list[Access]:
    """Return the sparse accesses without whose entry `node` is zero."""
    match node:
        case Access():
            return [node] if node.is_sparse else []
        case Product(factors):
            return list(dict.fromkeys(access for factor in factors for access in required(factor)))
        case Addition(terms):
            return _common([required(term) for term in terms])
        case Call(function, arguments):
            each = [required(argument) for argument in arguments]
            found = dict.fromkeys(access for group in each for access in group)
            return [
                a for a in found if keeps_zero(function, arguments, [_is_among(a, group) for group in each])
            ]
        case _:
            return []


def keeps_zero(function: str, arguments: tuple[Node, ...], is_zero: list[bool]) -> bool:
    """Return whether a call gives zero when the arguments marked in `is_zero` are, whatever the rest are."""
    known = [
        0.0 if zero else argument.value.real if isinstance(argument, Constant) else None
        for argument, zero in zip(arguments, is_zero, strict=True)
    ]
    match function, known:
        case "detach" | "everywhere", _:
            return False
        case ("where", [0.0, _, 0.0] | [_, 0.0, 0.0]) | ("prelu" | "differentiated_as", [0.0, _]):
            return True
    return None not in known and _is_zero_at(function, tuple(known))


@lru_cache(1024)
def _is_zero_at(function: str, numbers: tuple[float, ...]) -> bool:
    with np.errstate(all="ignore"):
        return bool(FUNCTIONS[function].compute(*numbers) == 0)


def is_singular(node: Node, tainted: Container[str] = ()) -> bool:
    """Return whether `node` can be infinite or NaN on finite operands. The tensors `tainted` can be."""
    match node:
        case Access(name):
            return name in tainted
        case Constant(value):
            return not cmath.isfinite(value)
        case Call("stored", _):
            return False
        case Call("reciprocal", (Constant(value),)):
            return value == 0
        case Call("power", (base, Constant(int(exponent)))) if exponent >= 0:
            return is_singular(base, tainted)
        case Call(function) if FUNCTIONS[function].is_singular:
            return True
        case _:
            return any(is_singular(child, tainted) for child in children(node))


def owners(needed: Iterable[Access]) -> tuple[Access, ...]:
    """Return the distinct tensors that hold the patterns of `needed`."""
    return tuple(dict.fromkeys(access.owner for access in needed))


def required_by(stmt: Stmt) -> list[Access]:
    """Return the sparse accesses without whose entry `stmt` does nothing, so that loops around it
    may walk them.

    A target that shares an operand's pattern is one of them.
    """
    match stmt:
        case Assign(target, factors):
            return required(Product(factors)) + ([target] if target.pattern_source else [])
        case Forall(body=body):
            return required_by(body)
        case Sequence(parts):
            return _common([required_by(part) for part in parts])
        case Where(consumer, producer):
            temporary = target_of(producer).name
            found = [access for access in required_by(consumer) if access.name != temporary]
            if not stmt.named and is_linear_in(consumer, temporary):
                found += required_by(producer)
            return list(dict.fromkeys(found))


def walkable(needed: Iterable[Access], index: str, opened: Collection[str]) -> list[Access]:
    """Return those of `needed` whose next level, inside the loops `opened`, lists coordinates of `index`."""
    found = []
    for access in needed:
        path = keys(access)
        if index in path:
            level = path.index(index)
            if access.format.levels[level] != "d" and all(above in opened for above in path[:level]):
                found.append(access)
    return found


def lead_of(loop: Forall, opened: Collection[str]) -> Access | None:
    """Return the tensor whose stored coordinates `loop` walks, or None if it visits every coordinate.

    `opened` has the indices of the loops around it, outermost first.
    """
    choices = walkable(required_by(loop.body), loop.index, opened)
    shared = [access for access in choices if access.pattern_source]
    # The loop has to reach all the positions of a target, and a list of coordinates cannot be searched.
    written = {leaf.target for leaf in leaves(loop)} if shared else set()
    forced = [access for access in shared if access in written or "c" in access.owner.format.levels]
    if forced:
        return min(forced, key=lambda access: access != target_of(loop)).owner
    named = [access for access in choices if loop.lead in (access.name, access.owner.name)]
    return next(iter(possible_leads(named or shared + choices, loop.index, opened)), None)


def possible_leads(choices: Iterable[Access], index: str, opened: Collection[str]) -> list[Access]:
    """Return one access of each tensor that holds a pattern of `choices`.

    Of several fibres of one tensor, a loop walks the one that was found last. The others stay the same
    for longer, so it pays to make maps of them.
    """

    def depth(access: Access) -> int:
        above = access.stored[: access.stored.index(index)]
        return max((number for number, each in enumerate(opened) if each in above), default=-1)

    found: dict[str, Access] = {}
    for access in owners(choices):
        found[access.name] = max(found[access.name], access, key=depth) if access.name in found else access
    return list(found.values())


def arrives_in_order(stmt: Stmt, own: tuple[str, ...]) -> bool:
    """Return whether `stmt` reaches its target's entries in ascending order of the keys `own`."""
    unsorted = False  # a workspace lists its entries as they came
    while own:
        match stmt:
            case Where(consumer, producer):
                stmt, unsorted = consumer, unsorted or target_of(producer).is_sparse
            case Forall(index, body, Step.ONE) if index == own[0] and not unsorted:
                stmt, own = body, own[1:]
            case _:
                return False
    return True


def is_looked_up(stmt: Stmt, access: Access) -> bool:
    """Return whether every use of `access` takes its entry or else zero, so that no code depends on
    having one.
    """
    return all(access not in (leaf.target.pattern_source, *required_by(leaf)) for leaf in leaves(stmt))


def is_worth_a_map(loops_between: int, is_vast: bool) -> bool:
    """Return whether to spread a fibre out over its whole extent, instead of merging a loop with it.

    That pays if loops lie between the one that finds the fibre and the one that searches it.
    """
    return loops_between > 0 and not is_vast


def is_linear_in(stmt: Stmt, name: str) -> bool:
    """Return whether the tensor `name` reaches the target of `stmt` as a factor, outside any function."""
    for leaf in leaves(stmt):
        if any(isinstance(factor, Access) and factor.name == name for factor in leaf.factors):
            return leaf.target == target_of(stmt) or is_linear_in(stmt, leaf.target.name)
    return False


def _common(groups: list[list[Access]]) -> list[Access]:
    return [access for access in groups[0] if all(_is_among(access, group) for group in groups[1:])]


def _is_among(access: Access, group: list[Access]) -> bool:
    """Return whether one of `group` has an entry exactly where `access` has."""
    return any(a == access or (a.owner == access.owner and keys(a) == keys(access)) for a in group)
