"""Indented C text, and names in it that no user's spelling can break."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager


class Code:
    def __init__(self, depth: int = 0) -> None:
        self._depth = depth
        self._lines: list[str | Code] = []

    def line(self, text: str) -> None:
        self._lines.append("  " * self._depth + text)

    @contextmanager
    def block(self, header: str = "") -> Iterator[None]:
        self.line(f"{header} {{".lstrip())
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")

    def reserve(self) -> Code:
        """A place here that can still be written to once later code shows what belongs in it."""
        place = Code(self._depth)
        self._lines.append(place)
        return place

    def __str__(self) -> str:
        return "\n".join(text for line in self._lines if (text := str(line)))


class Names:
    """A C name is a label, an underscore and a role, so it is never a keyword or another's name."""

    def __init__(self) -> None:
        self._labels: dict[Hashable, str] = {}
        self._numbers = itertools.count(1)

    def label(self, key: Hashable, spelling: str) -> str:
        if key not in self._labels:
            plain = re.sub("[^A-Za-z0-9]", "", spelling).lstrip("0123456789")[:16] or "x"
            options = itertools.chain([plain], (f"{plain}{number}" for number in itertools.count(2)))
            self._labels[key] = next(name for name in options if name not in self._labels.values())
        return self._labels[key]

    def fresh(self, stem: str) -> str:
        return f"{stem}{next(self._numbers)}"


def plus(base: str, offset: int) -> str:
    if base.isdigit():
        return str(int(base) + offset)
    return f"({base} + {offset})" if offset else base


def horner(start: str, steps: list[tuple[str, str]]) -> str:
    """The offset reached from `start` by each (extent, coordinate) step of a row-major layout."""
    for extent, coordinate in steps:
        start = coordinate if start == "0" else f"({start} * {extent} + {coordinate})"
    return start
