"""Element-wise arithmetic in a stretch of straight-line code, each value computed once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

from sparseauto.ir.arithmetic import expanded_power
from sparseauto.ir.iteration import keeps_zero
from sparseauto.lowering.function import Function
from sparseauto.lowering.memory import entry_of, place_of
from sparseauto.lowering.numbers import Value, spread, zero
from sparseauto.lowering.scope import Instance, Piece, Scope
from sparseauto.notation.nodes import (
    COORDINATE,
    Access,
    Addition,
    Call,
    Constant,
    Node,
    Product,
    accesses,
    children,
)
from sparseauto.notation.operators import COMPARISONS, FUNCTIONS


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
            case Access(name, (index,)) if name == COORDINATE:
                return self._counting(at[index].coordinate, at[index].lanes)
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
            case Call("detach" | "everywhere", (argument,)):
                return self.of(argument, at)
            case Call("stored", (argument,)):
                return self.named(Value(f"(real)({self._condition(argument, at) or 1})", 1))
            case Call(function, (Access(name=a, indices=(i,)), Access(name=b, indices=(j,)))) if (
                a == b == COORDINATE and function in COMPARISONS.values()
            ):
                return self._compare(function, at[i], at[j])
            case Call("power", (base, Constant(exponent))) if cheaper := expanded_power(
                base, exponent, numbers.dtype
            ):
                return self.of(cheaper, at)
            case Call(function, arguments):
                values = [self.of(argument, at) for argument in arguments]
                if all(value.lanes == 1 for value in values) and (along := self._unrolled(node)):
                    # The pieces of an unrolled loop go through the function as one vector.
                    values = [self._across(argument, along, at) for argument in arguments]
                    return self._lane(self._call(function, *values), along, at)
                return self._call(function, *values)
        raise AssertionError(f"{node} is not element-wise")

    def _counting(self, start: str, lanes: int) -> Value:
        steps = f" + (v{lanes}){{{', '.join(map(str, range(lanes)))}}}" * (lanes > 1)
        return self.named(Value(f"(real){start}{steps}", lanes))

    def _compare(self, function: str, a: Piece, b: Piece) -> Value:
        """Compare two coordinates exactly. Across lanes only their distance, cut short, becomes a number."""
        if a.lanes == b.lanes:
            return self.named(Value(f"(real)({a.coordinate} {FUNCTIONS[function].symbol} {b.coordinate})", 1))
        vector, single = (a, b) if a.lanes > 1 else (b, a)
        distance = f"(real)MAX(0, MIN({single.coordinate} - {vector.coordinate} + 1, {vector.lanes + 1}))"
        sides = self._counting("1", vector.lanes), self.named(Value(distance, 1))
        return self._call(function, *(sides if a.lanes > 1 else sides[::-1]))

    def _condition(self, node: Node, at: Instance) -> str | None:
        """Return the condition without which `node` is zero for want of stored entries, if there is one."""
        parts = [] if isinstance(node, Access) else [self._condition(part, at) for part in children(node)]
        known = list(dict.fromkeys(filter(None, parts)))
        match node:
            case Access(is_sparse=True):
                return entry_of(self._scope, node, at)[1]
            case Product() if known:
                return f"({' && '.join(known)})"
            case Addition() if all(parts):
                return f"({' || '.join(known)})"
            case Call(function, arguments) if known and keeps_zero(
                function, arguments, list(map(bool, parts))
            ):
                return f"({' || '.join(known)})"
        return None

    def _across(self, node: Node, index: str, at: Instance) -> Value:
        """The scalar `node` for each piece of `index`, as one vector."""
        pieces = self._scope.bound[index]
        parts = ", ".join(self.of(node, {**at, index: piece}).text for piece in pieces)
        return self.named(Value(f"(v{len(pieces)}){{{parts}}}", len(pieces)))

    def _lane(self, vector: Value, index: str, at: Instance) -> Value:
        return self.named(Value(f"{vector.text}[{self._scope.bound[index].index(at[index])}]", 1))

    def _call(self, function: str, *values: Value) -> Value:
        lanes = max(value.lanes for value in values)
        self._out.unit.calls.add((function, lanes))
        return self.named(Value(f"{function}_{lanes}({', '.join(spread(v, lanes) for v in values)})", lanes))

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
        if (start or len(factors) > 1) and (condition := self._condition(Product(tuple(factors)), at)):
            return Value(f"({condition} ? {total.text} : {zero(total.lanes)})", total.lanes)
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
