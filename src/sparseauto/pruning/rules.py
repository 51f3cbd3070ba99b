"""The two sets of rules that decide which schedules a search drops.

The published rules bound the indices of a temporary, keep the least depths, and then the least iterations
and memory. The default rules treat memory as a budget on volume, ignore depths, and also count the
iterations that cannot run on vectors, so that a temporary row is not given up for a scalar.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from sparseauto.ir.polynomial import Polynomial
from sparseauto.ir.schedule import Schedule
from sparseauto.pruning.dominance import Dominance
from sparseauto.pruning.fronts import undominated
from sparseauto.pruning.locality import disagreements, strides
from sparseauto.pruning.region import Region
from sparseauto.pruning.tasks import Indices

DEFAULT_BUDGET = 2**26  # elements: 256 MiB of float32
MAX_MEMORY_DEPTH = 2


@dataclass(frozen=True)
class Rules:
    published: bool
    skipped: frozenset[int]
    budget: int
    region: Region

    def runs(self, stage: int) -> bool:
        return stage not in self.skipped and (self.published or stage != 2)

    def name(self, stage: int) -> str:
        return ("memory depth" if self.published else "memory volume", "depth front", "dominance")[stage - 1]

    def allows(self, indices: Indices) -> bool:
        """Stage 1: whether a dense temporary with `indices` may be of use."""
        if self.published or not indices:
            return len(indices) <= MAX_MEMORY_DEPTH
        too_many = Polynomial.product((), self.budget + 1)
        return not self.region.is_never_above(too_many, Polynomial.product(indices))

    @staticmethod
    def is_shallower(first: tuple[int, int], second: tuple[int, int]) -> bool:
        """Stage 2, on pairs of loop depth and memory depth."""
        return first != second and first[0] <= second[0] and first[1] <= second[1]

    @cached_property
    def dominance(self) -> Dominance:
        """Stage 3."""
        return Dominance(self.region, 0 if self.published else self.budget)

    def best_orders(self, alike: Iterable[Schedule]) -> tuple[Schedule, ...]:
        """Of schedules with equal costs, those whose strides could make them the choice of stage 5."""
        best: dict[Polynomial, Schedule] = {}
        for schedule in sorted(alike, key=lambda schedule: disagreements(schedule.root)):
            best.setdefault(strides(schedule.root), schedule)
        return tuple(best[jumps] for jumps in undominated(best, self.region.is_termwise_below))
