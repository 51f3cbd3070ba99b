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
    Reduction,
    Sum,
    free_indices,
)
from sparseauto.notation.operators import FUNCTIONS, RESERVED


def show(item: Node | Expression) -> str:
    """Return the formula for `item`. That of an expression parses back to it, formats aside."""
    match item:
        case Expression(definitions=definitions, returns=returns) if definitions or returns:
            ending = [f"return {', '.join(returns)}"] if returns else []
            return "\n".join([*map(show, item.formulas), *ending])
        case Expression(result, Sum(indices, body), algebra=algebra) if algebra != "sum":
            return f"{show(result)} = {algebra}({', '.join(indices)}, {show(body)})"
        case Expression(result, value):
            return f"{show(result)} = {show(_without_plain_sum(value))}"
        case Access(name, (index,)) if name == COORDINATE:
            return index
        case Access(name, indices):
            return f"{name}({','.join(indices)})" if indices else name
        case Constant(value):
            return f"{value.imag!r}j" if isinstance(value, complex) and not value.real else repr(value)
        case Call(function, (left, right)) if symbol := FUNCTIONS[function].symbol:
            return f"({_operand(left)} {symbol} {_operand(right)})"
        case Call(function, arguments):
            name = "leaky_relu" if function == "prelu" else function
            return f"{name}({', '.join(map(show if name in RESERVED else _argument, arguments))})"
        case Reduction(operator, indices, body, pattern, empty):
            within = f" in {' * '.join(map(show, pattern))}" if pattern else ""
            ending_text = "" if empty is None else f", empty={empty!r}"
            return f"{operator}({', '.join(indices)}{within}, {_argument(body)}{ending_text})"
        case Sum(indices, body):
            return f"sum({', '.join(indices)}, {show(body)})"
        case Addition(terms):
            first, *rest = map(show, terms)
            return first + "".join(f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in rest)
        case Product(factors):
            return _product(factors)


def _argument(node: Node) -> str:
    """Show an argument. A bare name would be read as an index, so a scalar gets empty parentheses."""
    return f"{node.name}()" if isinstance(node, Access) and not node.indices else show(node)


def _operand(node: Node) -> str:
    is_negative = isinstance(node, Constant) and show(node).startswith("-")
    return f"({show(node)})" if is_negative or isinstance(node, Addition | Product) else _argument(node)


def _without_plain_sum(value: Node) -> Node:
    """Drop the sum around a product of operands, which goes without saying."""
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
