"""Parse plainly written numbers with the compiled parser behind `scipy.io.mmread`.

That parser stops silently at a byte that it does not expect: it takes `1.5D+02` for 1.5, and ignores
surplus columns. So it is given only text that `grade` has proved regular.
"""

from __future__ import annotations

import enum
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sparseauto.files.fields import Dialect
from sparseauto.storage import Array


class Grade(enum.IntEnum):
    """What regular text holds: lines of equally many numbers, with one space between them."""

    INTEGERS = 0  # unsigned, except in the last column
    LAST_REAL = 1
    REALS = 2


# The grammar is checked on the marks, the bytes that are not digits. A "bare" mark follows no digit.
_OTHER, _SPACE, _END, _BARE_SPACE, _BARE_END, _SIGN, _POINT, _BARE_POINT, _E, _BARE_E = range(10)
_AFTER_DIGIT = 128
_BARE_MARKS = {" ": _BARE_SPACE, "\n": _BARE_END, "+-": _SIGN, ".": _BARE_POINT, "eE": _BARE_E}
_MARKS = {" ": _SPACE, "\n": _END, ".": _POINT, "eE": _E}
_CODES = bytes(
    next((code for marks, code in table.items() if chr(byte) in marks), _OTHER)
    for table in (_BARE_MARKS, _MARKS)
    for byte in range(_AFTER_DIGIT)
)
_DIGITS = b"0123456789" + bytes(digit + _AFTER_DIGIT for digit in b"0123456789")
_BREAKS = bytes.maketrans(bytes([_SPACE, _BARE_SPACE, _END, _BARE_END]), b"  \n\n")
_WITHIN_NUMBERS = bytes([_SIGN, _POINT, _BARE_POINT, _E, _BARE_E])


def _pairs(*rules: tuple[Sequence[int], Sequence[int]]) -> bytes:
    return bytes(16 * first + second for rule in rules for first, second in itertools.product(*rule))


_STARTS = (_SPACE, _END, _BARE_SPACE, _BARE_END)
# Which mark may follow which. Each grade allows the pairs of those before it too.
_FOLLOWERS = {
    Grade.INTEGERS: _pairs((_STARTS, [_SPACE, _END, _SIGN]), ([_SIGN], [_END])),
    Grade.LAST_REAL: _pairs(
        ([*_STARTS, _SIGN], [_POINT, _BARE_POINT, _E]),
        ([_POINT], [_END, _BARE_END, _E, _BARE_E]),
        ([_BARE_POINT], [_END, _E]),
        ([_E, _BARE_E], [_SIGN, _END]),
    ),
    Grade.REALS: _pairs(([_SIGN, _POINT, _BARE_POINT, _E, _BARE_E], [_SPACE]), ([_POINT], [_BARE_SPACE])),
}


def grade(data: bytes, columns: int, lines: int) -> Grade | None:
    """None unless `data` is exactly this many regular lines."""
    if not data.isascii():
        return None
    raw = np.frombuffer(data, np.uint8)
    flagged = bytearray(data)
    np.frombuffer(flagged, np.uint8)[1:] |= (raw[:-1] - ord("0") < 10).view(np.uint8) * _AFTER_DIGIT
    marks = bytes([_END]) + flagged.translate(_CODES, _DIGITS)
    breaks = marks.translate(_BREAKS, _WITHIN_NUMBERS)
    if len(breaks) != columns * lines + 1 or breaks[1:] != (b" " * (columns - 1) + b"\n") * lines:
        return None
    codes = np.frombuffer(marks, np.uint8)
    if ((codes[:-2] >= _E) & (codes[1:-1] == _SIGN) & (codes[2:] > _END)).any():
        return None  # something other than digits after the sign of an exponent
    pairs = (codes[:-1] * 16 + codes[1:]).tobytes()
    for found, allowed in _FOLLOWERS.items():
        if not (pairs := pairs.translate(None, allowed)):
            return found
    return None


def tidy(data: bytes, dialect: Dialect) -> bytes:
    """The same numbers, regular if only separators, padding and spelling stood in the way."""
    old, new = (b"dD,.", b"ee.,") if dialect.decimal_comma else (b"dD", b"ee")
    if dialect.separator is None:
        raw = np.frombuffer(data.translate(bytes.maketrans(old + b"\t", new + b" ")), np.uint8)
        squeezed = bytes(raw[(raw != ord(" ")) | np.append(False, raw[:-1] > ord(" "))])
        return squeezed.replace(b" \n", b"\n")
    separator = dialect.separator.encode()
    # A space that is not padding must not pass for a separator.
    spaceless = data.replace(separator + b" ", separator)
    return spaceless.translate(bytes.maketrans(old + separator + b" ", new + b" ?"))


def parse_triples(parts: Iterable[bytes], lines: int, field: str) -> tuple[list[Array], Array]:
    """Lines of two coordinates from 1 to 2**31 - 1 and a Matrix Market field: the parser's own form."""
    matrix = _mmread(f"coordinate {field} general\n{2**31 - 1} {2**31 - 1} {lines}", parts)
    return [np.add(column, 1, out=column) for column in matrix.coords], matrix.data


def parse_table(parts: Iterable[bytes], lines: int, columns: int) -> Array:
    """Any regular lines as doubles, by handing them over as one long column."""
    seen: list[bytes] = []

    def stacked(part: bytes) -> bytes:
        seen.append(part)
        raw = np.frombuffer(part, np.uint8)
        return bytes(raw - (raw == ord(" ")).view(np.uint8) * (ord(" ") - ord("\n")))

    numbers: Array = _mmread(f"array real general\n{lines * columns} 1", map(stacked, parts)).ravel()
    if any(b"-" in part for part in seen) and (numbers == 0).any():
        # The parser adds each number to a zero, which loses the sign of -0.0.
        raw = np.frombuffer(b"".join([b"\n", *seen]), np.uint8)
        np.copysign(numbers, -1.0, out=numbers, where=raw[1:][raw[:-1] <= ord(" ")] == ord("-"))
    return numbers.reshape(lines, columns)


class _Feed(io.RawIOBase):
    """A stream that draws each part when the parser asks for it, while its threads work on earlier ones."""

    def __init__(self, parts: Iterator[bytes]) -> None:
        self._parts = parts
        self._part = io.BytesIO()
        self.failure: BaseException | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            if not (size := self._part.readinto(buffer)):
                self._part = io.BytesIO(next(self._parts, b""))
            return size or self._part.readinto(buffer)
        except BaseException as error:  # The parser would report even Ctrl-C as a truncated file.
            self.failure = error
            return 0


def _mmread(header: str, parts: Iterable[bytes]) -> Any:
    """Raises ValueError or OverflowError for numbers that it cannot read, or too few of them."""
    from scipy.io import mmread  # slow to import

    feed = _Feed(itertools.chain([f"%%MatrixMarket matrix {header}\n".encode()], parts))
    try:
        return mmread(io.BufferedReader(feed, 1 << 19), spmatrix=False)
    finally:
        if feed.failure:
            raise feed.failure
