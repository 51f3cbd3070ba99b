"""A good order in which to sum the indices of a product, a few factors at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

from sparseauto.notation.nodes import Access
from sparseauto.rewriting.sizes import Sizes

MOST_CHOICES = 7  # of what to sum next; with more, the cheapest step is taken without looking ahead
# Costs, as multiples of that of reading one factor in one iteration of a dense loop.
STORE = 4.0  # to write an element of a temporary and to read it again
GATHER = 2.0  # an iteration under a sparse loop
ASSEMBLY = 16.0  # an iteration that builds a new pattern
STATEMENT = 2000.0  # to start one more


class Factor(NamedTuple):
    """What the order needs to know of one factor, or of a temporary that stands for several."""

    numbers: tuple[int, ...]  # the places of the original factors
    indices: frozenset[str]
    sparse: tuple[Access, ...] = ()  # the tensors outside whose patterns it is zero
    is_singular: bool = False  # it may be infinite or NaN although the operands are finite


class Contraction(NamedTuple):
    """The product of `part`, summed down to the indices of `made`."""

    part: tuple[Factor, ...]
    made: Factor
    cost: float


class Order(NamedTuple):
    cost: float
    steps: tuple[Contraction, ...] = ()


class Planner:
    """Orders one product by variable elimination: each step sums an index over all the factors that have it.

    The product is wanted for the indices `kept`, and only on the patterns of `masks`. With `keeps_patterns`
    no temporary may forget which of its entries exist. `allows` can forbid a temporary. The factors
    at the places `active` have gradients, each of which repeats every step that it takes part in.
    """

    def __init__(
        self,
        sizes: Sizes,
        kept: frozenset[str],
        masks: tuple[Access, ...] = (),
        keeps_patterns: bool = False,
        allows: Callable[[Factor], bool] = lambda _: True,
        active: frozenset[int] = frozenset(),
    ) -> None:
        self._sizes, self._kept, self._masks = sizes, kept, masks
        self._keeps_patterns, self._allows, self._active = keeps_patterns, allows, active
        self._known: dict[frozenset[tuple[int, ...]], Order] = {}
        self._numbers = count()

    def best(self, factors: tuple[Factor, ...]) -> Order:
        """Return the cheapest steps. The factors that are left after them make one perfect loop nest."""
        key = frozenset(factor.numbers for factor in factors)
        if key not in self._known:
            best, steps = Order(self._cost(factors, self._masks)), list(self._steps(factors))
            if len(steps) > MOST_CHOICES:
                steps = [min(steps, key=lambda step: step.cost)]
            for step in steps:
                if step.cost < best.cost:
                    rest = self.best((*(f for f in factors if f not in step.part), step.made))
                    if step.cost + rest.cost < best.cost:
                        best = Order(step.cost + rest.cost, (step, *rest.steps))
            self._known[key] = best
        return self._known[key]

    def _cost(self, factors: tuple[Factor, ...], masks: tuple[Access, ...]) -> float:
        indices, sparse = _indices(factors), (*_sparse(factors), *masks)
        points = self._sizes.points(indices, sparse)
        # Factors that lack the innermost index are multiplied outside its loop.
        busiest = max((sum(index in f.indices for f in factors) for index in indices), default=1)
        repeats = 1 + sum(not self._active.isdisjoint(factor.numbers) for factor in factors)
        return repeats * points * max(busiest, 2) * (GATHER if sparse else 1.0)

    def _steps(self, factors: tuple[Factor, ...]) -> Iterator[Contraction]:
        holders = (
            tuple(f for f in factors if i in f.indices) for i in sorted(_indices(factors) - self._kept)
        )
        parts = []
        for part in holders:
            inside = _indices(part)
            if _sparse(part):
                # Taking in all that the same loops can reach may sum further indices at once.
                parts.append(tuple(factor for factor in factors if factor.indices <= inside))
                # Under the sparse loops, a singular factor never meets a position that is not stored.
                part = tuple(f for f in factors if f in part or (f.is_singular and f.indices <= inside))
            parts.append(part)
        # Dense factors of one shape can be multiplied once, before an index that they lack repeats them.
        plain = [factor for factor in factors if not (factor.sparse or factor.is_singular)]
        for factor in plain:
            part = tuple(f for f in plain if f.indices == factor.indices)
            parts += [part] * (len(part) > 1 and len(factor.indices) > 1)
        for part in dict.fromkeys(parts):
            rest = tuple(factor for factor in factors if factor not in part)
            if rest and (step := self._step(part, rest)) and self._allows(step.made):
                yield step

    def _step(self, part: tuple[Factor, ...], rest: tuple[Factor, ...]) -> Contraction | None:
        sizes, inside, sparse = self._sizes, _indices(part), _sparse(part)
        indices = inside & (self._kept | _indices(rest))
        masks = tuple(a for a in (*_sparse(rest), *self._masks) if len(indices.intersection(a.indices)) > 1)
        cost, size = self._cost(part, masks), sizes.points(indices, masks)
        selected = tuple(sorted(indices.intersection(index for a in sparse for index in a.indices)))
        made = Factor(
            tuple(sorted(n for f in part for n in f.numbers)), indices, (), any(f.is_singular for f in part)
        )
        must_keep = bool(sparse) and (self._keeps_patterns or any(factor.is_singular for factor in rest))
        if must_keep and not selected:
            return None
        if must_keep or len(selected) > 1:
            pattern = Access.dense(f"#{id(self)}.{next(self._numbers)}", selected)
            products = sizes.points(
                inside.intersection(i for a in sparse for i in a.indices), (*sparse, *masks)
            )
            positions = min(products, sizes.points(selected, (*sparse, *masks)))
            # A pattern that is nearly full is not worth building.
            if must_keep or 8 * positions < sizes.points(selected, masks) or _is_leading(selected, sparse):
                sizes.declare(pattern.name, positions)
                made = made._replace(sparse=(pattern.laid_out(selected, "s" * len(selected)),))
                size = positions * sizes.volume(indices.difference(selected))
                cost += 0.0 if _is_leading(selected, sparse) else ASSEMBLY * (products + size)
        return Contraction(part, made, cost + STORE * size + STATEMENT)


def _indices(factors: tuple[Factor, ...]) -> frozenset[str]:
    return frozenset[str]().union(*(factor.indices for factor in factors))


def _sparse(factors: tuple[Factor, ...]) -> tuple[Access, ...]:
    return tuple(dict.fromkeys(access.owner for factor in factors for access in factor.sparse))


def _is_leading(indices: tuple[str, ...], sparse: tuple[Access, ...]) -> bool:
    """Return whether `indices` are the first levels of the only sparse tensor, whose pattern then serves."""
    depth = len(indices)
    return (
        len(sparse) == 1
        and set(sparse[0].stored[:depth]) == set(indices)
        and sparse[0].format.levels[depth - 1] == "s"
    )
