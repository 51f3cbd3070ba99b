"""The columns of a delimited table: their names, and which of them are row labels, text or empty."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from sparseauto.files.body import Body
from sparseauto.files.fields import EMPTY_FIELD, Dialect, detect_dialect, is_any_number, is_name, naturals
from sparseauto.files.headings import end_columns
from sparseauto.files.lines import Line, Text

_UNNAMED = re.compile(r"|unnamed: [0-9]+")  # pandas' heading for its index, and for one that it read back
_DATE = re.compile(
    r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}\b.*|[0-9]{4}(-[0-9]{2}|Q[1-4])|[0-9]+:[0-9]{2}.*"
)


class Table:
    """What the first lines of a table show. `names` has each column's heading, if there is a header."""

    def __init__(self, text: Text, dialect: Dialect, headings: list[Line], lines: list[Line]) -> None:
        self.text, self.dialect, self.headings, self.lines = text, dialect, headings, lines
        self.rows = [dialect.cells(line.text) for line in lines]
        self.filled = dialect.filled_columns(lines)
        self.names: list[str] = []
        self.labels: list[int] = []

    @property
    def data(self) -> list[int]:
        """List the columns that are neither empty nor row labels."""
        return [column for column in self.filled if column not in self.labels]

    @property
    def starts_with_counts(self) -> bool:
        """Tell whether the first line has a few whole numbers, and another length than the next."""
        is_odd = len(self.rows) > 1 and len(self.rows[0]) != len(self.rows[1]) and not self.names
        return is_odd and len(naturals(self.lines[0]) or ()) in (1, 2, 3)

    def column(self, number: int) -> list[str]:
        return [row[number] if number < len(row) else "" for row in self.rows]

    def is_text(self, number: int) -> bool:
        """Tell whether a column holds words or dates, and no numbers."""
        if is_any_number(self.rows[0][number]):
            return False
        cells = self.column(number)
        has_words = any(is_name(cell) or _DATE.fullmatch(cell) for cell in cells)
        return has_words and not any(map(is_any_number, cells))

    def body(self, modes: int, chosen: Sequence[int], unread: Iterable[int] = ()) -> Body:
        """Read the `chosen` columns, and pass over the other filled ones and those in `unread`."""
        start = self.headings[-1].number + 1 if self.headings else 1
        ignored = sorted({*self.filled, *unread}.difference(chosen))
        return Body(
            self.text, start, self.dialect, modes, len(chosen) - modes, np.dtype(float), chosen, ignored
        )


def find_table(text: Text, headings: list[Line], header: bool | None, kind: str | None) -> Table:
    """Match the last heading with the columns below it, and so find their names and the row labels."""
    lines = text.head[len(headings) :]
    table = Table(text, detect_dialect(lines, tabs=_tabs_end_cells(text, lines)), headings, lines)
    if header is not False and _starts_with_numeric_names(table) and not _fits(table):
        table = Table(text, table.dialect, [*headings, lines[0]], lines[1:])
    elif not headings and table.filled[:1] == [0] and not table.rows[0][0]:
        raise text.error(lines[0].number, f"{EMPTY_FIELD}, or pass header=True if this line is a header")
    if not table.headings:
        return table

    line, width = table.headings[-1], len(table.rows[0])
    names = [name.lower() for name in table.dialect.cells(line.text)]
    if len(names) == width - 1 and all(names) and _has_labels_without_heading(table, names, header, kind):
        names = ["", *names]
    elif not _fits(table):
        # A lone name is a title, unless it heads one column whose decimal commas were taken for separators.
        is_title = sum(map(bool, names)) == 1 and (len(names) > 1 or width != 2)
        if table.dialect.separator and not is_title and not naturals(line):
            raise text.error(
                line.number,
                f"the header does not match the {width} fields below it; "
                "name every column and use decimal points, or delete this line",
            )
        return table
    table.names = names + [""] * (width - len(names))
    named = next((column for column, name in enumerate(names) if not _UNNAMED.fullmatch(name)), 0)
    table.labels = [column for column in table.filled if column < named]
    return table


def _tabs_end_cells(text: Text, lines: list[Line]) -> bool:
    """Tell a tab-separated table, whose cells may be empty or hold spaces, from tabs as white space."""
    if text.source.suffix in (".tsv", ".csv"):
        return True
    is_regular = len({line.text.count("\t") for line in lines}) == 1 and "\t" in lines[0].text
    return is_regular and any(
        re.search(r"^\t|\t\t|\t$|[^\W\d] | [^\W\d]|-\d\d \d\d:", line.text) for line in text.head
    )


def _fits(table: Table) -> bool:
    """Tell whether the last heading has a name for the last column of the data, and none beyond the rows."""
    named = len(table.dialect.split(table.headings[-1].text)) if table.headings else 0
    return max(table.filled, default=0) < named <= len(table.rows[0])


def _starts_with_numeric_names(table: Table) -> bool:
    """Recognise the header of a frame whose columns are numbered, by the row labels below it."""
    if len(table.rows) < 2:
        return False
    first, labels = table.rows[0], table.column(0)[1:]
    is_quoted = [line.text.lstrip().startswith('"') for line in table.lines[:2]]
    if len(first) == len(table.rows[1]) - 1:  # R's write.table
        return all(is_quoted) and table.lines[0].text.count('"') == 2 * len(first)
    if first[0] or not all(labels):
        return False
    names = [name for name in first if name]
    is_square = labels[: len(names)] == names[: len(labels)]
    return (
        is_quoted[1] or is_square or _counts(names, 0) or _counts(labels, 0) or not is_any_number(labels[0])
    )


def _has_labels_without_heading(
    table: Table, names: list[str], header: bool | None, kind: str | None
) -> bool:
    """Tell whether a heading with one field too few is R's header above row labels, and not a title."""
    heading, first = table.headings[-1], table.lines[0]
    if '"' not in heading.text and naturals(heading):
        return False
    is_quoted = first.text.lstrip().startswith('"') and heading.text.count('"') == 2 * len(names)
    if (
        is_quoted
        or table.is_text(0)
        or end_columns(names)
        or all(re.fullmatch("[vx][0-9]+", n) for n in names)
    ):
        return True
    labels = table.column(0)
    if kind == "edges" or len(names) < 2 or len(labels) < 2 or not (_counts(labels, 0) or _counts(labels, 1)):
        return False
    if not header:
        message = (
            "this is taken as a header above row labels; pass header=True if it is, or start a title with #"
        )
        table.text.warn(heading.number, message)
    return True


def _counts(fields: list[str], start: int) -> bool:
    return fields == list(map(str, range(start, start + len(fields))))
