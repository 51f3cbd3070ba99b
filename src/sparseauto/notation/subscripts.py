"""NumPy's einsum language, in its string and sublist forms."""

from __future__ import annotations

import operator
import re
from collections import Counter
from string import ascii_lowercase, ascii_uppercase
from typing import Any

from sparseauto.errors import NotationError, OperandError, OperandTypeError
from sparseauto.notation.nodes import Access, Expression, Product, Sum
from sparseauto.notation.tokens import MAX_LENGTH, error_at

MAX_OPERANDS = 64
MAX_MODES = 64
OPERAND_NAMES = (*ascii_uppercase[1:], *(f"Z{n}" for n in range(1, MAX_OPERANDS - 24)))

_LETTERS = ascii_uppercase + ascii_lowercase  # NumPy's numbering, which is also its sorting order
_ELLIPSIS = "..."
_VALID_PREFIX = re.compile(r"(?:[A-Za-z, ]|\.\.\.)*(?:->(?:[A-Za-z ]|\.\.\.)*)?")
_LABEL = re.compile(r"[A-Za-z]|\.\.\.")


def split_call(*args: Any) -> tuple[str, tuple[Any, ...]]:
    """Return the subscripts and operands of `einsum("ij,j", B, x)` or of `einsum(B, [0, 1], x, [1])`."""
    if len(args) < 2:
        raise OperandError("give subscripts and at least one operand, or an operand and its sublist")
    if isinstance(args[0], bytes):
        return args[0].decode("latin-1"), args[1:]
    if isinstance(args[0], str):
        return args[0], args[1:]
    paired = len(args) // 2 * 2
    inputs = ",".join(map(_sublist_text, args[1:paired:2]))
    output = "->" + _sublist_text(args[-1]) if paired < len(args) else ""
    return inputs + output, args[0:paired:2]


def _sublist_text(sublist: Any) -> str:
    try:
        return "".join(map(_sublist_label, sublist))
    except TypeError:
        raise OperandTypeError(
            "the first argument must be the subscripts, as a str, "
            "or each operand must be followed by a list of integers and Ellipsis"
        ) from None


def _sublist_label(item: Any) -> str:
    if item is Ellipsis:
        return _ELLIPSIS
    if isinstance(item, bool):
        raise TypeError
    number = operator.index(item)
    if not 0 <= number < len(_LETTERS):
        raise NotationError(f"a subscript in a sublist must be from 0 to {len(_LETTERS) - 1}")
    return _LETTERS[number]


def parse_subscripts(subscripts: str, ndims: tuple[int, ...] | None = None) -> Expression:
    """Read `subscripts` for operands with `ndims` modes, which only an ellipsis needs."""
    terms, output = _labels(subscripts)
    if ndims is None:
        if any(_ELLIPSIS in term for term in terms):
            raise NotationError("what '...' stands for depends on the operands; write those indices out")
        ndims = tuple(map(len, terms))
    if len(ndims) != len(terms):
        raise NotationError(f"{subscripts!r} names {len(terms)} operands, but {len(ndims)} were given")
    spans = [_span(number, term, ndims[number]) for number, term in enumerate(terms)]
    broadcast = tuple(f"e{n}" for n in range(max(spans)))
    factors = tuple(
        Access.dense(name, _expand(term, broadcast[len(broadcast) - span :]))
        for name, term, span in zip(OPERAND_NAMES, terms, spans, strict=False)
    )
    counts = Counter(label for term in terms for label in term if label != _ELLIPSIS)
    if output is None:
        output = [_ELLIPSIS, *sorted(label for label, count in counts.items() if count == 1)]
    _check_output(output, counts, broadcast)
    result = Access.dense("A", _expand(output, broadcast))
    if len(result.indices) > MAX_MODES:
        raise NotationError(f"the result has {len(result.indices)} modes; the limit is {MAX_MODES}")
    summed = tuple(label for label in counts if label not in output)
    return Expression(result, Sum(summed, Product(factors)) if summed else Product(factors))


def _labels(subscripts: str) -> tuple[list[list[str]], list[str] | None]:
    """Return the labels of each operand, and of the output if it is explicit."""
    if len(subscripts) > MAX_LENGTH:
        raise NotationError(
            f"the subscripts have {len(subscripts):,} characters; the limit is {MAX_LENGTH:,}"
        )
    valid = _VALID_PREFIX.match(subscripts)
    assert valid
    if valid.end() < len(subscripts):
        raise error_at(
            subscripts,
            valid.end(),
            f"unexpected {subscripts[valid.end()]!r}: subscripts are letters and '...', "
            "with commas between the operands and one '->' before the output",
        )
    inputs, arrow, output = subscripts.partition("->")
    terms = inputs.split(",")
    if len(terms) > MAX_OPERANDS:
        raise NotationError(f"the subscripts name {len(terms)} operands; the limit is {MAX_OPERANDS}")
    for term in (*terms, output):
        if term.count(_ELLIPSIS) > 1:
            raise NotationError(f"{term!r} has more than one '...'; keep one")
    return [_LABEL.findall(term) for term in terms], _LABEL.findall(output) if arrow else None


def _span(number: int, term: list[str], ndim: int) -> int:
    """Return how many modes of operand `number` its ellipsis stands for."""
    operand = f"operand {number} ({OPERAND_NAMES[number]})"
    if ndim > MAX_MODES:
        raise NotationError(f"{operand} has {ndim} modes; the limit is {MAX_MODES}")
    named = len(term) - term.count(_ELLIPSIS)
    if named > ndim or (named < ndim and _ELLIPSIS not in term):
        raise NotationError(
            f"{operand} has {ndim} modes, but its subscripts {''.join(term)!r} name {named}; "
            "give one letter for each mode" + (", or '...' for the rest" if named < ndim else "")
        )
    return ndim - named


def _expand(term: list[str], ellipsis: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(index for label in term for index in (ellipsis if label == _ELLIPSIS else (label,)))


def _check_output(output: list[str], inputs: Counter[str], broadcast: tuple[str, ...]) -> None:
    for label, count in Counter(output).items():
        if count > 1:
            raise NotationError(f"output subscript {label!r} is repeated; name it once")
        if label != _ELLIPSIS and label not in inputs:
            raise NotationError(f"output subscript {label!r} appears in no operand")
    if broadcast and _ELLIPSIS not in output:
        raise NotationError("the operands have modes under '...', so the output needs a '...' too")
