"""Element-wise arithmetic in a stretch of straight-line code, each value computed once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

from sparseauto.lowering.function import Function
from sparseauto.lowering.memory import place_of
from sparseauto.lowering.numbers import Value
from sparseauto.lowering.scope import Instance, Scope
from sparseauto.notation.nodes import Access, Addition, Call, Constant, Node, Product, accesses


def varies_with(scope: Scope, node: Node) -> set[str]:
    return {index for access in accesses(node) for index in scope.varies_with(access)}


class Values:
    def __init__(self, out: Function, scope: Scope) -> None:
        self._out, self._scope = out, scope
        self._known: dict[str, Value] = {}

    def named(self, value: Value) -> Value:
        if value.text.isidentifier():
            return value
        if value.text not in self._known:
            self._known[value.text] = self._out.define(*value)
        return self._known[value.text]

    def of(self, node: Node, at: Instance) -> Value:
        numbers = self._out.numbers
        match node:
            case Access():
                place = place_of(self._out, self._scope, node, at)
                return self.named(Value(place.load(), place.lanes))
            case Constant(number):
                return self.named(Value(numbers.constant(number), 1))
            case Product(factors):
                return self.named(self.product(factors, at))
            case Addition(terms):
                return reduce(
                    lambda a, b: self.named(Value(numbers.add(a.text, b.text), max(a.lanes, b.lanes))),
                    (self.of(term, at) for term in terms),
                )
            case Call(function, (argument,)):
                value = self.of(argument, at)
                if value.lanes == 1 and (index := self._unrolled(argument)):
                    # The pieces of an unrolled loop go through the function as one vector.
                    return self._lane(self._call(function, self._across(argument, index, at)), index, at)
                return self._call(function, value)
        raise AssertionError(f"{node} is not element-wise")

    def _across(self, node: Node, index: str, at: Instance) -> Value:
        """The scalar `node` for each piece of `index`, as one vector."""
        pieces = self._scope.bound[index]
        parts = ", ".join(self.of(node, {**at, index: piece}).text for piece in pieces)
        return self.named(Value(f"(v{len(pieces)}){{{parts}}}", len(pieces)))

    def _lane(self, vector: Value, index: str, at: Instance) -> Value:
        return self.named(Value(f"{vector.text}[{self._scope.bound[index].index(at[index])}]", 1))

    def _call(self, function: str, value: Value) -> Value:
        self._out.unit.calls.add((function, value.lanes))
        return self.named(Value(f"{function}_{value.lanes}({value.text})", value.lanes))

    def _unrolled(self, node: Node) -> str | None:
        """An index of `node` whose scalar pieces would fill a vector."""
        for index in self._scope.blocked:
            pieces = self._scope.bound[index]
            fits = len(pieces) <= self._out.numbers.lanes and len(pieces).bit_count() == 1
            if fits and pieces[0].lanes == 1 and index in varies_with(self._scope, node):
                return index
        return None

    def product(self, factors: Sequence[Node], at: Instance, start: Value | None = None) -> Value:
        """The last multiplication is left unnamed, so that it can fuse with an addition."""
        numbers = self._out.numbers
        plain, divisors = [], []
        for factor in factors:
            if isinstance(factor, Call) and factor.function == "reciprocal" and numbers.dtype.kind == "f":
                divisors.append(factor.arguments[0])
            else:
                plain.append(factor)
        values = self._factors(plain, at)
        total, *rest = ([start] if start else []) + values or [self.of(Constant(1), at)]
        for value in rest:
            total = Value(numbers.multiply(self.named(total).text, value.text), max(total.lanes, value.lanes))
        for value in (self.of(divisor, at) for divisor in divisors):
            total = Value(f"{self.named(total).text} / {value.text}", max(total.lanes, value.lanes))
        return total

    def _factors(self, factors: list[Node], at: Instance) -> list[Value]:
        """In the order of their multiplication. Leading scalars of an unrolled loop meet as vectors."""
        factors = _in_cheapest_order(self._scope, factors)
        values = [self.of(factor, at) for factor in factors]
        scalars = next((count for count, value in enumerate(values) if value.lanes > 1), 0)
        if scalars < 2 or not (index := self._unrolled(Product(tuple(factors[:scalars])))):
            return values
        total, *rest = (self._across(factor, index, at) for factor in factors[:scalars])
        for value in rest:
            total = self.named(Value(self._out.numbers.multiply(total.text, value.text), total.lanes))
        return [self._lane(total, index, at), *values[scalars:]]


def _in_cheapest_order(scope: Scope, factors: list[Node]) -> list[Node]:
    """A partial product is made once for each piece that it varies with. The last is fused with the sum."""

    def blocked(*part: Node) -> set[str]:
        return varies_with(scope, Product(part)).intersection(scope.blocked)

    def pieces(*part: Node) -> int:
        return math.prod(len(scope.bound[index]) for index in blocked(*part))

    def is_vector(factor: Node) -> bool:
        return any(scope.bound[index][0].lanes > 1 for index in blocked(factor))

    scalars_first = sorted(factors, key=lambda factor: (is_vector(factor), len(blocked(factor))))
    orders = scalars_first, sorted(scalars_first, key=pieces)
    return min(orders, key=lambda order: sum(pieces(*order[:size]) for size in range(2, len(order))))
