"""Rutherford-Boeing and Harwell-Boeing files: CSC arrays in Fortran's fixed-width fields.

SciPy's `hb_read` takes only the older header, and only real unsymmetric matrices, so it reads few of
SuiteSparse's files.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from sparseauto.errors import FileError, OperandError
from sparseauto.files.body import Rows
from sparseauto.files.fields import shown
from sparseauto.files.lines import Line, Text
from sparseauto.files.market import mirrored
from sparseauto.storage import Array, Entries, checked_shape, foreign, require_memory

_SIZES = re.compile(
    r"\s*([rcipq])([usrhz])([ae])\s+([0-9]{1,19})\s+([0-9]{1,19})\s+([0-9]{1,19})\b", re.IGNORECASE
)
_FORMAT = re.compile(r"\((?:([0-9]{1,2})P,?)?([0-9]{0,4})[IEDFG]S?([1-9][0-9]?)(?:\.[0-9]+(?:E[0-9])?)?\)")
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}
_LINES_AT_ONCE = 1 << 14


def is_boeing(text: Text) -> bool:
    return any(_SIZES.match(line.text) for line in text.head[1:3] if line.number == 3)


def read_boeing(text: Text) -> Entries:
    """Read an assembled matrix of any field and symmetry. Right-hand sides are left out."""
    lines = (line for passage in text.passages() for line in passage.lines())
    header = ["", "", "", ""]  # The title may be blank.
    for line in lines:
        if line.number <= 4:
            header[line.number - 1] = line.text
        if line.number >= 4:
            break
    if not (sizes := _SIZES.match(header[2])):
        raise text.error(
            3, "expected the type and sizes of a Rutherford-Boeing matrix, such as 'rsa 4 4 7 0'"
        )
    field, symmetry, storage = (letter.lower() for letter in sizes.groups()[:3])
    rows, columns, count = map(int, sizes.groups()[3:])
    if storage == "e":
        raise text.error(3, "this is a list of finite elements; save the assembled matrix")
    if symmetry in _SYMMETRIES and rows != columns:
        raise text.error(3, f"a {_SYMMETRIES[symmetry]} matrix must be square, not of shape {rows, columns}")
    formats = list(_FORMAT.finditer(header[3].upper().replace(" ", "")))
    if len(formats) < (2 if field in "pq" else 3):
        raise text.error(4, f"expected Fortran formats such as (10I8) and (4E20.12), not {shown(header[3])}")
    if "".join(header[1].split()[4:5]).strip("0"):  # The older header describes right-hand sides in a line.
        next(lines, None)

    pointers = _section(text, lines, formats[0], columns + 1, np.int64) - 1
    indices = _section(text, lines, formats[1], count, np.int64) - 1
    if field in "pq":
        values = np.ones(count)
    elif field == "c":
        values = _section(text, lines, formats[2], 2 * count, np.float64).view(np.complex128)
    else:
        values = _section(text, lines, formats[2], count, np.int64 if field == "i" else np.float64)
    try:
        shape = checked_shape((rows, columns), text.source.name)
        entries = foreign.compressed_entries(shape, (1,), pointers, indices, values, text.source.name)
    except OperandError as error:
        raise FileError(str(error)) from None
    if len(entries.values) != count:
        raise text.error(3, f"the header declares {count} entries, but the pointers {len(entries.values)}")
    row, column = entries.coords
    if symmetry in _SYMMETRIES and (row < column).any() and (row > column).any():
        raise text.error(3, "the matrix is declared symmetric, but has entries in both triangles")
    return Entries(
        shape, *mirrored(Rows(entries.coords, entries.values), _SYMMETRIES.get(symmetry, "general"))
    )


def _section(text: Text, lines: Iterator[Line], format: re.Match[str], count: int, dtype: Any) -> Array:
    """Read `count` numbers from as many lines as their format needs."""
    scale, each, width = int(format[1] or 0), int(format[2] or 1) or 1, int(format[3])
    parts, done = [np.empty(0, dtype)], 0
    while done < count:
        require_memory(16 * done, f"reading {text.source.name}", "split the file")
        wanted = min(count - done, each * _LINES_AT_ONCE)
        batch = []
        fields: list[str] = []
        for line in itertools.islice(lines, -(-wanted // each)):
            batch.append(line)
            fields += _fields(text, line, min(each, wanted - len(fields)), width)
        if len(fields) < wanted:
            raise text.error(None, f"the file is truncated: {count - done - len(fields)} numbers are missing")
        try:
            parts.append(np.array(fields, dtype) if not scale else _numbers(fields, scale, dtype))
        except (ValueError, OverflowError):
            parts += [
                _line_of_numbers(text, line, fields[n * each : (n + 1) * each], scale, dtype)
                for n, line in enumerate(batch)
            ]
        done += wanted
    return np.concatenate(parts)


def _fields(text: Text, line: Line, count: int, width: int) -> list[str]:
    """Split a line at its spaces, or by the format's width where numbers touch."""
    fields = line.text.split()
    if len(fields) != count:
        fields = [line.text[start : start + width].strip() for start in range(0, count * width, width)]
        if not all(fields) or line.text[count * width :].strip():
            raise text.error(line.number, f"expected {count} numbers; the line is incomplete or damaged")
    return fields


def _line_of_numbers(text: Text, line: Line, fields: list[str], scale: int, dtype: Any) -> Array:
    with suppress(ValueError, OverflowError):
        return _numbers(fields, scale, dtype)
    raise text.error(line.number, f"{shown(line.text.strip())} has something that is not a number")


def _numbers(fields: list[str], scale: int, dtype: Any) -> Array:
    """Read Fortran's spellings: 1.5D+02, 1.5-100, and a scale factor for numbers without an exponent."""
    spelled = [re.sub("(?<=[0-9.])(?=[+-])", "e", field.lower().replace("d", "e")) for field in fields]
    return np.array(
        [f"{field}e-{scale}" if scale and "e" not in field else field for field in spelled], dtype
    )
