"""The typed expressions of the loop IR. They are immutable, and evaluating one has no effect."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import reduce
from typing import NamedTuple


class Type(NamedTuple):
    """A C type, and how many of it lie side by side in a vector."""

    scalar: str
    lanes: int = 1


REAL = Type("real")  # the kernel's dtype, whatever that is
INDEX = Type("int64_t")
FLAG = Type("int")


class Expr:
    """An expression. `names` holds every variable and array on which its value depends."""

    __slots__ = ("_hash", "_key", "names", "operands", "type")

    def __init__(self, type: Type, own: Hashable, operands: tuple[Expr, ...] = (), name: str = "") -> None:
        self.type, self.operands = type, operands
        # A field of a structure, such as `space.count`, changes with the structure.
        names = frozenset([name.partition(".")[0]] if name else ())
        self.names: frozenset[str] = names.union(*[part.names for part in operands])
        self._key = (self.__class__, type, own, operands)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expr) and self._hash == other._hash and self._key == other._key

    def with_operands(self, operands: tuple[Expr, ...]) -> Expr:
        return self


class Number(Expr):
    __slots__ = ("value",)

    def __init__(self, value: int | float | complex, type: Type = INDEX) -> None:
        super().__init__(type, repr(value))
        self.value = value


class Variable(Expr):
    __slots__ = ("name",)

    def __init__(self, name: str, type: Type = INDEX) -> None:
        super().__init__(type, name, name=name)
        self.name = name


class Pointer(Expr):
    """An array whose elements have the C type `element`. Without `strides`, it is laid out row by row."""

    __slots__ = ("element", "is_constant", "name", "shape", "strides")

    def __init__(
        self,
        name: str,
        element: str,
        shape: tuple[Expr, ...],
        strides: tuple[Expr, ...] | None = None,
        is_constant: bool = False,
    ) -> None:
        self.strides = strides or tuple(times(*shape[axis + 1 :]) for axis in range(len(shape)))
        super().__init__(Type(f"{element} *"), (name, self.strides), name=name)
        self.names = self.names.union(*[stride.names for stride in self.strides])
        self.name, self.element, self.shape, self.is_constant = name, element, shape, is_constant

    def __getitem__(self, subscripts: Expr | tuple[Expr, ...]) -> Element:
        return Element(self, subscripts if isinstance(subscripts, tuple) else (subscripts,))


class Element(Expr):
    """An element of an array, or the vector of `lanes` neighbours in memory that starts there."""

    __slots__ = ("array", "subscripts")

    def __init__(self, array: Pointer, subscripts: tuple[Expr, ...], lanes: int = 1) -> None:
        super().__init__(
            Type("real", lanes) if array.element == "real" else INDEX, None, (array, *subscripts)
        )
        self.array, self.subscripts = array, subscripts

    def with_operands(self, operands: tuple[Expr, ...]) -> Expr:
        assert isinstance(operands[0], Pointer)
        return Element(operands[0], operands[1:], self.type.lanes)


class Apply(Expr):
    """An operator, an element-wise function or a C helper, applied to operands.

    A scalar beside a vector stands for itself in every lane. Beside C's own operators there are:

        select(c, a, b)       a if the flag c is set, else b
        load_if(c, element)   the element if the flag c is set, else zero; otherwise it is never read
        cast(i)               the integer i as a real
        broadcast(x), pack(x, y, ...), lane(v, n), shuffle(v, w, n, ...)    to, from and between vectors
    """

    __slots__ = ("operator",)

    def __init__(self, operator: str, operands: tuple[Expr, ...], type: Type) -> None:
        super().__init__(type, operator, operands)
        self.operator = operator

    def with_operands(self, operands: tuple[Expr, ...]) -> Expr:
        if self.type == INDEX and self.operator in _FOLDING:
            return _FOLDING[self.operator](*operands)
        return Apply(self.operator, operands, self.type)


ZERO, ONE = Number(0), Number(1)


def known(expr: Expr | None) -> int | None:
    """Return the value of an integer that is compiled in, or else None."""
    return expr.value if isinstance(expr, Number) and isinstance(expr.value, int) else None


def plus(a: Expr, b: Expr | int) -> Expr:
    b = Number(b) if isinstance(b, int) else b
    left, right = known(a), known(b)
    if left is not None and right is not None:
        return Number(left + right)
    if right is not None and is_applied(a, "+") and (inner := known(a.operands[1])) is not None:
        return plus(a.operands[0], inner + right)
    return b if left == 0 else a if right == 0 else Apply("+", (a, b), INDEX)


def minus(a: Expr, b: Expr) -> Expr:
    number = known(b)
    return ZERO if a == b else Apply("-", (a, b), INDEX) if number is None else plus(a, -number)


def times(*factors: Expr) -> Expr:
    """Return the product of integers, with those that are compiled in multiplied out and put last."""
    flat = [part for factor in factors for part in factors_of(factor)]
    number = reduce(operator.mul, (n for n in map(known, flat) if n is not None), 1)
    rest = [factor for factor in flat if known(factor) is None] if number else []
    if number != 1 or not rest:
        rest.append(Number(number))
    return reduce(lambda a, b: Apply("*", (a, b), INDEX), rest)


_FOLDING: dict[str, Callable[..., Expr]] = {"+": plus, "-": minus, "*": times}


def factors_of(expr: Expr) -> list[Expr]:
    """Return the operands of a chain of multiplications, from left to right."""
    return [*factors_of(expr.operands[0]), expr.operands[1]] if is_applied(expr, "*") else [expr]


def least(a: Expr, b: Expr) -> Expr:
    return Apply("MIN", (a, b), INDEX)


def flag(operator: str, *operands: Expr) -> Expr:
    return Apply(operator, operands, FLAG)


def real(operator: str, *operands: Expr) -> Expr:
    """Return an operation on reals that is as wide as its widest operand."""
    return Apply(operator, operands, Type("real", max(operand.type.lanes for operand in operands)))


def lane(vector: Expr, number: Expr | int) -> Expr:
    return Apply("lane", (vector, Number(number) if isinstance(number, int) else number), REAL)


def pack(scalars: list[Expr]) -> Expr:
    return Apply("pack", tuple(scalars), Type("real", len(scalars)))


def is_applied(expr: Expr, *operators: str) -> bool:
    return isinstance(expr, Apply) and expr.operator in operators


def subexpressions(expr: Expr) -> Iterator[Expr]:
    """Yield `expr` and everything in it, outermost first."""
    yield expr
    for operand in expr.operands:
        yield from subexpressions(operand)


def map_operands(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    operands = tuple([change(operand) for operand in expr.operands])
    return expr if all(map(operator.is_, operands, expr.operands)) else expr.with_operands(operands)


def substituted(expr: Expr, values: Mapping[str, Expr]) -> Expr:
    """Return `expr` with `values` in place of the variables of those names."""
    if expr.names.isdisjoint(values):
        return expr
    if isinstance(expr, Variable):
        return values.get(expr.name, expr)
    return map_operands(expr, lambda operand: substituted(operand, values))
