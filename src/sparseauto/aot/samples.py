"""Problems that a frontier is likely to meet: allowed sizes of a usual scale, with made-up statistics."""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import Widths
from sparseauto.api.facts import measured
from sparseauto.ir.iteration import tail
from sparseauto.notation.extents import WIDEST
from sparseauto.notation.nodes import Access
from sparseauto.pruning.points import Point, pinned, sample, spread
from sparseauto.pruning.region import inferred
from sparseauto.runtime.threads import limit
from sparseauto.scheduler.problem import Problem

_WIDTHS = (8, 16, 32, 64, 128, 256)
_LIKELY_WIDTHS = (64, 16, 32, 128)
_MATRIX_EXTENTS = (2_000, 1_000_000)
_TENSOR_EXTENTS = (200, 30_000)
_ENTRIES = (50_000, 10_000_000)
_ENTRIES_PER_FIBRE = (2, 64)
_LARGEST = 2**62  # no machine has more of anything


class SampleProblem(NamedTuple):
    sizes: Point
    problem: Problem

    def has(self, widths: Widths) -> bool:
        return dict(widths).items() <= self.sizes.items()


@dataclass
class _Scattered:
    """A pattern whose entries fall at random, as far as the known sizes of its levels allow."""

    shape: list[int]
    levels: dict[frozenset[int], float]
    nnz: float
    locality: float
    unevenness: float

    def distinct(self, modes: frozenset[int]) -> float:
        places = math.prod(float(self.shape[mode]) for mode in modes)
        draws = min(count for known, count in self.levels.items() if modes <= known)
        return self.levels.get(modes) or -places * math.expm1(-draws / places)

    def skew(self, mode: int) -> float:
        return min(self.unevenness, self.shape[mode])

    def heaviest(self, mode: int) -> float:
        return min(1.0, self.unevenness**2 / self.shape[mode])


def likely_widths(question: SearchSpec) -> list[Widths]:
    """Return the extents worth compiling in: those that the constraints fix, and a power of two for others.

    Most models have a single hidden width or rank.
    """
    fixed = {index: pinned(question.relations, index) for index in question.dense_indices}
    found = (tuple((index, extent or width) for index, extent in fixed.items()) for width in _LIKELY_WIDTHS)
    return [
        widths
        for widths in dict.fromkeys(found)
        if widths and all(extent <= WIDEST for _, extent in widths) and _allows(question, dict(widths))
    ]


def _allows(question: SearchSpec, point: Point) -> bool:
    return all(r.holds(point) for r in question.relations if point.keys() >= set(r.difference.symbols))


def samples(
    question: SearchSpec,
    count: int,
    dtypes: list[DTypeLike],
    *,
    may_keep: bool,
    widths: Sequence[Widths] = (),
) -> list[SampleProblem]:
    """Return `count` problems, the same on every run. With `may_keep`, some operands keep other layouts.

    They take each of `widths` in turn, and then others for half as long, and so on.
    """
    turns = [*widths, *[()] * (len(widths) // 2 or 1)]
    points = zip(itertools.cycle(_points(question)), itertools.cycle(turns))
    blanks = []
    for dtype in dtypes:
        binding, operands = question.specimen(dtype)
        room = question.budget * np.dtype(dtype).itemsize
        # A variant that one thread would choose may be of no use to several.
        with measured(binding, operands, max(2, limit()), room) as blank:
            blanks.append(blank)
    rng = random.Random(0)
    return [
        SampleProblem(sizes, _problem(question, blanks[n % len(blanks)], sizes, rng, may_keep))
        for n, sizes in enumerate(point | dict(turn) for point, turn in itertools.islice(points, count))
    ]


def _points(question: SearchSpec) -> list[Point]:
    """Allowed sizes; or else any, since a schedule that is made for some sizes is right for all."""
    sizes = question.sizes
    for relations in (question.relations, []):
        drawn = sample(sizes, inferred(sizes) + relations, _Usual(question))
        if points := [point for point in drawn if max(point.values(), default=0) < _LARGEST]:
            return points
    return [dict.fromkeys((*sizes.extents, *sizes.levels), 1)]


def _problem(
    question: SearchSpec, blank: Problem, point: Point, rng: random.Random, may_keep: bool
) -> Problem:
    expression = question.expression
    operands = {access.name: access for access in expression.inputs}
    patterns = {name: _pattern(question, a, point, rng) for name, a in operands.items() if a.is_sparse}
    extents = {index: point[index] for index in question.sizes.extents}
    problem = replace(blank, extents=extents, patterns=patterns)
    dense = [problem.volume(access.indices) for access in operands.values() if not access.is_sparse]
    result = min(problem.volume(expression.result.indices), max(dense, default=problem.entries))
    # Matrices mostly arrive from SciPy, and higher orders as Tensors.
    kept = (name for name in patterns if rng.random() < (0.8 if len(operands[name].indices) > 2 else 0.2))
    return replace(
        problem,
        widths=frozenset(index for index in question.dense_indices if point[index] <= WIDEST),
        operand_bytes=(sum(dense) + result + 2 * problem.entries) * problem.dtype.itemsize,
        kept=frozenset(kept if may_keep else ()),
    )


def _pattern(question: SearchSpec, access: Access, point: Point, rng: random.Random) -> _Scattered:
    format, positions = access.format, question.sizes.symbols.positions
    levels = {
        frozenset(format.order[:depth]): float(point[positions(access, depth)[0][0]])
        for depth in range(1, format.ndim + 1)
        if format.levels[depth - 1] != "d" or depth == format.ndim
    }
    shape, entries = [point[index] for index in access.indices], levels[frozenset(format.order)]
    pattern = _Scattered(shape, levels, entries, rng.choice([0.1, 0.5, 0.9]), rng.choice([1.0, 8.0]))
    if format.ndim > 2:
        # Real entries cluster along other modes than the last too, so other layouts can be worth having.
        across = frozenset(format.order) - {rng.choice(format.order)}
        levels[across] = levels.get(across) or max(1.0, pattern.distinct(across) / rng.choice([1, 6]))
    return pattern


class _Usual:
    """Draws each size from the range that real data has, or as near to it as is allowed."""

    def __init__(self, question: SearchSpec) -> None:
        self._sizes, self._dense = question.sizes, question.dense_indices
        self._has_tensors = any(f.ndim > 2 and not f.is_dense for f in question.formats.values())

    def __call__(self, rng: random.Random, name: str, low: int, high: int, point: Point) -> int:
        if name in self._dense and (widths := [width for width in _WIDTHS if low <= width <= high]):
            return rng.choice(widths)
        least, most = self._range(rng, name, point)
        if least > high:
            least, most = high // 4, high
        elif most < low:
            least, most = low, 4 * low
        block = self._block(name, point)
        return max(1, spread(rng, max(low, least), min(high, most)) // block) * block

    def _block(self, name: str, point: Point) -> int:
        """Return what a size must be a multiple of: entries below dense levels come in whole blocks."""
        access, depth = self._sizes.levels.get(name, (None, 0))
        return (
            math.prod(map(point.__getitem__, tail(access))) if access and depth == len(access.indices) else 1
        )

    def _range(self, rng: random.Random, name: str, point: Point) -> tuple[int, int]:
        if name in self._dense:
            return _WIDTHS[0], _WIDTHS[-1]
        if name not in self._sizes.levels:
            # Matrices are seldom far from square, and the modes of a tensor seldom of all scales.
            first, ratio = (_TENSOR_EXTENTS, 40) if self._has_tensors else (_MATRIX_EXTENTS, 2)
            others = [point[index] for index in point if index not in self._dense]
            return (max(others[0] // ratio, 8), others[0] * ratio) if others else first
        access, depth = self._sizes.levels[name]
        if depth < len(access.indices):
            entries = point[self._sizes.symbols.positions(access, len(access.indices))[0][0]]
            # In knowledge graphs and logs of events, most fibres hold a single entry.
            return entries // rng.choice(_ENTRIES_PER_FIBRE), entries
        if len(access.indices) > 2:
            return _ENTRIES
        rows = point[access.stored[0]]
        return _ENTRIES_PER_FIBRE[0] * rows, _ENTRIES_PER_FIBRE[1] * rows
