"""Expressions in index notation, with every sum explicit."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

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
        """Return the same access with its (distinct) indices stored in another order or other levels."""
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


@dataclass(frozen=True, slots=True)
class Reduction:
    """Any reduction but a plain sum, as the user wrote it. `rewriting` turns it into sums, maxima and minima.

    With a `pattern` it ranges over the positions that all of those operands store, and otherwise over every
    coordinate. `empty` replaces its usual value over no positions.
    """

    operator: str
    indices: tuple[str, ...]
    body: Node
    pattern: tuple[Access, ...] = ()
    empty: int | float | None = None
    position: int = field(default=0, compare=False)  # in the text, for errors


Node = Access | Constant | Product | Addition | Call | Sum | Reduction


@dataclass(frozen=True, slots=True)
class Expression:
    """The formula `result = value`. Every free index of `value` is an index of `result`.

    A program is its last formula, with those before it as `definitions`. `returns` names its results,
    unless the last formula's is the only one.
    """

    result: Access
    value: Node
    definitions: tuple[Expression, ...] = ()
    returns: tuple[str, ...] = ()
    # The rest only occur in formulas that the compiler wrote.
    algebra: str = "sum"  # how the outermost `Sum` combines its terms
    is_pinned: bool = False  # its values are compared for equality, so all readers must see the same bits
    parameters: tuple[str, ...] = ()  # the operands, if they are not taken in order of appearance
    operands: tuple[str, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        names = self.parameters or tuple(dict.fromkeys(access.name for access in self.inputs))
        object.__setattr__(self, "operands", names)

    @classmethod
    def program(cls, formulas: Sequence[Expression], returns: Sequence[str] = ()) -> Expression:
        *earlier, last = formulas
        named = () if tuple(returns) == (last.result.name,) else tuple(returns)
        return replace(last, definitions=tuple(earlier), returns=named)

    @property
    def formulas(self) -> tuple[Expression, ...]:
        """Each formula of the program, in order."""
        if not (self.definitions or self.returns or self.parameters):
            return (self,)
        return (*self.definitions, replace(self, definitions=(), returns=(), parameters=()))

    @property
    def inputs(self) -> list[Access]:
        """Every mention of an operand, from left to right."""
        made = {COORDINATE, *(formula.result.name for formula in self.definitions)}
        return [
            a for formula in (*self.definitions, self) for a in accesses(formula.value) if a.name not in made
        ]

    @property
    def results(self) -> tuple[Access, ...]:
        """The tensors that are handed back, in order."""
        made = {formula.result.name: formula.result for formula in (*self.definitions, self)}
        return tuple(made[name] for name in self.returns) or (self.result,)

    def map_formulas(self, change: Callable[[Expression], Expression]) -> Expression:
        """Return the program in which `change` was applied to each formula, in order."""
        changed = Expression.program([change(formula) for formula in self.formulas], self.returns)
        return replace(changed, parameters=self.parameters)

    def with_formats(self, formats: Mapping[str, Format]) -> Expression:
        def bind(access: Access) -> Access:
            return replace(access, format=formats.get(access.name, access.format))

        return self.map_formulas(lambda formula: replace(formula, value=map_accesses(formula.value, bind)))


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
        case Reduction(body=body, pattern=pattern):
            return (*pattern, body)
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
        case Reduction(body=body, pattern=pattern):
            changed = tuple(cast(Access, change(access)) for access in pattern)
            return replace(node, pattern=changed, body=change(body))
        case _:
            return node


def subnodes(node: Node) -> Iterator[Node]:
    """Yield `node` and everything in it, outermost first."""
    yield node
    for child in children(node):
        yield from subnodes(child)


def accesses(node: Node) -> Iterator[Access]:
    """Yield every access in `node`, from left to right."""
    if isinstance(node, Access):
        yield node
    for child in children(node):
        yield from accesses(child)


def map_accesses(node: Node, change: Callable[[Access], Node]) -> Node:
    if isinstance(node, Access):
        return change(node)
    return map_children(node, lambda child: map_accesses(child, change))


def free_indices(node: Node) -> tuple[str, ...]:
    """Return the indices that `node` varies with, in the order of their first appearance."""
    if isinstance(node, Access):
        return tuple(dict.fromkeys(node.indices))
    found = dict.fromkeys(index for child in children(node) for index in free_indices(child))
    bound = bound_by(node)
    return tuple(index for index in found if index not in bound)


def bound_by(node: Node) -> tuple[str, ...]:
    """Return the indices that `node` reduces away. A softmax leaves its own free."""
    is_binder = isinstance(node, Sum) or (isinstance(node, Reduction) and node.operator != "softmax")
    return node.indices if is_binder else ()  # type: ignore[union-attr]


def renamed(node: Node, names: Mapping[str, str]) -> Node:
    """Return `node` with the indices in `names` replaced, whether they are free or bound."""
    if isinstance(node, Access):
        return renamed_access(node, names)
    if isinstance(node, Sum | Reduction):
        node = replace(node, indices=tuple(names.get(index, index) for index in node.indices))
    return map_children(node, lambda child: renamed(child, names))


def renamed_access(access: Access, names: Mapping[str, str]) -> Access:
    source = access.pattern_source and renamed_access(access.pattern_source, names)
    indices = tuple([names.get(index, index) for index in access.indices])
    return Access(access.name, indices, access.format, source)


def primed(index: str, taken: Container[str]) -> str:
    """Return `index` with as many primes as it takes to be new. Primes never change an index's extent."""
    while index in taken:
        index += "'"
    return index


def unprimed(index: str) -> str:
    return index.rstrip("'")


def product(*factors: Node) -> Node:
    """Return the product of `factors`, without products inside it. One factor stands for itself."""
    flat = [
        inner for outer in factors for inner in (outer.factors if isinstance(outer, Product) else (outer,))
    ]
    return flat[0] if len(flat) == 1 else Product(tuple(flat)) if flat else Constant(1)


def summed(factors: Sequence[Node], kept: Container[str]) -> Node:
    """Return the product of `factors`, summed over each index that is not `kept`."""
    body = Product(tuple(factors))
    indices = tuple(index for index in free_indices(body) if index not in kept)
    return Sum(indices, body) if indices else body
