"""Read the body of a text file: rows of coordinates and values."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from sparseauto.errors import FileError
from sparseauto.files.body import Body, Rows, integer_range
from sparseauto.files.fields import EMPTY_FIELD, NAMED_NODES, is_name, shown
from sparseauto.files.lines import Line, Passage
from sparseauto.files.parser import parsed
from sparseauto.storage import require_memory


def read_rows(body: Body, declared: int = 0) -> Iterator[Rows]:
    """Yield all rows, in pieces. Each passage goes to the quickest reader that can take it."""
    for piece in parsed(body, declared):
        if isinstance(piece, Rows):
            yield piece
        elif not piece.is_blank:
            yield read_with_numpy(body, piece) or read_lines(body, list(piece.content()))
    if body.ignored:
        _question_totals(body)


def _question_totals(body: Body) -> None:
    """Warn of a last row that is labelled as a spreadsheet's totals, since it is read like any other."""
    first_line, _, data = body.text.latest
    above, _, last = data.rstrip(b' \t\n,;"').rpartition(b"\n")
    if re.search(rb'(?i)(^|[,;\t])"?(grand )?(totals?|sum)\b', last):
        line = first_line + above.count(b"\n") + bool(above)
        body.text.warn(line, "this looks like a row of totals, but is read as data; delete it if it is one")


def read_with_numpy(body: Body, passage: Passage) -> Rows | None:
    """Read plain rows where there is no C compiler, and those with `inf` or `nan`. Decline all others."""
    is_plain = passage.data.isascii() and not (body.dialect.decimal_comma or body.dialect.attributes)
    if not is_plain or body.span != len(body.columns) or list(body.columns) != list(range(body.span)):
        return None
    record = np.dtype([("coords", np.int64, (body.modes,)), ("numbers", body.number_type, (body.width,))])
    if passage.line_count * body.span > len(passage.data):
        return None
    try:
        with warnings.catch_warnings(action="error"):  # NumPy before 2.3 only warns of 1.5 as an integer.
            table = np.loadtxt(io.BytesIO(passage.data), record, None, body.dialect.separator, ndmin=1)
    except (ValueError, Warning):
        return None
    numbers, (lowest, highest) = table["numbers"].copy(), integer_range(body.dtype)
    if numbers.dtype.kind != "f" and ((numbers < lowest) | (numbers > highest)).any():
        return None
    return body.rows([column.copy() for column in table["coords"].T], numbers)


def read_lines(body: Body, lines: Sequence[Line]) -> Rows:
    """Read rows in any spelling, with a message for the first line at fault."""
    coords: list[int] = []
    numbers: list[float] = []
    dialect, span, is_real = body.dialect, body.span, body.number_type is np.float64
    coordinate_range, value_range = integer_range(np.dtype(np.int64)), integer_range(body.dtype)
    of_coords, of_numbers = body.columns[: body.modes], body.columns[body.modes :]
    gaps = set(range(span)).difference(body.columns, body.ignored)

    def integer(field: str, low: int, high: int) -> int:
        if not low <= (number := dialect.integer(field)) <= high:
            raise ValueError(f"{number} is outside the range from {low} to {high}")
        return number

    for line in lines:
        fields = dialect.cells(line.text)
        if len(fields) < span or any(fields[span:]) or any(fields[column] for column in gaps):
            raise _misfit(body, line, gaps)
        try:
            coords += [integer(fields[column], *coordinate_range) for column in of_coords]
            numbers += [
                dialect.real(fields[column]) if is_real else integer(fields[column], *value_range)
                for column in of_numbers
            ]
        except ValueError as error:
            names = [fields[column] for column in of_coords if is_name(fields[column])]
            message = f"{shown(names[0])} is not an integer: {NAMED_NODES}" if names else str(error)
            raise body.text.error(line.number, message) from None
    table = np.array(numbers, body.number_type).reshape(len(lines), body.width)
    return body.rows(list(np.array(coords, np.int64).reshape(len(lines), body.modes).T), table)


def _misfit(body: Body, line: Line, gaps: set[int]) -> FileError:
    """Explain a line with too few fields, or with one in a column that has been empty so far."""
    fields = body.dialect.split(line.text)
    first = next(iter(body.first_lines), line)
    above = body.dialect.cells(first.text)
    unused = [*gaps, *range(body.span, len(above))]
    if any(
        column < min(len(fields), len(above)) and fields[column] and not above[column] for column in unused
    ):
        return body.text.error(first.number, f"{EMPTY_FIELD} (line {line.number} fills its column)")
    message = f"expected {body.span} fields but found {len(fields)}; the line is incomplete or damaged"
    return body.text.error(line.number, message)


def gather(body: Body, declared: int | None = None) -> list[Rows]:
    """Collect all rows, unless they outgrow the memory, as a small compressed file's can."""
    what = f"reading {body.text.source.name}"
    # A declared count lets all rows go into one set of arrays, if the file is large enough to back it.
    if declared is None or 2 * len(body.columns) * declared > body.text.source.size:
        declared = 0
    require_memory(8 * len(body.columns) * declared, what, "split the file")
    pieces, size = [], 0
    for rows in read_rows(body, declared):
        pieces.append(rows)
        size += sum(array.nbytes for array in (*rows.coords, rows.values))
        require_memory(2 * size if len(pieces) > 1 else size, what, "split the file")
    return pieces


def joined(body: Body, pieces: Sequence[Rows]) -> Rows:
    if len(pieces) < 2:
        return pieces[0] if pieces else read_lines(body, [])
    coords = [np.concatenate(columns) for columns in zip(*(rows.coords for rows in pieces), strict=True)]
    return Rows(coords, np.concatenate([rows.values for rows in pieces]))
