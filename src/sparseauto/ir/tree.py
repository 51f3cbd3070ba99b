"""The schedule tree: loops, producers with their consumers, and assignments."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum

from sparseauto.notation.nodes import Access, Node, accesses, map_accesses


class Step(Enum):
    """How a loop advances."""

    ONE = "one"
    # `size` iterations at a time. The index stays unbound: loops over it further in walk the tile,
    # and a temporary declared in between has one slot for each place in the tile.
    TILE = "tile"
    # `size` iterations side by side, through everything inside the loop.
    UNROLL = "unroll"
    # Up to `size` vectors of iterations side by side (0: as many as the registers hold).
    VECTOR = "vector"


@dataclass(frozen=True, slots=True)
class Assign:
    """`target += product of factors`, or `max=` or `min=`. A factor is element-wise: it holds no `Sum`.

    The product is combined into the target only at positions that all of its required sparse factors store.
    An element of the target that no position reaches keeps the identity of the algebra.
    """

    target: Access
    factors: tuple[Node, ...]
    algebra: str = "sum"

    def reading(self, change: Callable[[Access], Node]) -> Assign:
        """Return this assignment with `change` applied to each access that it reads."""
        return replace(self, factors=tuple(map_accesses(factor, change) for factor in self.factors))


@dataclass(frozen=True, slots=True)
class Forall:
    """A loop. `lead` names the sparse tensor that it walks, when more than one could be.

    `joins` marks the outermost loop of a stage that shares a pass with the stage before it: both run over
    the same rows, and this one needs only the same row of what the pass has written. So they may take
    turns on a few rows at a time, while those are in the cache. It is also right to run each whole.
    """

    index: str
    body: Stmt
    step: Step = Step.ONE
    size: int = 0
    parallel: bool = False
    prefetch: bool = False
    lead: str | None = None
    joins: bool = False


@dataclass(frozen=True, slots=True)
class Where:
    """`producer` fills a temporary, which starts at its algebra's identity, and then `consumer` reads it.

    The temporary's indices leave out those that the loops around the `Where` bind.

    If it is `named`, the producer is one or more whole statements of a program. Their tensors are values in
    their own right: they may be results, and may be read any number of times, under any indices.
    """

    consumer: Stmt
    producer: Stmt
    named: bool = False


@dataclass(frozen=True, slots=True)
class Sequence:
    """Statements that add to the same target, one after another: the terms of a sparse sum."""

    parts: tuple[Stmt, ...]


Stmt = Assign | Forall | Where | Sequence


def branches(stmt: Stmt) -> tuple[Stmt, ...]:
    """Return the statements directly inside `stmt`, in the order in which they run."""
    match stmt:
        case Assign():
            return ()
        case Forall(body=body):
            return (body,)
        case Where(consumer, producer):
            return (producer, consumer)
        case Sequence(parts):
            return parts


def map_branches(stmt: Stmt, change: Callable[[Stmt], Stmt]) -> Stmt:
    match stmt:
        case Assign():
            return stmt
        case Forall(body=body):
            return replace(stmt, body=change(body))
        case Where(consumer, producer):
            producer = change(producer)
            return Where(change(consumer), producer, stmt.named)
        case Sequence(parts):
            return Sequence(tuple(map(change, parts)))


def walk(stmt: Stmt) -> Iterator[Stmt]:
    yield stmt
    for branch in branches(stmt):
        yield from walk(branch)


def leaves(stmt: Stmt) -> Iterator[Assign]:
    return (inner for inner in walk(stmt) if isinstance(inner, Assign))


def map_leaves(stmt: Stmt, change: Callable[[Assign], Stmt]) -> Stmt:
    if isinstance(stmt, Assign):
        return change(stmt)
    return map_branches(stmt, lambda branch: map_leaves(branch, change))


def last_leaf(stmt: Stmt) -> Assign:
    """Return the assignment that writes what `stmt` computes."""
    while not isinstance(stmt, Assign):
        stmt = branches(stmt)[-1]
    return stmt


def target_of(stmt: Stmt) -> Access:
    """Return the tensor that `stmt` computes."""
    return last_leaf(stmt).target


def reads(stmt: Stmt) -> list[Access]:
    """Return the distinct accesses that `stmt` reads, temporaries included."""
    found = (access for leaf in leaves(stmt) for factor in leaf.factors for access in accesses(factor))
    return list(dict.fromkeys(found))


def indices_of(stmt: Stmt) -> list[str]:
    """Return the distinct indices of all tensors in `stmt`, and of those whose patterns they lie on."""
    used = (*reads(stmt), *(leaf.target for leaf in leaves(stmt)))
    return list(dict.fromkeys(index for access in used for index in (*access.indices, *access.owner.indices)))


def nest(indices: tuple[str, ...], body: Stmt) -> Stmt:
    """Plain loops over `indices`, outermost first, around `body`."""
    for index in reversed(indices):
        body = Forall(index, body)
    return body


def in_turn(statements: list[Stmt]) -> Stmt:
    """Return the tree that runs the statements of a program in order.

    It stays shallow however many they are.
    """
    if len(statements) == 1:
        return statements[0]
    cut = 1 if len(statements) <= 16 else len(statements) // 2
    return Where(in_turn(statements[cut:]), in_turn(statements[:cut]), named=True)


def statements_of(root: Stmt) -> list[Stmt]:
    """Return the trees that `in_turn` put together."""
    if isinstance(root, Where) and root.named:
        return statements_of(root.producer) + statements_of(root.consumer)
    return [root]


def stages(stmt: Stmt) -> list[Stmt]:
    """Return the nests that no loop encloses, in the order in which they run.

    Each computes a whole tensor.
    """
    if isinstance(stmt, Where):
        return stages(stmt.producer) + stages(stmt.consumer)
    return [stmt]
