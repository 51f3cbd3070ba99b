"""Definitions as flat statements: which of them to store, and at which positions."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

from sparseauto.ir.iteration import keys, owners, required
from sparseauto.ir.sparsity import sparse_target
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
    children,
    free_indices,
    map_accesses,
    product,
    renamed_access,
    summed,
)
from sparseauto.notation.operators import FUNCTIONS
from sparseauto.rewriting.definitions import Definitions, computed, is_divisor
from sparseauto.rewriting.placement import Context, Statements, mask_factors

CHEAP = 6  # operations; a value with no more is computed again by each of its readers
MANY_REPEATS = 16  # from here on, even a single operation is worth storing
LARGEST_INLINED = 48  # mentions of operands in one statement, so that its code stays short
BLOW_UP = 8.0  # a sum this many times as large as its factors is better summed in another order than stored


class Wanted(NamedTuple):
    """A result, as the tensor that the caller gets and the atom that it equals."""

    target: Access
    is_sparse: bool
    atom: Node


class _Site(NamedTuple):
    """Where a value is read."""

    context: Context
    points: float  # how often
    taken: set[str]  # the indices in use in this statement
    is_factor: bool  # of the statement's own sum, which another sum may therefore join
    is_shared: bool = False  # it lies inside a definition that other statements compute too


def split(definitions: Definitions, results: Sequence[Wanted], room: float = math.inf) -> list[Expression]:
    """Return statements that compute `results`, each after those that it reads.

    A definition with more than `room` elements is not stored, if it can be computed where it is read.
    Only then does a statement hold a nested sum.
    """
    formulas = {f.result.name: f for f in _Splitter(definitions, results, room).formulas()}
    reads = {name: _tensors(f).intersection(formulas) for name, f in formulas.items()}
    live = {wanted.target.name for wanted in results}
    order = list(TopologicalSorter({name: sorted(read) for name, read in reads.items()}).static_order())
    for name in reversed(order):
        live |= reads[name] if name in live else set()
    return [formulas[name] for name in order if name in live]


def _tensors(formula: Expression) -> set[str]:
    """Return the names of the tensors whose values or patterns `formula` needs."""
    used = [*accesses(formula.value), *filter(None, [formula.result.pattern_source])]
    return {access.name for each in used for access in (each, each.owner)}


class _Splitter:
    def __init__(self, definitions: Definitions, results: Sequence[Wanted], room: float) -> None:
        self._d, self._sizes, self._results, self._room = definitions, definitions.sizes, results, room
        self._statements = Statements(self._sizes, lambda: definitions.fresh("P"))
        self._instances: dict[
            str, list[tuple[tuple[str, ...], Access, Context]]
        ] = {}  # of stored definitions
        self._waiting: list[
            tuple[Access, Access]
        ] = []  # dense tensors that have a place, and no statement yet
        self._names = {wanted.target.name for wanted in results}
        self._returned: dict[str, Wanted] = {}  # by the definition that is computed straight into each
        self._uses = self._count_uses()
        self._operations: dict[str, float] = {}  # of each definition, with those that it always inlines
        self._kept: set[str] = set()  # the definitions that are stored wherever they are read
        # The sparse ones with more entries than their parts, which a mask can spare.
        self._growing: set[str] = set()
        self._classify()

    def formulas(self) -> list[Expression]:
        for name, formula in self._d.formulas.items():
            # In this order, no long chain of sparse definitions is ever followed by recursion.
            is_ready = formula.result.is_sparse and name in self._kept and name not in self._growing
            if name in self._returned:
                atom = self._returned[name].atom
                assert isinstance(atom, Access)
                self._stored(atom, ())
            elif is_ready and self._fits(formula.result, ()):
                self._stored(formula.result, ())
        for wanted in self._results:
            if wanted not in self._returned.values():
                self._compute(wanted.target, wanted.is_sparse, Product((wanted.atom,)), "sum", ())
        while self._waiting:
            target, access = self._waiting.pop()
            value = self._d.opened(access, (*target.indices, *target.owner.indices))
            self._compute(target, False, value, self._d.formulas[access.name].algebra, ())
        return self._statements.formulas

    def _count_uses(self) -> Counter[str]:
        uses = Counter(access.name for wanted in self._results for access in accesses(wanted.atom))
        for name, formula in reversed(self._d.formulas.items()):
            if uses[name]:
                uses.update(access.name for access in dict.fromkeys(accesses(computed(formula.value))))
        return uses

    def _classify(self) -> None:
        d, mentions = self._d, dict[str, int]()
        for wanted in self._results:
            atom = wanted.atom
            if isinstance(atom, Access) and atom.name in d.formulas and atom.is_sparse == wanted.is_sparse:
                self._returned.setdefault(atom.name, wanted)
        for name, formula in d.formulas.items():
            if not self._uses[name]:
                continue
            value, is_sparse = computed(formula.value), formula.result.is_sparse
            parts = [a.name for a in accesses(value)]
            inlined = [part for part in parts if part in d.formulas and part not in self._kept]
            # A sum inside it is stored by itself, and then costs one load.
            operations = _own_operations(value) + sum(
                self._operations[part] for part in inlined if not isinstance(d.formulas[part].value, Sum)
            )
            mentions[name] = len(parts) + sum(mentions[part] - 1 for part in inlined)
            body = value.body if isinstance(value, Sum) else value
            is_new = is_sparse and isinstance(value, Sum) and len(d.pattern(body)) > 1
            # As in `F(i,k) - F(j,k)`, where each entry of one term is repeated for every row of the other.
            is_spread = (
                isinstance(value, Addition) and len({frozenset(free_indices(t)) for t in value.terms}) > 1
            )
            if is_sparse and (is_new or is_spread or self._growing.intersection(parts)):
                self._growing.add(name)
            # A dense value that comes from sparse ones has ordinary zeros, which its factors would not have.
            forgets = not is_sparse and not isinstance(value, Addition) and bool(required(body))
            is_union = is_sparse and isinstance(value, Addition)
            is_needed = formula.algebra != "sum" or formula.is_pinned or name in self._returned or is_union
            is_shared = self._uses[name] > 1 and operations > CHEAP
            if is_needed or forgets or is_shared or mentions[name] > LARGEST_INLINED:
                self._kept.add(name)
            self._operations[name] = operations

    def _compute(self, target: Access, is_sparse: bool, value: Node, algebra: str, masks: Context) -> Access:
        """Add the statement for `value`. A sparse `target` only has its name and indices so far."""
        statements, is_result = self._statements, target.name in self._names
        context = (*masks, *[target] * bool(target.pattern_source))
        body = value.body if isinstance(value, Sum) else value
        indices = {*target.indices, *free_indices(body)}
        points = self._sizes.points(indices, (*context, *self._d.pattern(body)))
        taken = indices.union(*(access.owner.indices for access in context))
        site = _Site(context, points, taken, algebra == "sum")
        if is_sparse and isinstance(body, Addition):
            terms = [self._read(term, site._replace(is_factor=False)) for term in body.terms]
            if confining := mask_factors(masks, target.indices):
                order = dict.fromkeys([*(index for mask in masks for index in keys(mask)), *target.indices])
                target = Access.dense(target.name, tuple(order))
                terms = [product(*confining, term) for term in terms]
            return statements.add_union(target, terms)
        resolved = self._resolved(body, site)
        factors = [
            *mask_factors(masks, target.indices),
            *(resolved.factors if isinstance(resolved, Product) else [resolved]),
        ]
        if is_sparse and not is_result:
            target = statements.sparse_target(target.name, target.indices, factors)
        elif is_sparse:
            target = sparse_target(target, tuple(factors))
            # Left alone, the search may choose the layout of a sparse result.
            is_alone = (
                not any(a.pattern_source for a in accesses(Product(tuple(factors))))
                and len(self._results) == 1
            )
            target = target if is_alone else statements.shared_or_new(target, factors)
        return statements.add(target, factors, algebra)

    def _resolved(self, value: Node, site: _Site) -> Node:
        """Return one operation with each definition in it replaced by its value or by a stored tensor."""
        value = computed(value)
        site = site._replace(is_factor=site.is_factor and isinstance(value, Product | Access))
        needed, divisors = required(value), {a for f in children(value) if is_divisor(f) for a in accesses(f)}
        direct = set(children(value)) - divisors if isinstance(value, Product) else {value}
        found: dict[Access, Node] = {}
        # Each sparse factor narrows the positions at which the later ones are wanted.
        for access in sorted(
            dict.fromkeys(accesses(value)),
            key=lambda a: (a not in needed, a.name in self._d.formulas, a.name in self._growing),
        ):
            is_factor = site.is_factor and access in direct and children(value).count(access) <= 1
            is_factor = is_factor and sum(a == access for a in accesses(value)) == 1
            if _is_mask(value, access) and access.name in self._d.formulas:
                found[access] = self._stored(access, site.context)
            else:
                found[access] = self._read(access, site._replace(is_factor=is_factor))
            if access in needed:
                site = site._replace(context=tuple(dict.fromkeys((*site.context, *required(found[access])))))
        value = map_accesses(value, found.__getitem__)
        return product(*value.factors) if isinstance(value, Product) else value

    def _read(self, atom: Node, site: _Site) -> Node:
        if not isinstance(atom, Access):
            return self._resolved(atom, site)
        if atom.name not in self._d.formulas:
            return atom
        if not self._inlines(atom, site):
            return self._stored(atom, site.context)
        value = self._d.opened(atom, site.taken)
        site = site._replace(is_shared=site.is_shared or self._uses[atom.name] > 1)
        if not isinstance(value, Sum):
            return self._resolved(value, site)
        site.taken.update(value.indices)
        joins = site.is_factor and self._may_join(atom)
        points = site.points * self._sizes.volume(value.indices)
        body = self._resolved(value.body, site._replace(points=points, is_factor=True))
        if joins:
            return body
        # For want of room, the sum is computed where it is read. As a plain factor it would join the product.
        nested = summed(body.factors if isinstance(body, Product) else [body], atom.indices)
        return Call("everywhere", (nested,))

    def _may_join(self, access: Access) -> bool:
        """Return whether the factors of a sum can join those of its reader without changing any value."""
        value = self._d.formulas[access.name].value
        return isinstance(value, Sum) and (access.is_sparse or not required(value.body))

    def _inlines(self, access: Access, site: _Site) -> bool:
        d, sizes, name = self._d, self._sizes, access.name
        formula = d.formulas[name]
        value, size = formula.value, self._size(access, site.context)
        can_inline = formula.algebra == "sum" and not formula.is_pinned and name not in self._returned
        if not can_inline or (access.is_sparse and isinstance(value, Addition)):
            return False
        if isinstance(value, Sum):
            may_join = site.is_factor and self._may_join(access)
            largest = max(sizes.points(a.indices, d.pattern(a)) for a in accesses(value))
            is_vast = size > BLOW_UP * max(largest, 2**16) and size == sizes.volume(access.indices)
            is_single = self._uses[name] == 1 and name not in self._kept and not site.is_shared
            return (may_join and (is_single or is_vast)) or (size > self._room and not access.is_sparse)
        if name in self._kept:
            return size > self._room and (
                access.is_sparse or isinstance(value, Addition) or not required(value)
            )
        if isinstance(value, Product) and site.is_factor and not any(map(is_divisor, value.factors)):
            return True  # Its factors are better ordered together with the others.
        if isinstance(value, Product) and site.is_factor and access.is_sparse:
            return True  # Its divisors may then be applied after the sum.
        if all(a.name == COORDINATE for a in accesses(value)) and self._operations[name] <= CHEAP:
            return True  # It costs less than a load, and a comparison of coordinates may cut a loop short.
        repeats, operations = site.points / size, self._operations[name]
        fewest = 10 if not access.indices else 1 if repeats >= MANY_REPEATS else 2
        is_worth_storing = repeats >= 2 and operations * repeats >= 8 and operations >= fewest
        return not is_worth_storing or size > self._room

    def _size(self, access: Access, context: Context) -> float:
        masks = [a for a in context if len(set(keys(a)).intersection(access.indices)) > 1]
        return self._sizes.points(access.indices, (*masks, *self._d.pattern(access)))

    def _fits(self, access: Access, context: Context) -> bool:
        return self._size(access, context) <= self._room

    def _stored(self, access: Access, context: Context) -> Access:
        """Return the tensor that holds a definition at least wherever `context` wants it."""
        known = self._instances.setdefault(access.name, [])
        for indices, tensor, masks in known:
            if read := _reading(tensor, masks, dict(zip(indices, access.indices, strict=True)), context):
                return read if _shares_loops(read, context) else self._statements.by_itself(read)
        formula, wanted = self._d.formulas[access.name], self._returned.get(access.name)
        is_free = not known and (access.name not in self._names)
        name = access.name if is_free else self._d.fresh(access.name)
        if wanted and wanted.atom != access:
            self._stored(wanted.atom, ())  # type: ignore[arg-type]
            return self._stored(access, context)
        masks = ()
        if access.is_sparse:
            if access.name in self._growing and not wanted:
                own = self._d.pattern(access)
                masks = tuple(
                    a for a in owners(context) if a not in own and mask_factors((a,), access.indices)
                )
            target = wanted.target if wanted else Access.dense(name, access.indices)
            tensor = self._compute(target, True, self._d.opened(access), formula.algebra, masks)
        else:
            tensor = wanted.target if wanted else self._statements.dense_target(name, access.indices, context)
            masks = (tensor,) * bool(tensor.pattern_source)
            self._waiting.append((tensor, access))
        known.append((access.indices, tensor, masks))
        return tensor if _shares_loops(tensor, context) else self._statements.by_itself(tensor)


def _reading(tensor: Access, masks: Context, names: Mapping[str, str], context: Context) -> Access | None:
    """Return `tensor` under the indices `names`, unless it was computed on `masks` that `context` lacks."""
    for mask in masks:
        for owner in owners(context):
            wider = {**dict(zip(mask.owner.indices, owner.indices, strict=False)), **names}
            depths = (len(keys(a)) for a in context if a.owner == owner)
            if renamed_access(mask.owner, wider) == owner and max(depths) >= len(keys(mask)):
                names = wider
                break
        else:
            return None
    return renamed_access(tensor, names)


def _shares_loops(tensor: Access, context: Context) -> bool:
    """Return whether a reader can take its positions in `tensor` from the operand that has its pattern."""
    return tensor.owner in owners(context) or set(tensor.owner.indices) <= set(tensor.indices)


def _is_mask(value: Node, access: Access) -> bool:
    return any(
        isinstance(n, Call) and n.function == "stored" and n.arguments == (access,)
        for n in (value, *children(value))
    )


def _own_operations(value: Node) -> float:
    match value:
        case Sum():
            return math.inf
        case Call(function, arguments):
            return FUNCTIONS[function].operations + sum(map(_own_operations, arguments))
        case _:
            parts = children(value)
            return max(len(parts) - 1, 0) + sum(map(_own_operations, parts))
