"""The rules by which an assignment's value is computed. Lowering follows them, and costs count by them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from sparseauto.ir.tree import Stmt, leaves
from sparseauto.notation.nodes import COORDINATE, Access, Call, Constant, Node, Product, call, children

# Each multiplication may lose half a unit in the last place.
_EXPANDED_POWERS = range(-4, 9)


def loaded(node: Node) -> Iterator[Access]:
    """Yield the accesses whose values `node` reads from memory."""
    if isinstance(node, Access) and node.name != COORDINATE:
        yield node
    elif not (isinstance(node, Call) and node.function == "stored"):
        for child in children(node):
            yield from loaded(child)


def loads(stmt: Stmt) -> list[Access]:
    """Return the distinct accesses whose values `stmt` reads from memory."""
    return list(dict.fromkeys(access for leaf in leaves(stmt) for access in loaded(Product(leaf.factors))))


def expanded_power(base: Node, exponent: complex, dtype: np.dtype[Any]) -> Node | None:
    """Return `base ** exponent` as a few products, quotients and roots, or None if there is no such form."""
    is_inexact = dtype.kind in "fc"
    if is_inexact and exponent in (0.5, -0.5):
        return call("sqrt", base) if exponent == 0.5 else call("reciprocal", call("sqrt", base))
    if exponent not in _EXPANDED_POWERS or (exponent.real < 0 and not is_inexact):
        return None
    count = int(exponent.real)
    if count < 0:
        base, count = call("reciprocal", base), -count
    if count < 2:
        return base if count else Constant(1)
    half = expanded_power(base, count // 2, dtype)
    assert half
    return Product((call("square", half), base)) if count % 2 else call("square", half)


def multiplication_order(
    varying: Sequence[Set[str]], pieces: Mapping[str, float], vector: str | None
) -> list[int]:
    """Return the cheapest order in which to multiply factors that vary with the given indices.

    `pieces` counts the iterations, or vectors along `vector`, that run side by side for each index.
    """
    blocked = [indices & pieces.keys() for indices in varying]

    def copies(numbers: Sequence[int]) -> float:
        return math.prod(pieces[index] for index in set[str]().union(*(blocked[n] for n in numbers)))

    # A partial product is made once for each piece that it varies with. The last is fused with the sum.
    scalars_first = sorted(range(len(blocked)), key=lambda n: (vector in blocked[n], len(blocked[n])))
    orders = scalars_first, sorted(scalars_first, key=lambda n: copies([n]))
    return min(orders, key=lambda order: sum(copies(order[:size]) for size in range(2, len(order))))
