"""The symbolic costs of a schedule tree: time, memory and their depths."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import takewhile

from sparseauto.errors import ScheduleError
from sparseauto.ir.chains import chain, drivers, pattern_owner
from sparseauto.ir.iteration import keys, tail
from sparseauto.ir.polynomial import Monomial, Polynomial, inverse, monomial
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, Where, branches, target_of, walk
from sparseauto.notation.nodes import Access, Expression, unprimed

Walked = Mapping[Access, int]  # how many levels of each sparse tensor the open loops walk


class Symbols:
    """The names of an expression's sizes."""

    def __init__(self, expression: Expression) -> None:
        self._formats = {access.name: access.format for access in expression.inputs}
        indices = (index for access in expression.inputs for index in access.indices)
        self._owners: dict[str, str | None] = dict.fromkeys(indices)

    def positions(self, access: Access, depth: int) -> Monomial:
        """Return how many positions the first `depth` levels of `access` hold."""
        if depth == 0:
            return ()
        if depth == access.format.ndim:
            return ((self.named("nnz", access), 1),)
        if access.format.levels[depth - 1] == "d":
            return monomial([*self.positions(access, depth - 1), (unprimed(access.stored[depth - 1]), 1)])
        given, modes = self._formats.get(access.name, access.format), sorted(access.format.order[:depth])
        if sorted(given.order[:depth]) == modes and given.levels[depth - 1] != "d":
            return ((self.named("nnz", access, depth - 1), 1),)
        return ((self.named("nnz", access, "modes", *modes), 1),)  # a level of a transposed copy

    def named(self, kind: str, access: Access, *suffixes: object) -> str:
        name = "_".join(map(str, (kind, access.name, *suffixes)))
        if self._owners.setdefault(name, access.name) != access.name:
            raise ScheduleError(
                f"{name} would stand for two sizes; rename {access.name} or what resembles it"
            )
        return name

    def iterations(self, loops: Iterable[str], walked: Walked) -> Monomial:
        """Return the points of `loops` at which every walked tensor has an entry, if patterns are
        independent.
        """
        powers = [(unprimed(index), 1) for index in loops]
        for access, depth in walked.items():
            powers += self.positions(access, depth)
            powers += inverse(monomial((unprimed(index), 1) for index in access.stored[:depth]))
        return monomial(powers)

    def volume(self, temporary: Access, tiles: Mapping[str, int]) -> Polynomial:
        """Return the elements of `temporary`, declared inside `tiles`. A scalar counts 0."""
        if not temporary.indices:
            return Polynomial()
        owner = pattern_owner(temporary)
        if temporary.is_sparse and not temporary.pattern_source:
            return Polynomial.of([(self.positions(temporary, len(temporary.indices)), 1)])
        block = tail(temporary)
        extents = (unprimed(index) for index in block if index not in tiles)
        volume = Polynomial.product(extents, math.prod(tiles.get(index, 1) for index in block))
        depth = max((owner.stored.index(index) + 1 for index in keys(temporary)), default=0)
        return volume.times(self.positions(owner, depth))


def walking(walked: Walked, found: Iterable[Access], opened: Collection[str]) -> dict[Access, int]:
    """Return `walked` after a loop that the accesses `found` drive. `opened` includes that loop."""
    deeper = dict(walked)
    for access in found:
        owner = pattern_owner(access)
        reached = len(list(takewhile(opened.__contains__, owner.stored)))
        depth = max(n + 1 for n, index in enumerate(owner.stored) if index in chain(access))
        deeper[owner] = max(deeper.get(owner, 0), min(reached, depth))
    return deeper


def leaf_iterations(symbols: Symbols, root: Stmt) -> Iterator[tuple[Assign, Polynomial]]:
    """List each assignment, with how often it runs."""

    def visit(stmt: Stmt, loops: tuple[Forall, ...], walked: Walked) -> Iterator[tuple[Assign, Polynomial]]:
        if isinstance(stmt, Forall):
            loops = (*loops, stmt)
            tiles = [loop for loop in loops if loop.index == stmt.index]
            found = [access for loop in tiles for access in drivers(loop)]
            walked = walking(walked, found, {loop.index for loop in loops})
        if isinstance(stmt, Assign):
            innermost = {loop.index: loop for loop in loops}
            step = math.prod(loop.size for loop in innermost.values() if loop.step is Step.TILE)
            yield stmt, Polynomial.of([(symbols.iterations(innermost, walked), Fraction(1, step))])
        for branch in branches(stmt):
            yield from visit(branch, loops, walked)

    return visit(root, (), {})


def time(symbols: Symbols, root: Stmt) -> Polynomial:
    """Over all leaves, the iterations of the loops around each."""
    return sum((count for _, count in leaf_iterations(symbols, root)), Polynomial())


def memory(symbols: Symbols, root: Stmt) -> Polynomial:
    """Return the elements of all temporaries."""

    def visit(stmt: Stmt, tiles: Mapping[str, int]) -> Polynomial:
        if isinstance(stmt, Forall) and stmt.step is Step.TILE:
            tiles = {**tiles, stmt.index: stmt.size}
        own = symbols.volume(target_of(stmt.producer), tiles) if isinstance(stmt, Where) else Polynomial()
        return sum((visit(branch, tiles) for branch in branches(stmt)), own)

    return visit(root, {})


def loop_depth(stmt: Stmt) -> int:
    """Return the number of loops around the deepest assignment."""
    return isinstance(stmt, Forall) + max(map(loop_depth, branches(stmt)), default=0)


def memory_depth(root: Stmt) -> int:
    """Return the most indices on one temporary."""
    return max((len(target_of(s.producer).indices) for s in walk(root) if isinstance(s, Where)), default=0)
