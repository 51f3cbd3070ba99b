"""Each reduction of the language in terms of the three algebras: sum, max and min.

A reduction's state becomes one definition for each of its parts, such as a maximum and a sum for softmax.
Those share a pass over the pattern when they run, and threads and Dask merge each by its own algebra.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

from sparseauto.ir.iteration import required
from sparseauto.ir.statements import is_sparse_value
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Constant,
    Node,
    Product,
    Reduction,
    call,
    children,
    coordinate,
    free_indices,
    primed,
    renamed,
)
from sparseauto.notation.operators import ALGEBRAS, REDUCTIONS
from sparseauto.rewriting.definitions import Definitions, is_atom

ZERO, ONE, INFINITY = Constant(0), Constant(1), Constant(math.inf)


class Reducer:
    """Rewrites one reduction whose body is an atom. A maximum with a gradient says how ties share it."""

    def __init__(self, definitions: Definitions, node: Reduction) -> None:
        self._d = definitions
        self._indices, self._body, self._position = node.indices, node.body, node.position
        self._empty = REDUCTIONS[node.operator] if node.empty is None else node.empty
        self._usual_empty = REDUCTIONS[node.operator]
        # Without a pattern, the loops still walk a sparse body, and its other positions are counted as zeros.
        self._has_zeros = not node.pattern and bool(required(node.body))
        self._within = definitions.stored(Product(node.pattern) if node.pattern else node.body)
        ranged = Reduction("max", node.indices, node.body, node.pattern)
        self._is_sparse = bool(self._within) and is_sparse_value(
            definitions.linking(ranged), free_indices(ranged)
        )

    def sum(self) -> Node:
        total = self._reduced(self._body)
        return total if self._empty == 0 else self._or_empty(total)

    def mean(self) -> Node:
        count = self._extent if self._has_zeros else self._count
        mean = self._quotient(self._reduced(self._body), self._d.call("maximum", count, ONE))
        return mean if self._empty == 0 else self._or_empty(mean)

    def max(self) -> Node:
        return self._differentiable("max")

    def min(self) -> Node:
        return self._differentiable("min")

    def any(self) -> Node:
        found = self._d.call(
            "greater", self._reduced(self._d.call("not_equal", self._body, ZERO), "max"), ZERO
        )
        return found if self._empty == 0 else self._or_empty(found)

    def all(self) -> Node:
        d = self._d
        if self._has_zeros:
            holds = d.call("equal", self._reduced(d.call("not_equal", self._body, ZERO)), self._extent)
        else:
            holds = d.call("less_equal", self._reduced(d.call("equal", self._body, ZERO), "max"), ZERO)
        return holds if self._empty == 1 else self._or_empty(holds)

    def argmax(self) -> Node:
        return self._place_of("max")

    def argmin(self) -> Node:
        return self._place_of("min")

    def logsumexp(self) -> Node:
        d, largest = self._d, self._extreme("max")
        shift = d.call("where", d.call("less", d.call("abs", largest), INFINITY), largest, ZERO)
        value = d.name(Addition((d.call("log", self._exponentials(shift)[1]), shift)))
        return value if self._empty == self._usual_empty else self._or_empty(value)

    def softmax(self) -> Node:
        weight, total = self._exponentials(self._extreme("max"))
        within = () if self._has_zeros else self._within
        return self._d.name(Product((*within, weight, call("reciprocal", total))))

    def _reduced(self, value: Node, algebra: str = "sum") -> Node:
        """Return `value` combined over the positions that the loops visit."""
        if algebra != "sum" and required(value):
            # A zero that is not stored takes part in a maximum, though a sum may skip it.
            is_walked = set(self._d.stored(value)) <= set(self._within)
            value = value if is_walked else self._d.call("everywhere", value)
        return self._d.total((*self._within, value), self._indices, algebra, self._is_sparse)

    @cached_property
    def _count(self) -> Node:
        return self._d.total(self._within, self._indices)

    @cached_property
    def _extent(self) -> Node:
        return self._d.total((), self._indices)

    def _or_empty(self, value: Node) -> Node:
        within = () if self._has_zeros else self._within
        is_reached = self._d.call("greater", self._d.total(within, self._indices, "max"), ZERO)
        return self._d.call("where", is_reached, value, Constant(self._empty))

    def _with_zeros(self, value: Node, change: Callable[[Node], Node]) -> Node:
        """Return `value`, changed wherever the body leaves out some of the positions that are reduced."""
        if not self._has_zeros:
            return value
        return self._d.call("where", self._d.call("less", self._count, self._extent), change(value), value)

    def _missing(self, each: Node) -> Node:
        return self._d.name(Product((self._difference(self._extent, self._count), each)))

    def _extreme(self, algebra: str) -> Node:
        """Return the maximum or minimum, which is the algebra's identity over an empty set."""
        found = self._reduced(self._body, algebra)
        return self._with_zeros(found, lambda x: self._d.call(ALGEBRAS[algebra].combine, x, ZERO))

    def _compared(self, algebra: str) -> tuple[Node, Node]:
        """Return the extreme, and whether the body equals it."""
        d, extreme = self._d, self._extreme(algebra)
        if not self._is_reproducible(self._body):
            for atom in (self._body, self._reduced(self._body, algebra)):
                d.pin(atom)
        return extreme, d.call("equal", self._body, extreme)

    def _is_reproducible(self, atom: Node) -> bool:
        """Return whether `atom` has the same bits wherever it is computed: it is rounded at most once."""
        formula = self._d.formulas.get(atom.name) if isinstance(atom, Access) else None
        if formula is None:
            return True
        parts = children(formula.value)
        are_given = all(is_atom(p) and getattr(p, "name", "") not in self._d.formulas for p in parts)
        return isinstance(formula.value, Addition | Product) and len(parts) == 2 and are_given

    def _differentiable(self, algebra: str) -> Node:
        d, value = self._d, self._extreme(algebra)
        is_filled = self._is_sparse and not self._has_zeros  # An entry that is not stored reads as zero.
        if self._empty != (0 if is_filled else ALGEBRAS[algebra].identity) or self._has_zeros:
            value = self._or_empty(value)
        if getattr(self._body, "name", "") not in d.active:
            return value
        extreme, is_tied = self._compared(algebra)
        ties = self._reduced(is_tied)
        if self._has_zeros:
            ties = d.name(Addition((ties, self._missing(d.call("equal", extreme, ZERO)))))
        tied = self._reduced(d.name(Product((self._body, is_tied))))
        return d.call("differentiated_as", value, self._quotient(tied, d.call("maximum", ties, ONE)))

    def _place_of(self, algebra: str) -> Node:
        d, [index] = self._d, self._indices
        extreme, is_tied = self._compared(algebra)
        # A NaN is the extreme wherever there is one, and equals nothing.
        wins = d.call("maximum", is_tied, d.call("not_equal", self._body, self._body))
        place = d.call("where", wins, coordinate(index), INFINITY)
        if not self._has_zeros:
            first = self._reduced(place, "min")
        elif self._has_short_fibres():
            first = d.total((*self._within, place), self._indices, "min", False)
            is_zero = d.call("equal", extreme, ZERO)
            first = self._with_zeros(
                first, lambda x: d.call("where", is_zero, d.call("minimum", x, self._first_gap()), x)
            )
        else:
            first = d.total((place,), self._indices, "min", False)
        found = d.call("detach", self._or_empty(first))
        if isinstance(found, Access) and getattr(self._body, "name", "") in d.active:
            d.active.add(found.name)
            d.without_gradient[found.name] = self._position
        return found

    def _has_short_fibres(self) -> bool:
        """Return whether comparing each entry with the rest of its fibre beats visiting every coordinate."""
        sizes, sparse, indices = self._d.sizes, self._d.pattern(self._body), free_indices(self._body)
        entries, fibres = (
            sizes.points(indices, sparse),
            sizes.points(set(indices) - set(self._indices), sparse),
        )
        return 8 * entries * entries / fibres < sizes.volume(indices)

    def _first_gap(self) -> Node:
        """Return the first coordinate that is not stored: the number of entries that equal their own rank."""
        d, [index] = self._d, self._indices
        other = primed(index, free_indices(self._body))
        earlier = [renamed(factor, {index: other}) for factor in self._within]
        rank = d.total(
            (*earlier, d.call("less", coordinate(other), coordinate(index))), [other], sparse=False
        )
        return d.total((*self._within, d.call("equal", rank, coordinate(index))), self._indices, sparse=False)

    def _exponentials(self, shift: Node) -> tuple[Node, Node]:
        """Return `exp(body - shift)` and its sum."""
        d = self._d
        weight = d.call("exp", d.name(Addition((self._body, self._negated(shift))), sparse=False))
        total = self._reduced(weight)
        of_zero = lambda x: d.name(Addition((x, self._missing(d.call("exp", self._negated(shift))))))  # noqa: E731
        return weight, self._with_zeros(total, of_zero)

    def _negated(self, value: Node) -> Node:
        return self._d.name(Product((Constant(-1), value)))

    def _difference(self, one: Node, other: Node) -> Node:
        return self._d.name(Addition((one, self._negated(other))), sparse=False)

    def _quotient(self, one: Node, other: Node) -> Node:
        return self._d.name(Product((one, call("reciprocal", other))))


def rewritten(definitions: Definitions, node: Reduction) -> Node:
    """Return an atom for the reduction `node`, whose body is an atom."""
    rewrite: Callable[[], Node] = getattr(Reducer(definitions, node), node.operator)
    return rewrite()
