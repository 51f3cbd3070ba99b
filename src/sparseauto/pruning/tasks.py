"""Products that are still to be scheduled, and the ways to cut each in two."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from sparseauto.ir.chains import chain, next_indices
from sparseauto.ir.iteration import required
from sparseauto.ir.statements import Factors, nested_sums, substitute
from sparseauto.notation.nodes import Access, Node, Product, Sum, accesses, children, free_indices

Indices = frozenset[str]
Rank = tuple[
    int, float
]  # producers that follow one another do so by rising rank, which makes each run unique
LOWEST: Rank = (-1, 0)


class Split(NamedTuple):
    """The producer's target is a placeholder with all indices that it has outside any loop."""

    producer: Subproduct
    consumer: Subproduct
    rank: Rank
    kept: Indices
    # A lone factor is worth cutting off only while one of these, which it alone has, is unopened.
    private: Indices | None = None
    is_nested_sum: bool = False


class Subproduct:
    """`target += product of factors`. `numbers` holds the last place in the formula of each factor."""

    def __init__(self, tasks: Tasks, target: Access, factors: Factors, numbers: tuple[int, ...]) -> None:
        self.target, self.factors = target, factors
        product = Product(factors)
        self.indices = frozenset(free_indices(product) + target.indices)
        self.sums = nested_sums(product)
        shared = [target] if target.pattern_source else []
        self.drivers = _required(product) + shared
        self._chains = [chain(access) for access in (*accesses(product), *shared) if access.is_sparse]
        self._tasks, self._numbers = tasks, numbers
        self._cuts: list[Split] = []
        self._more_cuts = self._new_cuts()

    def orders(self, loops: Indices) -> Iterator[tuple[str, ...]]:
        """Yield the orders of `loops` that the sparse levels allow."""
        if not loops:
            yield ()
        for index in self.next_loops(loops):
            for rest in self.orders(loops - {index}):
                yield (index, *rest)

    def next_loops(self, left: Indices) -> list[str]:
        return next_indices(self._tasks.in_order(left), self._chains)

    def prefixes(self, left: Indices) -> Iterator[Indices]:
        """List each set of loops that can be opened before the others of `left`."""
        level: list[Indices] = [frozenset()]
        while level := list(dict.fromkeys(s | {index} for s in level for index in self.next_loops(left - s))):
            yield from level

    def cuts(self) -> Iterator[Split]:
        """Remembered as they are found, since a long product has too many to list beforehand."""
        for number in itertools.count():
            if number == len(self._cuts):
                cut = next(self._more_cuts, None)
                if cut is None:
                    return
                self._cuts.append(cut)
            yield self._cuts[number]

    def _new_cuts(self) -> Iterator[Split]:
        yield from map(self._sum_cut, self.sums)
        factors = self.factors
        for size in reversed(range(1, len(factors))):
            for chosen in itertools.combinations(range(len(factors)), size):
                # Of equal factors it is all the same which are taken, so the first ones are.
                if all(m in chosen for n in chosen for m in range(n) if factors[m] == factors[n]):
                    yield self._product_cut(chosen)

    def _sum_cut(self, inner: Sum) -> Split:
        parts = children(inner.body)
        temporary = self._tasks.placeholder(inner, free_indices(inner))
        holder = next(n for n, factor in enumerate(self.factors) if inner in nested_sums(factor))
        rest = tuple(substitute(factor, inner, temporary) for factor in self.factors)
        return Split(
            self._tasks.get(temporary, parts, tuple(range(len(parts)))),
            self._tasks.get(self.target, rest, self._numbers),
            (self._numbers[holder], self._tasks.serial(inner)),
            frozenset(temporary.indices),
            is_nested_sum=True,
        )

    def _product_cut(self, chosen: tuple[int, ...]) -> Split:
        part = tuple(self.factors[n] for n in chosen)
        numbers = tuple(self._numbers[n] for n in chosen)
        others = Product(tuple(factor for n, factor in enumerate(self.factors) if n not in chosen))
        own = frozenset(free_indices(Product(part)))
        kept = own.intersection(free_indices(others) + self.target.indices)
        temporary = self._tasks.placeholder(max(numbers), self._tasks.in_order(kept))
        rest = [
            (temporary, max(numbers)) if n == chosen[0] else pair
            for n, pair in enumerate(zip(self.factors, self._numbers, strict=True))
            if n not in chosen[1:]
        ]
        return Split(
            self._tasks.get(temporary, part, numbers),
            self._tasks.get(self.target, tuple(f for f, _ in rest), tuple(number for _, number in rest)),
            (max(numbers), math.inf),
            kept,
            own - kept if len(chosen) == 1 else None,
        )


class Tasks:
    """One object for each task, so that tasks compare by identity."""

    def __init__(self, index_order: tuple[str, ...]) -> None:
        self._index_order = index_order
        self._tasks: dict[tuple[Access, Factors, tuple[int, ...]], Subproduct] = {}
        self._serials: dict[object, int] = {}

    def get(self, target: Access, factors: Factors, numbers: tuple[int, ...]) -> Subproduct:
        key = target, factors, numbers
        if key not in self._tasks:
            self._tasks[key] = Subproduct(self, *key)
        return self._tasks[key]

    def in_order(self, indices: Indices) -> tuple[str, ...]:
        return tuple([index for index in self._index_order if index in indices])

    def serial(self, key: object) -> int:
        return self._serials.setdefault(key, len(self._serials))

    def placeholder(self, key: object, indices: tuple[str, ...]) -> Access:
        return Access.dense(f"#{self.serial(key)}", self.in_order(frozenset(indices)))


def _required(product: Product) -> list[Access]:
    """Return what `required` does, but look through the sums that are plain factors too."""
    sums = [factor for factor in product.factors if isinstance(factor, Sum)]
    inner: list[tuple[Node, ...]] = [children(factor.body) for factor in sums]
    return required(product) + [access for parts in inner for access in _required(Product(parts))]
