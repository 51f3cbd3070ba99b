"""What NumPy's and SciPy's operations mean in index notation.

Each function takes the forms of an operation's arguments, as the operation takes the arguments, and returns a
`Formula` or raises `NoFormulaError`. The class, dtype and shape of the result are not its concern.
"""

from __future__ import annotations

import re
import string
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from sparseauto.tracing.forms import Form, Sort

_LABELS = string.ascii_letters
_COMMON_POWERS = {
    2: "square({0})",
    3: "{0} * square({0})",
    0.5: "sqrt({0})",
    -0.5: "1 / sqrt({0})",
    -1: "1 / {0}",
    -2: "1 / square({0})",
}


class NoFormulaError(Exception):
    """An operation that is left to NumPy or SciPy. The message says why."""


class Role(Enum):
    VIEW = auto()  # the same numbers: a program only renames the indices
    MAP = auto()
    PRODUCT = auto()
    REDUCTION = auto()


@dataclass(frozen=True, slots=True)
class Formula:
    """One operation in index notation.

    `text` has `{0}` for the first argument, `{over}` for the indices that a reduction binds, and `{identity}`
    for a sparse identity matrix.
    """

    role: Role
    text: str
    labels: tuple[str | None, ...]  # for each argument, a letter for each axis; None if it is not mentioned
    result: str
    sort: Sort = Sort.DENSE
    source: int | None = None  # the argument whose pattern a sparse result keeps; without one, it drops zeros
    is_algebraic: bool = True  # whether it suits integers and complex numbers too


def element_wise(text: str, *operands: Form, is_algebraic: bool = False) -> Formula:
    """Translate a function of dense operands, which broadcast."""
    _require(all(map(_is_dense, operands)), "it takes a sparse operand in this place")
    labels, result = _broadcast(operands)
    return Formula(Role.MAP, text, labels, result, is_algebraic=is_algebraic)


def on_entries(text: str, x: Form) -> Formula:
    """Translate a function that maps zero to zero, and so keeps a sparse pattern."""
    if x.sort is not Sort.SPARSE:
        return element_wise(text, x)
    _require_canonical(x)
    return Formula(Role.MAP, text, ("ab",), "ab", Sort.SPARSE, 0, is_algebraic=False)


def negative(x: Form) -> Formula:
    if x.sort is Sort.SPARSE:
        return Formula(Role.MAP, "-{0}", ("ab",), "ab", Sort.SPARSE, 0)
    return element_wise("-{0}", x, is_algebraic=True)


def addition(symbol: str, x: Form, y: Form) -> Formula:
    if {x.sort, y.sort} == {Sort.SPARSE, Sort.DIAGONAL} and x.shape == y.shape:
        if x.sort is Sort.SPARSE:
            return Formula(Role.MAP, f"{{0}} {symbol} {{1}} * {{identity}}", ("ab", "a"), "ab", Sort.SPARSE)
        return Formula(Role.MAP, f"{{0}} * {{identity}} {symbol} {{1}}", ("a", "ab"), "ab", Sort.SPARSE)
    _require(all(map(_is_plain, (x, y))), "it adds a diagonal matrix or a sparse vector")
    labels, result = _broadcast((x, y))
    sparse = [operand.sort is Sort.SPARSE for operand in (x, y)]
    _require(not any(sparse) or bool(x.shape and y.shape), "it adds a number to a sparse matrix")
    return Formula(
        Role.MAP, f"{{0}} {symbol} {{1}}", labels, result, Sort.SPARSE if all(sparse) else Sort.DENSE
    )


def multiply(x: Form, y: Form) -> Formula:
    _require(all(map(_is_plain, (x, y))), "it scales a diagonal matrix or a sparse vector")
    labels, result = _broadcast((x, y))
    sparse = [position for position, operand in enumerate((x, y)) if operand.sort is Sort.SPARSE]
    _require(not sparse or len(result) == 2, "it stretches a sparse matrix to more axes")
    sort, source = Sort.SPARSE if sparse else Sort.DENSE, sparse[0] if len(sparse) == 1 else None
    return Formula(Role.MAP, "{0} * {1}", labels, result, sort, source)


def star(x: Form, y: Form) -> Formula:
    """Translate `x * y`, which is the matrix product for `csr_matrix` and `numpy.matrix`."""
    if x.shape and y.shape:
        if decider := next((operand for operand in (x, y) if not _is_dense(operand)), None):
            return matmul(x, y) if issubclass(decider.cls, sp.spmatrix) else multiply(x, y)
        if np.matrix in (x.cls, y.cls):
            _require(len(x.shape) == len(y.shape), "it multiplies a numpy.matrix and a vector")
            return matmul(x, y)
    return multiply(x, y)


def divide(x: Form, y: Form) -> Formula:
    if x.sort is not Sort.SPARSE:
        return element_wise("{0} / {1}", x, y)
    _require(_is_dense(y) and y.value != 0 and len(y.shape) < 3, "it divides by zeros")
    return Formula(Role.MAP, "{0} / {1}", _broadcast((x, y))[0], "ab", Sort.SPARSE, 0, is_algebraic=False)


def power(x: Form, exponent: Form) -> Formula:
    value = exponent.value if exponent.sort is Sort.NUMBER and np.isrealobj(exponent.value) else None
    text = _COMMON_POWERS.get(value)  # type: ignore[arg-type]
    if x.sort is Sort.SPARSE:
        _require(value is not None and 0 < value < np.inf, "its exponent does not keep zeros")
        return on_entries(text or f"{{0}} ** {float(exponent.value)!r}", x)
    return element_wise(text, x) if text else element_wise("{0} ** {1}", x, exponent)


def double_star(x: Form, exponent: Form) -> Formula:
    """Translate `x ** exponent`, which is the matrix power for `csr_matrix` and `numpy.matrix`."""
    _require(not issubclass(x.cls, (sp.spmatrix, np.matrix)), "it is a matrix power")
    return power(x, exponent)


def comparison(symbol: str, x: Form, y: Form) -> Formula:
    text = f"({{0}} {symbol} {{1}})"
    if x.sort is not Sort.SPARSE:
        return element_wise(text, x, y, is_algebraic=True)
    signs = {">": (0, 1), ">=": (1,), "<": (0, -1), "<=": (-1,), "!=": (0,), "==": (1, -1)}[symbol]
    _require(y.sort is Sort.NUMBER and y.value in signs, "it is true of the entries that are not stored")
    _require_canonical(x)
    if y.value == 0:
        return Formula(Role.MAP, f"({{0}} {symbol} 0)", ("ab",), "ab", Sort.SPARSE)
    return Formula(Role.MAP, f"({{0}} != 0) * {text}", ("ab", ""), "ab", Sort.SPARSE)


def clip(x: Form, a_min: Form, a_max: Form | None = None) -> Formula:
    given = [x, a_min] if a_max is None else [x, a_min, a_max]
    text = "{0}"
    for position, (function, bound) in enumerate(zip(("maximum", "minimum"), given[1:], strict=False), 1):
        text = text if bound.cls is type(None) else f"{function}({text}, {{{position}}})"
    _require(all(_is_dense(form) or form.cls is type(None) for form in given), "it takes a sparse operand")
    return Formula(Role.MAP, text, *_broadcast(given), is_algebraic=False)


def matmul(x: Form, y: Form) -> Formula:
    ranks, sorts = (len(x.shape), len(y.shape)), {x.sort, y.sort}
    _require(set(ranks) <= {1, 2}, "it is not a product of vectors and matrices")
    _require(
        Sort.EXTREMES not in sorts and sorts != {Sort.DIAGONAL}, "it has only sparse vectors or diagonals"
    )
    sort = Sort.DENSE if Sort.DENSE in sorts else Sort.SPARSE
    left, right = "ab"[-ranks[0] :], "bc"[: ranks[1]]
    if Sort.DIAGONAL in sorts:
        labels = ("b", right) if x.sort is Sort.DIAGONAL else (left, "b")
        return Formula(Role.MAP, "{0} * {1}", labels, max(labels, key=len), sort)
    return Formula(Role.PRODUCT, "sum({over}, {0} * {1})", (left, right), left[:-1] + right[1:], sort)


def dense_matmul(x: Form, y: Form) -> Formula:
    """Translate NumPy's own products, which do not know sparse matrices."""
    _require(_is_dense(x) and _is_dense(y), "NumPy does not know sparse matrices")
    return matmul(x, y)


def dot(x: Form, y: Form) -> Formula:
    return dense_matmul(x, y) if _is_dense(x) else matmul(x, y)


def outer(x: Form, y: Form) -> Formula:
    _require(all(_is_dense(v) and len(v.shape) == 1 for v in (x, y)), "its operands are not vectors")
    return Formula(Role.MAP, "{0} * {1}", ("a", "b"), "ab")


def einsum(subscripts: Form, *operands: Form, optimize: Any = None) -> Formula:
    text = subscripts.value.replace(" ", "") if subscripts.cls is str else ""
    _require(bool(re.fullmatch("[a-zA-Z,]+(->[a-zA-Z]*)?", text)), "its subscripts are not letters alone")
    _require(all(x.sort is Sort.DENSE for x in operands), "NumPy does not know sparse matrices")
    terms, arrow, result = text.partition("->")
    if not arrow:
        result = "".join(sorted(label for label in terms if label != "," and terms.count(label) == 1))
    is_summed = bool(set(terms) - {",", *result})
    _require(is_summed or len(operands) > 1, "it returns a view")
    product = " * ".join(f"{{{position + 1}}}" for position in range(len(operands)))
    labels = (None, *terms.split(","))
    if not is_summed:
        return Formula(Role.MAP, product, labels, result)
    return Formula(Role.REDUCTION, f"sum({{over}}, {product})", labels, result)


def reduction(name: str, x: Form, axis: Form | None = None, *, keepdims: Any = None) -> Formula:
    _require(x.sort in (Sort.DENSE, Sort.SPARSE), "its operand is a number, a diagonal or a sparse vector")
    labels = _LABELS[: len(x.shape)]
    bound = (
        range(len(labels))
        if axis is None or axis.value is None
        else normalize_axis_tuple(axis.value, len(labels))
    )
    result = "".join(label for position, label in enumerate(labels) if position not in bound)
    _require(result != labels, "it reduces over no axis")
    is_extreme = x.sort is Sort.SPARSE and name in ("max", "min")
    sort = Sort.EXTREMES if is_extreme and result else Sort.DENSE
    text = "sqrt(sum({over}, square({0})))" if name == "norm" else f"{name}({{over}}, {{0}})"
    return Formula(Role.REDUCTION, text, (labels,), result, sort, is_algebraic=name == "sum")


def norm(x: Form, ord: Form | None = None, axis: Form | None = None, keepdims: Any = None) -> Formula:
    is_of_vectors = len(x.shape) == 1 or (axis is not None and axis.cls is int)
    _require(
        ord is None or ord.value in (None, "fro") or (ord.value == 2 and is_of_vectors), "it is not Euclidean"
    )
    _require_canonical(x)
    return reduction("norm", x, axis)


def transpose(x: Form) -> Formula:
    labels = _labels(x)
    return Formula(Role.VIEW, "{0}", (labels,), labels[::-1], x.sort, 0)


def same(x: Form, *options: Form, **named: Form) -> Formula:
    """Translate what keeps the numbers and their order: a copy, a cast, another class or axes of extent 1."""
    _require(x.sort is not Sort.NUMBER and not {"shape", "order"} & set(named), "it rearranges the numbers")
    return Formula(Role.VIEW, "{0}", (_labels(x),), _labels(x), x.sort, 0)


def same_dense(x: Form, *options: Form, **named: Form) -> Formula:
    _require(x.sort is Sort.DENSE, "its operand is not dense")
    return same(x, *options, **named)


def same_sparse(x: Form, *, dtype: Any = None, copy: Any = None) -> Formula:
    _require(x.sort in (Sort.SPARSE, Sort.DIAGONAL), "its operand is not a sparse matrix")
    return same(x)


def reshape(x: Form, *shape: Form) -> Formula:
    extents = shape[0].value if len(shape) == 1 and shape[0].cls is tuple else [form.value for form in shape]
    wanted, long = [e for e in extents if e != 1], [e for e in x.shape if e != 1]
    is_kept = len(wanted) == len(long) and all(a in (-1, b) for a, b in zip(wanted, long, strict=True))
    _require(is_kept, "it does more than add or drop axes of extent 1")
    return same_dense(x)


def toarray(x: Form) -> Formula:
    _require(x.sort is Sort.EXTREMES, "it makes a dense copy of a sparse matrix")
    return Formula(Role.MAP, "{0}", (_labels(x),), _labels(x))


def diagonal(x: Form, offsets: Form | None = None, *, format: Any = None) -> Formula:
    is_main = x.sort is Sort.DENSE and len(x.shape) == 1 and (offsets is None or offsets.value == 0)
    _require(is_main and x.shape[0] > 1, "it is not one main diagonal")
    return Formula(Role.VIEW, "{0}", ("a",), "a", Sort.DIAGONAL)


def _labels(x: Form) -> str:
    return "a" if x.sort is Sort.DIAGONAL else _LABELS[: len(x.shape)]


def _broadcast(operands: Any) -> tuple[tuple[str | None, ...], str]:
    result = _LABELS[: max(len(x.shape) for x in operands)]
    labels = (None if x.sort is Sort.OPTION else result[len(result) - len(x.shape) :] for x in operands)
    return tuple(labels), result


def _is_dense(x: Form) -> bool:
    return x.sort in (Sort.DENSE, Sort.NUMBER)


def _is_plain(x: Form) -> bool:
    return x.sort in (Sort.DENSE, Sort.NUMBER, Sort.SPARSE)


def _require_canonical(x: Form) -> None:
    _require(x.is_canonical, "SciPy first sorts this operand in place")


def _require(condition: bool, reason: str) -> None:
    if not condition:
        raise NoFormulaError(reason)
