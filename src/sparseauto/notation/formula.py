"""Formulas such as `A(i,l) = relu(B(i,j) * X(j,l) + b(l))`, read by recursive descent."""

from __future__ import annotations

import cmath

from sparseauto.notation.nodes import (
    Access,
    Addition,
    Constant,
    Expression,
    Node,
    Product,
    Sum,
    call,
    children,
    free_indices,
)
from sparseauto.notation.subscripts import MAX_MODES
from sparseauto.notation.sums import explicit_sums
from sparseauto.notation.tokens import Reader, Token

FUNCTIONS = (
    "abs",
    "conj",
    "exp",
    "leaky_relu",
    "log",
    "reciprocal",
    "relu",
    "sigmoid",
    "sign",
    "sqrt",
    "square",
    "step",
    "tanh",
)
MAX_VALUES = 512  # mentions of operands and constants
MAX_INDICES = 128
MAX_SUMS = 128  # written or implied; each nests the schedule one level deeper
_LARGEST_INTEGER = 2**63 - 1


def parse_formula(text: str) -> Expression:
    """Read `result(indices) = value`. Every tensor is dense, and every sum is made explicit."""
    return _Parser(text).formula()


def _product(factors: list[Node]) -> Node:
    flat = [
        inner for outer in factors for inner in (outer.factors if isinstance(outer, Product) else (outer,))
    ]
    return flat[0] if len(flat) == 1 else Product(tuple(flat))


def _count_sums(node: Node) -> int:
    return isinstance(node, Sum) + sum(map(_count_sums, children(node)))


def _negated(node: Node) -> Node:
    match node:
        case Constant(value):
            return Constant(-value)
        case Product((Constant(value), *rest)):
            return Product((Constant(-value), *rest))
        case _:
            return _product([Constant(-1), node])


class _Parser:
    def __init__(self, text: str) -> None:
        self.reader = Reader(text, "formula")
        self.result = Access.dense("", ())
        self.ndims: dict[str, int] = {}
        self.indices: set[str] = set()
        self.values = 0

    def formula(self) -> Expression:
        reader = self.reader
        name = reader.name("the result, such as A(i,j)")
        if name.text == "sum" or name.text in FUNCTIONS:
            raise reader.error(name, f"{name.text} is a function; give the result another name")
        left = self.index_list(name)
        self.refuse_repeats(left, "on the left side")
        self.result = Access.dense(name.text, tuple(index.text for index in left))
        reader.expect("=", "'='")
        value = self.addition()
        if reader.peek().text in ("**", "^"):
            raise reader.error(reader.peek(), "there is no power operator; use square(), sqrt() or a product")
        reader.expect("", "an operator (+, -, * or /)")
        free = free_indices(value)
        for index in left:
            if index.text not in free:
                raise reader.error(index, f"index {index.text} is not on the right side, so it has no extent")
        value = explicit_sums(value, self.result.indices)
        if _count_sums(value) > MAX_SUMS:
            raise reader.error(name, f"the formula has more sums than the limit of {MAX_SUMS}")
        return Expression(self.result, value)

    def addition(self) -> Node:
        terms: list[Node] = []
        sign: str | None = "+"
        while sign:
            term = self.product() if sign == "+" else _negated(self.product())
            terms += term.terms if isinstance(term, Addition) else [term]
            sign = self.reader.accept("+", "-")
        return terms[0] if len(terms) == 1 else Addition(tuple(terms))

    def product(self) -> Node:
        factors = [self.signed()]
        while operator := self.reader.accept("*", "/"):
            factors.append(self.signed() if operator == "*" else call("reciprocal", self.signed()))
        return _product(factors)

    def signed(self) -> Node:
        negative = False
        while sign := self.reader.accept("+", "-"):
            negative ^= sign == "-"
        return _negated(self.atom()) if negative else self.atom()

    def atom(self) -> Node:
        reader = self.reader
        if reader.peek().text == "(":
            with reader.parentheses():
                return self.addition()
        if reader.peek().kind == "number":
            return self.constant(reader.take())
        name = reader.name("an operand, a number or '('")
        if name.text != "sum" and name.text not in FUNCTIONS:
            return self.access(name)
        if reader.peek().text != "(":
            raise reader.error(name, f"{name.text} is a function; call it, or give the operand another name")
        with reader.parentheses():
            return self.sum() if name.text == "sum" else call(name.text, self.addition())

    def sum(self) -> Node:
        reader = self.reader
        indices = []
        while reader.peek().kind == "name" and reader.peek(1).text == ",":
            indices.append(self.index())
            reader.take()
        if not indices:
            raise reader.error(reader.peek(), "name the indices to sum over first, as in sum(k, C(i,k))")
        self.refuse_repeats(indices, "in this sum")
        body = self.addition()
        free = free_indices(body)
        for index in indices:
            if index.text in self.result.indices:
                raise reader.error(index, f"index {index.text} is on the left side; sum over another name")
            if index.text not in free:
                raise reader.error(index, f"index {index.text} does not occur in what is summed")
        return Sum(tuple(index.text for index in indices), body)

    def constant(self, token: Token) -> Constant:
        self.count_value(token)
        digits = token.text.replace("_", "")
        if digits.isdigit():
            digits = digits.lstrip("0") or "0"
            if len(digits) > len(str(_LARGEST_INTEGER)) or int(digits) > _LARGEST_INTEGER:
                raise self.reader.error(token, "this integer does not fit in 64 bits; write it as a float")
            return Constant(int(digits))
        value = complex(digits) if digits[-1] in "jJ" else float(digits)
        if not cmath.isfinite(value):
            raise self.reader.error(token, "this number is too large for a float")
        return Constant(value)

    def access(self, name: Token) -> Access:
        self.count_value(name)
        if name.text == self.result.name:
            raise self.reader.error(name, f"{name.text} is the result; give it or this operand another name")
        indices = tuple(index.text for index in self.index_list(name))
        earlier = self.ndims.setdefault(name.text, len(indices))
        if earlier != len(indices):
            raise self.reader.error(name, f"{name.text} has {len(indices)} indices here but {earlier} before")
        return Access.dense(name.text, indices)

    def index_list(self, name: Token) -> list[Token]:
        reader = self.reader
        if not reader.accept("(") or reader.accept(")"):
            return []
        if reader.peek(1).text in ("(", "*", "/") or reader.peek().text in ("(", "-"):
            raise reader.error(name, f"{name.text} is not a function; there are sum, {', '.join(FUNCTIONS)}")
        indices = [self.index()]
        while reader.accept(","):
            indices.append(self.index())
        reader.expect(")", "',' or ')'")
        if len(indices) > MAX_MODES:
            raise reader.error(name, f"{name.text} has {len(indices)} indices; the limit is {MAX_MODES}")
        return indices

    def index(self) -> Token:
        token = self.reader.name("the name of an index")
        self.indices.add(token.text)
        if len(self.indices) > MAX_INDICES:
            raise self.reader.error(token, f"the formula has more indices than the limit of {MAX_INDICES}")
        return token

    def count_value(self, token: Token) -> None:
        self.values += 1
        if self.values > MAX_VALUES:
            problem = f"the formula has more operands and numbers than the limit of {MAX_VALUES}"
            raise self.reader.error(token, problem)

    def refuse_repeats(self, indices: list[Token], place: str) -> None:
        seen = set()
        for index in indices:
            if index.text in seen:
                raise self.reader.error(index, f"index {index.text} is repeated {place}; name it once")
            seen.add(index.text)
