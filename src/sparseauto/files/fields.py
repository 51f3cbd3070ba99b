"""The fields of a line: how they are separated, and the numbers that they spell."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from sparseauto.files.lines import Line, Text

_REAL = re.compile(r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity|nan)")
_SPELLING = str.maketrans({"d": "e", "\N{MINUS SIGN}": "-"})
_SWAP_MARKS = str.maketrans(",.", ".,")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[,.][0-9]{3})+")
_MISSING = {"na", "n/a", "#n/a", "null", "none", "true", "false"}


class Dialect(NamedTuple):
    separator: str | None = None  # None for any white space
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        if self.separator is None:
            return [field.strip('"') for field in line.split()]
        fields = line.split(self.separator)
        if '"' in line:
            with suppress(csv.Error):
                fields = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def real(self, field: str) -> float:
        return float(self._spelled(field))

    def integer(self, field: str) -> int:
        """The exact integer, also where it is written as a real, as `numpy.savetxt` does."""
        if len(field) < 20 and is_natural(field):
            return int(field)
        with suppress(ArithmeticError):
            number = Decimal(self._spelled(field))
            if number.is_finite() and number.adjusted() < 30 and number == int(number):
                return int(number)
        raise ValueError(f"{shown(field)} is not an integer of at most 64 bits")

    def _spelled(self, field: str) -> str:
        spelled = field.lower().translate(_SPELLING)
        if self.decimal_comma:
            spelled = spelled.translate(_SWAP_MARKS)
        if _REAL.fullmatch(spelled):
            return spelled
        if not field:
            raise ValueError("a field is empty; fill it with 0 or nan")
        mark = "comma" if self.decimal_comma else "point"
        hint = f" with a decimal {mark} and no thousands separator" if "," in spelled else ""
        raise ValueError(f"{shown(field)} is not a number{hint}")


def detect_dialect(text: Text, lines: Sequence[Line]) -> Dialect:
    """The dialect of the first lines of entries."""
    sample = "\n".join(line.text for line in lines)
    if ";" in sample:
        if "," not in sample:
            _refuse_thousands(text, lines, ".")
        return Dialect(";", decimal_comma="," in sample or "." not in sample)
    # Only a tab-separated table can have empty cells, which must not slip past as white space.
    spaced = "\t" if text.source.suffix in (".tsv", ".csv") and "\t" in sample else None
    with_commas = [line for line in lines if "," in line.text]
    if not with_commas:
        return Dialect(spaced)
    parts = with_commas[0].text.split()
    if len(parts) == 1 or any(part.startswith(",") or part.endswith(",") for part in parts):
        return Dialect(",")
    _refuse_thousands(text, lines, ",")
    return Dialect(spaced, decimal_comma="." not in sample)


def _refuse_thousands(text: Text, lines: Sequence[Line], mark: str) -> None:
    """Refuse numbers like 1,234 unless another one shows that the mark is a decimal one."""
    marked = [(line, word) for line in lines for word in re.findall(r'[^\s;"]+', line.text) if mark in word]
    if marked and all(_THOUSANDS.fullmatch(word) for _, word in marked):
        line, word = marked[0]
        raise text.error(
            line.number,
            f"the '{mark}' in {shown(word)} may mark decimals or thousands; "
            "save the file with spaces or commas between fields, and decimal points",
        )


def words(line: Line) -> list[str]:
    """The fields of a header line, which come before the dialect is known."""
    return re.findall(r'[^\s,;"]+', line.text)


def naturals(line: Line) -> list[int] | None:
    """The numbers of a line that has only unsigned integers."""
    found = [word.removeprefix("+") for word in words(line)]
    if (";" in line.text and "," in line.text) or not all(len(w) < 30 and is_natural(w) for w in found):
        return None
    return list(map(int, found))


def is_natural(field: str) -> bool:
    return field.isascii() and field.isdigit()


def is_heading(line: Line) -> bool:
    """Whether a line is a title or a row of names: it starts with a name, and names outnumber numbers."""
    cells = [cell.replace('"', "").strip() for cell in re.split("[,;\t]", line.text.lower())]
    fields = list(filter(None, cells if len(cells) > 1 else words(Line(0, cells[0]))))
    names = [_is_name(field) for field in fields]
    return bool(names) and names[0] and 2 * sum(names) > len(names)


def _is_name(field: str) -> bool:
    starts_like_a_number = field[0] in "0123456789+-." or _REAL.fullmatch(field.split()[0])
    return any(map(str.isalpha, field)) and not starts_like_a_number and field not in _MISSING


def shown(field: str) -> str:
    return repr(field if len(field) <= 40 else field[:40] + "...")
