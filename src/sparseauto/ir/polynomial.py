"""Exact polynomials in positive sizes. Exponents may be negative, as in `nnz_B*nnz_C/j`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction

from sparseauto.errors import OperandError, OperandTypeError

Exact = int | Fraction
Monomial = tuple[tuple[str, int], ...]  # symbols in sorted order, with their exponents


def monomial(powers: Iterable[tuple[str, int]]) -> Monomial:
    """Return the product of `powers`."""
    total: dict[str, int] = {}
    for symbol, exponent in powers:
        total[symbol] = total.get(symbol, 0) + exponent
    return tuple(sorted(power for power in total.items() if power[1]))


def inverse(term: Monomial) -> Monomial:
    return tuple((symbol, -exponent) for symbol, exponent in term)


@dataclass(frozen=True, slots=True, repr=False)
class Polynomial:
    """A sum of monomials with their coefficients. Equal polynomials have equal `terms`."""

    terms: tuple[tuple[Monomial, Exact], ...] = ()

    @classmethod
    def of(cls, terms: Iterable[tuple[Monomial, Exact]]) -> Polynomial:
        total: dict[Monomial, Exact] = {}
        for term, coefficient in terms:
            total[term] = total.get(term, 0) + coefficient
        return cls(tuple(sorted(item for item in total.items() if item[1])))

    @classmethod
    def product(cls, symbols: Iterable[str] = (), coefficient: Exact = 1) -> Polynomial:
        return cls.of([(monomial((symbol, 1) for symbol in symbols), coefficient)])

    @property
    def symbols(self) -> tuple[str, ...]:
        return tuple(sorted({symbol for term, _ in self.terms for symbol, _ in term}))

    def at(self, /, **sizes: float) -> int | float:
        """Return the value at `sizes`, which may hold more symbols than are needed."""
        if missing := [symbol for symbol in self.symbols if symbol not in sizes]:
            raise OperandError(f"{self} needs a size for {', '.join(missing)}")
        value = self.exactly({symbol: _size(symbol, sizes[symbol]) for symbol in self.symbols})
        return int(value) if value.denominator == 1 else float(value)

    def exactly(self, sizes: Mapping[str, Exact]) -> Exact:
        total: Exact = 0
        for term, value in self.terms:
            divisor: Exact = 1
            for symbol, exponent in term:
                if exponent > 0:
                    value *= sizes[symbol] ** exponent
                else:
                    divisor *= sizes[symbol] ** -exponent
            # An extent of 0 divides only counts of entries that are 0 themselves.
            total += value if divisor == 1 else Fraction(value, divisor) if divisor else 0
        return total

    def common_factor(self) -> Monomial:
        """Return the monomial that leaves no negative exponent and no common symbol when divided out."""
        powers = [dict(term) for term, _ in self.terms]
        return monomial((symbol, min(term.get(symbol, 0) for term in powers)) for symbol in self.symbols)

    def times(self, factor: Monomial, scale: Exact = 1) -> Polynomial:
        return Polynomial.of((monomial(term + factor), value * scale) for term, value in self.terms)

    def __add__(self, other: Polynomial) -> Polynomial:
        return Polynomial.of(self.terms + other.terms)

    def __sub__(self, other: Polynomial) -> Polynomial:
        return self + other.times((), -1)

    def __mul__(self, other: Polynomial) -> Polynomial:
        return Polynomial.of(item for term in other.terms for item in self.times(*term).terms)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __repr__(self) -> str:
        common = tuple(power for power in self.common_factor() if power[1] > 0)
        if common and len(self.terms) > 1:
            return f"{_term_text(common, 1)}*({self.times(inverse(common))})"
        terms = sorted(self.terms, key=lambda item: len(item[0]))
        return " + ".join(_term_text(*term) for term in terms).replace("+ -", "- ") or "0"


def _size(symbol: str, value: object) -> Exact:
    if not isinstance(value, numbers.Real):
        raise OperandTypeError(f"the size {symbol} must be a number, not {type(value).__name__}")
    if not 0 <= float(value) < math.inf:
        raise OperandError(f"the size {symbol} must be finite and not negative, but is {value}")
    return int(value) if isinstance(value, numbers.Integral) else Fraction(float(value))


def _term_text(term: Monomial, coefficient: Exact) -> str:
    above = [str(abs(coefficient.numerator))] * (abs(coefficient.numerator) != 1)
    below = [str(coefficient.denominator)] * (coefficient.denominator != 1)
    for symbol, exponent in term:
        (above if exponent > 0 else below).append(symbol + f"**{abs(exponent)}" * (abs(exponent) > 1))
    return "-" * (coefficient < 0) + "/".join(["*".join(above) or "1", *below])
