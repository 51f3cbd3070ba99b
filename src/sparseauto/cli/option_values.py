"""The values of options, read from their text."""

from __future__ import annotations

import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from sparseauto.errors import OperandError
from sparseauto.storage import MAX_EXTENT

T = TypeVar("T")

_LONGEST_PROGRAM = 1 << 20  # characters; far more than the parser takes, so it names its limit
_YES, _NO = ("true", "yes", "1"), ("false", "no", "0")


def text_or_file(text: str) -> str:
    """Return the text itself, or for `@FILE` the program in that file."""
    if not text.startswith("@"):
        return text
    try:
        with open(text[1:], encoding="utf-8-sig", errors="replace") as file:
            return file.read(_LONGEST_PROGRAM)
    except OSError as error:
        raise ArgumentTypeError(f"cannot read {text[1:]}: {error.strerror}") from None


def whole(text: str) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,19}\s*", text) or int(text) > MAX_EXTENT:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^63 - 1")
    return int(text)


def wholes(text: str) -> tuple[int, ...]:
    """Read whole numbers written as `4x5x6`, `4,5,6` or `(4, 5, 6)`."""
    return tuple(map(whole, re.split("[x,]", text.strip("(), "))))


def positive(text: str) -> float:
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a positive number")


def byte_count(text: str) -> int:
    """Read a number of bytes written as `65536`, `64k`, `1.5GB` or `2GiB`."""
    found = re.fullmatch(r"([0-9]{1,19}(?:\.[0-9]+)?) ?(?:([kmgt])(i?))?b?", text.lower())
    if not found:
        raise ArgumentTypeError(f"{text!r} is not a size such as 65536, 500MB or 2GiB")
    power = " kmgt".index(found[2] or " ")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** power)


def truth(text: str) -> bool:
    if text.lower() not in _YES + _NO:
        raise ArgumentTypeError(f"{text!r} is neither yes nor no")
    return text.lower() in _YES


def number_type(text: str) -> np.dtype[Any]:
    if text not in np.sctypeDict or np.dtype(text).kind not in "biufc":
        raise ArgumentTypeError(f"{text!r} is not a dtype such as float32, float64, int64 or complex128")
    return np.dtype(text)


def split_name(text: str) -> tuple[str | None, str]:
    """Return the two sides of `NAME=value`. A bare value has no name."""
    name, equals, value = text.partition("=")
    return (name, value) if equals and name.isidentifier() else (None, text)


def named(read: Callable[[str], T]) -> Callable[[str], tuple[str | None, T]]:
    """Return a reader of `[NAME=]value`."""

    def read_named(text: str) -> tuple[str | None, T]:
        name, value = split_name(text)
        return name, read(value)

    return read_named


def extents(text: str) -> list[tuple[str, int]]:
    """Read the extents of indices, written as `k=32,l=64`."""
    pairs = [split_name(part.strip()) for part in text.split(",")]
    if not all(index for index, _ in pairs):
        raise ArgumentTypeError(f"{text!r} does not give extents as in k=32 or k=32,l=64")
    return [(str(index), whole(extent)) for index, extent in pairs]


def by_name(flag: str, pairs: Sequence[tuple[Any, T]], names: Sequence[str]) -> dict[Any, T]:
    """Return the values of a repeated option, each for one of `names` or, under None, for no name."""
    found: dict[Any, T] = {}
    for name, value in pairs:
        if name is not None and name not in names:
            raise OperandError(f"{flag} names {name!r}, but it can only name {', '.join(names) or 'nothing'}")
        if found.setdefault(name, value) != value:
            raise OperandError(f"{flag} is given twice{f' for {name}' if name else ''}; keep one")
    return found


def with_flags(message: str, keywords: str, name: str | None = None) -> str:
    """Return a message of the library, with advice such as `shape=(4, 5)` turned into `--shape B=4,5`."""

    def flag(found: re.Match[str]) -> str:
        value = re.sub(r"[()' ]", "", found[2] or "")
        return f"--{found[1]} {name}={value or '...'}" if name else f"--{found[1]} {value}".strip()

    first, newline, rest = message.partition("\n")  # later lines quote the user or the compiler
    first = re.sub(rf"(?<= )({keywords})=(\([0-9, ]*\)|'\w+'|\w+)?(?![\w/]|\.\w)", flag, first)
    return re.sub(r"(?<= )memory_limit\b=?", "--memory-limit", first) + newline + rest
