"""The instructions of the loop IR, and the ways to walk and rewrite a block of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeGuard

from sparseauto.ir.tree import Step
from sparseauto.loops.expressions import Element, Expr, Pointer, Variable, known


@dataclass(frozen=True, slots=True)
class Let:
    """Gives a name to a value. The variable can be written again only if it `is_mutable`."""

    variable: Variable
    value: Expr
    is_mutable: bool = False


@dataclass(frozen=True, slots=True)
class Allocate:
    """Makes room for an array that lives until the end of the block. Its elements start undefined."""

    array: Pointer


@dataclass(frozen=True, slots=True)
class Write:
    """Stores a value in a variable or an element, or combines it with what is there, in an `algebra`."""

    place: Variable | Element
    value: Expr
    algebra: str | None = None

    @property
    def name(self) -> str:
        return self.place.name if isinstance(self.place, Variable) else self.place.array.name


@dataclass(frozen=True, slots=True)
class Invoke:
    """Calls a C helper that may change the variables and arrays among `changes`, which it takes first."""

    result: Variable | None
    helper: str
    changes: tuple[Variable | Pointer, ...]
    arguments: tuple[Expr, ...] = ()


@dataclass(frozen=True, slots=True)
class Prefetch:
    """Asks for `size` bytes from an element on. The element need not exist."""

    element: Element
    size: int


class Fibre(NamedTuple):
    """The stored coordinates that a loop over positions walks."""

    crd: Pointer
    total: Expr  # the positions in the whole level
    pos: Pointer | None = None  # set if the loop runs from pos[parent] to pos[parent + 1]
    parent: Expr | None = None


@dataclass(frozen=True, slots=True)
class For:
    """Counts from `start` to below `stop`. Without a start, the counter goes on from where it is.

    `step`, `size` and `prefetch` are the schedule's wishes. The pass that grants one also clears it.
    On a loop that takes one step at a time, `size` asks the C compiler to unroll it.
    """

    counter: Variable
    start: Expr | None
    stop: Expr
    body: Block = ()
    stride: int = 1
    step: Step = Step.ONE
    size: int = 0
    prefetch: bool = False
    fibre: Fibre | None = None
    most: int | None = None  # a bound on stop - start, if one is compiled in

    @property
    def runs_once(self) -> bool:
        start, stop = known(self.start), known(self.stop)
        return start is not None and stop is not None and 0 < stop - start <= self.stride


@dataclass(frozen=True, slots=True)
class Repeat:
    """Runs its body until that breaks out."""

    body: Block = ()


@dataclass(frozen=True, slots=True)
class If:
    condition: Expr
    body: Block = ()
    otherwise: Block = ()
    is_rare: bool = False
    is_hint: bool = False  # it only prefetches, so the narrow remainders of a loop leave it out


@dataclass(frozen=True, slots=True)
class Jump:
    kind: str  # "break", "continue", or "fail", which leaves the function when memory has run out


@dataclass(frozen=True, slots=True)
class Reduce:
    """Starts variables at the identity of `algebra`. The body combines values into them, in any order.

    They can be read only afterwards. A vector that is combined into a scalar counts lane by lane.
    """

    variables: tuple[Variable, ...]
    algebra: str
    body: Block = ()


@dataclass(frozen=True, slots=True)
class Carry:
    """Sets aside what the variables of a `Reduce` have summed so far, so that small terms still count."""

    variables: tuple[Variable, ...]


Instruction = Let | Allocate | Write | Invoke | Prefetch | For | Repeat | If | Jump | Reduce | Carry
Block = tuple[Instruction, ...]
Compound = For | Repeat | If | Reduce


class Routine(NamedTuple):
    """A C function. `cleanup` runs after the body, also when that fails."""

    name: str
    parameters: tuple[Variable | Pointer, ...]
    body: Block
    result: Expr | None = None
    cleanup: Block = ()


# The fields of each kind of instruction that hold expressions, the variables that it defines included.
_FIELDS: dict[type, tuple[str, ...]] = {
    Let: ("value", "variable"),
    Allocate: ("array",),
    Write: ("value", "place"),
    Invoke: ("changes", "arguments", "result"),
    Prefetch: ("element",),
    For: ("start", "stop", "counter"),
    If: ("condition",),
    Reduce: ("variables",),
    Carry: ("variables",),
}


def expressions_in(instruction: Instruction) -> list[Expr]:
    """Return the expressions of `instruction` itself, not those of the blocks inside it."""
    found: list[Expr] = []
    for field in _FIELDS.get(type(instruction), ()):
        value = getattr(instruction, field)
        found += value if isinstance(value, tuple) else () if value is None else (value,)
    return found


def map_expressions(instruction: Instruction, change: Callable[[Expr], Expr]) -> Instruction:
    """Return `instruction` with `change` applied to its own expressions."""
    fields: dict[str, Any] = {}
    for field in _FIELDS.get(type(instruction), ()):
        if (old := getattr(instruction, field)) is not None:
            new = tuple(map(change, old)) if isinstance(old, tuple) else change(old)
            if new is not old:
                fields[field] = new
    return replace(instruction, **fields) if fields else instruction


def map_blocks(instruction: Instruction, change: Callable[[Block], Block]) -> Instruction:
    """Return `instruction` with `change` applied to the blocks directly inside it."""
    if isinstance(instruction, If) and instruction.otherwise:
        return replace(instruction, body=change(instruction.body), otherwise=change(instruction.otherwise))
    if isinstance(instruction, Compound) and (body := change(instruction.body)) is not instruction.body:
        return replace(instruction, body=body)
    return instruction


def everything_in(block: Block) -> list[Instruction]:
    """Return the instructions of `block` at every depth, each before those inside it."""
    found: list[Instruction] = []
    for instruction in block:
        found.append(instruction)
        if isinstance(instruction, Compound):
            found += everything_in(instruction.body)
            if isinstance(instruction, If):
                found += everything_in(instruction.otherwise)
    return found


def rewritten(block: Block, rule: Callable[[Instruction], Iterable[Instruction] | None]) -> Block:
    """Apply `rule` to every instruction, innermost first. It returns replacements, or None for no change."""
    found: list[Instruction] = []
    is_same = True
    for old in block:
        new = map_blocks(old, lambda inner: rewritten(inner, rule)) if isinstance(old, Compound) else old
        replacements = rule(new)
        found += (new,) if replacements is None else replacements
        is_same = is_same and replacements is None and new is old
    return block if is_same else tuple(found)


def map_deeply(block: Block, change: Callable[[Expr], Expr]) -> Block:
    """Return `block` with `change` applied to the expressions of its instructions at every depth."""
    return rewritten(block, lambda instruction: [map_expressions(instruction, change)])


def defined_by(instruction: Instruction) -> tuple[Variable | Pointer, ...]:
    match instruction:
        case Let(variable) | Invoke(Variable() as variable) | For(variable, Expr()):
            return (variable,)
        case Allocate(array):
            return (array,)
        case Reduce(variables):
            return variables
    return ()


def changed_by(instruction: Instruction) -> Iterator[str]:
    """Yield the names that `instruction` itself defines or writes."""
    changed = [each.name for each in defined_by(instruction)]
    if isinstance(instruction, Write):
        changed.append(instruction.name)
    elif isinstance(instruction, Invoke):
        changed += [each.name for each in instruction.changes]
    elif isinstance(instruction, For):
        changed.append(instruction.counter.name)
    return (name.partition(".")[0] for name in changed)


def changed_in(block: Block) -> set[str]:
    """Return the names that are defined or written anywhere in `block`."""
    return {name for instruction in everything_in(block) for name in changed_by(instruction)}


def used_in(block: Block) -> set[str]:
    """Return the names that occur anywhere in `block`."""
    return set[str]().union(*[e.names for each in everything_in(block) for e in expressions_in(each)])


def is_vector_loop(instruction: Instruction) -> TypeGuard[For]:
    return isinstance(instruction, For) and instruction.step is Step.VECTOR


def has_loops(block: Block) -> bool:
    return any(isinstance(instruction, For | Repeat) for instruction in everything_in(block))
