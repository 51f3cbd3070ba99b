"""Sizes of operands and estimated sizes of temporaries, and the layout that a loop order asks for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from sparseauto.ir.iteration import keys, tail
from sparseauto.notation.nodes import Access
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.problem import PatternStatistics, Problem

# A first level is dense if at least this share of its coordinates occur.
MOSTLY = 0.7


@dataclass(frozen=True, slots=True)
class Local:
    """A temporary inside loops."""

    elements: float
    lives: float  # how often it is made
    around: frozenset[str]  # the indices that are open where it is made
    outer: tuple[str, ...]  # those of them that it changes with
    pieces: tuple[str, ...]  # those of these for which it holds several iterations at once


class Statistics:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.patterns: dict[str, PatternStatistics] = dict(problem.patterns)
        self.formats = dict(problem.formats)
        self.locals: dict[str, Local] = {}
        self.layout = cache(self._layout)
        self.positions = cache(self._positions)

    def modes(self, access: Access) -> tuple[str, ...]:
        """Return the indices of the pattern of `access`; that of a workspace spans the loops around it."""
        local = self.locals.get(access.name)
        return access.indices + local.outer if local else access.indices

    def varies(self, access: Access) -> tuple[str, ...]:
        """Return the indices that tell apart the elements of `access` that exist at one time."""
        local = self.locals.get(access.name)
        return access.indices + local.pieces if local else access.indices

    def distinct(self, access: Access, indices: Sequence[str]) -> float:
        modes = self.modes(access)
        chosen = frozenset(modes.index(index) for index in indices if index in modes)
        return max(self.patterns[access.name].distinct(chosen), 1.0) if chosen else 1.0

    def skew(self, access: Access, index: str) -> float:
        return self.patterns[access.name].skew(self.modes(access).index(index))

    def _positions(self, access: Access, depth: int) -> float:
        """Return the positions in the first `depth` levels' last."""
        local = self.locals.get(access.name)
        outer = local.outer if local else ()
        if not depth:
            return self.distinct(access, outer)
        match access.format.levels[depth - 1]:
            case "d":
                return self.positions(access, depth - 1) * self.problem.volume([access.stored[depth - 1]])
            case "s":
                return self.distinct(access, outer + access.stored[:depth])
            case _:
                return self.distinct(access, access.indices)

    def bytes(self, access: Access) -> float:
        size = self.problem.dtype.itemsize
        if access.name in self.locals:
            return self.locals[access.name].elements * size
        if not access.is_sparse:
            return self.problem.volume(access.indices) * size
        entries = self.positions(access.owner, len(keys(access)))
        return entries * (self.problem.volume(tail(access)) * size + (0 if access.pattern_source else 4))

    def _layout(self, access: Access, order: tuple[str, ...]) -> Access:
        """Sparse `access` as it must be stored for loops that begin with `order`."""
        path = keys(access)
        opened = tuple(index for index in order if index in path)
        if access.name in self.locals or opened == path[: len(opened)]:
            return access
        stored = tuple(
            dict.fromkeys([index for index in order if index in access.indices] + [*access.stored])
        )
        return self.compressed(access, stored, outermost=stored[:1] == order[:1])

    def compressed(self, access: Access, stored: tuple[str, ...], outermost: bool = True) -> Access:
        """Return `access` in the order `stored`, with a dense first level where that is cheap."""
        first, levels = stored[:1], "s" * len(stored)
        if outermost:
            dense = self.distinct(access, first) >= MOSTLY * self.problem.volume(first)
        else:
            dense = self.problem.volume(first) <= 16 * self.distinct(access, stored)
        return access.laid_out(stored, "d" + levels[1:] if dense and len(stored) > 1 else levels)


class Projection:
    """The estimated pattern of a product of `sources`, with `products` terms, summed down to `indices`."""

    def __init__(
        self, statistics: Statistics, indices: tuple[str, ...], sources: Sequence[Access], products: float
    ) -> None:
        self._statistics, self._indices, self._sources, self._products = (
            statistics,
            indices,
            sources,
            products,
        )
        self.distinct = cache(self._distinct)
        self.locality = min((statistics.patterns[source.name].locality for source in sources), default=1.0)

    @property
    def nnz(self) -> float:
        return self.distinct(frozenset(range(len(self._indices))))

    def _holders(self, index: str) -> list[Access]:
        return [source for source in self._sources if index in self._statistics.modes(source)]

    def _distinct(self, modes: frozenset[int]) -> float:
        statistics = self._statistics
        chosen = [self._indices[mode] for mode in modes]
        if not self._sources:
            return statistics.problem.volume(chosen)
        sparse = [index for index in chosen if self._holders(index)]
        alone = {i: min(statistics.distinct(source, [i]) for source in self._holders(i)) for i in sparse}
        room = min(
            statistics.distinct(source, sparse)
            * math.prod(alone[index] for index in sparse if index not in statistics.modes(source))
            for source in self._sources
        )
        # The products fall into the possible places as if at random, but for those that cluster.
        is_summed = any(index not in self._indices for source in self._sources for index in source.indices)
        clustering = statistics.patterns[self._sources[-1].name].locality * is_summed
        products = self._products * (1 - c.CLUSTERED * clustering)
        filled = room if len(self._sources) == 1 else -room * math.expm1(-products / room)
        return filled * statistics.problem.volume(index for index in chosen if index not in sparse)

    def skew(self, mode: int) -> float:
        index = self._indices[mode]
        return max((self._statistics.skew(source, index) for source in self._holders(index)), default=1.0)

    def heaviest(self, mode: int) -> float:
        statistics, index = self._statistics, self._indices[mode]
        shares = (
            statistics.patterns[source.name].heaviest(statistics.modes(source).index(index))
            for source in self._holders(index)
        )
        return max(shares, default=0.0)
