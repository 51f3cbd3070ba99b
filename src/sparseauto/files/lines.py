"""A text file as numbered lines, whatever its encoding and line ends."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparseauto.errors import FileError
from sparseauto.files.streams import Source

MAX_LINE = 1 << 26
_PASSAGE = 1 << 18  # bytes; the checks of a passage work within the cache
_HEAD_LINES = 200
# A spreadsheet's "50%", "50 %" and "#N/A" are cells, and must not vanish as comments.
_COMMENT = re.compile(
    r"^\s*(?:%|//|#(?!N/A|[A-Z/0]+[!?])).*|(?<=\s)(?:#(?!N/A|[A-Z/0]+[!?])|%(?=\s*[^\W\d])).*"
)
_FILLING = re.compile(r'[^\s,;"\x1a]')
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Line(NamedTuple):
    number: int
    text: str


class Passage(NamedTuple):
    """Whole lines in UTF-8, each ending in a line feed."""

    first_line: int
    line_count: int
    data: bytes

    def lines(self) -> Iterator[Line]:
        # Only digits matter, so a comment in a legacy code page may decode to anything.
        return map(
            Line._make, enumerate(self.data.decode(errors="replace").split("\n")[:-1], self.first_line)
        )

    def content(self) -> Iterator[Line]:
        return filter(None, map(_content, self.lines()))


class Text:
    """`head` has the first lines with content, and `comments` the first comments above them."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.head: list[Line] = []
        self.comments: list[Line] = []
        for line in (line for passage in self.passages() for line in passage.lines()):
            if content := _content(line):
                self.head.append(content)
                if len(self.head) == _HEAD_LINES or (len(line.text) > _PASSAGE and len(self.head) > 2):
                    break
            elif not self.head and line.text.strip() and len(self.comments) < _HEAD_LINES:
                self.comments.append(line)

    def error(self, line: int | None, message: str) -> FileError:
        return FileError(f"{self.source.name}{'' if line is None else f', line {line}'}: {message}")

    def passages(self, start: int = 1) -> Iterator[Passage]:
        """The file from line `start` on. Only one such iterator may be in use at a time."""
        number, rest = 1, bytearray()
        for data in self._decoded():
            end = data.rfind(b"\n") + 1
            if not end:
                rest += data
                if len(rest) > MAX_LINE:
                    raise self.error(number, f"the line is longer than the limit of {MAX_LINE >> 20} MiB")
                continue
            data, rest = b"".join([rest, memoryview(data)[:end]]), bytearray(data[end:])
            count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            if number >= start:
                yield Passage(number, count, data)
            elif (skipped := start - number) < count:
                yield Passage(start, count - skipped, data.split(b"\n", skipped)[-1])
            number += count
        if rest and number >= start:
            yield Passage(number, 1, bytes(rest) + b"\n")

    def line_of_row(self, start: int, row: int) -> int | None:
        """The line of the `row`-th content from line `start` on, or of the last. Slow; for messages."""
        number = None
        for line in (line for passage in self.passages(start) for line in passage.content()):
            number, row = line.number, row - 1
            if row < 0:
                break
        return number

    def _decoded(self) -> Iterator[bytes]:
        start = self.source.peek(4)
        encoding = _wide_encoding(start)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        self.source.stream.seek(3 if start.startswith(codecs.BOM_UTF8) else 0)
        after_return = False
        while raw := self.source.stream.read(_PASSAGE):
            try:
                data = decoder.decode(raw, final=len(raw) < _PASSAGE).encode() if decoder else raw
            except UnicodeError as error:
                raise self.error(None, f"the text is truncated or damaged: {error}") from None
            if after_return:
                data = data.removeprefix(b"\n")
            after_return = data.endswith(b"\r")
            yield data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKED_ENCODINGS.items():
        if start.startswith(mark):
            return encoding
    if re.fullmatch(rb"([^\0]\0){2}", start):
        return "utf-16-le"
    return "utf-16-be" if re.fullmatch(rb"(\0[^\0]){2}", start) else None


def _content(line: Line) -> Line | None:
    """The line without its comment; None if it is blank, or an empty row of a spreadsheet."""
    text = _COMMENT.sub("", line.text)
    return Line(line.number, text) if _FILLING.search(text) else None
