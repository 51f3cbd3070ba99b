"""FROSTT `.tns` files, with the headers that various tools put on them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import numpy as np

from sparseauto.files.body import Body
from sparseauto.files.fields import detect_dialect, is_natural, naturals, words
from sparseauto.files.headings import is_heading, named_entry, refuse_entries_among
from sparseauto.files.lines import Line, Text
from sparseauto.files.listing import Doubt, Listing, ReadOptions
from sparseauto.files.rows import read_lines
from sparseauto.files.stamp import find_stamp

_FLOAT = np.dtype(np.float64)


def read_frostt(text: Text, options: ReadOptions) -> Listing:
    headings = list(itertools.takewhile(is_heading, text.head))
    lines, start = text.head[len(headings) :], _line_after(headings, 1)
    if (stamp := find_stamp(text)) and stamp.shape is not None:
        width = 2 if stamp.dtype.kind == "c" else 1
        body = Body(text, start, detect_dialect(lines), len(stamp.shape), width, stamp.dtype)
        return Listing(body, stamp.shape, stamp.entries, base=1)
    if not lines:
        if len(headings) > 1:
            raise named_entry(text, headings[0])
        if options.shape is None:
            raise text.error(None, "the file has no entries; pass shape= to read it as an empty tensor")
        return Listing(Body(text, start, detect_dialect([]), len(options.shape), 1, _FLOAT))

    shape, count, used = (None, None, 0) if options.header is False else _header(text, lines)
    start, lines = _line_after(lines[:used], start), lines[used:]
    dialect = detect_dialect(lines)
    modes = len(dialect.filled_columns(lines)) - 1 if shape is None else len(shape)
    body = Body(text, start, dialect, max(modes, 0), 1, _FLOAT).without_empty_columns()
    if shape is not None:
        return Listing(body, shape, count)
    refuse_entries_among(text, headings, dialect, body.modes, 1)
    if not body.modes:
        return Listing(body, (), 1)
    numbers = naturals(lines[0])
    if numbers is None or len(numbers) != modes + 1:
        return Listing(body)
    values = [field for line in lines[1:] for field in dialect.split(line.text)[-1:]]
    reals = bool(values) and not any(is_natural(value.lstrip("+-")) for value in values)
    points = reals and any(re.fullmatch(r"[+-]?[0-9]+[.,]0*", value) for value in values)
    doubt = Doubt(lines[0].number, numbers, read_lines(body, lines[:1]), reals, points)
    return Listing(body._replace(start=lines[0].number + 1), doubt=doubt)


def _line_after(lines: Sequence[Line], default: int) -> int:
    return lines[-1].number + 1 if lines else default


def _header(text: Text, lines: Sequence[Line]) -> tuple[tuple[int, ...] | None, int | None, int]:
    """Return the shape and count in lines that cannot be entries, and how many such lines there are."""
    first, second, third = [*map(naturals, lines[:3]), None, None][:3]
    dialect = detect_dialect(lines[-1:] if len(lines) < 4 else lines[3:])
    widths = [len(dialect.filled_columns([line])) for line in lines[:3]]
    if words(text.head[0])[0].lower() == "sptensor":  # Tensor Toolbox: the order, the extents, the count
        if not (first and second and third) or first != [len(second)] or len(third) != 1:
            raise text.error(lines[0].number, "expected lines with the order, the extents and the count")
        return tuple(second), third[0], 3
    # ParTI: the order, then the extents. Extended FROSTT has the count beside the order.
    if first and second and len(first) <= 2 and first[0] == len(second):
        has_entries_below = widths[2:] == [len(second) + 1]
        if has_entries_below or (len(lines) == 2 and (len(first) == 1 or (first[1] == 0 and first[0] != 2))):
            return tuple(second), first[1] if len(first) == 2 else None, 2
    if first and widths[1:] and set(widths[1:]) == {len(first) + 1} and widths[0] == len(first):
        return tuple(first), None, 1
    return None, None, 0
