"""What makes two schedule trees the same schedule."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable

from sparseauto.ir.tree import Assign, Forall, Sequence, Stmt, Where, stages, statements_of, target_of
from sparseauto.notation.nodes import Access, Call, Constant, Node, children


def identity(root: Stmt) -> Hashable:
    """Equal for trees that differ only in their temporaries' names and the order of adjacent producers."""
    producers: dict[str, bytes] = {}  # digests, since nested tuples take exponential time to compare

    def value(node: Node) -> Hashable:
        match node:
            case Access(name, indices):
                return (producers.get(name, (name, indices)), layout(node))
            case Constant(number):
                return (type(number).__name__, number)
            case Call(function, arguments):
                return (function, *map(value, arguments))
            case _:
                return (type(node).__name__, *map(value, children(node)))

    def layout(access: Access) -> Hashable:
        return (access.stored, access.format.levels, access.pattern_source and value(access.pattern_source))

    def statement(stmt: Stmt) -> Hashable:
        match stmt:
            case Assign(target, factors, algebra):
                return (layout(target), algebra, *map(value, factors))
            case Forall(index, body, step, size, parallel, prefetch, lead, joins):
                walks = lead and producers.get(lead, lead)
                return (index, step, size, parallel, prefetch, walks, joins, statement(body))
            case Sequence(parts):
                return ("sequence", *map(statement, parts))
            case Where(named=True):
                return ("program", *((target_of(tree).name, statement(tree)) for tree in statements_of(stmt)))
            case Where():
                *earlier, last = stages(stmt)
                for stage in earlier:
                    producers[target_of(stage).name] = hashlib.sha256(
                        repr(statement(stage)).encode()
                    ).digest()
                return (*sorted({producers[target_of(stage).name] for stage in earlier}), statement(last))

    return statement(root)
