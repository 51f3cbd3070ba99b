"""The operators, methods and functions that have a formula, and those that are known to change nothing."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparseauto.tracing import translation as tr


@dataclass(frozen=True, slots=True, eq=False)
class Primitive:
    """One thing that a function may do to arrays."""

    name: str
    run: Callable[..., Any]  # does it in NumPy or SciPy
    translate: Callable[..., tr.Formula] | None = None
    is_exact: bool = True  # whether the formula depends on the values of the numbers among its arguments


def _arithmetic(name: str, run: Callable[..., Any], translate: Callable[..., tr.Formula]) -> Primitive:
    return Primitive(name, run, translate, is_exact=False)


_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_SYMBOLS = {"+": "add", "-": "sub", "*": "mul", "/": "truediv", "**": "pow", "@": "matmul", "//": "floordiv"}
_SYMBOLS |= {"%": "mod", "&": "and", "|": "or", "^": "xor", "<<": "lshift", ">>": "rshift"}
_FORMULAS: dict[str, Callable[..., tr.Formula]] = {
    "+": partial(tr.addition, "+"),
    "-": partial(tr.addition, "-"),
    "*": tr.star,
    "/": tr.divide,
    "**": tr.double_star,
    "@": tr.matmul,
    **{symbol: partial(tr.comparison, symbol) for symbol in _COMPARISONS},
}
OPERATORS = {
    symbol: Primitive(
        symbol, getattr(operator, f"__{name}__"), _FORMULAS.get(symbol), is_exact=symbol == "**"
    )
    for symbol, name in (_SYMBOLS | _COMPARISONS).items()
}
OPERATORS["[]"] = Primitive("indexing", operator.getitem)
IN_PLACE = {f"{s}=": Primitive(f"{s}=", getattr(operator, f"__i{name}__")) for s, name in _SYMBOLS.items()}
NEGATIVE = _arithmetic("-", operator.neg, tr.negative)
# An index of only `:`, `None` and `...`, in which 0 stands for `:`, since a slice cannot be hashed.
NEW_AXES = Primitive(
    "indexing", lambda x, index: x[tuple(slice(None) if i == 0 else i for i in index)], tr.same_dense
)

ATTRIBUTES = {
    name: Primitive(f".{name}", operator.attrgetter(name), translate)
    for name, translate in [("T", tr.transpose), ("A", tr.same_dense), ("A1", tr.same_dense)]
}

_REDUCTIONS = {name: partial(tr.reduction, name) for name in ("sum", "mean", "max", "min")}
_KEEP_ZERO = {
    name: partial(tr.on_entries, f"{name}({{0}})")
    for name in ("expm1", "log1p", "sign", "sin", "sqrt", "tanh")
}
_ABS = partial(tr.on_entries, "abs({0})")


def _method(name: str, translate: Callable[..., tr.Formula]) -> Primitive:
    def run(x: Any, /, *arguments: Any, **keywords: Any) -> Any:
        return getattr(x, name)(*arguments, **keywords)

    return Primitive(f".{name}", run, translate, is_exact=name not in ("multiply", "clip"))


_METHODS: dict[str, Any] = {
    **_REDUCTIONS,
    **_KEEP_ZERO,
    **dict.fromkeys(["astype", "copy"], tr.same),
    **dict.fromkeys(["flatten", "ravel", "squeeze"], tr.same_dense),
    **dict.fromkeys(["tocoo", "tocsc", "tocsr"], tr.same_sparse),
    **dict.fromkeys(["toarray", "todense"], tr.toarray),
    **{"clip": tr.clip, "dot": tr.dot, "multiply": tr.multiply, "power": tr.power},
    **{"reshape": tr.reshape, "transpose": tr.transpose},
}
METHODS = {name: _method(name, translate) for name, translate in _METHODS.items()}


def _dense(text: str, count: int, is_algebraic: bool = False) -> Callable[..., tr.Formula]:
    def translate(*operands: Any) -> tr.Formula:
        if len(operands) != count:
            raise tr.NoFormulaError("it has other arguments than its operands")
        return tr.element_wise(text, *operands, is_algebraic=is_algebraic)

    return translate


def _dense_power(x: Any, exponent: Any) -> tr.Formula:
    tr.element_wise("", x, exponent)  # refuses sparse operands, which a ufunc takes for objects
    return tr.power(x, exponent)


_UFUNCS: dict[str, Callable[..., tr.Formula]] = {
    **_KEEP_ZERO,
    **{name: _dense(f"{name}({{0}})", 1) for name in ("cos", "erf", "exp", "log", "square")},
    **{name: _dense(f"{name}({{0}}, {{1}})", 2) for name in ("maximum", "minimum")},
    **{
        name: _dense(f"({{0}} {symbol} {{1}})", 2, is_algebraic=True)
        for name, symbol in [
            *[("add", "+"), ("subtract", "-"), ("multiply", "*"), ("equal", "=="), ("not_equal", "!=")],
            *[("less", "<"), ("less_equal", "<="), ("greater", ">"), ("greater_equal", ">=")],
        ]
    },
    "absolute": _ABS,
    "divide": _dense("{0} / {1}", 2),
    "expit": _dense("sigmoid({0})", 1),
    "fabs": _dense("abs({0})", 1),
    "log10": _dense(f"log({{0}}) * {1 / math.log(10)!r}", 1),
    "log2": _dense(f"log({{0}}) * {1 / math.log(2)!r}", 1),
    "matmul": tr.dense_matmul,
    "negative": tr.negative,
    "power": _dense_power,
    "reciprocal": _dense("1 / {0}", 1),
}
_FUNCTIONS: dict[Any, Callable[..., tr.Formula]] = {
    **{getattr(np, name): translate for name, translate in _REDUCTIONS.items()},
    **dict.fromkeys([np.array, np.asarray, np.copy, np.expand_dims, np.ravel, np.squeeze], tr.same_dense),
    **dict.fromkeys([sp.coo_array, sp.csc_array, sp.csr_array], tr.same_sparse),
    **dict.fromkeys([sp.coo_matrix, sp.csc_matrix, sp.csr_matrix], tr.same_sparse),
    **dict.fromkeys([sp.diags, sp.diags_array], tr.diagonal),
    **{np.amax: _REDUCTIONS["max"], np.amin: _REDUCTIONS["min"], np.linalg.norm: tr.norm},
    **{np.dot: tr.dense_matmul, np.einsum: tr.einsum, np.outer: tr.outer},
    **{abs: _ABS, np.reshape: tr.reshape, np.transpose: tr.transpose},
    **{np.clip: tr.clip, np.where: _dense("where({0}, {1}, {2})", 3, is_algebraic=True)},
}

# These ask only for a class, so a sample answers for a pending value.
INQUIRIES = frozenset([isinstance, type, sp.issparse, sp.isspmatrix, np.isscalar, np.ndim, np.iscomplexobj])
# These change no array, so pending values can go on waiting.
PURE = frozenset(
    [
        *[bool, float, int, len, max, min, range, round, slice, str, tuple],
        *[
            np.arange,
            np.dtype,
            np.empty,
            np.eye,
            np.finfo,
            np.float32,
            np.float64,
            np.full,
            np.ones,
            np.zeros,
        ],
        *[sp.eye, sp.eye_array, sp.identity],
        *filter(callable, vars(math).values()),
    ]
)


_OPERATIONS = {
    function: Primitive(function.__name__, function, translate, is_exact=function not in (np.clip, np.where))
    for function, translate in _FUNCTIONS.items()
}


def operation_for(function: Any) -> Primitive | None:
    """Return the operation that a call of `function` performs, if it has a formula."""
    if type(function) is np.ufunc:
        return _ufunc(function)
    if function is getattr(sys.modules.get("scipy.sparse.linalg"), "norm", None):  # slow to import
        return _sparse_norm(function)
    return _OPERATIONS.get(function)


@lru_cache(1)
def _sparse_norm(function: Any) -> Primitive:
    return Primitive("norm", function, tr.norm)


@lru_cache(256)
def _ufunc(function: np.ufunc) -> Primitive | None:
    name = function.__name__
    homes = np, sys.modules.get("scipy.special")  # whoever calls one of SciPy's ufuncs has imported it
    if name not in _UFUNCS or all(getattr(module, name, None) is not function for module in homes):
        return None
    return Primitive(name, function, _UFUNCS[name], is_exact=name == "power")
