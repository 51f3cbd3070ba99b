"""Split pending operations into programs, and leave to NumPy and SciPy what they do as fast."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sparseauto.tracing.forms import Sort
from sparseauto.tracing.operations import Translated
from sparseauto.tracing.translation import Formula, Role

# A dense product with a matrix this small is done in registers, on each row as it is made.
_SMALL_MATRIX = 64 * 64


class Vertex(NamedTuple):
    """An operation, and for each argument the position of an earlier vertex or, as `~n`, of value `n`."""

    operation: Translated
    arguments: tuple[int, ...]


class _Home(NamedTuple):
    """Names a program. One runs before those of lesser depth, and computes in one dtype."""

    depth: int
    dtype: Any


@dataclass
class Group:
    """The vertices that one program computes, and those of them that it returns."""

    dtype: Any
    members: list[int] = field(default_factory=list)
    results: list[int] = field(default_factory=list)


@dataclass
class _Demand:
    """What the users of a vertex ask of it."""

    homes: set[_Home] = field(default_factory=set)  # the programs that read it
    outside: int | None = None  # the depth at which it must exist as an array, if it must
    is_stored_whole: bool = False  # whether it, or an element-wise function of it, is stored in full
    is_read_whole: bool = False  # whether it is needed elsewhere than at the entries of a sparse matrix
    shows_pattern: bool = False  # whether a stored result has its pattern


def grouped(
    vertices: Sequence[Vertex], wanted: Collection[int], is_careful: bool
) -> tuple[list[Group], list[int]]:
    """Return the programs in the order in which they run, and the products that are left to BLAS.

    Each operation joins its users' program where it can. `is_careful` stores every sparse value, so that
    a zero which SciPy would not store is never multiplied by an infinity.
    """
    demands = [_Demand(outside=0 if position in wanted else None) for position in range(len(vertices))]
    groups: dict[_Home, Group] = {}
    left: list[int] = []
    for position in reversed(range(len(vertices))):
        (operation, arguments), demand = vertices[position], demands[position]
        homes, outside, is_stored = demand.homes, demand.outside, demand.outside is not None
        if operation.formula.role is Role.VIEW:
            pass  # programs read through it; as an array, it is NumPy's view of its argument
        elif _is_left_to_blas(operation, demand) or (is_careful and _has_diagonal(operation)):
            homes, outside = set(), max([outside or 0, *(home.depth + 1 for home in homes)]) + 1
            left.append(position)
        else:
            (homes, is_stored), outside = _placed(operation, demand, is_careful), None
            for home in homes:
                group = groups.setdefault(home, Group(home.dtype))
                group.members.insert(0, position)
                if is_stored:
                    group.results.insert(0, position)
        passed = replace(demand, homes=homes, outside=outside)
        for place, argument in enumerate(arguments):
            if argument >= 0:
                _pass_on(passed, demands[argument], operation.formula, place, is_stored)
    return [groups[home] for home in sorted(groups, key=lambda home: -home.depth)], left


def _placed(operation: Translated, demand: _Demand, is_careful: bool) -> tuple[set[_Home], bool]:
    """Return the programs that compute an operation, and whether its value leaves them."""
    formula, work = operation.formula, operation.result.work
    # SciPy drops the zeros that a sum or product of sparse matrices makes, so no later result may have them.
    drops_entries = formula.source is None and demand.shows_pattern
    is_apart = formula.sort is Sort.SPARSE and (is_careful or drops_entries)
    dtypes = [home.dtype for home in demand.homes]
    if operation.result.is_expanding:
        # Computing it again, or in double precision, beats storing it.
        fits = all(dtype == work or (work, dtype) == (np.float32, np.float64) for dtype in dtypes)
    else:
        fits = dtypes == [work]
    if fits and demand.outside is None and not is_apart:
        return demand.homes, False
    depths = (home.depth + (is_apart or home.dtype != work) for home in demand.homes)
    return {_Home(max([demand.outside or 0, *depths]), work)}, True


def _pass_on(demand: _Demand, asked: _Demand, formula: Formula, place: int, is_stored: bool) -> None:
    """Add what an operation asks of its argument at `place` to that argument's demand."""
    asked.homes |= demand.homes
    if demand.outside is not None:
        asked.outside = max(asked.outside or 0, demand.outside)
    if formula.role in (Role.PRODUCT, Role.REDUCTION):
        asked.is_read_whole = True
    elif formula.sort is Sort.DENSE:
        asked.is_stored_whole |= is_stored or demand.is_stored_whole
        asked.is_read_whole |= demand.is_read_whole
    if demand.homes and place == formula.source:
        asked.shows_pattern |= is_stored or demand.shows_pattern


def _is_left_to_blas(operation: Translated, demand: _Demand) -> bool:
    operands, extents = operation.arguments, operation.extents
    if operation.formula.role is not Role.PRODUCT or any(x.sort is not Sort.DENSE for x in operands):
        return False
    if len(extents) == 1:
        return demand.outside is not None and not any(x.operations for x in operands)
    is_stored = demand.outside is not None or demand.is_stored_whole
    if not is_stored and (operation.result.is_expanding or not demand.is_read_whole):
        return False
    is_tall = max(extents.values()) > 4 * extents["b"]
    return not (is_tall and min(x.entries for x in operands) <= _SMALL_MATRIX)


def _has_diagonal(operation: Translated) -> bool:
    return any(x.sort is Sort.DIAGONAL for x in operation.arguments)
