"""What is known at one point of a loop nest."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from sparseauto.ir.iteration import keys
from sparseauto.lowering.code import Code
from sparseauto.notation.nodes import Access

if TYPE_CHECKING:
    from sparseauto.lowering.accumulator import Accumulator
    from sparseauto.lowering.upcoming import Upcoming
    from sparseauto.lowering.workspaces import Workspace


class Piece(NamedTuple):
    """One of the iterations, or vectors of iterations, that a loop runs side by side."""

    coordinate: str
    counter: str  # the loop's own variable: a position, if it walks a sparse level
    offset: int = 0  # from the first piece
    lanes: int = 1


# One piece for each index that a statement depends on.
Instance = Mapping[str, Piece]


class Tile(NamedTuple):
    start: str
    stop: str
    size: int
    lead: Access | None


@dataclass(frozen=True, slots=True)
class Cursor:
    """How far down a sparse tensor's levels the open loops have come."""

    positions: tuple[str, ...] = ()
    present: str | None = None  # a condition, unless the last position certainly exists
    loops: int = 0  # how many loops were open when that position became known
    place: Code | None = None  # the code just after that
    # Where the last level's loop is unrolled: the position and the condition for each of its pieces.
    pieces: tuple[tuple[str, str | None], ...] = ()
    above: tuple[str | None, ...] = ()  # the condition for each level before the last, from the root on

    @property
    def position(self) -> str:
        return self.positions[-1] if self.positions else "0"


@dataclass(frozen=True, slots=True)
class Axis:
    """One dimension of a temporary: all of `index`, a tile of it, or the pieces of its loop."""

    index: str
    stride: str
    tile: Tile | None = None
    pieces: bool = False


class Temporary(NamedTuple):
    array: str
    axes: tuple[Axis, ...]


@dataclass(frozen=True, slots=True)
class Scope:
    bound: Mapping[str, tuple[Piece, ...]]
    blocked: tuple[str, ...] = ()  # the bound indices whose loops are unrolled or vectorised
    tiles: Mapping[str, Tile] = field(default_factory=dict)
    cursors: Mapping[Access, Cursor] = field(default_factory=dict)
    temporaries: Mapping[str, Temporary] = field(default_factory=dict)
    workspaces: Mapping[str, Workspace] = field(default_factory=dict)
    loops: int = 0
    result: str = ""  # the tensor behind the function's `target` pointer
    split: Access | None = None  # the tensor whose second level is cut to [first, last)
    accumulator: Accumulator | None = None
    upcoming: Upcoming | None = None
    fresh: bool = True  # nothing has been written to this part of the target, not even zero

    def cursor(self, access: Access) -> Cursor:
        return self.cursors.get(access.owner, Cursor())

    def condition(self, access: Access) -> str | None:
        """Return the condition that `access`, which may have fewer levels than its owner, has an entry."""
        cursor, depth = self.cursor(access), len(keys(access))
        return cursor.above[depth] if depth < len(cursor.above) else cursor.present

    def varies_with(self, access: Access) -> tuple[str, ...]:
        temporary = self.temporaries.get(access.name)
        return tuple(axis.index for axis in temporary.axes) if temporary else access.indices

    def instances(self, indices: Iterable[str]) -> list[Instance]:
        """Every combination of the pieces of `indices`; vectors vary fastest."""
        chosen = sorted(set(indices) & set(self.bound), key=lambda i: (self.bound[i][0].lanes, i))
        combinations = itertools.product(*(self.bound[index] for index in chosen))
        return [dict(zip(chosen, pieces, strict=True)) for pieces in combinations]
