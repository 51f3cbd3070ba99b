"""A program as definitions of one operation each, with only sums, maxima and minima left as reductions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from sparseauto.ir.iteration import is_singular, keeps_zero, required
from sparseauto.ir.sparsity import is_sparse_kind
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Call,
    Constant,
    Expression,
    Node,
    Product,
    Reduction,
    Sum,
    accesses,
    bound_by,
    call,
    children,
    coordinate,
    free_indices,
    map_children,
    primed,
    renamed,
    summed,
)
from sparseauto.rewriting import reductions
from sparseauto.rewriting.definitions import Definitions, is_atom, is_divisor, ones, varying
from sparseauto.rewriting.kinds import sparse_results
from sparseauto.rewriting.ordering import Planner
from sparseauto.rewriting.sizes import Sizes

# Summing the terms of a difference apart can cancel digits, so it has to save this many times the work.
WORTH_DISTRIBUTING = 32.0
MOST_TERMS = 8  # of a product of sums of sparse tensors that is multiplied out


def expand(
    program: Expression, sizes: Sizes, sparse: Iterable[str] = (), active: Iterable[str] = ()
) -> tuple[Definitions, dict[str, Node]]:
    """Return the definitions behind `program`, and the atom that each of its results equals.

    `sparse` names results that are wanted sparse whatever their kind, and `active` the operands with
    gradients.
    """
    names = (*program.operands, *(a.name for a in program.inputs), *(f.result.name for f in program.formulas))
    expander, sparse = _Expander(Definitions(sizes, names)), sparse_results(program).union(sparse)
    expander.definitions.active.update(active)
    for formula in program.formulas:
        expander.define(formula, formula.result.name in sparse)
    return expander.definitions, {result.name: expander.atoms[result.name][1] for result in program.results}


def factors_of(definitions: Definitions, node: Node) -> tuple[Node, ...]:
    """Return the atoms whose product is the element-wise `node`."""
    return _Expander(definitions).product(node)[0]


class _Expander:
    def __init__(self, definitions: Definitions) -> None:
        self.definitions = definitions
        self.atoms: dict[str, tuple[tuple[str, ...], Node]] = {}  # for each formula so far, with its indices

    def define(self, formula: Expression, is_sparse: bool) -> None:
        d, result = self.definitions, formula.result
        d.stem = result.name
        if formula.algebra == "sum":
            atom = d.name(self._operation(formula.value, is_sparse), is_sparse, name=result.name)
        else:
            factors, indices = self.product(formula.value)
            atom = d.total(factors, indices, formula.algebra, is_sparse)
        if formula.is_pinned:
            d.pin(atom)
        self.atoms[result.name] = result.indices, atom

    def _atom(self, node: Node) -> Node:
        return self.definitions.name(self._operation(node))

    def _operation(self, node: Node, is_sparse: bool = False) -> Node:
        """Return `node` as one operation on atoms."""
        d = self.definitions
        match node:
            case Access(name) if name in self.atoms:
                return self._read(node)
            case Call("stored", (Access() as access,)):
                atom = self._atom(access)
                pattern = d.stored(atom)
                rest = [index for index in access.indices if index not in free_indices(Product(pattern))]
                return Product((*pattern, *map(ones, rest))) if access.indices else Constant(1)
            case Call("power", (base, Constant(1 | 2 | 0.5 as exponent))):
                return self._operation(
                    base if exponent == 1 else call("square" if exponent == 2 else "sqrt", base)
                )
            case Product() | Sum() | Call("reciprocal"):
                factors, indices = self.product(node)
                return self._sum(factors, indices, is_sparse) if indices else Product(factors)
            case Addition(terms) if not is_sparse and not any(isinstance(term, Access) for term in terms):
                return d.added([self._atom(term) for term in terms])
            case Call():
                return self._call(node)
            case Reduction():
                pattern = d.pattern(Product(tuple(map(self._atom, node.pattern))))
                named = replace(node, pattern=pattern, body=self._atom(node.body))
                return reductions.rewritten(d, named)
            case _:
                return map_children(node, self._atom)

    def _read(self, access: Access) -> Node:
        """Return the atom for an earlier result."""
        formal, atom = self.atoms[access.name]
        apart: list[str] = []
        for index in access.indices:
            apart.append(primed(index, {*apart, *access.indices}) if index in apart else index)
        atom = renamed(atom, dict(zip(formal, apart, strict=True)))
        pairs = [(one, other) for one, other in zip(access.indices, apart, strict=True) if one != other]
        if not pairs:
            return atom
        d = self.definitions
        is_diagonal = [d.call("equal", coordinate(one), coordinate(other)) for one, other in pairs]
        chosen = d.call("where", d.name(Product(tuple(is_diagonal))), atom, Constant(0))
        return d.total((chosen,), [other for _, other in pairs])

    def _call(self, node: Call) -> Node:
        """Return the call on atoms.

        One such as `maximum(B, C)` is confined to the union of their patterns.
        """
        d, arguments = self.definitions, tuple(map(self._atom, node.arguments))
        value, sparse = Call(node.function, arguments), [bool(required(argument)) for argument in arguments]
        if required(value) or not any(sparse) or not keeps_zero(node.function, arguments, sparse):
            return value
        union = d.name(Addition(tuple(d.name(Product(d.stored(a))) for a in arguments if required(a))))
        return Product((*d.stored(union), d.name(value)))

    def product(self, node: Node) -> tuple[tuple[Node, ...], tuple[str, ...]]:
        """Return the atoms of a product and the indices that it sums, with those of the sums among them."""
        d, taken = self.definitions, set(free_indices(node))
        factors: list[Node] = []
        indices: list[str] = []
        waiting = [node]
        while waiting:
            part = waiting.pop()
            if isinstance(part, Sum):
                names = {}
                for index in part.indices:
                    inner = {i for a in accesses(part) for i in a.indices} if index in taken else ()
                    names[index] = primed(index, {*taken, *inner})
                    taken.add(names[index])
                indices += names.values()
                waiting.append(renamed(part.body, names))
            elif isinstance(part, Product):
                waiting += reversed(part.factors)
            elif isinstance(part, Call) and is_divisor(part):
                divisor = call("reciprocal", self._atom(part.arguments[0]))
                # A root is never so small that its reciprocal overflows, so that can be an ordinary factor.
                is_root = isinstance(part.arguments[0], Call) and part.arguments[0].function == "sqrt"
                factors.append(d.name(divisor) if is_root else divisor)
            else:
                value = self._operation(part)
                is_plain = isinstance(value, Product) and all(map(is_atom, value.factors))
                factors += children(value) if is_plain else [d.name(value)]
        return tuple(factor for factor in factors if factor != Constant(1)) or (Constant(1),), tuple(indices)

    def _sum(self, factors: tuple[Node, ...], indices: Sequence[str], is_sparse: bool) -> Node:
        """Return the sum of a product, as the sums of the terms of one factor if that is far less work."""
        kept = frozenset(free_indices(Product(factors))).difference(indices)
        d, whole = self.definitions, summed(factors, kept)
        for number, factor in enumerate(() if is_sparse else factors):
            terms, others = self._terms(factor), factors[:number] + factors[number + 1 :]
            is_summed = terms and not set(indices).isdisjoint(free_indices(factor))
            if is_summed and self._is_better_apart(factor, others, kept):
                return Addition(tuple(self._summed_term(others, term, indices) for term in terms))
        has_gradients = any(access.name in d.active for access in varying(whole))
        return summed(d.in_steps(factors, kept, is_sparse), kept) if has_gradients else whole

    def _is_better_apart(self, addition: Node, others: tuple[Node, ...], kept: frozenset[str]) -> bool:
        d, terms, whole = self.definitions, self._terms(addition), Product((addition, *others))
        if required(addition):
            # Building the union of patterns costs more than walking each, unless the result is sparse.
            is_union = len({d.pattern(term) for term in terms}) > 1
            count = math.prod(len(self._terms(factor)) or 1 for factor in whole.factors)
            return is_union and count <= MOST_TERMS and not is_sparse_kind(tuple(kept), (d.linking(whole),))
        if is_singular(whole, d.singular):
            return False
        apart = sum(self._work((*others, term), kept) for term in terms)
        return WORTH_DISTRIBUTING * apart < self._work(whole.factors, kept)

    def _terms(self, factor: Node) -> tuple[Node, ...]:
        """Return the terms behind `factor`, if it is an addition."""
        d = self.definitions
        if not isinstance(factor, Access) or factor.name not in d.formulas:
            return ()
        value = d.opened(factor)
        return value.terms if isinstance(value, Addition) else ()

    def _summed_term(self, others: tuple[Node, ...], term: Node, indices: Sequence[str]) -> Node:
        present = free_indices(Product((*others, term)))
        factors = (*others, term, *(ones(index) for index in indices if index not in present))
        return self.definitions.name(self._sum(factors, indices, False))

    def _work(self, factors: Sequence[Node], kept: frozenset[str]) -> float:
        """Return the cost of a product in its best order, seeing through the products among its factors."""
        d, flat, waiting = self.definitions, list[Node](), list(factors)
        taken = {*kept, *free_indices(Product(tuple(factors)))}
        while waiting:
            factor = waiting.pop()
            formula = d.formulas.get(factor.name) if isinstance(factor, Access) else None
            is_product = formula and formula.algebra == "sum" and isinstance(formula.value, Product | Sum)
            if isinstance(factor, Access) and is_product and len(flat) + len(waiting) < 8:
                value = d.opened(factor, taken)
                taken.update(bound_by(value))
                waiting += children(value.body if isinstance(value, Sum) else value)
            else:
                flat.append(factor)
        return Planner(d.sizes, kept).best(d.factors(flat)).cost
