"""Constraints on sizes, such as `8 <= l <= 256` or `10 * j < k`, read by recursive descent."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from sparseauto.errors import NotationError, OperandTypeError
from sparseauto.ir.arguments import listed
from sparseauto.ir.polynomial import Exact, Polynomial, inverse
from sparseauto.notation.tokens import Reader, Token

MAX_CONSTRAINTS = 256
MAX_TERMS = 64
MAX_DEGREE = 16
MAX_DIGITS = 100
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}


@dataclass(frozen=True, slots=True)
class Relation:
    """`difference comparison 0`, with no negative exponent."""

    difference: Polynomial
    comparison: str

    @classmethod
    def between(cls, left: Polynomial, comparison: str, right: Polynomial) -> Relation:
        difference = left - right
        return cls(difference.times(inverse(difference.common_factor())), comparison)  # sizes are positive

    def holds(self, sizes: Mapping[str, Exact]) -> bool:
        return bool(COMPARISONS[self.comparison](self.difference.exactly(sizes), 0))


@dataclass(frozen=True, slots=True)
class Constraint:
    text: str
    relations: tuple[Relation, ...]

    def holds(self, sizes: Mapping[str, Exact]) -> bool:
        return all(relation.holds(sizes) for relation in self.relations)


def parse_constraints(texts: Iterable[str], names: Mapping[str, Polynomial]) -> tuple[Constraint, ...]:
    """Read `texts`, or one text, in which each of `names` stands for its polynomial."""
    given = (texts,) if isinstance(texts, str) else listed(texts, "constraints")
    if len(given) > MAX_CONSTRAINTS:
        raise NotationError(f"there are {len(given)} constraints; the limit is {MAX_CONSTRAINTS}")
    for text in given:
        if not isinstance(text, str):
            raise OperandTypeError(f"a constraint must be a str such as '8 <= l <= 256', not {text!r}")
    return tuple(Constraint(text, _ConstraintParser(text, names).relations()) for text in given)


class _ConstraintParser:
    def __init__(self, text: str, names: Mapping[str, Polynomial]) -> None:
        self.reader = Reader(text, "constraint")
        self.names = names

    def relations(self) -> tuple[Relation, ...]:
        found: list[Relation] = []
        left = self.sum()
        while len(found) < MAX_TERMS and (comparison := self.reader.accept(*COMPARISONS)):
            right = self.sum()
            found.append(Relation.between(left, comparison, right))
            left = right
        if not found:
            raise self.reader.unexpected(f"a comparison ({', '.join(COMPARISONS)})")
        self.reader.expect("", "the end; give each constraint as a string of its own")
        return tuple(found)

    def sum(self) -> Polynomial:
        total = self.product()
        while self.reader.peek().text in ("+", "-"):
            sign = self.reader.take()
            total = self.bounded(total + self.product() if sign.text == "+" else total - self.product(), sign)
        return total

    def product(self) -> Polynomial:
        total = self.signed()
        while self.reader.peek().text in ("*", "/"):
            symbol = self.reader.take()
            factor = self.signed()
            total = self.bounded(
                total * (factor if symbol.text == "*" else self.inverted(factor, symbol)), symbol
            )
        return total

    def signed(self) -> Polynomial:
        scale = 1
        while sign := self.reader.accept("+", "-"):
            scale *= -1 if sign == "-" else 1
        return self.power().times((), scale)

    def power(self) -> Polynomial:
        base = self.atom()
        if self.reader.peek().text not in ("**", "^"):
            return base
        symbol, is_negative = self.reader.take(), self.reader.accept("-")
        if not (self.reader.peek().kind == "number" and self.reader.peek().text.isdigit()):
            raise self.reader.unexpected("a whole exponent")
        exponent = self.reader.take()
        if len(exponent.text) > 2:
            raise self.reader.error(exponent, "this exponent is past the limit of 99")
        total = Polynomial.product()
        for _ in range(int(exponent.text)):
            total = self.bounded(total * base, symbol)
        return self.inverted(total, symbol) if is_negative else total

    def atom(self) -> Polynomial:
        reader = self.reader
        if reader.peek().text == "(":
            with reader.parentheses():
                return self.sum()
        if reader.peek().kind == "number":
            return self.number(reader.take())
        name = reader.name("a size, a number or '('")
        if name.text not in self.names:
            raise reader.error(name, f"there is no size {name.text}, only {', '.join(self.names) or 'none'}")
        return self.names[name.text]

    def number(self, token: Token) -> Polynomial:
        digits, _, exponent = token.text.replace("_", "").lower().partition("e")
        if token.text[-1] in "jJ":
            raise self.reader.error(
                token, f"sizes are real; for a product write {token.text[:-1]} * {token.text[-1]}"
            )
        if len(token.text) > MAX_DIGITS or abs(int(exponent or 0)) > MAX_DIGITS:
            raise self.reader.error(token, f"this number is past the limit of {MAX_DIGITS} digits")
        value = Fraction(f"{digits}e{exponent or 0}")
        return Polynomial.product((), value.numerator if value.denominator == 1 else value)

    def inverted(self, divisor: Polynomial, symbol: Token) -> Polynomial:
        if len(divisor.terms) != 1:
            raise self.reader.error(symbol, "a divisor must be a product that is not 0; multiply both sides")
        [(term, coefficient)] = divisor.terms
        return Polynomial.of([(inverse(term), 1 / Fraction(coefficient))])

    def bounded(self, value: Polynomial, symbol: Token) -> Polynomial:
        if len(value.terms) > MAX_TERMS or any(
            sum(abs(exponent) for _, exponent in term) > MAX_DEGREE
            or max(abs(coefficient.numerator), coefficient.denominator) > 10**MAX_DIGITS
            for term, coefficient in value.terms
        ):
            limits = f"{MAX_TERMS} terms, degree {MAX_DEGREE} or {MAX_DIGITS} digits"
            raise self.reader.error(symbol, f"the constraint grows past the limit of {limits}")
        return value
