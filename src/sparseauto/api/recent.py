"""A bounded table that threads share without a lock."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TypeVar

Value = TypeVar("Value")


class Recent(dict[Hashable, Value]):
    """Keeps the latest entries. A race at worst makes one of them twice."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most = most

    def keep(self, key: Hashable, value: Value) -> Value:
        for oldest in list(self)[: -self._most + 1]:
            self.pop(oldest, None)
        self[key] = value
        return value
