"""The gradient of a formula, as formulas: reverse-mode differentiation on the expression tree."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count

from sparseauto.notation import is_formula, parse
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Call,
    Constant,
    Expression,
    Node,
    Product,
    Sum,
    accesses,
    call,
    free_indices,
    map_accesses,
    map_children,
)

# The operands of a gradient. All but the first two names end in a position or an index.
SEED = "seed"  # the gradient with respect to the result
PATTERN = "pattern"  # ones at the stored entries of the operand
OPERAND = "operand_"
ONES = "ones_"  # a vector as long as the index
IDENTITY = "identity_"

_LEAKY_SLOPE = 0.01

Factors = tuple[Node, ...]
Shapes = tuple[tuple[int, ...], ...]


def gradient(
    expression: Expression, position: int, *, sparse: bool = False, tiny: float | None = None
) -> list[Expression]:
    """Formulas whose sum is the gradient with respect to the operand at `position`.

    That of a `sparse` operand is confined to its pattern. For complex numbers, `tiny` is the
    smallest normal number, and the gradient is the conjugate Wirtinger one, as in PyTorch.
    """
    names = {name: f"{OPERAND}{number}" for number, name in enumerate(expression.operands)}
    value = map_accesses(expression.value, lambda access: replace(access, name=names[access.name]))
    taken = {index for access in accesses(value) for index in access.indices}
    indices = expression.result.indices
    return [
        _formula(access, factors, scope, sparse, set(taken))
        for access, factors, scope in _adjoints(value, (Access.dense(SEED, indices),), indices, tiny)
        if access.name == f"{OPERAND}{position}"
    ]


def with_extents(text: str, shapes: Shapes) -> tuple[Expression, dict[str, int]]:
    """A formula or an einsum as an expression in which each index has one extent, and those extents."""
    expression = parse(text, tuple(map(len, shapes)))
    if not is_formula(text):
        expression = _unbroadcast(expression, shapes)
    shape_of = dict(zip(expression.operands, shapes, strict=True))
    return expression, {
        i: n for a in accesses(expression.value) for i, n in zip(a.indices, shape_of[a.name], strict=True)
    }


def _unbroadcast(expression: Expression, shapes: Shapes) -> Expression:
    """An einsum with a summed index of its own for each mode that is broadcast from extent 1."""
    shape_of = dict(zip(expression.operands, shapes, strict=True))
    modes = [
        pair for a in accesses(expression.value) for pair in zip(a.indices, shape_of[a.name], strict=True)
    ]
    stretched = {index for index, extent in modes if extent != 1}

    def separate(access: Access) -> Access:
        own = zip(access.indices, shape_of[access.name], strict=True)
        indices = (f"{i}_{access.name}" if extent == 1 and i in stretched else i for i, extent in own)
        return replace(access, indices=tuple(indices))

    product = Product(tuple(map(separate, accesses(expression.value))))
    return replace(expression, value=summed(product, expression.result.indices))


def _adjoints(
    node: Node, adjoint: Factors, scope: tuple[str, ...], tiny: float | None
) -> Iterator[tuple[Access, Factors, tuple[str, ...]]]:
    """Each access in `node`, the factors that weigh a change in it, and the indices that it runs over."""

    def times(*factors: Node) -> Factors:
        return adjoint + (factors if tiny is None else tuple(map(_conjugate, factors)))

    match node:
        case Access():
            yield node, adjoint, scope
        case Product(factors):
            for at, factor in enumerate(factors):
                yield from _adjoints(factor, times(*factors[:at], *factors[at + 1 :]), scope, tiny)
        case Addition(terms):
            for term in terms:
                yield from _adjoints(term, adjoint, scope, tiny)
        case Sum(indices, body):
            yield from _adjoints(body, adjoint, scope + indices, tiny)
        case Call("conj", (x,)):
            yield from _adjoints(x, adjoint if tiny is None else tuple(map(_conjugate, adjoint)), scope, tiny)
        case Call("abs", (x,)) if tiny is not None:
            # The real part of the adjoint, times x / |x|; `tiny` makes that 0 at 0.
            half_direction = (Constant(0.5), x, call("reciprocal", Addition((node, Constant(tiny)))))
            for half in (adjoint, tuple(map(_conjugate, adjoint))):
                yield from _adjoints(x, half + half_direction, scope, tiny)
        case Call(function, (x,)) if function not in ("sign", "step"):
            yield from _adjoints(x, times(*_slope(function, x)), scope, tiny)


def _slope(function: str, x: Node) -> Factors:
    minus, y = Constant(-1), call(function, x)
    slopes: dict[str, Factors] = {
        "abs": (call("sign", x),),
        "exp": (y,),
        "leaky_relu": (
            Addition((Constant(_LEAKY_SLOPE), Product((Constant(1 - _LEAKY_SLOPE), call("step", x))))),
        ),
        "log": (call("reciprocal", x),),
        "reciprocal": (minus, call("square", y)),
        "relu": (call("step", x),),
        "sigmoid": (y, call("sigmoid", Product((minus, x)))),
        "sqrt": (Constant(0.5), call("reciprocal", y)),
        "square": (Constant(2), x),
        "tanh": (Addition((Constant(1), Product((minus, call("square", y))))),),
    }
    return slopes[function]


def _conjugate(node: Node) -> Node:
    """The conjugate, taken of the factors, so that a product can still be reassociated."""
    match node:
        case Constant(value):
            return Constant(value.conjugate())
        case Call("conj", (x,)):
            return x
        case Access() | Call():
            return call("conj", node)
        case _:
            return map_children(node, _conjugate)


def _formula(
    access: Access, adjoint: Factors, scope: tuple[str, ...], sparse: bool, taken: set[str]
) -> Expression:
    # A sum among the factors may use the name of an index that is free here.
    apart = {index: _fresh(index, taken) for index in scope}
    factors = [_with_sums_renamed(factor, apart, frozenset()) for factor in adjoint]
    indices: list[str] = []
    for index in access.indices:
        indices.append(_fresh(index, taken) if index in indices else index)
        if indices[-1] != index:
            factors.append(Access.dense(IDENTITY + index, (index, indices[-1])))
    if sparse:
        factors.insert(0, Access.dense(PATTERN, tuple(indices)))
    present = free_indices(Product(tuple(factors)))
    factors += [Access.dense(ONES + index, (index,)) for index in scope if index not in present]
    result = Access.dense("gradient", tuple(indices))
    return Expression(result, summed(Product(tuple(factors)), result.indices))


def summed(product: Product, kept: tuple[str, ...]) -> Node:
    others = tuple(index for index in free_indices(product) if index not in kept)
    return Sum(others, product) if others else product


def _with_sums_renamed(node: Node, names: Mapping[str, str], bound: frozenset[str]) -> Node:
    def renamed(indices: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(names.get(index, index) if index in bound else index for index in indices)

    match node:
        case Access(indices=indices):
            return replace(node, indices=renamed(indices))
        case Sum(indices, body):
            bound = bound.union(indices)
            return Sum(renamed(indices), _with_sums_renamed(body, names, bound))
        case _:
            return map_children(node, lambda child: _with_sums_renamed(child, names, bound))


def _fresh(index: str, taken: set[str]) -> str:
    name = next(name for number in count(2) if (name := f"{index}{number}") not in taken)
    taken.add(name)
    return name
