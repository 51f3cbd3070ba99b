"""Stages 4 and 5: the choice among survivors once the sizes are known. It needs no solver."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import OperandError
from sparseauto.ir.polynomial import Exact, Polynomial
from sparseauto.ir.schedule import Schedule
from sparseauto.pruning.locality import disagreements, scalar_time, strides

SCALAR_WEIGHT = 8  # under the default rules, an iteration that cannot run on vectors counts this many times
_TIED = 1 + 1e-12

Key = TypeVar("Key")


def weighed_time(schedule: Schedule, published: bool) -> Polynomial:
    """Return what stage 4 minimises."""
    return schedule.time if published else schedule.time + scalar_time(schedule).times((), SCALAR_WEIGHT - 1)


class Selector:
    """Chooses among `schedules` by the published rules, or by the default ones."""

    def __init__(self, schedules: Sequence[Schedule], published: bool) -> None:
        rows: dict[tuple[Polynomial, ...], Schedule] = {}
        # The last tie-break does not depend on sizes, so the first of tied rows wins.
        for schedule in sorted(schedules, key=lambda schedule: disagreements(schedule.root)):
            costs = weighed_time(schedule, published), schedule.memory, strides(schedule.root)
            rows.setdefault(costs, schedule)
        self.candidates = tuple(rows.values())  # the only schedules that can be chosen
        polynomials = list(dict.fromkeys(cost for costs in rows for cost in costs))
        terms = list(dict.fromkeys(term for cost in polynomials for term, _ in cost.terms))
        self.symbols = tuple(sorted({symbol for cost in polynomials for symbol in cost.symbols}))
        self._exponents = _matrix([dict(term) for term in terms], self.symbols)
        self._coefficients = _matrix([dict(cost.terms) for cost in polynomials], terms)
        places = {cost: place for place, cost in enumerate(polynomials)}
        self._costs = np.array([[places[cost] for cost in costs] for costs in rows]).T.copy()

    def select(self, sizes: Mapping[str, float], capacity: float) -> Schedule:
        """Return the least time among those whose temporaries fit `capacity` elements, or else the smallest.

        Ties go to the shortest strides, and then to the loops that agree best with the index orders.
        """
        try:
            point = np.array([sizes[symbol] or 1 for symbol in self.symbols], dtype=float)
        except KeyError as error:
            raise OperandError(f"selection needs the size {error.args[0]}") from None
        time, memory, jumps = (self._coefficients @ (point**self._exponents).prod(axis=1))[self._costs]
        time[memory > max(capacity, memory.min()) * _TIED] = np.inf
        jumps[time > time.min() * _TIED] = np.inf
        return self.candidates[int(jumps.argmin())]


def _matrix(rows: Sequence[Mapping[Key, Exact]], columns: Sequence[Key]) -> NDArray[np.float64]:
    return np.array([[float(row.get(column, 0)) for column in columns] for row in rows]).reshape(
        len(rows), len(columns)
    )
