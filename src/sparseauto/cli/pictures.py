"""SVG pictures of a sparsity pattern and of the trade between time and memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from sparseauto import Cost
from sparseauto.cli.report import byte_size, duration
from sparseauto.storage import Array

_CELLS = 72  # along each side of a pattern
_SHADES = 6
_WIDTH, _HEIGHT = 560, 300
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 530, 24, 256


class Point(NamedTuple):
    cost: Cost
    description: str
    kind: str  # "other", "unfused" or "pick"


def pattern(rows: Array, columns: Array, height: int, width: int) -> str:
    """Draw a pattern as a grid of cells, each the darker the more entries it holds."""
    tall, wide = min(_CELLS, height or 1), min(_CELLS, width or 1)
    counts = np.bincount(
        _cell(rows, height, tall) * wide + _cell(columns, width, wide), minlength=tall * wide
    )
    shades = np.ceil(np.log1p(counts) / math.log1p(counts.max() or 1) * _SHADES).clip(max=_SHADES)
    paths = []
    for shade in range(1, _SHADES + 1):
        cells = "".join(f"M{at % wide} {at // wide}h1v1h-1z" for at in np.flatnonzero(shades == shade))
        paths.append(f'<path opacity="{(shade / _SHADES) ** 1.5:.2f}" d="{cells}"/>' if cells else "")
    return (
        f'<svg class="pattern" viewBox="0 0 {wide} {tall}" preserveAspectRatio="none" role="img" '
        f'aria-label="sparsity pattern">{"".join(paths)}</svg>'
    )


def _cell(coordinates: Array, extent: int, cells: int) -> Array:
    return np.minimum((coordinates + 0.5) * (cells / (extent or 1)), cells - 1).astype(np.intp)


def frontier(points: Sequence[Point]) -> str:
    """Both axes are logarithmic. The line joins the schedules that no other beats in time and in memory."""
    x_of, x_ticks = _axis([max(p.cost.temporary_bytes, 1) for p in points], _LEFT, _RIGHT)
    y_of, y_ticks = _axis([max(p.cost.seconds, 1e-9) for p in points], _BOTTOM, _TOP)
    parts = [
        f'<path class="grid" d="M{x_of(tick):.1f} {_TOP}V{_BOTTOM}"/><text x="{x_of(tick):.1f}" '
        f'y="{_BOTTOM + 16}" text-anchor="middle">{byte_size(tick) if tick > 1 else "0"}</text>'
        for tick in x_ticks
    ]
    parts += [
        f'<path class="grid" d="M{_LEFT} {y_of(tick):.1f}H{_RIGHT}"/>'
        f'<text x="{_LEFT - 12}" y="{y_of(tick) + 4:.1f}" text-anchor="end">{duration(tick)}</text>'
        for tick in y_ticks
    ]
    places = [(x_of(max(p.cost.temporary_bytes, 1)), y_of(max(p.cost.seconds, 1e-9))) for p in points]
    line, fastest = "", -math.inf
    for x, y in sorted(places, key=lambda place: (place[0], -place[1])):
        if y > fastest:
            line, fastest = line + (f"H{x:.1f}V{y:.1f}" if line else f"M{x:.1f} {y:.1f}"), y
    parts.append(f'<path class="front" d="{line}H{_RIGHT}"/>')
    for point, (x, y) in zip(points, places, strict=True):
        radius = 7 if point.kind == "pick" else 4.5
        parts.append(
            f'<circle class="{point.kind}" cx="{x:.1f}" cy="{y:.1f}" r="{radius}">'
            f"<title>{escape(point.description)}\n{point.cost}</title></circle>"
        )
    return (
        f'<svg class="frontier" viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="time against memory">'
        f'{"".join(parts)}<text x="{(_LEFT + _RIGHT) // 2}" y="{_HEIGHT - 6}" text-anchor="middle">'
        'memory for temporaries</text><text x="4" y="12">predicted time</text></svg>'
    )


def _axis(numbers: Sequence[float], start: int, end: int) -> tuple[Callable[[float], float], list[float]]:
    """Return where each number goes, and the powers of ten to label."""
    low = math.floor(math.log10(min(numbers)))
    high = max(math.ceil(math.log10(max(numbers))), low + 1)
    ticks = [10.0**power for power in range(low, high + 1, math.ceil((high - low) / 6))]
    return lambda number: start + (end - start) * (math.log10(number) - low) / (high - low), ticks
