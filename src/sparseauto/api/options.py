"""The keyword arguments of a call, checked."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import numpy as np

from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.runtime.threads import limit
from sparseauto.storage.tensors import number_dtype

MOST_THREADS = 1024
_CASTINGS = ("no", "equiv", "safe", "same_kind", "unsafe")


class Options(NamedTuple):
    dtype: Any = None
    format: str | Format | None = None
    threads: int | None = None
    memory_limit: int | None = None
    order: str | None = "K"
    casting: Any = "safe"

    @property
    def thread_count(self) -> int:
        """The most threads that a call may use now."""
        return self.threads or limit()

    def checked(self) -> Options:
        order = self.order or "K"
        if not isinstance(order, str) or order.upper() not in ("C", "F", "A", "K"):
            raise OperandError(f"order must be 'C', 'F', 'A' or 'K', not {self.order!r}")
        if not isinstance(self.casting, str) or self.casting not in _CASTINGS:
            raise OperandError(
                f"casting must be one of {', '.join(map(repr, _CASTINGS))}, not {self.casting!r}"
            )
        if not isinstance(self.format, str | Format | None):
            raise OperandTypeError(f"format must be a string such as 'csr', or a Format, not {self.format!r}")
        return self._replace(
            dtype=None if self.dtype is None else number_dtype(self.dtype, "dtype="),
            threads=_whole("threads", self.threads, 1, MOST_THREADS),
            memory_limit=_whole("memory_limit", self.memory_limit, 0, 2**200),
            order=order.upper(),
        )


def _whole(name: str, value: Any, least: int, most: int) -> int | None:
    if value is None:
        return None
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise OperandTypeError(f"{name} must be a whole number or None, not {value!r}") from None
    if not least <= number <= most:
        bound = f"at least {least}" if number < least else f"at most {most}"
        raise OperandError(f"{name} must be {bound}, not {number}")
    return number


def out_dtype(out: Any) -> np.dtype[Any] | None:
    if out is None:
        return None
    if not isinstance(out, np.ndarray):
        raise OperandTypeError(f"out must be a NumPy array, not {type(out).__name__}; or leave it out")
    return np.dtype(out.dtype)
