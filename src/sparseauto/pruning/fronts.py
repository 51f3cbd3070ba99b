"""The Pareto front of a partial order."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


def undominated(items: Iterable[T], is_no_worse: Callable[[T, T], bool]) -> list[T]:
    """Return the `items` that no other can stand in for. Of equally good ones, the first stays."""
    kept: list[T] = []
    for item in items:
        if not any(is_no_worse(other, item) for other in kept):
            kept = [other for other in kept if not is_no_worse(item, other)] + [item]
    return kept
