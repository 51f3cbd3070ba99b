"""Expressions in index notation, with every sum explicit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from sparseauto.formats import Format

# The name of a dense vector that is stored nowhere: its value at each coordinate is that coordinate.
COORDINATE = "@"


@dataclass(frozen=True, slots=True)
class Access:
    """`name(indices)`, stored in `format`.

    A sparse target whose `pattern_source` is set has the pattern of that operand's leading levels,
    followed by dense levels. Any other sparse target has its pattern assembled as it is computed.
    """

    name: str
    indices: tuple[str, ...]
    format: Format
    pattern_source: Access | None = None
    # The searches ask for these all the time.
    stored: tuple[str, ...] = field(init=False, repr=False, compare=False)  # the indices in storage order
    is_sparse: bool = field(init=False, repr=False, compare=False)
    _hash: int = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        stored = tuple([self.indices[mode] for mode in self.format.order])
        object.__setattr__(self, "stored", stored)
        object.__setattr__(self, "is_sparse", not self.format.is_dense)
        object.__setattr__(self, "_hash", hash((self.name, stored, self.format.levels)))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type[Access], tuple[object, ...]]:
        return Access, (self.name, self.indices, self.format, self.pattern_source)

    @classmethod
    def dense(cls, name: str, indices: tuple[str, ...]) -> Access:
        return cls(name, indices, Format("d" * len(indices)))

    @property
    def owner(self) -> Access:
        """The tensor whose index arrays hold the pattern of this one."""
        return self.pattern_source or self

    def laid_out(self, stored: tuple[str, ...], levels: str) -> Access:
        """The same access with its (distinct) indices stored in another order or other levels."""
        return replace(self, format=Format(levels, map(self.indices.index, stored)))


@dataclass(frozen=True, slots=True)
class Constant:
    value: int | float | complex


@dataclass(frozen=True, slots=True)
class Product:
    """`a / b` is `a * reciprocal(b)`, and `-a` is `-1 * a`."""

    factors: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Addition:
    terms: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Call:
    """An element-wise function from the table in `operators`."""

    function: str
    arguments: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Sum:
    """The sum of `body` over `indices`, each of which occurs in it and is bound by no enclosing sum."""

    indices: tuple[str, ...]
    body: Node


Node = Access | Constant | Product | Addition | Call | Sum


@dataclass(frozen=True, slots=True)
class Expression:
    """`result = value`. Every free index of `value` is an index of `result`."""

    result: Access
    value: Node

    @property
    def operands(self) -> tuple[str, ...]:
        """The operands' names, in the order of their first appearance."""
        return tuple(dict.fromkeys(access.name for access in accesses(self.value)))

    @property
    def results(self) -> tuple[Access, ...]:
        """The tensors that are handed back, in order."""
        return (self.result,)

    def with_formats(self, formats: Mapping[str, Format]) -> Expression:
        def bind(access: Access) -> Access:
            return replace(access, format=formats.get(access.name, access.format))

        return replace(self, value=map_accesses(self.value, bind))


def call(function: str, *arguments: Node) -> Call:
    return Call(function, arguments)


def coordinate(index: str) -> Access:
    """Return the value that counts 0, 1, 2, ... along `index`."""
    return Access.dense(COORDINATE, (index,))


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Product(parts) | Addition(parts) | Call(arguments=parts):
            return parts
        case Sum(body=child):
            return (child,)
        case _:
            return ()


def map_children(node: Node, change: Callable[[Node], Node]) -> Node:
    match node:
        case Product(parts) | Addition(parts):
            return type(node)(tuple(map(change, parts)))
        case Call(function, arguments):
            return Call(function, tuple(map(change, arguments)))
        case Sum(indices, body):
            return Sum(indices, change(body))
        case _:
            return node


def subnodes(node: Node) -> Iterator[Node]:
    """`node` and everything in it, outermost first."""
    yield node
    for child in children(node):
        yield from subnodes(child)


def accesses(node: Node) -> Iterator[Access]:
    """Every access in `node`, from left to right."""
    if isinstance(node, Access):
        yield node
    for child in children(node):
        yield from accesses(child)


def map_accesses(node: Node, change: Callable[[Access], Node]) -> Node:
    if isinstance(node, Access):
        return change(node)
    return map_children(node, lambda child: map_accesses(child, change))


def free_indices(node: Node) -> tuple[str, ...]:
    """The indices that `node` varies with, in the order of their first appearance."""
    if isinstance(node, Access):
        return tuple(dict.fromkeys(node.indices))
    found = dict.fromkeys(index for child in children(node) for index in free_indices(child))
    bound = node.indices if isinstance(node, Sum) else ()
    return tuple(index for index in found if index not in bound)
