"""One formula, such as `A(i,l) = relu(B(i,j) * X(j,l) + b(l))`, read by recursive descent."""

from __future__ import annotations

import cmath
import difflib
import math
from collections.abc import Container, Iterator
from contextlib import contextmanager

from sparseauto.errors import NotationError
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Call,
    Constant,
    Expression,
    Node,
    Product,
    Reduction,
    Sum,
    call,
    coordinate,
    free_indices,
    map_accesses,
    product,
    subnodes,
)
from sparseauto.notation.operators import COMPARISONS, FUNCTIONS, INTERNAL, REDUCTIONS, RESERVED
from sparseauto.notation.subscripts import MAX_MODES
from sparseauto.notation.sums import explicit_sums
from sparseauto.notation.tokens import Reader, Token

MAX_VALUES = 512  # mentions of operands and constants
MAX_INDICES = 128
MAX_SUMS = 128  # written or implied; each nests the schedule one level deeper
_LARGEST_INTEGER = 2**63 - 1
_CALLABLE = sorted(
    {*REDUCTIONS, *(n for n, row in FUNCTIONS.items() if not row.symbol and n not in INTERNAL)}
)


def _negated(node: Node) -> Node:
    match node:
        case Constant(value):
            return Constant(-value)
        case Product((Constant(value), *rest)):
            return Product((Constant(-value), *rest))
        case _:
            return product(Constant(-1), node)


class FormulaParser:
    """Reads the formula at the cursor of `reader`. `scalars` are the earlier results that have no indices."""

    def __init__(self, reader: Reader, scalars: Container[str] = ()) -> None:
        self.reader, self._scalars = reader, scalars
        self.result = Access.dense("", ())
        self.mentions: list[tuple[Token, Access]] = []  # of operands and earlier results
        self.values = 0
        self._indices: set[str] = set()
        self._bare: set[int] = set()  # the positions of the names that no parentheses follow
        self._coordinates: list[Token] = []
        self._knows_inf = False  # elsewhere, `inf` may be the name of an operand

    def formula(self) -> Expression:
        """Read `result(indices) = value`. Every tensor is dense, and every sum is made explicit."""
        reader = self.reader
        name = reader.name("the result, such as A(i,j)")
        if name.text in RESERVED:
            raise reader.error(name, f"{name.text} is a function; give the result another name")
        left = self._index_list(name)
        self._refuse_repeats(left, "on the left side")
        self.result = Access.dense(name.text, tuple(index.text for index in left))
        reader.expect("=", "'='")
        value = self._comparison()
        if reader.peek().text == "^":
            raise reader.error(reader.peek(), "the power operator is **")
        free = free_indices(value)
        for index in left:
            if index.text not in free:
                raise reader.error(index, f"index {index.text} is not on the right side, so it has no extent")
        value = explicit_sums(value, self.result.indices)
        if sum(isinstance(node, Sum | Reduction) for node in subnodes(value)) > MAX_SUMS:
            raise reader.error(name, f"the formula has more sums than the limit of {MAX_SUMS}")
        self._check_coordinates()
        return Expression(self.result, value)

    def _comparison(self) -> Node:
        first = len(self.mentions)
        left = self._addition()
        symbol = self.reader.accept(*COMPARISONS)
        if not symbol:
            return left
        with self._knowing_inf():
            compared = call(COMPARISONS[symbol], left, self._addition())
        if self.reader.peek().text in COMPARISONS:
            raise self.reader.error(self.reader.peek(), "multiply comparisons, as in (a < b) * (b < c)")
        return self._with_coordinates(compared, first)

    def _with_coordinates(self, compared: Node, first: int) -> Node:
        """Turn each bare name in a comparison that is an index of this formula into its coordinate."""
        indices = self._indices | self._indices_ahead()
        found = {id(a): t for t, a in self.mentions[first:] if t.position in self._bare and a.name in indices}
        self.mentions[first:] = [(token, a) for token, a in self.mentions[first:] if id(a) not in found]
        self._coordinates += found.values()
        return map_accesses(compared, lambda a: coordinate(a.name) if id(a) in found else a)

    def _indices_ahead(self) -> set[str]:
        """Return the names in the lists of indices that follow, up to the next formula."""
        found, ahead = set[str](), 0
        while (token := self.reader.peek(ahead)).text not in ("", ";", "=") or self._is_empty_option(ahead):
            if token.kind == "name" and token.text not in RESERVED:
                found.update(self._names_after(ahead) or ())
            ahead += 1
        return found

    def _is_empty_option(self, ahead: int) -> bool:
        return [self.reader.peek(ahead + n).text for n in (-2, -1, 0)] == [",", "empty", "="]

    def _names_after(self, ahead: int) -> list[str] | None:
        """Return the names in the parentheses after a token, if they hold nothing else."""
        peek, names = self.reader.peek, list[str]()
        if peek(ahead + 1).text != "(":
            return None
        while (token := peek(ahead + 2)).kind == "name" and peek(ahead + 3).text in (",", ")"):
            names.append(token.text)
            if peek(ahead + 3).text == ")":
                return names
            ahead += 2
        return names if peek(ahead + 2).text == ")" and not names else None

    def _check_coordinates(self) -> None:
        known = {index for _, access in self.mentions for index in access.indices}
        for token in self._coordinates:
            if token.text not in known:
                raise self.reader.error(token, f"no operand has index {token.text}, so it has no extent")

    def _addition(self) -> Node:
        terms: list[Node] = []
        sign: str | None = "+"
        while sign:
            term = self._product() if sign == "+" else _negated(self._product())
            terms += term.terms if isinstance(term, Addition) else [term]
            sign = self.reader.accept("+", "-")
        return terms[0] if len(terms) == 1 else Addition(tuple(terms))

    def _product(self) -> Node:
        factors = [self._signed()]
        while operator := self.reader.accept("*", "/"):
            factors.append(self._signed() if operator == "*" else call("reciprocal", self._signed()))
        return product(*factors)

    def _signed(self) -> Node:
        negative = False
        while sign := self.reader.accept("+", "-"):
            negative ^= sign == "-"
        value = self._atom()
        if self.reader.accept("**"):
            with self.reader.deeper():
                value = call("power", value, self._signed())
        return _negated(value) if negative else value

    def _atom(self) -> Node:
        reader = self.reader
        if reader.peek().text == "(":
            with reader.parentheses():
                return self._comparison()
        if reader.peek().kind == "number":
            return self._constant(reader.take())
        names, is_opened = self._names_after(0), reader.peek(1).text == "("
        name = reader.name("an operand, a number or '('")
        if name.text == "inf" and self._knows_inf and not is_opened:
            return Constant(math.inf)
        is_call = is_opened and (names is None or any(each in self._scalars for each in names))
        if name.text not in RESERVED and not (is_call and name.text in _CALLABLE):
            return self._access(name)
        if not is_opened:
            raise reader.error(name, f"{name.text} is a function; call it, or give the operand another name")
        with reader.parentheses(), self._knowing_inf(name.text not in RESERVED):
            return self._reduction(name) if name.text in REDUCTIONS else self._call(name)

    @contextmanager
    def _knowing_inf(self, knows: bool = True) -> Iterator[None]:
        before, self._knows_inf = self._knows_inf, self._knows_inf or knows
        yield
        self._knows_inf = before

    def _call(self, name: Token) -> Node:
        arguments = [self._comparison()]
        while self.reader.accept(","):
            arguments.append(self._comparison())
        function = "prelu" if name.text == "leaky_relu" and len(arguments) == 2 else name.text
        if len(arguments) != (arity := FUNCTIONS[function].arity):
            wanted = f"{arity} argument{'s' * (arity > 1)}"
            raise self.reader.error(name, f"{name.text} takes {wanted}, not {len(arguments)}")
        if function == "stored" and not isinstance(arguments[0], Access):
            raise self.reader.error(name, "stored takes one operand, as in stored(B(i,j))")
        return Call(function, tuple(arguments))

    def _reduction(self, name: Token) -> Node:
        reader, operator = self.reader, name.text
        indices, pattern = self._range(operator)
        body, empty = self._comparison(), None
        if reader.accept(","):
            reader.expect("empty", "empty=")
            reader.expect("=", "'='")
            empty = self._empty_value(operator)
        free = free_indices(Product((*pattern, body)))
        is_plain_sum = operator == "sum" and not pattern and empty is None
        for index in indices:
            if index.text in self.result.indices and is_plain_sum:
                raise reader.error(index, f"index {index.text} is on the left side; sum over another name")
            if index.text not in free:
                what = "summed" if operator == "sum" else "reduced"
                raise reader.error(index, f"index {index.text} does not occur in what is {what}")
        names = tuple(index.text for index in indices)
        if is_plain_sum:
            return Sum(names, body)
        return Reduction(operator, names, body, pattern, empty, name.position)

    def _range(self, operator: str) -> tuple[list[Token], tuple[Access, ...]]:
        """Read `j, k,` or `j, k in T(i,j,k),`."""
        reader, indices, pattern = self.reader, list[Token](), list[Access]()
        while not pattern and reader.peek().kind == "name" and reader.peek(1).text in (",", "in"):
            indices.append(self._index())
            if reader.take().text == "in":
                while not pattern or reader.accept("*"):
                    pattern.append(self._access(reader.name("a sparse operand, such as G(i,j)")))
                reader.expect(",", "'*' or ',', since a pattern is a sparse operand or a product of them")
        if not indices:
            action = "sum" if operator == "sum" else "reduce"
            hint = f"; for the {operator}imum of two values use {operator}imum" * (operator in ("max", "min"))
            problem = f"name the indices to {action} over first, as in {operator}(k, C(i,k)){hint}"
            raise reader.error(reader.peek(), problem)
        self._refuse_repeats(indices, f"in this {operator}")
        if operator.startswith("arg") and len(indices) > 1:
            raise reader.error(indices[1], f"{operator} gives one coordinate, so it takes one index")
        return indices, tuple(pattern)

    def _empty_value(self, operator: str) -> int | float:
        token = self.reader.peek()
        if operator == "softmax":
            raise self.reader.error(token, "softmax has no value over an empty set; leave out empty=")
        with self._knowing_inf():
            value = self._signed()
        if not isinstance(value, Constant) or isinstance(value.value, complex):
            raise self.reader.error(token, "empty= takes a real number, inf or -inf")
        return value.value

    def _constant(self, token: Token) -> Constant:
        self._count_value(token)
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

    def _access(self, name: Token) -> Access:
        self._count_value(name)
        if self.reader.peek().text != "(":
            self._bare.add(name.position)
        access = Access.dense(name.text, tuple(index.text for index in self._index_list(name)))
        self.mentions.append((name, access))
        return access

    def _index_list(self, name: Token) -> list[Token]:
        reader = self.reader
        if not reader.accept("(") or reader.accept(")"):
            return []
        indices: list[Token] = []
        while not indices or reader.accept(","):
            if reader.peek(1).text in ("(", "*", "/", "**", "in") or reader.peek().text in ("(", "-"):
                raise self._unknown_function(name)
            indices.append(self._index())
        reader.expect(")", "',' or ')'")
        if len(indices) > MAX_MODES:
            raise reader.error(name, f"{name.text} has {len(indices)} indices; the limit is {MAX_MODES}")
        return indices

    def _unknown_function(self, name: Token) -> NotationError:
        nearest = difflib.get_close_matches(name.text.lower(), _CALLABLE, 1, 0.5)
        way_out = f"did you mean {nearest[0]}?" if nearest else f"there are {', '.join(_CALLABLE)}"
        return self.reader.error(name, f"{name.text} is not a function; {way_out}")

    def _index(self) -> Token:
        token = self.reader.name("the name of an index")
        self._indices.add(token.text)
        if len(self._indices) > MAX_INDICES:
            raise self.reader.error(token, f"the formula has more indices than the limit of {MAX_INDICES}")
        return token

    def _count_value(self, token: Token) -> None:
        self.values += 1
        if self.values > MAX_VALUES:
            problem = f"the formula has more operands and numbers than the limit of {MAX_VALUES}"
            raise self.reader.error(token, problem)

    def _refuse_repeats(self, indices: list[Token], place: str) -> None:
        seen = set()
        for index in indices:
            if index.text in seen:
                raise self.reader.error(index, f"index {index.text} is repeated {place}; name it once")
            seen.add(index.text)
