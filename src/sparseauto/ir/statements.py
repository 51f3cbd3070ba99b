"""A formula as a short list of statements, each of which one search can schedule."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from sparseauto.ir.iteration import is_assembled, keys, required
from sparseauto.ir.sparsity import is_sparse_kind, sharing, sparse_target
from sparseauto.ir.tree import Assign, Forall, Sequence, Stmt, Where, nest
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Expression,
    Node,
    Product,
    Sum,
    accesses,
    children,
    free_indices,
    map_accesses,
    map_children,
)

Factors = tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Statement:
    """`target` is a product, summed over the indices that `target` lacks.

    A `Sum` within a factor is dense, and may be computed wherever its value is needed.
    Several terms are a union of sparse patterns; such terms sum over nothing.
    """

    target: Access
    terms: tuple[Factors, ...]


def temporary_names(expression: Expression) -> Iterator[str]:
    taken = {expression.result.name, *expression.operands}
    return (name for number in itertools.count(1) if (name := f"T{number}") not in taken)


def statements(expression: Expression, names: Iterator[str], sparse: bool | None = None) -> list[Statement]:
    """The statements that compute `expression`, the result's last. `sparse` overrides the result's kind."""
    found: list[Statement] = []

    def store(node: Node, sparse: bool | None = None) -> Access:
        return define(Access.dense(next(names), free_indices(node)), node, sparse)

    def define(target: Access, value: Node, sparse: bool | None) -> Access:
        factors = flatten(value, target.indices)
        match factors:
            case (Addition(terms) as union,) if (
                sparse is not False and _is_union(union) and set(free_indices(union)) == set(target.indices)
            ):
                parts = tuple(term_factors(term) for term in terms)
                target = sparse_target(target, tuple(itertools.chain(*parts)))
                found.append(Statement(target, parts))
                return target
        factors = tuple(map(plain_factor, factors))
        if is_sparse_kind(target.indices, factors) if sparse is None else sparse:
            target = sparse_target(target, factors)
            if len(required(Product(factors))) > 1 or is_assembled(sharing(target, factors)):
                factors = tuple(map(store_sparse_sums, factors))
        found.append(Statement(target, (factors,)))
        return target

    def term_factors(term: Node) -> Factors:
        return (store(term),) if nested_sums(term) else tuple(map(simplify, flatten(term, ())))

    def plain_factor(node: Node) -> Node:
        """A sum over sparse operands that could not join its product becomes a sparse factor of it."""
        return store(node, True) if isinstance(node, Sum) and _has_sparse(node) else simplify(node)

    def simplify(node: Node) -> Node:
        """`node` with each sparse sum and union computed beforehand."""
        if isinstance(node, Addition | Sum) and _is_sparse(node, free_indices(node)):
            return store(node)
        if isinstance(node, Sum):
            factors = tuple(map(plain_factor, flatten(node, free_indices(node))))
            summed = tuple(i for i in free_indices(Product(factors)) if i not in free_indices(node))
            return Sum(summed, Product(factors))
        return map_children(node, simplify)

    def store_sparse_sums(node: Node) -> Node:
        """Keeps the operands of a nested sum from touching a pattern that is being assembled."""
        if isinstance(node, Sum) and _has_sparse(node):
            return store(node)
        return map_children(node, store_sparse_sums)

    define(expression.result, expression.value, sparse)
    return found


def flatten(node: Node, kept: Iterable[str]) -> Factors:
    """The factors of `node`. A sum among them joins the product unless another factor has its index."""
    factors, position, kept = [node], 0, set(kept)
    while position < len(factors):
        factor, others = factors[position], factors[:position] + factors[position + 1 :]
        taken = kept.union(*(access.indices for other in others for access in accesses(other)))
        if isinstance(factor, Product) or (isinstance(factor, Sum) and taken.isdisjoint(factor.indices)):
            factors[position : position + 1] = children(factor)
        else:
            position += 1
    return tuple(factors)


def nested_sums(node: Node) -> list[Sum]:
    """The outermost sums in `node`."""
    if isinstance(node, Sum):
        return [node]
    return list(dict.fromkeys(found for child in children(node) for found in nested_sums(child)))


def substitute(node: Node, old: Node, new: Node) -> Node:
    return new if node == old else map_children(node, lambda child: substitute(child, old, new))


def _has_sparse(node: Node) -> bool:
    return any(access.is_sparse for access in accesses(node))


def _is_union(node: Addition) -> bool:
    return all(_is_sparse(term, free_indices(term if nested_sums(term) else node)) for term in node.terms)


def _is_sparse(node: Node, indices: tuple[str, ...]) -> bool:
    if isinstance(node, Addition):
        return _is_union(node)

    def stand_in(part: Node) -> Node:
        if isinstance(part, Addition | Sum) and _is_sparse(part, free := free_indices(part)):
            return Access.dense("", free).laid_out(free, "s" * len(free))
        return part if isinstance(part, Sum) else map_children(part, stand_in)

    return is_sparse_kind(indices, tuple(map(stand_in, flatten(node, indices))))


def union_nest(statement: Statement, first_level: str) -> Stmt:
    """The terms one after another, row by row. `first_level` is `s` if the rows are too many to visit."""
    target, order = statement.target, statement.target.stored

    def in_order(access: Access) -> Access:
        stored = tuple(index for index in order if index in access.indices)
        if not access.is_sparse or (stored == access.stored and "c" not in access.format.levels):
            return access
        return access.laid_out(stored, (first_level + "s" * len(stored))[: len(stored) - 1] + "s")

    leaves = [Assign(target, tuple(map_accesses(f, in_order) for f in term)) for term in statement.terms]
    if first_level == "s":
        return Sequence(tuple(nest(order, leaf) for leaf in leaves))
    return Forall(order[0], Sequence(tuple(nest(order[1:], leaf) for leaf in leaves)))


def unfused(expression: Expression, order: tuple[str, ...] | None = None) -> Stmt:
    """One perfect loop nest for each statement; `order` is that of the result's loops.

    Without `order`, loops follow the sparse operands' levels, and an operand is transposed where
    those clash. A sum inside a function is computed just where its value is needed.
    """
    names = temporary_names(expression)

    def perfect(target: Access, factors: Factors, outer: tuple[str, ...], loops: tuple[str, ...]) -> Stmt:
        producers = []
        for inner in nested_sums(Product(factors)):
            scalar = Access.dense(next(names), ())
            parts = flatten(inner, outer + loops)
            own = tuple(index for index in _level_order(scalar, parts) if index not in outer + loops)
            producers.append(perfect(scalar, _following(parts, outer + loops + own), outer + loops, own))
            factors = tuple(substitute(factor, inner, scalar) for factor in factors)
        body: Stmt = Assign(target, factors)
        for producer in reversed(producers):
            body = Where(body, producer)
        return nest(loops, body)

    def stage(statement: Statement, loops: tuple[str, ...] | None) -> Stmt:
        if len(statement.terms) > 1:
            return union_nest(statement, "d")
        [factors] = statement.terms
        if loops is None:
            loops = _level_order(statement.target, factors)
            factors = _following(factors, loops)
        return perfect(sharing(statement.target, factors), factors, (), loops)

    *earlier, last = statements(expression, names)
    root = stage(last, order)
    for statement in reversed(earlier):
        root = Where(root, stage(statement, None))
    return root


def _level_order(target: Access, factors: Factors) -> tuple[str, ...]:
    """The product's indices, in an order that suits the levels of as many sparse factors as it can."""
    left = list(dict.fromkeys(keys(target) + free_indices(Product(factors)) + target.indices))
    chains = [access.stored for access in accesses(Product(factors)) if access.is_sparse]
    order: list[str] = []
    while left:
        waiting = {index for chain in chains for index in [i for i in chain if i in left][1:]}
        order.append(next((index for index in left if index not in waiting), left[0]))
        left.remove(order[-1])
    return tuple(order)


def _following(factors: Factors, loops: tuple[str, ...]) -> Factors:
    """`factors` with each sparse access outside a nested sum transposed to the order of `loops`."""

    def follow(node: Node) -> Node:
        if not isinstance(node, Access):
            return node if isinstance(node, Sum) else map_children(node, follow)
        stored = tuple(index for index in loops if index in node.indices)
        if not node.is_sparse or len(stored) < len(node.indices) or stored == node.stored:
            return node
        return node.laid_out(stored, "s" * len(stored))

    return tuple(map(follow, factors))
