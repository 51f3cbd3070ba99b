"""What a pass knows beside the instructions: the numbers, the processor, and the names that are taken."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparseauto.ir.strips import lanes_of
from sparseauto.loops.expressions import INDEX, Expr, Number, Type, Variable, real
from sparseauto.notation.operators import ALGEBRAS

CACHE_LINE = 64


@dataclass(frozen=True, slots=True)
class PassContext:
    dtype: np.dtype[Any]
    vector_bytes: int
    registers: int
    long_sums: bool = True  # some sum may have a million terms
    _taken: Counter[str] = field(default_factory=Counter)

    @property
    def lanes(self) -> int:
        return lanes_of(self.dtype, self.vector_bytes)

    def fresh(self, stem: str, type: Type = INDEX) -> Variable:
        """Return a variable with a name of its own."""
        self._taken[stem] += 1
        return Variable(f"{stem}{self._taken[stem]}", type)

    def padded(self, size: int) -> int:
        """Return the stride for rows of `size` reals. Rows a multiple of 1 KiB apart crowd the cache."""
        line = CACHE_LINE // self.dtype.itemsize
        return size + line * (size % (16 * line) == 0)


def identity(algebra: str, lanes: int = 1) -> Expr:
    return Number(ALGEBRAS[algebra].identity, Type("real", lanes))


def combined(algebra: str, a: Expr, b: Expr) -> Expr:
    function = ALGEBRAS[algebra].combine
    return real("+" if function == "add" else function, a, b)
