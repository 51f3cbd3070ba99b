"""The fields of a line: how they are separated, and the numbers that they spell."""

from __future__ import annotations

import ast
import csv
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from sparseauto.files.lines import Line

EMPTY_FIELD = "a field is empty; fill it with 0 or nan"
NAMED_NODES = (
    "nodes and coordinates must be numbers, not names; number them first, "
    "say with pandas.factorize or networkx.convert_node_labels_to_integers"
)

_REAL = re.compile(r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity|nan)")
_SPELLING = str.maketrans({"d": "e", "\N{MINUS SIGN}": "-"})
_SWAP_MARKS = str.maketrans(",.", ".,")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([,' \u2019\xa0\u2009\u202f])[0-9]{3}(\1[0-9]{3})*(\.[0-9]*)?")
_TRUTHS = {"true": "1", "false": "0"}
_MISSING = {"na", "n/a", "#n/a", "null", "none", "<na>"}
_QUOTED_OR_BARE = re.compile(r'"(?:[^"\\]|\\.|"")*+"(?!\S)|\S+')
# What networkx writes after an edge: a dict of its attributes.
_ATTRIBUTES = re.compile(r"""\{(?:['"].*)?\}\s*$""")
_ONLY_WEIGHT = re.compile(r"\{(?:'weight': (?:np\.\w+\()?([\w.+-]+)\)?)?\}\s*")


class Dialect(NamedTuple):
    separator: str | None = None  # None for any white space
    decimal_comma: bool = False
    is_mark_proved: bool = False  # Then the other mark can only separate thousands.
    attributes: bool = False  # Lines end in networkx's dict, which stands for its weight.

    def cells(self, line: str) -> list[str]:
        """Split a line into its fields, empty ones included."""
        if self.attributes and (found := _ATTRIBUTES.match(line, max(line.find("{"), 0))):
            nodes = line[: found.start()].strip().removesuffix(self.separator or "")
            return [*self.cells(nodes), _weight(found[0])]
        if self.separator is None:
            if '"' not in line or re.fullmatch(r'\s*"[-+0-9][^"]*"\s*', line):
                return line.replace('"', "").split()
            return [field.strip('"') for field in _QUOTED_OR_BARE.findall(line)]
        fields = line.split(self.separator)
        if '"' in line:
            with suppress(csv.Error):
                fields = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return [field.strip() for field in fields]

    def split(self, line: str) -> list[str]:
        """Split a line into its fields, up to the last one that is not empty."""
        fields = self.cells(line)
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def filled_columns(self, lines: Sequence[Line]) -> list[int]:
        """List the columns of the first line in which any of the lines has something."""
        rows = [self.cells(line.text) for line in lines] or [[]]
        return [n for n in range(len(rows[0])) if any(n < len(row) and row[n] for row in rows)]

    def real(self, field: str) -> float:
        return float(self._spelled(field))

    def integer(self, field: str) -> int:
        """Read the exact integer, also where it is written as a real, as `numpy.savetxt` does."""
        if len(field) < 20 and is_natural(field):
            return int(field)
        with suppress(ArithmeticError):
            number = Decimal(self._spelled(field))
            if number.is_zero() or (
                number.is_finite() and 0 <= number.adjusted() < 30 and number == int(number)
            ):
                return int(number)
        raise ValueError(f"{shown(field)} is not an integer of at most 64 bits")

    def is_number(self, field: str) -> bool:
        try:
            return bool(self._spelled(field))
        except ValueError:
            return False

    def _spelled(self, field: str) -> str:
        spelled = field.lower().translate(_SPELLING)
        if self.decimal_comma:
            spelled = spelled.translate(_SWAP_MARKS)
        if _REAL.fullmatch(spelled):
            return spelled
        if spelled in _TRUTHS:
            return _TRUTHS[spelled]
        if groups := _GROUPED.fullmatch(spelled):
            if self.is_mark_proved or groups[1] != "," or groups[2] or groups[3]:
                return spelled.replace(groups[1], "")
            raise ValueError(
                f"the '{field[-4]}' in {shown(field)} may mark decimals or thousands; "
                "save the file with spaces or commas between fields, and decimal points"
            )
        if not field:
            raise ValueError(EMPTY_FIELD)
        if spelled in _MISSING:
            raise ValueError(f"{shown(field)} marks a missing value; replace it with 0 or nan")
        hint = f" with a decimal {'comma' if self.decimal_comma else 'point'}" if "," in spelled else ""
        raise ValueError(f"{shown(field)} is not a number{hint}")


_WITH_POINT, _WITH_COMMA = Dialect(is_mark_proved=True), Dialect(decimal_comma=True, is_mark_proved=True)


def detect_dialect(lines: Sequence[Line], *, tabs: bool = False) -> Dialect:
    """Find the dialect of the first lines of entries. With `tabs`, each tab may end a cell."""
    texts = [line.text[:4000] for line in lines]
    attributes = any(_ATTRIBUTES.search(text) for text in texts[:2])
    if attributes:
        texts = [text.partition("{")[0] for text in texts]
    sample = "\n".join(texts)
    separators: list[str | None] = [mark for mark in (";", "\t" * tabs, ",", "|") if mark and mark in sample]
    if not separators:
        return Dialect(is_mark_proved=_proves_point(sample), attributes=attributes)

    def stray_digits(separator: str | None) -> int:
        fields = [field for text in texts[:20] for field in Dialect(separator).cells(text)]
        strays = [field for field in fields if not is_any_number(field)]
        return sum(map(str.isdigit, "".join(strays)))

    separator = min(separators if "\t" in separators else [*separators, None], key=stray_digits)
    if separator == "," and '"' not in sample:
        return Dialect(",", is_mark_proved=_proves_point(sample.replace(",", " ")), attributes=attributes)
    marked = [field for text in texts for field in Dialect(separator).cells(text) if re.search("[,.]", field)]
    points = [field for field in marked if _WITH_POINT.is_number(field) and not _WITH_COMMA.is_number(field)]
    commas = [field for field in marked if _WITH_COMMA.is_number(field) and not _WITH_POINT.is_number(field)]
    if points or not (commas or separator == ";"):
        return Dialect(separator, False, bool(points) and not commas, attributes)
    # Without semicolons, one stray "1,5" must not turn every "1.234" into thousands.
    is_proved = bool(commas) if separator == ";" else any("." in field for field in commas)
    return Dialect(separator, True, is_proved, attributes)


def _proves_point(sample: str) -> bool:
    """Tell whether a number has a point that cannot separate thousands."""
    return bool(re.search(r"\.(?:(?<=\b0\.)|(?![0-9]{3}\b))[0-9]", sample))


def _weight(attributes: str) -> str:
    """Return the text of an edge's weight, 1 if it has none, or all its attributes if they are damaged."""
    if found := _ONLY_WEIGHT.fullmatch(attributes):
        return found[1] or "1"
    with (
        suppress(SyntaxError, ValueError, RecursionError, MemoryError),
        warnings.catch_warnings(action="ignore"),
    ):
        if isinstance(tree := ast.parse(attributes, mode="eval").body, ast.Dict):
            for key, value in zip(tree.keys, tree.values, strict=True):
                if isinstance(key, ast.Constant) and key.value == "weight":
                    is_wrapped = isinstance(value, ast.Call) and len(value.args) == 1  # np.float64(2.0)
                    return ast.unparse(value.args[0] if is_wrapped else value).strip("'")  # type: ignore[attr-defined]
            return "1"
    return attributes


def words(line: Line) -> list[str]:
    """Split a header line, which comes before the dialect is known."""
    return re.findall(r'[^\s,;"]+', line.text)


def naturals(line: Line) -> list[int] | None:
    """Return the numbers of a line that has only unsigned integers."""
    found = [word.removeprefix("+") for word in words(line)]
    if (";" in line.text and "," in line.text) or not all(len(w) < 30 and is_natural(w) for w in found):
        return None
    return list(map(int, found))


def is_natural(field: str) -> bool:
    return field.isascii() and field.isdigit()


def is_any_number(field: str) -> bool:
    """Tell whether a field is a number with either decimal mark."""
    return _WITH_POINT.is_number(field) or _WITH_COMMA.is_number(field)


def is_name(field: str) -> bool:
    """Tell whether a field is a word, and neither a damaged number nor a mark for a missing one."""
    field = field.lower()
    if not any(map(str.isalpha, field)) or field in _MISSING or field in _TRUTHS:
        return False
    return field[0] not in "0123456789+-.#" and not _REAL.fullmatch(field.split()[0])


def shown(field: str) -> str:
    return repr(field if len(field) <= 40 else field[:40] + "...")
