"""The words of formulas and constraints, and errors that point at one of them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from sparseauto.errors import NotationError

MAX_LENGTH = 20_000
MAX_NESTING = 32
_SHOWN = 60  # characters on either side of a caret

_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?[jJ]?")
_SYMBOL = re.compile(r"\*\*|[-+<>=!]=|.", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Token:
    kind: Literal["name", "number", "symbol", "end"]
    text: str
    position: int


def error_at(text: str, position: int, problem: str) -> NotationError:
    """Return an error that shows the line of `text` at fault, with a caret under `position`."""
    before = text[:position].rpartition("\n")[2]
    after = text[position:].partition("\n")[0]
    before = before if len(before) <= _SHOWN else "..." + before[-_SHOWN:]
    after = after if len(after) <= _SHOWN else after[:_SHOWN] + "..."
    line = "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in before + after)
    return NotationError(f"{problem}\n    {line}\n    {' ' * sum(map(_width, line[: len(before)]))}^")


def _width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def _tokens(text: str) -> Iterator[Token]:
    start = 0
    while start < len(text):
        end = start + 1
        if text[start].isidentifier():
            while end < len(text) and ("_" + text[end]).isidentifier():
                end += 1
            # Python normalises the names of keyword arguments, which must match these.
            yield Token("name", unicodedata.normalize("NFKC", text[start:end]), start)
        elif text[start] == "#":
            end = len(text) if (line_end := text.find("\n", start)) < 0 else line_end
        elif not text[start].isspace():
            number = _NUMBER.match(text, start)
            found = number or _SYMBOL.match(text, start)
            assert found
            end = found.end()
            yield Token("number" if number else "symbol", found.group(), start)
        start = end
    yield Token("end", "", len(text.rstrip()))


class Reader:
    """A cursor over the tokens of `text`, which is a `subject` such as "formula"."""

    def __init__(self, text: str, subject: str) -> None:
        if len(text) > MAX_LENGTH:
            raise NotationError(f"the {subject} has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
        self._text = text
        self._subject = subject
        self._tokens = list(_tokens(text))
        self._place = 0
        self._nesting = 0

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._place + ahead, len(self._tokens) - 1)]

    def starts_line(self) -> bool:
        """Return whether a line break comes between the token that was taken last and the next."""
        return "\n" in self._text[self.peek(-1).position : self.peek().position]

    def take(self) -> Token:
        token = self.peek()
        self._place += 1
        return token

    def accept(self, *symbols: str) -> str | None:
        """Take the next token if it is one of `symbols`."""
        return self.take().text if self.peek().text in symbols else None

    def expect(self, symbol: str, wanted: str) -> None:
        if self.peek().text != symbol:
            raise self.unexpected(wanted)
        self.take()

    def name(self, wanted: str) -> Token:
        if self.peek().kind != "name":
            raise self.unexpected(wanted)
        return self.take()

    @contextmanager
    def deeper(self) -> Iterator[None]:
        if self._nesting == MAX_NESTING:
            raise self.error(self.peek(), f"parentheses are nested deeper than the limit of {MAX_NESTING}")
        self._nesting += 1
        yield
        self._nesting -= 1

    @contextmanager
    def parentheses(self) -> Iterator[None]:
        with self.deeper():
            self.expect("(", "'('")
            yield
        self.expect(")", "an operator or ')'")

    def error(self, token: Token, problem: str) -> NotationError:
        return error_at(self._text, token.position, problem)

    def unexpected(self, wanted: str) -> NotationError:
        token = self.peek()
        found = f"the end of the {self._subject}" if token.kind == "end" else repr(token.text[:_SHOWN])
        return self.error(token, f"expected {wanted}, but found {found}")
