"""A text file as numbered lines, whatever its encoding and line ends."""

from __future__ import annotations

import codecs
import inspect
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparseauto.errors import FileError
from sparseauto.files.streams import OpenFile

MAX_LINE = 1 << 26
_PASSAGE = 1 << 19  # bytes; enough to be worth handing to a thread, and few enough to stay in the cache
_HEAD_LINES, _HEAD_BYTES = 100, 1 << 18
_LONGEST_COMMENT = 4096  # characters that are kept of one
# A spreadsheet's "50%", "50 %" and "#N/A" are cells, and must not vanish as comments.
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(
    rf"""^\s*+(?:%|//|{_HASH}).*|("[^"]*+"|\{{'.*\}}\s*$)|(?<=\s)(?:{_HASH}|%(?=\s*[^\W\d])).*"""
)
_FILLING = re.compile(r'[^\s,;"\x1a]')
_BLANKS = b' \t\n,;"'
# Runs of lines without content are passed over at once, so that time follows the entries.
_NO_CONTENT = re.compile(rb"(?:[ \t]*+(?:%%|//|%s)[^\n]*+\n|[%s]*\n)*+" % (_HASH.encode(), _BLANKS))
_NO_TEXT = re.compile(rb"(?:[%s]*\n)?" % _BLANKS)
_SOME_LINES = re.compile(rb".*\n(?:[0-9].{0,200}\n){0,50}")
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

    @property
    def is_blank(self) -> bool:
        return not self.data[:100].strip(_BLANKS) and not self.data.translate(None, _BLANKS)

    @property
    def is_all_comments(self) -> bool:
        mark = self.data[:1]
        if mark not in (b"%", b"#") or self.data.count(b"\n" + mark) != self.line_count - 1:
            return False
        return mark == b"%" or not any(sign in self.data for sign in b"/!?")  # as in #N/A, which is a cell

    def lines(self, skipped: re.Pattern[bytes] = _NO_TEXT) -> Iterator[Line]:
        """Yield the lines that are left when every run that `skipped` matches is passed over."""
        number, data, start = self.first_line, self.data, len(self.data) if self.is_blank else 0
        while (run := skipped.match(data, start)) and run.end() < len(data):
            number += data.count(b"\n", start, run.end())
            start = _SOME_LINES.match(data, run.end()).end()  # type: ignore[union-attr]
            # Only digits matter, so a comment in a legacy code page may decode to anything.
            texts = data[run.end() : start - 1].decode(errors="replace").split("\n")
            yield from map(Line, itertools.count(number), texts)
            number += len(texts)

    def content(self) -> Iterator[Line]:
        return filter(None, map(_content, () if self.is_all_comments else self.lines(_NO_CONTENT)))


class Text:
    """`head` has the first lines with content, and `comments` the first comments above them."""

    def __init__(self, source: OpenFile) -> None:
        self.source = source
        self.head: list[Line] = []
        self.comments: list[Line] = []
        self.latest = Passage(1, 0, b"")  # the passage that was read last
        # Most heads lie in the first passage. Then the body is read on from there, and not read again.
        self._begun: Iterator[Passage] | None = None
        passages, size = self._from_the_top(), 0
        for passage in passages:
            if not self.head and len(self.comments) < _HEAD_LINES:
                lines = itertools.takewhile(lambda line: not _content(line), passage.lines())
                found = itertools.islice(lines, _HEAD_LINES)
                self.comments += [Line(line.number, line.text[:_LONGEST_COMMENT]) for line in found]
            for line in passage.content():
                self.head.append(line)
                size += len(line.text)
                if len(self.head) == _HEAD_LINES or (size > _HEAD_BYTES and len(self.head) > 3):
                    self._begun = itertools.chain([passage], passages) if passage.first_line == 1 else None
                    return

    def error(self, line: int | None, message: str) -> FileError:
        return FileError(f"{self.source.name}{'' if line is None else f', line {line}'}: {message}")

    def warn(self, line: int, message: str) -> None:
        warn_of_doubt(f"{self.source.name}, line {line}: {message}")

    def passages(self, start: int = 1) -> Iterator[Passage]:
        """Yield the file from line `start` on. Only one such iterator may be in use at a time."""
        passages, self._begun = self._begun or self._from_the_top(), None
        for number, count, data in passages:
            if number >= start:
                yield Passage(number, count, data)
            elif (skipped := start - number) < count:
                yield Passage(start, count - skipped, data.split(b"\n", skipped)[-1])

    def line_of_row(self, start: int, row: int) -> int | None:
        """Return the line of the `row`-th content from line `start` on, or of the last.

        Slow; for messages.
        """
        number = None
        for line in (line for passage in self.passages(start) for line in passage.content()):
            number, row = line.number, row - 1
            if row < 0:
                break
        return number

    def _from_the_top(self) -> Iterator[Passage]:
        number, rest = 1, bytearray()
        for data in itertools.chain(self._decoded(), [None]):
            if data is None:
                data = b"\n" * bool(rest)  # The last line may lack its end.
            end = data.rfind(b"\n") + 1
            if len(rest) + (data.find(b"\n") if end else len(data)) > MAX_LINE:
                raise self.error(number, f"the line is longer than the limit of {MAX_LINE >> 20} MiB")
            if not end:
                rest += data
                continue
            data, rest = b"".join([rest, memoryview(data)[:end]]), bytearray(data[end:])
            count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            self.latest = Passage(number, count, data)
            yield self.latest
            number += count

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
            yield _with_line_feeds(data) if b"\r" in data else data


def warn_of_doubt(message: str) -> None:
    """Warn at the line of the caller's own program, however deep in the readers the doubt arose."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sparseauto."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _with_line_feeds(data: bytes) -> bytes:
    return (
        io.IncrementalNewlineDecoder(None, translate=True)
        .decode(data.decode("latin-1"), True)
        .encode("latin-1")
    )


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKED_ENCODINGS.items():
        if start.startswith(mark):
            return encoding
    if re.fullmatch(rb"([^\0]\0){2}", start):
        return "utf-16-le"
    return "utf-16-be" if re.fullmatch(rb"(\0[^\0]){2}", start) else None


def _content(line: Line) -> Line | None:
    """Return the line without its comment; None if it is blank, or an empty row of a spreadsheet."""
    text = line.text
    if "#" in text or "%" in text or "//" in text:
        text = _COMMENT.sub(r"\1", text)
    return Line(line.number, text) if _FILLING.search(text) else None
