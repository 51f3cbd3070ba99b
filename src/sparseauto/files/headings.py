"""Titles and rows of column names above the numbers of a text file."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from sparseauto.errors import FileError
from sparseauto.files.fields import NAMED_NODES, Dialect, is_any_number, is_name, shown, words
from sparseauto.files.lines import Line, Text

_ENDS = [
    re.compile(f"(?:node|vertex)?[_ ]?(?:{end})[_ ]?(?:node|vertex)?[_ ]?(?:id|idx|index)?")
    for end in ("source|src|from|row", "target|tgt|dst|dest|destination|to|col|column")
]


def leading_headings(text: Text) -> list[Line]:
    """Return the first lines that look like titles or rows of names."""
    lines = list(itertools.takewhile(is_heading, text.head))
    # Rows of edges may hold more words than numbers, but they cannot name the columns of both ends.
    headers = [count for count, line in enumerate(lines, 1) if end_columns(_cells(line))]
    if headers and len({len(_cells(line)) for line in text.head[headers[-1] - 1 : headers[-1] + 1]}) == 1:
        return lines[: headers[-1]]
    return lines


def is_heading(line: Line) -> bool:
    """Tell whether a line starts with a name, and has more names than numbers."""
    fields = list(filter(None, _cells(line)))
    return bool(fields) and is_name(fields[0]) and 2 * sum(map(is_name, fields)) > len(fields)


def end_columns(names: Sequence[str]) -> list[int]:
    """Find the columns that are named as an edge's source and target, if both are."""
    found = [[n for n, name in enumerate(names) if end.fullmatch(name.lower())] for end in _ENDS]
    return [columns[0] for columns in found] if all(found) else []


def refuse_entries_among(
    text: Text, headings: Sequence[Line], dialect: Dialect, modes: int, width: int
) -> None:
    """Refuse to drop a line that is shaped like the entries, but has names for its `modes` coordinates."""
    for line in headings:
        fields = dialect.split(line.text)
        if len(fields) == modes + width and all(map(is_any_number, fields[modes:])):
            raise named_entry(text, line)


def named_entry(text: Text, line: Line) -> FileError:
    message = f"{shown(line.text)} may be an entry, but {NAMED_NODES}. If it is a title, start it with #"
    return text.error(line.number, message)


def _cells(line: Line) -> list[str]:
    cells = [cell.replace('"', "").strip() for cell in re.split("[,;\t|]", line.text[:100_000])]
    return cells if len(cells) > 1 else words(Line(0, cells[0]))
