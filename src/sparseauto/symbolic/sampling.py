"""Whole sizes that satisfy constraints, drawn over all scales and often at the ends of their ranges."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from fractions import Fraction

from sparseauto.scheduling.polynomial import Polynomial
from sparseauto.symbolic.constraints import Relation
from sparseauto.symbolic.sizes import Sizes

Point = dict[str, int]
_ATTEMPTS = 400
_SPREAD = 2**24  # how far above its least value a size with no upper bound is drawn
_LARGEST = 2**200


def sample(sizes: Sizes, relations: Sequence[Relation]) -> list[Point]:
    """Distinct points at which all `relations` hold. The same on every run, and possibly none."""
    rng = random.Random(0)
    limits = {
        name: [_Limit(r, name) for r in relations if _is_linear(r, name)]
        for name in (*sizes.extents, *sizes.levels)
    }
    found: dict[tuple[int, ...], Point] = {}
    for _ in range(_ATTEMPTS):
        point: Point = {}
        for name in (*rng.sample(sizes.extents, len(sizes.extents)), *sizes.levels):
            low, high = 1, _LARGEST
            for limit in limits[name]:
                low, high = limit.narrowed(low, high, point)
            if low > high:
                break
            point[name] = _draw(rng, low, min(high, low * _SPREAD) if high == _LARGEST else high)
        else:
            if all(relation.holds(point) for relation in relations):
                found[tuple(point[name] for name in limits)] = {name: point[name] for name in limits}
    return list(found.values())


def _draw(rng: random.Random, low: int, high: int) -> int:
    inside = round(math.exp(rng.uniform(math.log(low), math.log(high))))
    return rng.choice([low, high, min(max(inside, low), high)])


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
