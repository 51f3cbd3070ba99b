"""What a command reports, as data for `--json` and as text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from sparseauto import Tensor


class Report(NamedTuple):
    data: dict[str, Any]
    text: str


def facts(tensor: Tensor) -> dict[str, Any]:
    return {
        "shape": list(tensor.shape),
        "entries": tensor.nnz,
        "dtype": tensor.dtype.name,
        "format": str(tensor.format),
    }


def summary(tensor: Tensor) -> str:
    if not tensor.ndim:
        return f"scalar, {tensor.dtype}"
    entries = "" if tensor.format.is_dense else f", {tensor.nnz:,} entries"
    return f"{' x '.join(f'{extent:,}' for extent in tensor.shape)}, {tensor.dtype}, {tensor.format}{entries}"


def duration(seconds: float) -> str:
    for unit, length in (("h", 3600), ("s", 1), ("ms", 1e-3)):
        if seconds >= length:
            return f"{_rounded(seconds / length)} {unit}"
    return f"{_rounded(seconds * 1e6)} us"


def byte_size(count: float) -> str:
    for unit, size in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{_rounded(count / size)} {unit}"
    return f"{count:.0f} B"


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def columns(rows: Iterable[Sequence[str]]) -> str:
    """Aligned text. The last cell of a row runs on, and so widens no column."""
    table = list(rows)
    widths = [max(map(len, cells)) for cells in zip_longest(*(row[:-1] for row in table), fillvalue="")]
    return "\n".join("  ".join([*map(str.ljust, row[:-1], widths), row[-1]]).rstrip() for row in table)
