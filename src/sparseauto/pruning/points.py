"""Whole sizes that satisfy constraints, drawn over all scales and often at the ends of their ranges."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Sequence
from fractions import Fraction

from sparseauto.ir.polynomial import Polynomial
from sparseauto.pruning.constraints import Relation
from sparseauto.pruning.symbolic_sizes import SymbolicSizes

Point = dict[str, int]
_ATTEMPTS = 400
_SPREAD = 2**24  # how far above its least value a size with no upper bound is drawn
_LARGEST = 2**200
Draw = Callable[[random.Random, str, int, int, Point], int]  # a size within limits, given the earlier ones


def spread(rng: random.Random, low: int, high: int) -> int:
    """Return a whole number from `low` to `high`, with every scale as likely as any other."""
    return min(max(round(math.exp(rng.uniform(math.log(low), math.log(high)))), low), high)


def _anywhere(rng: random.Random, name: str, low: int, high: int, point: Point) -> int:
    high = min(high, low * _SPREAD) if high == _LARGEST else high
    return rng.choice([low, high, spread(rng, low, high)])


def sample(sizes: SymbolicSizes, relations: Sequence[Relation], draw: Draw = _anywhere) -> list[Point]:
    """Distinct points at which all `relations` hold. The same on every run, and possibly none."""
    rng = random.Random(0)
    limits = {name: _limits(relations, name) for name in (*sizes.extents, *sizes.levels)}
    found: dict[tuple[int, ...], Point] = {}
    for _ in range(_ATTEMPTS):
        point: Point = {}
        for name in (*rng.sample(sizes.extents, len(sizes.extents)), *sizes.levels):
            low, high = _range(limits[name], point)
            if low > high:
                break
            point[name] = draw(rng, name, low, high, point)
        else:
            if all(relation.holds(point) for relation in relations):
                found[tuple(point[name] for name in limits)] = {name: point[name] for name in limits}
    return list(found.values())


def pinned(relations: Sequence[Relation], name: str) -> int | None:
    """Return the one value that the relations on `name` alone leave it, if they leave just one."""
    low, high = _range(_limits(relations, name), {})
    return low if low == high else None


def _limits(relations: Sequence[Relation], name: str) -> list[_Limit]:
    return [_Limit(relation, name) for relation in relations if _is_linear(relation, name)]


def _range(limits: Sequence[_Limit], point: Point) -> tuple[int, int]:
    low, high = 1, _LARGEST
    for limit in limits:
        low, high = limit.narrowed(low, high, point)
    return low, high


def _is_linear(relation: Relation, name: str) -> bool:
    degree = max((dict(term).get(name, 0) for term, _ in relation.difference.terms), default=0)
    return degree == 1 and relation.comparison != "!="


class _Limit:
    """A relation written as `slope * name + rest`, which bounds `name` once its other sizes are drawn."""

    def __init__(self, relation: Relation, name: str) -> None:
        having = Polynomial.of(item for item in relation.difference.terms if name in dict(item[0]))
        self.slope, self.rest = having.times(((name, -1),)), relation.difference - having
        self.others = set(relation.difference.symbols) - {name}
        self.comparison = relation.comparison

    def narrowed(self, low: int, high: int, point: Point) -> tuple[int, int]:
        if not self.others <= point.keys() or not (slope := self.slope.exactly(point)):
            return low, high
        root = Fraction(-self.rest.exactly(point), slope)
        is_strict, is_equal = "=" not in self.comparison, self.comparison == "=="
        is_upper = ("<" in self.comparison) == (slope > 0)
        if is_upper or is_equal:
            high = min(high, math.ceil(root) - 1 if is_strict else math.floor(root))
        if not is_upper or is_equal:
            low = max(low, math.floor(root) + 1 if is_strict else math.ceil(root))
        return low, high
