"""The facts that a schedule is chosen for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from sparseauto.formats import Format
from sparseauto.machine import Machine
from sparseauto.notation.nodes import unprimed


class PatternStatistics(Protocol):
    """Statistics of a sparse tensor, as `Tensor` defines them."""

    locality: float  # the share of entries whose last coordinate came up shortly before

    @property
    def nnz(self) -> float: ...

    def distinct(self, modes: frozenset[int]) -> float: ...

    def skew(self, mode: int) -> float: ...

    def heaviest(self, mode: int) -> float: ...


@dataclass(frozen=True, slots=True)
class Problem:
    extents: Mapping[str, int]
    widths: frozenset[str]  # the indices whose extents are compiled in
    dtype: np.dtype[Any]
    formats: Mapping[str, Format]  # of each operand, as it arrives
    patterns: Mapping[str, PatternStatistics]  # of each sparse operand
    machine: Machine
    threads: int
    memory_limit: int
    operand_bytes: float  # of the operands and the result
    kept: frozenset[str] = frozenset()  # operands that keep their other layouts from call to call
    rebuilt: frozenset[str] = frozenset()  # operands that each call converts, whatever the schedule
    scattered: frozenset[str] = frozenset()  # dense operands with no stride of one element
    packed: frozenset[str] | None = None  # the dense operands to copy, if that is settled already
    exact: bool = False  # temporaries keep their pattern even when the result is dense

    def volume(self, indices: Iterable[str]) -> float:
        volume = 1.0
        for index in indices:
            volume *= self.extents.get(index) or self.extents.get(unprimed(index)) or 1
        return volume

    def knowing(self, indices: Iterable[str]) -> Problem:
        """Return the problem that also has those of `indices` which the compiler made by adding primes."""
        new = {index: self.extents[unprimed(index)] for index in indices if index != unprimed(index)}
        widths = self.widths.union(index for index in new if unprimed(index) in self.widths)
        return replace(self, extents={**self.extents, **new}, widths=widths) if new else self

    @property
    def entries(self) -> float:
        return sum(pattern.nnz for pattern in self.patterns.values())

    def is_vast(self, indices: Iterable[str], size: float = 4) -> bool:
        """Return whether each thread's array of `size`-byte places for all `indices` would dwarf the data."""
        volume, room = self.volume(indices), min(self.memory_limit / self.threads, 2**30)
        return volume > 32 * self.entries + 2**16 or volume * size > room
