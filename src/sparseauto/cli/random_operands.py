"""Seeded random operands: `random`, `random:SHAPE`, `random:DENSITY` and `random:SHAPE:DENSITY`."""

from __future__ import annotations

import math
import re
from argparse import ArgumentTypeError
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

import sparseauto as sa
from sparseauto.cli.option_values import wholes
from sparseauto.errors import OperandError
from sparseauto.storage import MAX_EXTENT, Array, require_memory

_FORM = re.compile(r"random(?::([0-9]+(?:[x,][0-9]+)*))?(?::([0-9.e-]+))?")


class Random(NamedTuple):
    shape: tuple[int, ...] | None
    density: float | None  # None for a dense operand


def is_random(source: str) -> bool:
    return source.partition(":")[0] == "random"


def parse_random(name: str, source: str) -> Random:
    try:
        if found := _FORM.fullmatch(source):
            density = float(found[2]) if found[2] else None
            if density is None or 0 <= density <= 1:
                return Random(wholes(found[1]) if found[1] else None, density)
    except (ValueError, ArgumentTypeError):
        pass
    raise OperandError(
        f"cannot read {name}={source}; write random, random:100x50, or with a density from 0.0 to 1.0, "
        "random:0.01 or random:100x50:0.01"
    )


def sample(
    name: str, shape: tuple[int, ...], density: float | None, dtype: np.dtype[Any], seed: int
) -> sa.Tensor:
    """Draw an operand. Its values depend on these arguments alone, and not on the other operands."""
    rng = np.random.default_rng([seed, *name.encode()])
    cells = math.prod(shape)
    what, way_out = f"the random operand {name}", "give it smaller extents or a low density"
    if density is None or not shape:
        require_memory(math.prod(filter(None, shape)) * (8 + 2 * dtype.itemsize), what, way_out)
        return sa.tensor(_values(rng, cells, dtype).reshape(shape))
    count = round(cells * Fraction(density))
    # Above a density of 1/50, NumPy shuffles a list of all the cells.
    require_memory(count * (32 + 16 * len(shape)) + (8 * cells if density > 0.02 else 0), what, way_out)
    if count and cells <= MAX_EXTENT:
        coords = np.unravel_index(rng.choice(cells, count, replace=False, shuffle=False), shape)
    else:  # too many cells to number, and for two entries to meet
        coords = tuple(rng.integers(extent or 1, size=count) for extent in shape)
    return sa.tensor((_values(rng, count, dtype), coords), shape=shape)


def _values(rng: np.random.Generator, count: int, dtype: np.dtype[Any]) -> Array:
    if dtype.kind == "c":
        return rng.random(2 * count).view(complex).astype(dtype)
    if dtype.kind == "f":
        return rng.random(count).astype(dtype)
    return rng.integers(2 if dtype.kind == "b" else 10, size=count).astype(dtype)
