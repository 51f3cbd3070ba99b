"""Read the body of a text file: rows of coordinates and values."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sparseauto.files import plain
from sparseauto.files.fields import Dialect
from sparseauto.files.lines import Line, Passage, Text
from sparseauto.storage import Array, index_dtype_for, require_memory

_BATCH = 256  # passages for each call of the compiled parser; enough to keep its threads busy
_EXACT = 2**53  # Doubles hold every integer below this.
_WIDEST = {"b": np.int64, "i": np.int64, "u": np.uint64}


class Body(NamedTuple):
    """From line `start` on, each row has `modes` coordinates and then `width` numbers."""

    text: Text
    start: int
    dialect: Dialect
    modes: int
    width: int
    dtype: np.dtype[Any]  # of the values; a complex one takes two numbers

    @property
    def number_type(self) -> type[np.generic]:
        return _WIDEST.get(self.dtype.kind, np.float64)

    @property
    def plain_grade(self) -> plain.Grade:
        """The highest grade that proves every integer column to hold integers."""
        return plain.Grade.LAST_REAL if self.width and self.dtype.kind in "fc" else plain.Grade.INTEGERS


class Rows(NamedTuple):
    coords: Sequence[Array]
    values: Array  # flat; ones if the rows have no numbers


def read_rows(body: Body) -> Iterator[Rows]:
    """All rows, in pieces. Irregular passages, such as those with comments, are read line by line."""
    passages = body.text.passages(body.start)
    while batch := list(itertools.islice(passages, _BATCH)):
        if len(batch) > 1 and (rows := _read_regular(body, batch)):
            yield rows
        else:
            for passage in batch:
                yield _read_regular(body, [passage]) or read_lines(body, list(passage.content()))


class _RegularParts:
    """Passages as regular text, ending early at one that is not, or whose grade is above `limit`."""

    def __init__(self, body: Body, passages: Iterable[Passage], limit: plain.Grade) -> None:
        self._body, self._passages, self._limit = body, passages, limit
        self.highest = plain.Grade.INTEGERS
        self.complete = False

    def __iter__(self) -> Iterator[bytes]:
        dialect, columns = self._body.dialect, self._body.modes + self._body.width
        for _, lines, data in self._passages:
            # Regular text has spaces and points, which mean something else in the other dialects.
            grade = plain.grade(data, columns, lines) if dialect == Dialect() else None
            if grade is None:
                padded = plain.tidy(data, dialect)
                data = padded.rstrip(b"\n") + b"\n"
                grade = plain.grade(data, columns, lines - (len(padded) - len(data)))
            if grade is None or grade > self._limit:
                return
            self.highest = max(self.highest, grade)
            yield data
        self.complete = True


def _read_triples(body: Body, passages: Iterable[Passage], lines: int) -> Rows | None:
    """The fastest way, for exactly this many regular rows of a matrix that counts from 1."""
    if body.modes == 2 and body.width <= 1 and body.dtype in (np.float64, np.int64):
        parts = _RegularParts(body, passages, body.plain_grade)
        field = ("real" if body.dtype.kind == "f" else "integer") if body.width else "pattern"
        with suppress(ValueError, OverflowError):
            coords, values = plain.parse_triples(parts, lines, field)
            return Rows(coords, values.astype(body.dtype, copy=False)) if parts.complete else None
    return None


def _read_regular(body: Body, passages: Sequence[Passage]) -> Rows | None:
    """None where the compiled parser cannot give the exact numbers, or where one is at fault."""
    lines = sum(passage.line_count for passage in passages)
    if lines * (body.modes + body.width) > sum(len(passage.data) for passage in passages):
        return None  # The parser would allocate for numbers that cannot be there.
    if rows := _read_triples(body, passages, lines):
        return rows
    parts = _RegularParts(body, passages, plain.Grade.REALS)
    try:
        table = plain.parse_table(parts, lines, body.modes + body.width)
    except (ValueError, OverflowError):
        return None
    is_real = body.number_type is np.float64
    exact = list(table.T[: body.modes].copy()) + ([] if is_real else [table[:, body.modes :]])
    limit = max((max(-numbers.min(initial=0), numbers.max(initial=0)) for numbers in exact), default=0)
    has_fractions = parts.highest > body.plain_grade and any((n != np.floor(n)).any() for n in exact)
    if limit >= _EXACT or has_fractions:
        return None
    numbers = table[:, body.modes :]
    low, high = _value_range(body.dtype)
    if not is_real and numbers.size and not low <= numbers.min() <= numbers.max() <= high:
        return None
    index_dtype = index_dtype_for([int(limit)])
    return Rows([column.astype(index_dtype) for column in exact[: body.modes]], _values(body, numbers))


def read_lines(body: Body, lines: Sequence[Line]) -> Rows:
    """Rows in any spelling, with a message for the first line at fault."""
    coords: list[int] = []
    numbers: list[float] = []
    is_real = body.number_type is np.float64
    coordinate_range, value_range = _value_range(np.dtype(np.int64)), _value_range(body.dtype)

    def integer(field: str, low: int, high: int) -> int:
        if not low <= (number := body.dialect.integer(field)) <= high:
            raise ValueError(f"{number} is outside the range from {low} to {high}")
        return number

    for line in lines:
        fields = body.dialect.split(line.text)
        if len(fields) != body.modes + body.width:
            raise body.text.error(
                line.number,
                f"expected {body.modes + body.width} fields but found {len(fields)}; "
                "the line is incomplete or damaged",
            )
        try:
            coords += [integer(field, *coordinate_range) for field in fields[: body.modes]]
            numbers += [
                body.dialect.real(field) if is_real else integer(field, *value_range)
                for field in fields[body.modes :]
            ]
        except ValueError as error:
            raise body.text.error(line.number, str(error)) from None
    table = np.array(numbers, body.number_type).reshape(len(lines), body.width)
    return Rows(list(np.array(coords, np.int64).reshape(len(lines), body.modes).T), _values(body, table))


def gather(body: Body, declared: int | None = None) -> list[Rows]:
    """All rows, unless they outgrow the memory, as a small compressed file's can."""
    what = f"reading {body.text.source.name}"
    # A declared count lets the parser run through in one go, if the file is large enough to back it.
    if declared and 2 * declared <= body.text.source.size:
        require_memory(16 * declared, what, "split the file")
        if whole := _read_triples(body, body.text.passages(body.start), declared):
            return [whole]
    pieces, size = [], 0
    for rows in read_rows(body):
        pieces.append(rows)
        size += sum(array.nbytes for array in (*rows.coords, rows.values))
        require_memory(size, what, "split the file")
    return pieces


def joined(body: Body, pieces: Sequence[Rows]) -> Rows:
    if len(pieces) < 2:
        return pieces[0] if pieces else read_lines(body, [])
    coords = [np.concatenate(columns) for columns in zip(*(rows.coords for rows in pieces), strict=True)]
    return Rows(coords, np.concatenate([rows.values for rows in pieces]))


def _value_range(dtype: np.dtype[Any]) -> tuple[int, int]:
    return (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)) if dtype.kind in "iu" else (0, 1)


def _values(body: Body, numbers: Array) -> Array:
    if not body.width:
        return np.ones(len(numbers), body.dtype)
    flat = numbers.ravel()
    with np.errstate(over="ignore"):
        return (flat.view(np.complex128) if body.dtype.kind == "c" else flat).astype(body.dtype)
