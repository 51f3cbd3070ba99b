"""Delimited text without a format of its own: edge lists and dense tables."""

from __future__ import annotations

import re

from sparseauto.files.body import Body
from sparseauto.files.columns import Table, find_table
from sparseauto.files.fields import NAMED_NODES, Dialect, is_any_number, is_natural, naturals, shown
from sparseauto.files.headings import end_columns, leading_headings, named_entry, refuse_entries_among
from sparseauto.files.lines import Line, Text
from sparseauto.files.listing import Doubt, Listing, ReadOptions
from sparseauto.files.rows import gather, joined, read_lines
from sparseauto.storage import Array

_WEIGHTS = (r"(edge.?)?weights?", "w|wt|val|value|data|count|rating")  # the likelier names first
_NOT_WEIGHTS = re.compile(r"(.*[_ .])?(id|key|index|label|name|type|kind|time|timestamp|ts|date|year)")
_USUAL_ENDS = re.compile(r"u v|i j|x y|head tail|user\w* item\w*|(\w+?)_?1 \1_?2|(\w+_)a \2b")


def read_table(text: Text, options: ReadOptions, kind: str | None) -> Listing | Array:
    """Return the listing of an edge list or the content of a dense table, as `kind` or else the file says."""
    headings = [] if options.header is False else leading_headings(text)
    if options.header and not headings:
        headings = text.head[:1]
    if len(headings) == len(text.head):
        if headings and not options.header and len(headings) > (options.shape is not None or kind != "edges"):
            raise named_entry(text, headings[0])
        if kind != "edges" or options.shape is None:
            raise text.error(None, "the file has no rows of numbers")
        return Listing(Table(text, Dialect(), headings, []).body(2, [0, 1]), is_graph=True)

    table = find_table(text, headings, options.header, kind)
    if options.header is None and table.starts_with_counts:
        below = Table(text, table.dialect, [*headings, table.lines[0]], table.lines[1:])
        if (kind or _guess_kind(below)) == "edges":
            counts = Doubt(table.lines[0].number, naturals(table.lines[0]) or [], None)
            return Listing(_edge_body(below), is_graph=True, doubt=counts)
    if (kind or _guess_kind(table)) == "edges":
        return _edge_list(table, is_settled=options.header is not None)
    return _dense_table(table, is_settled=options.header is not None)


def _guess_kind(table: Table) -> str:
    if table.dialect.attributes or end_columns(table.names):
        return "edges"
    first = [table.rows[0][column] for column in table.data]
    starts_with_nodes = len(first) in (2, 3) and all(is_natural(n.removeprefix("+")) for n in first[:2])
    is_spreadsheet = table.text.source.suffix in (".csv", ".tsv")
    return "edges" if starts_with_nodes and not is_spreadsheet and not table.labels else "dense"


def _edge_list(table: Table, *, is_settled: bool) -> Listing:
    body, first = _edge_body(table), table.lines[0]
    if is_settled or end_columns(table.names):
        return Listing(body, is_graph=True)
    # Without weights, nothing but its place tells a header from an edge between named nodes.
    titles = table.headings[:-1] if table.names and not body.width else table.headings
    refuse_entries_among(table.text, titles, table.dialect, 2, body.width)
    if table.names:
        ends = " ".join(table.names[column] for column in body.columns[:2])
        if not body.width and not table.labels and not _USUAL_ENDS.fullmatch(ends):
            message = f"{shown(ends)} is skipped as a header, not read as two nodes with names; "
            table.text.warn(table.headings[-1].number, message + "pass header=True if it is one")
    elif (numbers := naturals(first)) and len(table.lines) > 1:
        doubt = Doubt(first.number, numbers, read_lines(body, [first]))
        return Listing(body._replace(start=first.number + 1), is_graph=True, doubt=doubt)
    return Listing(body, is_graph=True)


def _edge_body(table: Table) -> Body:
    if ends := end_columns(table.names):
        weight = _weight_column(table, [n for n in table.data if n not in ends])
        # A column of weights that starts empty must stay so.
        unread = [
            n for n, name in enumerate(table.names) if weight or not re.fullmatch("|".join(_WEIGHTS), name)
        ]
        return table.body(2, [*ends, *weight], unread)
    if table.dialect.attributes and len(table.data) > 3:
        raise named_entry(table.text, table.lines[0])
    if len(table.data) not in (2, 3):
        raise table.text.error(
            table.lines[0].number,
            "an edge list has a source, a target and perhaps a weight, or else a header that names these "
            "columns so; pass kind='dense' if this is a table",
        )
    return table.body(2, table.data)


def _weight_column(table: Table, others: list[int]) -> list[int]:
    """Pick the column that is named as a weight, or else the only one with numbers that may be one."""
    for names in _WEIGHTS:
        if named := [column for column in others if re.fullmatch(names, table.names[column])]:
            return named[:1]
    numeric = [n for n in others if not (_NOT_WEIGHTS.fullmatch(table.names[n]) or table.is_text(n))]
    if len(numeric) > 1 or (numeric and len(others) > 1):
        taken = shown(table.names[numeric[0]]) if len(numeric) == 1 else "1"
        message = (
            f"no column is named weight, so {taken} is taken for each edge's; rename the one that you mean"
        )
        table.text.warn(table.headings[-1].number, message)
    return numeric if len(numeric) == 1 else []


def _dense_table(table: Table, *, is_settled: bool) -> Array:
    if not is_settled:
        _refuse_rows_as_titles(table)
    body = table.body(0, _numeric_columns(table, is_settled=is_settled))
    values = joined(body, gather(body)).values.reshape(-1, body.width)
    if not is_settled and not table.names and len(values) > 1:
        _question_first_row(table, table.lines[0], values.shape)
    return values


def _numeric_columns(table: Table, *, is_settled: bool) -> list[int]:
    """Leave out the columns of text: silently if they are plainly the row labels, or else with a warning."""
    text, first, columns = table.text, table.lines[0], table.data
    worded = [column for column in columns if table.is_text(column)]
    are_labels = worded == columns[:1] and not table.labels
    if worded[:2] == columns[:2] or (worded and not table.names and not are_labels):
        found = shown(table.rows[0][worded[-1]]) if worded else "row labels"
        message = f"expected numbers, but found {found}; leave out columns of text. In an edge list, "
        raise text.error(first.number, message + NAMED_NODES)
    if worded and not are_labels:
        names = ", ".join(shown(table.names[column]) for column in worded[:5])
        text.warn(first.number, f"columns of text are left out: {names}")
    elif worded and not is_settled and (not table.names or any(map(is_any_number, table.names))):
        line = table.headings[-1] if table.names else first
        role = "a header" if table.names else "data"
        message = f"the first column is skipped as row labels, and this line is read as {role}"
        text.warn(line.number, message + "; pass header=True or False to say whether it is a header")
    return [column for column in columns if column not in worded]


def _refuse_rows_as_titles(table: Table) -> None:
    """Refuse to drop rows with text in them: above the numbers, only the header is as wide as they are."""
    rows = {line: list(filter(None, table.dialect.cells(line.text))) for line in table.headings}
    wide = [line for line, fields in rows.items() if len(fields) >= max(len(table.data), 2)]
    if table.dialect.separator is None:  # A title may have any number of words.
        wide = [line for line in wide if len(rows[line]) == len(table.filled)]
    if len(wide) > 1 and (table.dialect.separator or any(is_any_number(rows[line][-1]) for line in wide)):
        message = (
            f"{shown(wide[1].text)} has text among its fields; correct it, or pass header=True to skip it. "
        )
        raise table.text.error(wide[1].number, f"{message}In an edge list, {NAMED_NODES}")


def _question_first_row(table: Table, first: Line, shape: tuple[int, ...]) -> None:
    """Raise the doubt whether the first row is pandas' numbers of the columns, or the table's shape."""
    numbers, way_out = naturals(first), "pass header=True or False"
    if numbers == list(range(shape[1])):
        if not any(is_natural(field) for row in table.rows[1:3] for field in row):
            raise table.text.error(first.number, f"this may be a row of column numbers; {way_out}")
        table.text.warn(
            first.number, f"this is read as data, but may be a header of column numbers; {way_out}"
        )
    elif numbers == [shape[0] - 1, shape[1]] and shape[0] > 2:
        table.text.warn(
            first.number, f"this is read as data, but may be the counts of rows and columns; {way_out}"
        )
