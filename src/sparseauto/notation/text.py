"""Expressions written as formulas."""

from __future__ import annotations

from sparseauto.notation.nodes import (
    COORDINATE,
    Access,
    Addition,
    Call,
    Constant,
    Expression,
    Node,
    Product,
    Sum,
    free_indices,
)


def show(item: Node | Expression) -> str:
    """The formula for `item`. That of an expression parses back to it, formats aside."""
    match item:
        case Expression(result, value):
            return f"{show(result)} = {show(_without_plain_sum(value))}"
        case Access(name, (index,)) if name == COORDINATE:
            return index
        case Access(name, indices):
            return f"{name}({','.join(indices)})" if indices else name
        case Constant(value):
            return f"{value.imag!r}j" if isinstance(value, complex) and not value.real else repr(value)
        case Call(function, arguments):
            return f"{function}({', '.join(map(show, arguments))})"
        case Sum(indices, body):
            return f"sum({', '.join(indices)}, {show(body)})"
        case Addition(terms):
            first, *rest = map(show, terms)
            return first + "".join(f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in rest)
        case Product(factors):
            return _product(factors)


def _without_plain_sum(value: Node) -> Node:
    """The sum around a product of operands goes without saying."""
    match value:
        case Sum(indices, Product(factors) as body) if all(isinstance(f, Access | Constant) for f in factors):
            implied = tuple(index for index in free_indices(body) if index in indices)
            return body if implied == indices else value
        case _:
            return value


def _product(factors: tuple[Node, ...]) -> str:
    match factors:
        case ():
            return "1"
        case (Constant(int(-1)), second, *_) if not isinstance(second, Constant):
            return "-" + _product(factors[1:])
    text = _factor(factors[0])
    for factor in factors[1:]:
        if isinstance(factor, Call) and factor.function == "reciprocal":
            text += f" / {_factor(factor.arguments[0])}"
        else:
            text += f" * {_factor(factor)}"
    return text


def _factor(node: Node) -> str:
    return f"({show(node)})" if isinstance(node, Addition | Product) else show(node)
