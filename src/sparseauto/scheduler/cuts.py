"""The ways to cut a product in two, each with a bound on the cycles that it must lead to.

The bounds come from a much smaller dynamic program, over subsets of the factors alone: it counts the
multiplications of the best order of pairwise products, as if loops and memory were free.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from sparseauto.ir.statements import Factors, flatten, substitute
from sparseauto.ir.tree import Step
from sparseauto.notation.nodes import Access, Node, Product, Sum, free_indices
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.open_loops import Loop
from sparseauto.scheduler.perfect_nests import Nests, Task

MOST_FACTORS = 7  # beyond this, only single factors are cut off, and the search is greedy
_HOLE = Access.dense("#", ())


class Cut(NamedTuple):
    """`part` becomes a temporary with `indices`, which replaces `old` in `rest`."""

    part: Factors
    rest: Factors
    old: Node
    indices: tuple[str, ...]
    is_factor: bool  # of the product itself, not within a function or an addition
    varying: frozenset[str]  # the indices that the part changes with
    producing: float = 0.0  # the bounds, for one pass through the open loops
    consuming: float = 0.0

    def consumer(self, temporary: Access) -> Factors:
        return tuple(substitute(factor, self.old, temporary) for factor in self.rest)


class Choices(NamedTuple):
    least: float
    cuts: list[Cut]


class Cuts:
    def __init__(self, nests: Nests) -> None:
        self._nests, self._model = nests, nests.model
        self._choices = cache(self._find)
        self.work = cache(self._work)

    def inside(self, loop: Loop, task: Task) -> tuple[float, Choices]:
        """Return the choices inside `loop`, and the number of times that their bounds apply."""
        passes = loop.runs
        for inner in loop.blocked.values():
            passes *= inner.span if inner.step is Step.UNROLL else 1 / inner.trips
        if tile := loop.tile:
            passes /= tile.trips
            if tile.lead and not any(tile.index in access.indices for access in task.needed):
                # The bounds take the index to be dense, but the tile has only its stored coordinates.
                passes *= tile.trips * tile.span / self._model.problem.volume([tile.index])
        return passes, self._choices(task, loop.opened - {loop.vector})

    def pairs(self, task: Task) -> list[Cut]:
        """Return every cut of two factors that have an index in common, or of any two if none have."""
        free = [set(free_indices(factor)) for factor in task.factors]
        pairs = list(itertools.combinations(range(len(free)), 2))
        return [_cut(task, pair, free) for pair in [p for p in pairs if _is_connected(p, free)] or pairs]

    def _work(self, sparse: tuple[Access, ...], indices: frozenset[str], opened: frozenset[str]) -> float:
        """Return the cycles to multiply over `indices`, where every one of `sparse` has an entry."""
        model, points, walked = self._model, 1.0, set[str]()
        for access in sparse:
            own = [index for index in access.indices if index in indices]
            known = [index for index in model.statistics.modes(access) if index in opened]
            share = model.statistics.distinct(access, own + known) / model.statistics.distinct(access, known)
            points *= share / model.problem.volume(walked.intersection(own))
            walked.update(own)
        block = model.problem.volume(indices - walked) / model.loops.lanes * model.vector_factor
        return points * (max(block, 1.0) * c.OPERATION + c.STEP * bool(walked))

    def _find(self, task: Task, opened: frozenset[str]) -> Choices:
        free = [set(free_indices(factor)) for factor in task.factors]
        count, everything = len(free), (1 << len(free)) - 1
        found = list(self._nested(task, opened))
        self._nests.effort += 2 ** min(count, MOST_FACTORS)
        if count > MOST_FACTORS:
            return Choices(
                0.0,
                found + [_cut(task, (n,), free) for n in range(count) if _saves(task, (n,), free, opened)],
            )

        # For each subset: the open indices that it has, those that the rest needs of it, and its bounds.
        has = [frozenset[str]()] * (everything + 1)
        for subset in range(1, everything + 1):
            has[subset] = has[subset & subset - 1] | (free[(subset & -subset).bit_length() - 1] - opened)
        needs = [has[s] & has[everything ^ s].union(task.target.indices) for s in range(everything + 1)]
        making, finishing = [0.0] * (everything + 1), [math.inf] * everything + [0.0]
        steps = []
        for subset in range(1, everything + 1):
            if not subset & subset - 1:
                making[subset] = self.work(task.needed, has[subset], opened) * (
                    has[subset] != needs[subset] or count == 1
                )
                continue
            making[subset], left = math.inf, subset
            while (left := left - 1 & subset) > subset ^ left:
                step = self.work(task.needed, needs[left] | needs[subset ^ left], opened)
                making[subset] = min(making[subset], making[left] + making[subset ^ left] + step)
                steps.append((subset, left, subset ^ left, step))
        for subset, left, right, step in reversed(steps):
            finishing[left] = min(finishing[left], finishing[subset] + making[right] + step)
            finishing[right] = min(finishing[right], finishing[subset] + making[left] + step)

        for subset in range(1, everything):
            chosen = tuple(number for number in range(count) if subset >> number & 1)
            if _saves(task, chosen, free, opened) and _is_connected(chosen, free):
                found.append(
                    _cut(task, chosen, free)._replace(producing=making[subset], consuming=finishing[subset])
                )
        return Choices(making[everything], sorted(found, key=lambda cut: cut.producing + cut.consuming))

    def _nested(self, task: Task, opened: frozenset[str]) -> Iterator[Cut]:
        """Yield each nested sum; then its own parts, which may be worth computing further out than it is."""
        deeper = []
        for inner in task.sums:
            indices = free_indices(inner)
            part = flatten(inner, indices)
            yield Cut(part, task.factors, inner, indices, False, frozenset(indices))
            own = self._nests.task(Access.dense("#", indices), part)
            for cut in self._choices(own, opened).cuts:
                kept = {*free_indices(Product(cut.rest)), *cut.indices}
                summed = tuple(index for index in own.indices if index in kept and index not in indices)
                body = Sum(summed, Product(cut.rest)) if summed else Product(cut.rest)
                rest = tuple(substitute(factor, inner, body) for factor in task.factors)
                deeper.append(Cut(cut.part, rest, cut.old, cut.indices, False, cut.varying))
        yield from deeper


def _indices(task: Task, chosen: tuple[int, ...], free: list[set[str]]) -> tuple[set[str], set[str]]:
    """Return the indices of the factors numbered `chosen`, and those of the other factors and the target."""
    others = (indices for number, indices in enumerate(free) if number not in chosen)
    return set().union(*(free[number] for number in chosen)), set(task.target.indices).union(*others)


def _saves(task: Task, chosen: tuple[int, ...], free: list[set[str]], opened: frozenset[str]) -> bool:
    """Return whether the part sums over an index, or is an element-wise result used more than once."""
    inside, outside = _indices(task, chosen, free)
    if inside - outside - opened:
        return True
    is_computed = len(chosen) > 1 or not isinstance(task.factors[chosen[0]], Access)
    is_small = any(free[number] >= inside - opened for number in chosen)
    is_needed_once = not outside - inside - opened
    has_vectors = bool(inside - opened) or not all(isinstance(task.factors[n], Access) for n in chosen)
    return is_computed and is_small and has_vectors and not is_needed_once


def _cut(task: Task, chosen: tuple[int, ...], free: list[set[str]]) -> Cut:
    """Return the cut whose temporary takes the place of the first of the factors numbered `chosen`."""
    inside, outside = _indices(task, chosen, free)
    rest = tuple(_HOLE if n == chosen[0] else f for n, f in enumerate(task.factors) if n not in chosen[1:])
    indices = tuple(index for index in task.indices if index in inside and index in outside)
    return Cut(
        tuple(task.factors[number] for number in chosen), rest, _HOLE, indices, True, frozenset(inside)
    )


def _is_connected(chosen: tuple[int, ...], free: list[set[str]]) -> bool:
    reached, *left = sorted((free[number] for number in chosen), key=len, reverse=True)
    while touching := [group for group in left if not group or group & reached]:
        reached, left = reached.union(*touching), [group for group in left if group not in touching]
    return not left
