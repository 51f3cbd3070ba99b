"""Whether two values are the same up to the order of factors and terms and the placing of sums."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from sparseauto.notation.nodes import Access, Addition, Call, Constant, Node, Product, Reduction, Sum


@dataclass(frozen=True, slots=True)
class _Factor:
    """A factor of a product whose sums are all pulled out. Numbers stand for interned descriptions."""

    shape: int
    free: frozenset[str]
    # Two sums may use one name, so each is known by its name and the factors that it joins.
    sums: frozenset[int] = frozenset()
    terms: tuple[int, ...] = ()  # of an addition


def same_value(first: Node, second: Node) -> bool:
    normal = _Normaliser()
    return normal.number(normal.factors(first)) == normal.number(normal.factors(second))


class _Normaliser:
    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}

    def number(self, factors: Iterable[_Factor]) -> int:
        return self._intern(*sorted(self._intern(factor.shape, factor.sums, None) for factor in factors))

    def factors(self, node: Node) -> list[_Factor]:
        match node:
            case Access(name, indices):
                return [_Factor(self._intern("access", name, indices), frozenset(indices))]
            case Constant(value):
                return [_Factor(self._intern("constant", type(value).__name__, value), frozenset())]
            case Product(parts):
                return [factor for part in parts for factor in self.factors(part)]
            case Call(function, arguments):
                inner = [self.factors(argument) for argument in arguments]
                free = _free(factor for each in inner for factor in each)
                return [_Factor(self._intern("call", function, *map(self.number, inner)), free)]
            case Addition(terms):
                return self._added([self.factors(term) for term in terms])
            case Reduction():
                raise AssertionError("a reduction must be rewritten before it is scheduled")
            case Sum(indices, body):
                found = self.factors(body)
                for index in indices:
                    found = self._summed(found, index)
                return found

    def _added(self, terms: list[list[_Factor]]) -> list[_Factor]:
        if len(terms) == 1:
            return terms[0]
        numbers: list[int] = []
        for term in terms:
            is_addition = len(term) == 1 and term[0].terms and not term[0].sums
            numbers += term[0].terms if is_addition else [self.number(term)]
        free = _free(factor for term in terms for factor in term)
        return [_Factor(self._intern("addition", *sorted(numbers)), free, terms=tuple(numbers))]

    def _summed(self, factors: list[_Factor], index: str) -> list[_Factor]:
        joined = sorted(factor.shape for factor in factors if index in factor.free)
        label = self._intern("sum", index, *joined)
        if not joined:  # a loop that nothing depends on multiplies by its extent
            return [*factors, _Factor(label, frozenset())]
        return [
            _Factor(f.shape, f.free - {index}, f.sums | {label}, f.terms) if index in f.free else f
            for f in factors
        ]

    def _intern(self, *description: Hashable) -> int:
        return self._numbers.setdefault(description, len(self._numbers))


def _free(factors: Iterable[_Factor]) -> frozenset[str]:
    return frozenset(index for factor in factors for index in factor.free)
