"""Run the compiled parser over a file's passages on several threads, while the next ones are read."""

from __future__ import annotations

import itertools
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np

from sparseauto.files.body import Body, Rows, integer_range
from sparseauto.files.lines import Passage
from sparseauto.files.native import c_function, reading_threads
from sparseauto.storage import MAX_EXTENT, Array

_IGNORED, _EMPTY = -1, -2
_SLAB_NUMBERS = 1 << 21  # at most, unless the file declares how many there are
_SMALL_FILE = 4096  # bytes; not worth compiling for
_SPARE_ROWS = 256  # for the blank lines that may follow the declared ones


class _Slab(NamedTuple):
    """The arrays into which consecutive passages are parsed, so that their rows need not be joined."""

    coords: list[Array]
    numbers: Array


class _Place(NamedTuple):
    """Room for the rows of one passage."""

    passage: Passage
    slab: _Slab
    start: int
    room: int


def parsed(body: Body, declared: int = 0) -> Iterator[Rows | Passage]:
    """Yield the rows of a body in pieces, and in their places the passages that the parser declines."""
    passages = body.text.passages(body.start)
    is_worthwhile = body.text.source.size >= _SMALL_FILE and body.span and not body.dialect.attributes
    if not (is_worthwhile and (parse := _parser(body))):
        yield from passages
        return
    run: _Place | None = None  # rows that lie side by side, and are not yet handed out
    for place, count in _in_order(parse, _places(body, passages, declared)):
        if run and count >= 0 and place.slab is run.slab and place.start == run.start + run.room:
            run = run._replace(room=run.room + count)
            continue
        if run and run.room:
            yield _rows(body, run)
        run = place._replace(room=count) if count >= 0 else None
        if count < 0:
            yield place.passage
    if run and run.room:
        yield _rows(body, run)


def _places(body: Body, passages: Iterable[Passage], declared: int) -> Iterator[_Place]:
    is_wide = body.modes and any(re.match(r"[^.]*[0-9]{10}", line.text) for line in body.text.head[:20])
    index_type = np.int64 if is_wide else np.int32
    slab, used, capacity = None, 0, 0
    for passage in passages:
        room = min(passage.line_count, len(passage.data) // (2 * len(body.columns)))
        if slab is None or used + room > capacity:
            capacity = max(room, min(4 * capacity, _SLAB_NUMBERS // len(body.columns)))
            if declared and slab is None:
                capacity = max(room, declared + _SPARE_ROWS)
            coords = [np.empty(capacity, index_type) for _ in range(body.modes)]
            slab, used = _Slab(coords, np.empty((capacity, body.width), body.number_type)), 0
        yield _Place(passage, slab, used, room)
        used += room


def _rows(body: Body, run: _Place) -> Rows:
    part = slice(run.start, run.start + run.room)
    arrays = [array[part] for array in (*run.slab.coords, run.slab.numbers)]
    if 2 * run.room < len(run.slab.numbers):  # A few rows must not keep a whole slab alive.
        arrays = [array.copy() for array in arrays]
    return body.rows(arrays[:-1], arrays[-1])


def _in_order(parse: Callable[[_Place], int], places: Iterator[_Place]) -> Iterator[tuple[_Place, int]]:
    first = list(itertools.islice(places, 2))
    threads = reading_threads() if len(first) > 1 else 1
    if threads == 1:
        yield from ((place, parse(place)) for place in itertools.chain(first, places))
        return
    waiting: deque[tuple[_Place, Future[int]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for place in itertools.chain(first, places):
            waiting.append((place, pool.submit(parse, place)))
            if len(waiting) > 2 * threads:
                oldest, count = waiting.popleft()
                yield oldest, count.result()
    yield from ((place, count.result()) for place, count in waiting)


def _parser(body: Body) -> Callable[[_Place], int] | None:
    """Return a function that parses a passage into its place, and gives the count of rows or -1."""
    if not (function := c_function("parser.c", "sa_parse")):
        return None
    roles = np.full(body.span, _EMPTY, np.int32)
    roles[list(body.ignored)] = _IGNORED
    roles[list(body.columns)] = range(len(body.columns))
    lowest, highest = integer_range(body.dtype)
    marks = ord(body.dialect.separator or "\0"), ord("," if body.dialect.decimal_comma else ".")
    form = (len(roles), body.modes, body.width, *marks, body.number_type is not np.float64, lowest)
    powers = _powers_of_five()

    def parse(place: _Place) -> int:
        (_, _, data), (coords, numbers), start, room = place
        text = np.frombuffer(data, np.uint8).ctypes.data
        is_wide = bool(coords) and coords[0].itemsize == 8
        tables = (roles.ctypes.data, powers.ctypes.data)
        targets = [array.ctypes.data + start * array.strides[0] for array in (numbers, *coords)]
        return function(
            text, text + len(data), room, is_wide, *tables, *form, min(highest, MAX_EXTENT), *targets
        )

    return parse


@cache
def _powers_of_five() -> Array:
    """Tabulate the leading 128 bits of 5 ** -342 to 5 ** 308, rounded as Eisel and Lemire's method needs."""
    halves: list[int] = []
    for exponent in range(-342, 309):
        power = 5 ** abs(exponent)
        if exponent < 0:
            bits = power.bit_length()
            power = (1 << (bits + 127 if exponent >= -27 else 2 * bits + 128)) // power + 1
        halves += divmod((power << 128) >> power.bit_length(), 1 << 64)
    return np.array(halves, np.uint64)
