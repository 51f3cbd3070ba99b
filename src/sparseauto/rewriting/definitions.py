"""A program in which every operation has a name, and equal operations have the same one."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count

from sparseauto.ir.iteration import is_singular, keys, required
from sparseauto.ir.sparsity import is_sparse_kind
from sparseauto.ir.statements import placeholder
from sparseauto.notation.nodes import (
    COORDINATE,
    Access,
    Addition,
    Call,
    Expression,
    Node,
    Product,
    Sum,
    accesses,
    bound_by,
    call,
    children,
    coordinate,
    free_indices,
    map_accesses,
    primed,
    renamed,
    renamed_access,
    summed,
    unprimed,
)
from sparseauto.notation.operators import FUNCTIONS
from sparseauto.rewriting.ordering import Factor, Planner
from sparseauto.rewriting.sizes import Sizes

MOST_MERGED = 8  # sums in one loop; more would outgrow the registers


class Definitions:
    """Each definition is one sum of a product, one product, one addition or one call.

    Its parts are atoms: accesses, constants, `stored(access)` and, in a product, `reciprocal(atom)`. A
    definition says what a tensor means. Whether it is stored, and at which positions, is decided later.
    """

    def __init__(self, sizes: Sizes, taken: Iterable[str]) -> None:
        self.sizes = sizes
        self.formulas: dict[str, Expression] = {}  # each comes after those that it reads
        self.singular: set[str] = set()  # those that may be infinite or NaN although the operands are finite
        self.active: set[str] = set()  # the operands whose gradients are wanted, and what varies with them
        self.without_gradient: dict[
            str, int
        ] = {}  # coordinates found from active values, with their place in the text
        self.stem = "S"  # of the next names
        self._taken = set(taken)
        self._known: dict[Hashable, Access] = {}
        self._patterns: dict[str, tuple[Access, ...]] = {}

    def fresh(self, stem: str) -> str:
        name = next(name for number in count(1) if (name := f"{stem}_{number}") not in self._taken)
        self._taken.add(name)
        return name

    def name(self, value: Node, sparse: bool | None = None, algebra: str = "sum", name: str = "") -> Node:
        """Return an atom for `value`, whose parts are atoms. `sparse` overrides its usual kind."""
        if isinstance(value, Product) and len(value.factors) == 1 and not is_divisor(value.factors[0]):
            value = value.factors[0]
        if not any(accesses(value)) or (is_atom(value) and sparse in (None, bool(required(value)))):
            return value
        if is_atom(value) or is_divisor(value):
            value = Product((value,))
        if sparse is None:
            sparse = self._is_sparse(value)
        if isinstance(value, Addition) and not all(map(required, value.terms)):
            sparse = False
        if sparse and isinstance(value, Addition) and (common := self._common_pattern(value)):
            return self.name(Product((*map(_stored, common), self.name(value, False))), name=name)
        indices, key = _canonical(value, self.sizes)
        known = self._known.get((key, sparse, algebra))
        if known is None:
            known = self._define(Access.dense(name or self.fresh(self.stem), indices), value, sparse, algebra)
            self._known[key, sparse, algebra] = known
        return Access(known.name, indices, known.format)

    def call(self, function: str, *arguments: Node) -> Node:
        return self.name(call(function, *arguments))

    def total(
        self,
        factors: Sequence[Node],
        indices: Collection[str],
        algebra: str = "sum",
        sparse: bool | None = None,
    ) -> Node:
        """Return an atom for the product of `factors`, reduced over `indices`."""
        present = free_indices(Product(tuple(factors)))
        factors = [*factors, *(ones(index) for index in indices if index not in present)]
        return self.name(summed(factors, set(present).difference(indices)), sparse, algebra)

    def in_steps(self, factors: Sequence[Node], kept: Collection[str], is_sparse: bool = False) -> list[Node]:
        """Return `factors` with the dense partial sums of their best order named, for gradients to share."""
        left: dict[tuple[int, ...], Node] = {(n,): factor for n, factor in enumerate(factors)}
        active = frozenset(n for n, f in enumerate(factors) if any(a.name in self.active for a in varying(f)))
        planner = Planner(self.sizes, frozenset(kept), (), is_sparse, lambda made: not made.sparse, active)
        for step in planner.best(self.factors(factors)).steps if len(factors) > 2 else ():
            part = [left.pop(factor.numbers) for factor in step.part]
            left[step.made.numbers] = self.name(summed(part, step.made.indices), sparse=False)
        return list(left.values())

    def added(self, terms: Sequence[Node], sparse: bool | None = None) -> Node:
        """Return an atom for the sum of `terms`. Those that sum over the same pattern share their loops."""
        groups: dict[Hashable, list[Node]] = {}
        for number, term in enumerate(terms):
            groups.setdefault(self._walk_of(term) or number, []).append(term)
        merged: list[Node] = []
        for group in groups.values():
            for start in range(0, len(group), MOST_MERGED):
                some = group[start : start + MOST_MERGED]
                merged.append(self._merged(some) if len(some) > 1 else some[0])
        return self.name(Addition(tuple(merged)) if len(merged) > 1 else merged[0], sparse)

    def _walk_of(self, term: Node) -> Hashable:
        """Return the pattern and the indices of a dense sum that runs over nothing but one pattern."""
        formula = self.formulas.get(term.name) if isinstance(term, Access) and not term.is_sparse else None
        if not isinstance(term, Access) or not formula or formula.algebra != "sum" or formula.is_pinned:
            return None
        value = self.opened(term)
        if not isinstance(value, Sum) or len(pattern := self.pattern(value.body)) != 1:
            return None
        # With two summed indices, each term has an order of its own that saves work.
        is_plain = len(value.indices) == 1 and value.indices[0] in keys(pattern[0])
        return (pattern, value.indices, frozenset(term.indices)) if is_plain else None

    def _merged(self, terms: Sequence[Node]) -> Node:
        values = [self.opened(term) for term in terms if isinstance(term, Access)]
        bodies = [self.name(body) for value in values for body in children(value)]
        return self.total([self.name(Addition(tuple(bodies)), True)], bound_by(values[0]), sparse=False)

    def pin(self, atom: Node) -> None:
        """Have every reader of `atom` see the same bits."""
        if isinstance(atom, Access) and atom.name in self.formulas:
            self.formulas[atom.name] = replace(self.formulas[atom.name], is_pinned=True)

    def opened(self, access: Access, taken: Collection[str] = ()) -> Node:
        """Return the value behind `access`, in its indices, with sums over names that are not `taken`."""
        formula = self.formulas[access.name]
        names = dict(zip(formula.result.indices, access.indices, strict=True))
        for index in bound_by(formula.value):
            names[index] = primed(unprimed(index), {*taken, *names.values()})
        return renamed(formula.value, names)

    def pattern(self, node: Node) -> tuple[Access, ...]:
        """Return the operands, or definitions with new patterns, whose intersection is that of `node`."""
        found: list[Access] = []
        for access in required(node):
            if access.name in self._patterns:
                names = dict(zip(self.formulas[access.name].result.indices, access.indices, strict=True))
                found += [renamed_access(source, names) for source in self._patterns[access.name]]
            else:
                found.append(access.owner)
        return tuple(dict.fromkeys(found))

    def stored(self, node: Node) -> tuple[Node, ...]:
        """Return factors whose product is 1 on the pattern of `node`, and is not stored elsewhere."""
        return tuple(map(_stored, self.pattern(node)))

    def factors(self, atoms: Sequence[Node]) -> tuple[Factor, ...]:
        """Describe the atoms of a product for the choice of an order."""
        return tuple(
            Factor((n,), frozenset(free_indices(atom)), self.pattern(atom), is_singular(atom, self.singular))
            for n, atom in enumerate(atoms)
        )

    def _define(self, result: Access, value: Node, sparse: bool, algebra: str) -> Access:
        body = value.body if isinstance(value, Sum) else value
        parts = value.terms if isinstance(value, Addition) else (body,)
        selected = {index for part in parts for access in required(part) for index in keys(access)}
        pattern = tuple(index for index in result.indices if index in selected) if sparse else ()
        block = tuple(index for index in result.indices if index not in pattern)
        result = result.laid_out(pattern + block, "s" * len(pattern) + "d" * len(block))
        if pattern:
            sources = self.pattern(body)
            if sources and all(set(source.indices) <= set(result.indices) for source in sources):
                self._patterns[result.name] = sources
            products = sum(self.sizes.points(selected, self.pattern(part)) for part in parts)
            self.sizes.declare(result.name, products)
        if algebra != "sum" or is_singular(value, self.singular):
            self.singular.add(result.name)
        if algebra == "sum" and any(access.name in self.active for access in varying(value)):
            self.active.add(result.name)
        self.formulas[result.name] = Expression(result, value, algebra=algebra)
        return result

    def _is_sparse(self, value: Node) -> bool:
        if isinstance(value, Addition):
            return len(free_indices(value)) > 1 and all(map(required, value.terms))
        if not isinstance(value, Sum):
            return bool(required(value))
        return is_sparse_kind(free_indices(value), (self.linking(value.body),))

    def linking(self, node: Node) -> Node:
        """Return `node` without the links that sparse definitions seem to make with their dense blocks."""
        return map_accesses(node, lambda a: placeholder(a, a.indices) if a.name in self.formulas else a)

    def _common_pattern(self, value: Addition) -> tuple[Access, ...]:
        first, *others = map(self.pattern, value.terms)
        return first if all(set(other) == set(first) for other in others) else ()


def ones(index: str) -> Node:
    """Return a factor that is 1 at every coordinate of `index`."""
    return _stored(coordinate(index))


def computed(value: Node) -> Node:
    """Return `value` without the part that only says what its gradient is."""
    return value.arguments[0] if isinstance(value, Call) and value.function == "differentiated_as" else value


def varying(node: Node) -> Iterator[Access]:
    """Yield the accesses in which `node` has a derivative other than zero."""
    if isinstance(node, Access):
        yield node
    slopes = FUNCTIONS[node.function].slopes if isinstance(node, Call) else None
    for number, child in enumerate(children(node)):
        if slopes is None or slopes[number] != "0":
            yield from varying(child)


def is_atom(node: Node) -> bool:
    return not children(node) or (isinstance(node, Call) and node.function == "stored")


def is_divisor(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "reciprocal"


def _stored(access: Access) -> Node:
    return call("stored", access)


def _canonical(value: Node, sizes: Sizes) -> tuple[tuple[str, ...], Hashable]:
    """Return the free indices of `value`, and a key that ignores their names and the order of factors."""
    body = value.body if isinstance(value, Sum) else value
    if isinstance(body, Product | Addition):
        body = type(body)(tuple(sorted(children(body), key=lambda part: [a.name for a in accesses(part)])))
    # The order of the indices is the layout: long ones first, and otherwise as in the tensor with most modes.
    tensors = sorted(accesses(body), key=lambda access: -len(access.indices))
    order = sorted(dict.fromkeys(index for access in tensors for index in access.indices), key=sizes.is_width)
    counted = tuple(unprimed(access.indices[0]) for access in tensors if access.name == COORDINATE)
    bound = bound_by(value)
    # Python takes 2 and 2.0 for equal, and here they are: a kernel has one dtype.
    key = (
        renamed(body, {index: str(n) for n, index in enumerate(order)}),
        frozenset(map(order.index, bound)),
        counted,
    )
    return tuple(index for index in order if index not in bound), key
