"""The directives that restructure loops. They leave legality to `legality.check`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from sparseauto.errors import ScheduleError
from sparseauto.ir.chains import chain, ordered_accesses, suited_order
from sparseauto.ir.sections import (
    Leaf,
    Path,
    Section,
    descend,
    grafted,
    map_tensors,
    opened,
    outer_indices,
    sections,
    with_producers,
)
from sparseauto.ir.statements import temporary_names, unfused
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, Where, leaves, nest, target_of
from sparseauto.notation.nodes import Access, Expression, Node, accesses
from sparseauto.notation.text import show


def fresh_names(expression: Expression, targets: Iterable[Access]) -> Iterator[str]:
    taken = {target.name for target in targets}
    return (name for name in temporary_names(expression) if name not in taken)


def index_order(expression: Expression) -> tuple[str, ...]:
    """Return all indices in the order of their first appearance, in which new temporaries store theirs."""
    return tuple(dict.fromkeys(index for access in accesses(expression.value) for index in access.indices))


def _temporary(expression: Expression, name: str, indices: set[str]) -> Access:
    return Access.dense(name, tuple(index for index in index_order(expression) if index in indices))


def leaf_at(root: Stmt, path: Path) -> Leaf:
    leaf = Leaf.of(descend(root, path)[1].end)
    if leaf is None:
        paths = ", ".join(str(list(found)) for found, section in sections(root) if Leaf.of(section.end))
        raise ScheduleError(f"the loops at path {list(path)} branch; a product is at the paths {paths}")
    return leaf


def loopfuse(expression: Expression, root: Stmt, loc: int, pol: bool, path: Path, share: int | None) -> Stmt:
    outer, section = descend(root, path)
    leaf = leaf_at(root, path)
    target, factors = leaf.assign.target, leaf.assign.factors
    if not 0 < loc < len(factors):
        advice = f"loc must be from 1 to {len(factors) - 1}" if len(factors) > 1 else "it cannot be cut"
        raise ScheduleError(
            f"the product at path {list(path)} is {' * '.join(map(show, factors))}, so {advice}"
        )
    given, kept = (factors[:loc], factors[loc:]) if pol else (factors[loc:], factors[:loc])
    name = next(fresh_names(expression, (leaf.target for leaf in leaves(root))))
    produced = outer_indices(leaf.part(Access.dense(name, ()), given))
    consumed = outer_indices(leaf.part(target, kept))
    if share is None:
        common = [index in produced & consumed for index in section.order]
        share = [*common, False].index(False)
    _check_share(share, section, path)
    shared, inner = section.loops[:share], section.loops[share:]
    around = {loop.index for loop in outer + shared}  # a tile that is open here stays in the temporary
    indices = (produced & (consumed | around)) - opened(outer + shared)
    temporary = _temporary(expression, name, indices)
    producer = leaf.part(temporary, given)
    consumer = leaf.part(target, (temporary, *kept) if pol else (*kept, temporary))
    where = Where(_within(inner, consumed | indices, consumer), _within(inner, produced, producer))
    return grafted(root, path, Section(shared, where))


def _within(loops: Iterable[Forall], indices: set[str], end: Stmt) -> Stmt:
    return Section(tuple(loop for loop in loops if loop.index in indices), end).built()


def unfuse(expression: Expression, root: Stmt, index: str, path: Path) -> Stmt:
    outer, section = descend(root, path)
    where = section.end
    moved = [loop for loop in section.loops if loop.index == index][-1:]
    if not isinstance(where, Where) or not moved:
        raise ScheduleError(
            f"no loop over {index} is shared by a producer and a consumer at path {list(path)}"
        )
    shared = tuple(loop for loop in section.loops if loop is not moved[0])
    produced, consumed = _mentioned(where.producer), _mentioned(where.consumer)
    is_tiled = any(loop.index == index for loop in outer + shared)
    old = target_of(where.producer)
    if index in produced and (index in consumed or is_tiled) and index not in old.indices:
        new = _temporary(expression, old.name, {index, *old.indices})
        where = Where(_swapped(where.consumer, old, new), _swapped(where.producer, old, new))
        consumed.add(index)
    halves = Where(_within(moved, consumed, where.consumer), _within(moved, produced, where.producer))
    return grafted(root, path, Section(shared, halves))


def hoist(expression: Expression, root: Stmt, name: str, path: Path, share: int) -> Stmt:
    outer, section = descend(root, path)
    below = dict(sections(section.built(), path))
    found = [
        p for p, s in below.items() if isinstance(s.end, Where) and target_of(s.end.producer).name == name
    ]
    if not found:
        raise ScheduleError(f"no temporary {name} is produced at or below path {list(path)}")
    _check_share(share, section, path)
    around, origin = descend(root, found[0])
    assert isinstance(origin.end, Where)
    producer, old = origin.end.producer, target_of(origin.end.producer)
    used = _mentioned(producer)
    crossed = [loop for loop in (around + origin.loops)[len(outer) + share :] if loop.index in used]
    without = grafted(root, found[0], Section.of(replace(origin, end=origin.end.consumer).built()))
    left = descend(without, path)[1]
    where: Stmt = Where(replace(left, loops=left.loops[share:]).built(), _within(crossed, used, producer))
    if crossed:
        where = _swapped(where, old, _temporary(expression, name, {*old.indices, *opened(crossed)}))
    return grafted(root, path, Section(section.loops[:share], where))


def _check_share(share: int, section: Section, path: Path) -> None:
    if not 0 <= share <= len(section.loops):
        raise ScheduleError(f"share must be from 0 to {len(section.loops)}, the loops at path {list(path)}")


def _mentioned(stmt: Stmt) -> set[str]:
    return {index for leaf in leaves(stmt) for index in outer_indices(leaf)}


def _swapped(stmt: Stmt, old: Access, new: Access) -> Stmt:
    return map_tensors(stmt, lambda access: new if access == old else access)


def reorder(root: Stmt, order: tuple[str, ...], path: Path) -> Stmt:
    """Put the loops in a new order. Where an index has a tile loop too, its first mention is the tile."""
    section = descend(root, path)[1]
    if sorted(order) != sorted(section.order):
        raise ScheduleError(
            f"the loops at path {list(path)} are {', '.join(section.order) or 'none'}, "
            f"and the order must name each of them once, but it names {', '.join(order) or 'none'}"
        )
    left = sorted(section.loops, key=lambda loop: loop.step is not Step.TILE)
    loops = tuple(left.pop([loop.index for loop in left].index(index)) for index in order)
    return grafted(root, path, replace(section, loops=loops))


def permute(root: Stmt, operands: tuple[str | int, ...], path: Path) -> Stmt:
    leaf = leaf_at(root, path)
    left = dict(enumerate(leaf.assign.factors))
    factors = []
    for operand in operands:
        if found := [
            place for place, factor in left.items() if operand == place or is_called(factor, operand)
        ]:
            factors.append(left.pop(found[0]))
    if left or len(factors) != len(operands):
        raise ScheduleError(
            f"the factors at path {list(path)} are {', '.join(map(show, leaf.assign.factors))}; "
            "list each of them once, by name or by position"
        )
    end = with_producers(replace(leaf.assign, factors=tuple(factors)), leaf.producers)
    return grafted(root, path, replace(descend(root, path)[1], end=end))


def is_called(node: Node, name: object) -> bool:
    """Return whether `name` is that of the tensor `node`, or is `node` written out."""
    if not isinstance(name, str):
        return False
    return (isinstance(node, Access) and node.name == name) or show(node).replace(" ", "") == name.replace(
        " ", ""
    )


def linearize(expression: Expression, root: Stmt, path: Path) -> Stmt:
    outer, section = descend(root, path)
    stmt = section.built()
    factors = _inlined(stmt)
    if factors is not None:
        leaf = Assign(target_of(stmt), factors)
        orders = list(_loop_orders(stmt))
        chains = [chain(access) for access in ordered_accesses(leaf)]
        order = suited_order((index for found in orders for index in found), chains, orders)
        known = [*(loop.index for loop in outer if loop.step is not Step.TILE), *order]
        if all(tuple(index for index in known if index in wanted) == wanted for wanted in chains):
            return grafted(root, path, Section.of(nest(order, leaf)))
    if path:
        raise ScheduleError(f"no single loop nest computes what is at path {list(path)}; linearize the whole")
    return unfused(expression)


def _inlined(stmt: Stmt) -> tuple[Node, ...] | None:
    """Return the one product that `stmt` sums, if there is one."""
    end = Section.of(stmt).end
    if not isinstance(end, Where):
        return end.factors if isinstance(end, Assign) else None
    outer, inner, temporary = _inlined(end.consumer), _inlined(end.producer), target_of(end.producer)
    if outer is None or inner is None or outer.count(temporary) != 1:
        return None
    place = outer.index(temporary)
    others = [access for factor in outer[:place] + outer[place + 1 :] for access in accesses(factor)]
    summed = _mentioned(end.producer) - outer_indices(end.producer) - set(temporary.indices)
    if any(access == temporary or not summed.isdisjoint(access.indices) for access in others):
        return None
    return outer[:place] + inner + outer[place + 1 :]


def _loop_orders(stmt: Stmt, outer: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yield the loops around each leaf, consumers first."""
    section = Section.of(stmt)
    order = outer + tuple(loop.index for loop in section.loops if loop.step is not Step.TILE)
    if isinstance(section.end, Where):
        yield from _loop_orders(section.end.consumer, order)
        yield from _loop_orders(section.end.producer, order)
    else:
        yield order
