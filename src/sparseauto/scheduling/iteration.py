"""Which sparse tensors decide where a statement has work to do."""

from __future__ import annotations

from sparseauto.notation.nodes import FUNCTIONS, Access, Addition, Call, Node, Product
from sparseauto.scheduling.tree import Assign, Forall, Sequence, Stmt, Where, leaves, target_of


def keys(access: Access) -> tuple[str, ...]:
    """The indices that select a stored position: all but those of the trailing dense levels."""
    return access.stored[: len(access.format.levels.rstrip("d"))]


def tail(access: Access) -> tuple[str, ...]:
    """The indices of the dense block that each stored position holds."""
    return access.stored[len(access.format.levels.rstrip("d")) :]


def is_assembled(target: Access) -> bool:
    """Whether the pattern of `target` only becomes known as it is computed."""
    return target.is_sparse and target.shares is None


def required(node: Node) -> list[Access]:
    """The sparse accesses without whose entry `node` is zero."""
    match node:
        case Access():
            return [node] if node.is_sparse else []
        case Product(factors):
            return list(dict.fromkeys(access for factor in factors for access in required(factor)))
        case Addition(terms):
            return _common([required(term) for term in terms])
        case Call(function, argument) if FUNCTIONS[function]:
            return required(argument)
        case _:
            return []


def required_by(stmt: Stmt) -> list[Access]:
    """The sparse accesses without whose entry `stmt` does nothing, so that loops around it may walk them.

    A target that shares an operand's pattern is one of them.
    """
    match stmt:
        case Assign(target, factors):
            return required(Product(factors)) + ([target] if target.shares else [])
        case Forall(body=body):
            return required_by(body)
        case Sequence(parts):
            return _common([required_by(part) for part in parts])
        case Where(consumer, producer):
            temporary = target_of(producer).name
            found = [access for access in required_by(consumer) if access.name != temporary]
            if is_linear_in(consumer, temporary):
                found += required_by(producer)
            return list(dict.fromkeys(found))


def is_linear_in(stmt: Stmt, name: str) -> bool:
    """Whether the tensor `name` reaches the target of `stmt` as a plain factor, outside any function."""
    for leaf in leaves(stmt):
        if any(isinstance(factor, Access) and factor.name == name for factor in leaf.factors):
            return leaf.target == target_of(stmt) or is_linear_in(stmt, leaf.target.name)
    return False


def _common(groups: list[list[Access]]) -> list[Access]:
    return [access for access in groups[0] if all(access in group for group in groups[1:])]
