"""Where a formula's implicit sums go.

An index is summed over the whole product that it occurs in, term by term. If only one factor has it:

- in an addition it goes down to the terms that have it, so that an added term is counted once;
- in a call or a reduction it stays outside, unless it joins factors of one product there, as in `relu(B(i,j)
  * x(j))`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import count

from sparseauto.notation.nodes import (
    Access,
    Addition,
    Call,
    Node,
    Product,
    Reduction,
    Sum,
    accesses,
    bound_by,
    children,
    free_indices,
    map_children,
)


def explicit_sums(value: Node, kept: tuple[str, ...]) -> Node:
    """Return `value` with a `Sum` for each free index that is not `kept`, and no sum that shadows another."""
    implicit = [index for index in free_indices(value) if index not in kept]
    taken = {index for access in accesses(value) for index in access.indices}
    return _as_product(_unshadowed(_Placer().place(value, implicit), {index: index for index in kept}, taken))


def _as_product(node: Node) -> Node:
    """Return a lone operand as a product of one, as it is in subscripts."""
    return Product((node,)) if isinstance(node, Access) else node


class _Placer:
    def __init__(self) -> None:
        self._free: dict[int, frozenset[str]] = {}

    def place(self, node: Node, indices: list[str]) -> Node:
        """Return `node`, summed over those of `indices` that it has."""
        mine = [index for index in indices if self._has(node, index)]
        if not mine:
            return node
        inner = [index for index in mine if self._goes_down(node, index)]
        outer = tuple(index for index in mine if index not in inner)
        placed = map_children(node, lambda child: self.place(child, inner))
        return Sum(outer, placed) if outer else placed

    def _has(self, node: Node, index: str) -> bool:
        if id(node) not in self._free:
            self._free[id(node)] = frozenset(free_indices(node))
        return index in self._free[id(node)]

    def _holders(self, node: Node, index: str) -> list[Node]:
        return [child for child in children(node) if self._has(child, index)]

    def _goes_down(self, node: Node, index: str) -> bool:
        if isinstance(node, Addition):
            return True
        if isinstance(node, Call | Reduction):
            return self._joins_one_product(node, index)
        holders = self._holders(node, index)
        return len(holders) == 1 and self._goes_down(holders[0], index)

    def _joins_one_product(self, node: Node, index: str) -> bool:
        holders = self._holders(node, index)
        if isinstance(node, Reduction) and index in node.indices:
            return False
        if len(holders) == 1:
            return self._joins_one_product(holders[0], index)
        return isinstance(node, Product)


def _unshadowed(node: Node, bound: Mapping[str, str], taken: set[str]) -> Node:
    """Rename the sums in `node` that shadow a `bound` index, and merge each sum of a sum."""
    match node:
        case Access(indices=indices):
            return replace(node, indices=tuple(bound.get(index, index) for index in indices))
        case Sum(indices, body):
            names = {index: _fresh(index, taken) if index in bound else index for index in indices}
            body = _unshadowed(body, {**bound, **names}, taken)
            if isinstance(body, Sum):
                return Sum((*names.values(), *body.indices), body.body)
            return Sum(tuple(names.values()), _as_product(body))
        case Reduction(indices=indices):
            names = {index: _fresh(index, taken) if index in bound else index for index in bound_by(node)}
            inside = {**bound, **names}
            node = replace(node, indices=tuple(inside.get(index, index) for index in indices))
            return map_children(node, lambda child: _unshadowed(child, inside, taken))
        case _:
            return map_children(node, lambda child: _unshadowed(child, bound, taken))


def _fresh(index: str, taken: set[str]) -> str:
    candidates = (f"{index}{number}" for number in count(2))
    name = next(name for name in candidates if name not in taken)
    taken.add(name)
    return name
