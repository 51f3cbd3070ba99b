"""The right side of an assignment as an expression of the loop IR, for one iteration of the open loops."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

from sparseauto.ir.iteration import keeps_zero
from sparseauto.ir.tree import Assign, Step
from sparseauto.ir.value_rules import expanded_power, multiplication_order
from sparseauto.loops.expressions import REAL, Apply, Expr, Number, flag, real
from sparseauto.loops.hoisting import quotient
from sparseauto.lowering.builder import Builder
from sparseauto.lowering.places import place_of
from sparseauto.lowering.scope import Scope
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
from sparseauto.notation.operators import COMPARISONS, FUNCTIONS, TRANSPARENT


def value_of(out: Builder, scope: Scope, leaf: Assign) -> Expr:
    """Return the product of the factors of `leaf`.

    Only a sum has them reordered. A maximum is compared with its terms later, so those must not change.
    """
    factors = _in_cheapest_order(out, scope, leaf.factors) if leaf.algebra == "sum" else leaf.factors
    return _value(out, scope, Product(factors))


def _value(out: Builder, scope: Scope, node: Node) -> Expr:
    match node:
        case Access(name, (index,)) if name == COORDINATE:
            return real("cast", scope.bound[index].coordinate)
        case Access():
            place, found = place_of(out.inputs, scope, node), _condition(scope, node)
            return Apply("load_if", (found, place), REAL) if found else place
        case Constant(number):
            return Number(number, REAL)
        case Product(factors):
            return _product(out, scope, factors)
        case Addition(terms):
            return reduce(lambda a, b: real("+", a, b), (_value(out, scope, term) for term in terms))
        case Call(function, (argument, *_)) if function in TRANSPARENT:
            return _value(out, scope, argument)
        case Call("stored", (argument,)):
            found = _condition(scope, argument)
            return real("cast", found) if found else Number(1, REAL)
        case Call(function, (Access(name=a, indices=(i,)), Access(name=b, indices=(j,)))) if (
            a == b == COORDINATE and function in COMPARISONS.values()
        ):
            return real(
                "cast", flag(FUNCTIONS[function].symbol, scope.bound[i].coordinate, scope.bound[j].coordinate)
            )
        case Call("power", (base, Constant(exponent))) if cheaper := expanded_power(
            base, exponent, out.spec.dtype
        ):
            return _value(out, scope, cheaper)
        case Call(function, arguments):
            return real(function, *(_value(out, scope, argument) for argument in arguments))
    raise AssertionError(f"{node} is not element-wise")


def _product(out: Builder, scope: Scope, factors: Sequence[Node]) -> Expr:
    """Return a product, divisors last.

    Without an entry that it needs, it is zero whatever the rest may be.
    """
    numerator, divisors = [], []
    for factor in factors:
        if isinstance(factor, Call) and factor.function == "reciprocal" and out.spec.dtype.kind == "f":
            divisors.append(_value(out, scope, factor.arguments[0]))
        elif (value := _value(out, scope, factor)) != Number(1, REAL):
            numerator.append(value)
    product = quotient(numerator, divisors)
    variable = [f for f in factors if not (isinstance(f, Constant) and math.isfinite(abs(f.value)))]
    found = _condition(scope, Product(tuple(factors))) if len(variable) > 1 else None
    return real("select", found, product, Number(0, REAL)) if found else product


def _condition(scope: Scope, node: Node) -> Expr | None:
    """Return the condition without which `node` is zero for want of stored entries, if there is one."""
    if isinstance(node, Access):
        return scope.position(node).found if node.is_sparse else None
    parts = [_condition(scope, part) for part in children(node)]
    known = list(dict.fromkeys(part for part in parts if part))
    match node:
        case Product() if known:
            return reduce(lambda a, b: flag("&&", a, b), known)
        case Addition() if all(parts):
            return reduce(lambda a, b: flag("||", a, b), known)
        case Call(function, arguments) if known and keeps_zero(function, arguments, list(map(bool, parts))):
            return reduce(lambda a, b: flag("||", a, b), known)
    return None


def _in_cheapest_order(out: Builder, scope: Scope, factors: tuple[Node, ...]) -> tuple[Node, ...]:
    """Reorder the factors but not the divisors: `a / tiny / huge` may be finite when the reverse is not."""
    if len(factors) < 2 or not scope.blocked:
        return factors
    divisors = [factor for factor in factors if isinstance(factor, Call) and factor.function == "reciprocal"]
    plain = [factor for factor in factors if factor not in divisors]
    pieces, vector = {}, None
    for index, loop in scope.blocked.items():
        lanes, vector = (out.context.lanes, index) if loop.step is Step.VECTOR else (1, vector)
        most = -(-out.inputs.widths.get(index, 2**31) // lanes)
        pieces[index] = min(loop.size or out.spec.registers // 4, most)
    varying = [set[str]().union(*map(scope.varies_with, accesses(factor))) for factor in plain]
    return *(plain[number] for number in multiplication_order(varying, pieces, vector)), *divisors
