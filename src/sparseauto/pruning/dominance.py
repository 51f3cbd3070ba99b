"""Stage 3: a cost class is dropped only if another is proved no worse at every allowed size."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from sparseauto.ir.polynomial import Polynomial
from sparseauto.ir.schedule import Schedule
from sparseauto.pruning.fronts import undominated
from sparseauto.pruning.locality import scalar_time
from sparseauto.pruning.region import CLEARLY, Region


@dataclass(frozen=True, slots=True)
class SymbolicCost:
    time: Polynomial
    scalar_time: Polynomial  # 0 under the published rules, which do not look at it
    memory: Polynomial

    @classmethod
    def of(cls, schedule: Schedule, published: bool) -> SymbolicCost:
        return cls(schedule.time, Polynomial() if published else scalar_time(schedule), schedule.memory)


class Dominance:
    """Memory up to `budget` elements is free. With a budget of 0, less is always better."""

    def __init__(self, region: Region, budget: int) -> None:
        self._region, self._budget = region, budget
        self._values = cache(self._evaluate)

    def _evaluate(self, cost: SymbolicCost) -> NDArray[np.float64]:
        time, scalar, memory = map(self._region.values, (cost.time, cost.scalar_time, cost.memory))
        return np.concatenate([time, scalar, np.maximum(memory, self._budget)])

    def is_no_worse(self, first: SymbolicCost, second: SymbolicCost) -> bool:
        if (self._values(first) > self._values(second) * CLEARLY).any():
            return False
        is_never_above = self._region.is_never_above
        free = [Polynomial.product((), self._budget)] if self._budget else []
        return (
            is_never_above(first.memory, second.memory, *free)
            and is_never_above(first.scalar_time, second.scalar_time)
            and is_never_above(first.time, second.time)
        )

    def front(self, costs: Iterable[SymbolicCost]) -> list[SymbolicCost]:
        """Return those of `costs` that nothing dominates, the typically fastest first."""
        return undominated(sorted(costs, key=self._typical), self.is_no_worse)

    def _typical(self, cost: SymbolicCost) -> tuple[float, ...]:
        """Return a key that tends to put a dominating cost first, which saves queries."""
        parts = (cost.time, cost.scalar_time, cost.memory)
        return tuple(float(np.log1p(self._region.values(part)).sum()) for part in parts)
