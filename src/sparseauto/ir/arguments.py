"""The arguments of directives, as users write them."""

from __future__ import annotations

import operator
import re
from collections.abc import Collection, Iterable
from typing import Any

from sparseauto.errors import OperandTypeError


def integer(value: Any, name: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise OperandTypeError(f"{name} must be an integer, not {value!r}") from None


def word(value: object, name: str) -> str:
    if not isinstance(value, str):
        raise OperandTypeError(f"{name} must be a name, not {value!r}")
    return value


def listed(values: Iterable[Any], name: str) -> tuple[Any, ...]:
    try:
        return tuple(values)
    except TypeError:
        raise OperandTypeError(f"{name} must be a list, not {values!r}") from None


def steps(path: Iterable[int]) -> tuple[int, ...]:
    return tuple(integer(step, "each step of a path") for step in listed(path, "path"))


def names(values: Iterable[Any], known: Collection[str], name: str) -> tuple[Any, ...]:
    """Return a list as it is, `"row col"` or `"row,col"` word by word, and `"ijk"` name by name."""
    if not isinstance(values, str):
        return listed(values, name)
    if re.search(r"[\s,]", values):
        return tuple(values.replace(",", " ").split())
    longest_first = sorted(known, key=len, reverse=True)
    return tuple(re.findall("|".join([*map(re.escape, longest_first), "."]), values))


def loop_order(order: Iterable[str], known: Collection[str]) -> tuple[str, ...]:
    return tuple(word(index, "each index of an order") for index in names(order, known, "order"))
