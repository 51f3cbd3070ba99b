"""A formula as a short list of statements, each of which one search can schedule."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from sparseauto.ir.iteration import is_assembled, keeps_zero, keys, required
from sparseauto.ir.sparsity import is_sparse_kind, sharing, sparse_target
from sparseauto.ir.tree import Assign, Forall, Sequence, Stmt, Where, nest
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Call,
    Expression,
    Node,
    Product,
    Reduction,
    Sum,
    accesses,
    children,
    free_indices,
    map_accesses,
    map_children,
    product,
    subnodes,
)
from sparseauto.notation.operators import REDUCTIONS

Factors = tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Statement:
    """`target` is a product, summed over the indices that `target` lacks.

    A `Sum` within a factor is dense, and may be computed wherever its value is needed.
    Several terms are a union of sparse patterns; such terms sum over nothing.
    """

    target: Access
    terms: tuple[Factors, ...]
    algebra: str = "sum"

    @classmethod
    def of(cls, formula: Expression) -> Statement:
        """Return the statement for a flat formula, whose result has its format already."""
        is_union = isinstance(formula.value, Addition)
        parts = children(formula.value) if is_union else (formula.value,)
        return cls(
            formula.result, tuple(flatten(part, formula.result.indices) for part in parts), formula.algebra
        )


def temporary_names(expression: Expression) -> Iterator[str]:
    taken = {*(formula.result.name for formula in expression.formulas), *expression.operands}
    return (name for number in itertools.count(1) if (name := f"T{number}") not in taken)


def is_single_formula(program: Expression) -> bool:
    """Return whether one tree can compute `program` as it is written: it is one formula, with only sums."""
    has_reductions = any(isinstance(node, Reduction) for node in subnodes(program.value))
    return not (program.definitions or program.parameters or has_reductions)


def statements(expression: Expression, names: Iterator[str], sparse: bool | None = None) -> list[Statement]:
    """Return the statements that compute `expression`, the result's last.

    `sparse` overrides the result's kind.
    """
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
        """Turn a sum over sparse operands that could not join its product into a sparse factor of it."""
        return store(node, True) if isinstance(node, Sum) and _has_sparse(node) else simplify(node)

    def simplify(node: Node) -> Node:
        """Return `node` with each sparse sum and union computed beforehand."""
        if isinstance(node, Addition | Sum) and is_sparse_value(node, free_indices(node)):
            return store(node)
        if isinstance(node, Sum):
            factors = tuple(map(plain_factor, flatten(node, free_indices(node))))
            summed = tuple(i for i in free_indices(Product(factors)) if i not in free_indices(node))
            return Sum(summed, Product(factors))
        return map_children(node, simplify)

    def store_sparse_sums(node: Node) -> Node:
        """Keep the operands of a nested sum from touching a pattern that is being assembled."""
        if isinstance(node, Sum) and _has_sparse(node):
            return store(node)
        return map_children(node, store_sparse_sums)

    define(expression.result, expression.value, sparse)
    return found


def flatten(node: Node, kept: Iterable[str]) -> Factors:
    """Return the factors of `node`.

    A sum among them joins the product unless another factor has its index.
    """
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
    """Return the outermost sums in `node`."""
    if isinstance(node, Sum):
        return [node]
    return list(dict.fromkeys(found for child in children(node) for found in nested_sums(child)))


def substitute(node: Node, old: Node, new: Node) -> Node:
    return new if node == old else map_children(node, lambda child: substitute(child, old, new))


def _has_sparse(node: Node) -> bool:
    return any(access.is_sparse for access in accesses(node))


def _is_union(node: Addition) -> bool:
    return all(
        is_sparse_value(term, free_indices(term if nested_sums(term) else node)) for term in node.terms
    )


def is_sparse_value(node: Node, indices: tuple[str, ...]) -> bool:
    """Return whether `node`, as a tensor with `indices`, is sparse."""
    if isinstance(node, Addition):
        return _is_union(node)
    return is_sparse_kind(indices, tuple(map(_stand_in, flatten(node, indices))))


def placeholder(node: Node, indices: tuple[str, ...]) -> Node:
    """Return a product that has `indices`, and is sparse in those in which the sparse value `node` is."""
    selected = _selected(node)
    pattern = tuple(index for index in indices if index in selected)
    block = tuple(index for index in indices if index not in selected)
    return product(*[_sparse(pattern)] * bool(pattern), *[Access.dense("", block)] * bool(block))


def _selected(node: Node) -> set[str]:
    """Return the indices in which the sparse value `node` stores only some coordinates."""
    if isinstance(node, Addition):
        return set[str]().union(*map(_selected, node.terms))
    if isinstance(node, Reduction):
        return _selected(Product(node.pattern) if node.pattern else node.body)
    return {
        index
        for factor in flatten(node, ())
        for access in required(_stand_in(factor))
        for index in keys(access)
    }


def _sparse(indices: tuple[str, ...]) -> Access:
    return Access.dense("", indices).laid_out(indices, "s" * len(indices))


def _stand_in(node: Node) -> Node:
    """Return `node` with a plain sparse tensor in place of each part that makes a pattern of its own."""
    free = free_indices(node)
    if isinstance(node, Addition | Sum) and is_sparse_value(node, free):
        return _sparse(free)
    if isinstance(node, Reduction):
        return placeholder(node, free) if _is_sparse_reduction(node) else Access.dense("", free)
    if isinstance(node, Sum):
        return node
    node = map_children(node, _stand_in)
    if isinstance(node, Call) and not required(node) and len(free) > 1:
        sparse = [bool(required(argument)) for argument in node.arguments]
        if any(sparse) and keeps_zero(node.function, node.arguments, sparse):
            selected = tuple(i for i in free if any(i in keys(a) for a in accesses(node)))
            return product(_sparse(selected), *[Access.dense("", free)] * (selected != free))
    return node


def _is_sparse_reduction(node: Reduction) -> bool:
    if node.operator == "softmax":
        return bool(node.pattern)
    if (REDUCTIONS[node.operator] if node.empty is None else node.empty) != 0:
        return False
    if not node.pattern:
        return is_sparse_value(Product((node.body,)), free_indices(node))
    dense = (access for access in accesses(node.body) if not access.is_sparse)
    return is_sparse_kind(free_indices(node), (*node.pattern, *dense))


def union_nest(statement: Statement, first_level: str) -> Stmt:
    """Return the terms one after another, row by row.

    `first_level` is `s` if the rows are too many to visit.
    """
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
    """Return one perfect loop nest for each statement; `order` is that of the result's loops.

    Without `order`, loops follow the sparse operands' levels, and an operand is transposed where
    those clash. A sum inside a function is computed just where its value is needed.
    """
    names = temporary_names(expression)
    *earlier, last = statements(expression, names)
    root = plain_nest(last, names, order)
    for statement in reversed(earlier):
        root = Where(root, plain_nest(statement, names))
    return root


def plain_nest(
    statement: Statement, names: Iterator[str], loops: tuple[str, ...] | None = None, hoists: bool = False
) -> Stmt:
    """Return plain loops around `statement`.

    With `hoists`, a nested sum is outside those that it does not need.
    """

    def perfect(leaf: Assign, outer: tuple[str, ...], loops: tuple[str, ...]) -> Stmt:
        producers = []
        for inner in nested_sums(Product(leaf.factors)):
            scalar, parts = Access.dense(next(names), ()), flatten(inner, outer + loops)
            needed = [n + 1 for n, index in enumerate(loops) if index in free_indices(inner)]
            depth = max(needed, default=0) if hoists else len(loops)
            around = outer + loops[:depth]
            own = tuple(index for index in _level_order(scalar, parts) if index not in around)
            producers.append((depth, perfect(Assign(scalar, _following(parts, around + own)), around, own)))
            leaf = replace(leaf, factors=tuple(substitute(factor, inner, scalar) for factor in leaf.factors))
        body: Stmt = leaf
        for depth in reversed(range(len(loops) + 1)):
            for producer in reversed([producer for at, producer in producers if at == depth]):
                body = Where(body, producer)
            body = nest(loops[depth - 1 : depth] if depth else (), body)
        return body

    if len(statement.terms) > 1:
        return union_nest(statement, "d")
    target, [factors] = statement.target, statement.terms
    if loops is None:
        loops = _level_order(target, factors, hoists)
        factors = _following(factors, loops)
    target = target if target.pattern_source else sharing(target, factors)
    return perfect(Assign(target, factors, statement.algebra), (), loops)


def _level_order(target: Access, factors: Factors, sums_first: bool = False) -> tuple[str, ...]:
    """Return the product's indices, in an order that suits the levels of as many sparse factors as it can."""
    left = list(dict.fromkeys(keys(target) + free_indices(Product(factors)) + target.indices))
    sparse = [access for access in accesses(Product(factors)) if access.is_sparse]
    # A tensor on another's pattern cannot be transposed, so the loops follow that pattern before all else.
    fixed = [
        index
        for access in (target, *sparse)
        if access.pattern_source
        for index in keys(access)
        if index in left
    ]
    if sums_first:
        parts: list[Node] = [*nested_sums(Product(factors)), *sparse, *[target] * target.is_sparse]
        early = free_indices(Product(tuple(parts)))
        left.sort(key=lambda index: index not in early)
    order = list(dict.fromkeys(fixed))
    left = [index for index in left if index not in order]
    chains = [access.stored for access in sparse if not access.pattern_source]
    while left:
        waiting = {index for chain in chains for index in [i for i in chain if i in left][1:]}
        order.append(next((index for index in left if index not in waiting), left[0]))
        left.remove(order[-1])
    return tuple(order)


def _following(factors: Factors, loops: tuple[str, ...]) -> Factors:
    """Return `factors` with each sparse access outside a nested sum transposed to the order of `loops`."""

    def follow(node: Node) -> Node:
        if not isinstance(node, Access):
            return node if isinstance(node, Sum) else map_children(node, follow)
        stored = tuple(index for index in loops if index in node.indices)
        if (
            not node.is_sparse
            or node.pattern_source
            or len(stored) < len(node.indices)
            or stored == node.stored
        ):
            return node
        return node.laid_out(stored, "s" * len(stored))

    return tuple(map(follow, factors))
