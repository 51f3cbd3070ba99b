"""What is known at one point of a loop nest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sparseauto.ir.iteration import keys
from sparseauto.ir.tree import Forall
from sparseauto.loops.expressions import ZERO, Expr, Pointer, Variable
from sparseauto.lowering.builder import Draft
from sparseauto.lowering.workspaces import Workspace
from sparseauto.notation.nodes import Access


class Iteration(NamedTuple):
    """Where an open loop stands."""

    coordinate: Expr
    counter: Expr  # the loop's own variable: a position, if it walks a sparse level


class Tile(NamedTuple):
    start: Expr
    stop: Expr
    size: int
    lead: Access | None


class Position(NamedTuple):
    """A position in one level of a sparse tensor."""

    number: Expr = ZERO
    found: Expr | None = None  # the condition that it exists, unless that is certain


@dataclass(frozen=True, slots=True)
class Cursor:
    """How far down a sparse tensor's levels the open loops have come."""

    path: tuple[Position, ...] = ()
    loops: int = 0  # how many loops were open when the last position became known
    gap: Draft | None = None  # the place in the code just after that

    @property
    def last(self) -> Position:
        return self.path[-1] if self.path else Position()


class Temporary(NamedTuple):
    """A dense tensor inside loops. It holds only the current tile of the indices in `tiles`."""

    storage: Variable | Pointer
    tiles: Mapping[str, Tile]
    varies: frozenset[str]  # the indices on which its values depend, those of the loops around it included


@dataclass(frozen=True, slots=True)
class Scope:
    bound: Mapping[str, Iteration]
    blocked: Mapping[str, Forall] = field(
        default_factory=dict
    )  # the open loops that are unrolled or vectorised
    tiles: Mapping[str, Tile] = field(default_factory=dict)
    cursors: Mapping[Access, Cursor] = field(default_factory=dict)
    temporaries: Mapping[str, Temporary] = field(default_factory=dict)
    workspaces: Mapping[str, Workspace] = field(default_factory=dict)
    loops: int = 0
    result: str = ""  # the tensor behind the function's `target` pointer
    rows: Forall | None = None  # the loop that covers only the range [begin, end)
    split: Access | None = None  # the tensor whose second level is cut to [first, last)
    total: Variable | None = None  # what the open loops combine into, in place of the target
    touched: Variable | None = None  # is set with it, if the target's entry is to exist only then
    fresh: bool = True  # nothing has been written to this part of the target, not even the identity

    def cursor(self, access: Access) -> Cursor:
        return self.cursors.get(access.owner, Cursor())

    def position(self, access: Access) -> Position:
        """Return the deepest known position of `access`, which may have fewer levels than its owner."""
        return Cursor(self.cursor(access).path[: len(keys(access))]).last

    def varies_with(self, access: Access) -> frozenset[str]:
        temporary = self.temporaries.get(access.name)
        return temporary.varies if temporary else frozenset(access.indices)
