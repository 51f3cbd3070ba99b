"""Delimited text without a format of its own: edge lists and dense tables."""

from __future__ import annotations

import itertools
import re

import numpy as np

from sparseauto.files.fields import detect_dialect, is_heading, is_natural
from sparseauto.files.lines import Text
from sparseauto.files.listing import Listing, ReadOptions
from sparseauto.files.rows import Body, gather, joined
from sparseauto.storage import Array

_END_NAMES = [f"({end})(_?node)?(_?id)?" for end in ("source|src|from|row", "target|dst|dest|to|col|column")]


def read_table(text: Text, options: ReadOptions, kind: str | None) -> Listing | Array:
    """The listing of an edge list or the content of a dense table, as `kind` or else the file says."""
    headings = [] if options.header is False else list(itertools.takewhile(is_heading, text.head))
    if options.header and not headings:
        headings = text.head[:1]
    lines = text.head[len(headings) :]
    start = headings[-1].number + 1 if headings else 1
    dialect = detect_dialect(text, lines)
    if not lines and (kind != "edges" or options.shape is None):
        raise text.error(None, "the file has no rows of numbers")
    first = dialect.split(lines[0].text) if lines else ["0", "0"]
    names = dialect.split(headings[-1].text.lower()) if headings else []
    body = Body(text, start, dialect, 0, max(len(first), 1), np.dtype(np.float64))

    # A lone name is a title, unless it heads one column whose decimal commas were taken for separators.
    is_title = len(names) == 1 and len(first) != 2
    if names and dialect.separator and not is_title and (len(names) != len(first) or not names[0]):
        raise text.error(
            headings[-1].number,
            f"the header does not match the {len(first)} fields below it; "
            "save the table without row labels or empty cells and with decimal points, or delete this line",
        )
    if (kind or _guess_kind(text, names, first)) == "edges":
        ends = _end_columns(names)
        if len(first) not in (2, 3) or ends not in ([], [0, 1]):
            raise text.error(
                start - 1 if ends else lines[0].number,
                "an edge list has a source, a target and perhaps a weight, in this order; "
                "pass kind='dense' if this is a table",
            )
        return Listing(body._replace(modes=2, width=len(first) - 2), is_graph=True)
    if options.header is None and not headings and _are_column_numbers(body, first):
        raise text.error(lines[0].number, "this may be a row of column numbers; pass header=True or False")
    return joined(body, gather(body)).values.reshape(-1, body.width)


def _guess_kind(text: Text, names: list[str], first: list[str]) -> str:
    starts_with_nodes = len(first) in (2, 3) and all(is_natural(n.removeprefix("+")) for n in first[:2])
    is_spreadsheet = text.source.suffix in (".csv", ".tsv")
    return "edges" if _end_columns(names) or (starts_with_nodes and not is_spreadsheet) else "dense"


def _end_columns(names: list[str]) -> list[int]:
    """The columns named as an edge's source and target, if both are."""
    found = [[n for n, name in enumerate(names) if re.fullmatch(end, name)] for end in _END_NAMES]
    return [columns[0] for columns in found] if all(found) else []


def _are_column_numbers(body: Body, first: list[str]) -> bool:
    """pandas writes 0, 1, 2 above the columns of an array."""
    below = [field for line in body.text.head[1:3] for field in body.dialect.split(line.text)]
    return first == list(map(str, range(len(first)))) and bool(below) and not any(map(is_natural, below))
