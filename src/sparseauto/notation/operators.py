"""The one table of algebras and of element-wise functions. Every stage of the compiler asks it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, slots=True)
class Algebra:
    """How an assignment combines values into its target, and how threads merge their partial results."""

    symbol: str  # in a printed loop nest
    combine: str  # "add", or the name of a function of two arguments
    identity: float  # for integers, an infinity stands for the end of their range
    distributes: bool  # whether a factor may be moved out of the reduction


ALGEBRAS = {
    "sum": Algebra("+=", "add", 0, distributes=True),
    "max": Algebra("max=", "maximum", -math.inf, distributes=False),
    "min": Algebra("min=", "minimum", math.inf, distributes=False),
}


@dataclass(frozen=True, slots=True)
class Function:
    """An element-wise function of the arguments x, y and z, as far as it has them."""

    compute: Callable[..., Any]  # on plain numbers; it tells whether the function maps zero to zero
    slopes: tuple[str, ...]  # the derivative for each argument, as a formula in which r is the result
    operations: int = 1  # vector instructions, roughly
    is_singular: bool = False  # whether finite arguments can give an infinity or a NaN
    symbol: str = ""  # the operator that spells it, if there is one

    @property
    def arity(self) -> int:
        return len(self.slopes)


SERIES = 24  # operations in exp, log and the like


def _comparison(compute: Callable[..., Any], symbol: str) -> Function:
    return Function(compute, ("0", "0"), symbol=symbol)


FUNCTIONS = {
    "abs": Function(np.abs, ("sign(x)",)),
    "conj": Function(np.conj, ("1",)),
    "cos": Function(np.cos, ("-sin(x)",), SERIES),
    "elu": Function(lambda x: x if x > 0 else np.expm1(x), ("exp(minimum(x, 0))",), SERIES),
    "erf": Function(math.erf, ("1.1283791670955126 * exp(-square(x))",), 2 * SERIES),
    "exp": Function(np.exp, ("r",), SERIES, is_singular=True),
    "expm1": Function(np.expm1, ("exp(x)",), SERIES, is_singular=True),
    "gelu": Function(
        lambda x: x * math.erfc(-x / math.sqrt(2)) / 2,
        ("0.5 + 0.5 * erf(0.7071067811865476 * x) + 0.3989422804014327 * x * exp(-0.5 * square(x))",),
        2 * SERIES,
    ),
    "leaky_relu": Function(lambda x: max(x, 0.01 * x), ("where(x > 0, 1, 0.01)",)),
    "log": Function(np.log, ("1 / x",), SERIES, is_singular=True),
    "log1p": Function(np.log1p, ("1 / (1 + x)",), SERIES, is_singular=True),
    # A product divides by the argument of this factor, and never forms the reciprocal itself.
    "reciprocal": Function(lambda x: np.divide(1.0, x), ("-1 / x / x",), 10, is_singular=True),
    "relu": Function(lambda x: max(x, 0), ("step(x)",)),
    "sigmoid": Function(lambda x: 1 / (1 + np.exp(-x)), ("r * sigmoid(-x)",), SERIES),
    "sign": Function(np.sign, ("0",)),
    "sin": Function(np.sin, ("cos(x)",), SERIES),
    "softplus": Function(lambda x: np.logaddexp(x, 0), ("sigmoid(x)",), 2 * SERIES),
    "sqrt": Function(np.sqrt, ("0.5 / r",), 12, is_singular=True),
    "square": Function(np.square, ("2 * x",)),
    "step": Function(lambda x: x > 0, ("0",)),
    # Its argument is an operand, whose values are never read. It is 1 wherever that operand has an entry.
    "stored": Function(lambda x: x != 0, ("0",), 0),
    "tanh": Function(np.tanh, ("1 - square(r)",), SERIES),
    # Its argument itself. No gradient passes through it, and it is not zero where its argument is not
    # stored as far as the loops know, so they visit those positions too.
    "detach": Function(lambda x: x, ("0",), 0),
    # The same, but gradients do pass.
    "everywhere": Function(lambda x: x, ("1",), 0),
    # Its first argument, with the gradient of its second, which is never computed.
    "differentiated_as": Function(lambda x, y: x, ("0", "1"), 0),
    "maximum": Function(np.maximum, ("(x > y) + 0.5 * (x == y)", "(y > x) + 0.5 * (x == y)"), 2),
    "minimum": Function(np.minimum, ("(x < y) + 0.5 * (x == y)", "(y < x) + 0.5 * (x == y)"), 2),
    "power": Function(
        np.float_power,
        ("where(y == 0, 0, y * x ** (y - 1))", "where(x == 0, 0, r * log(x))"),
        3 * SERIES,
        is_singular=True,
        symbol="**",
    ),
    # leaky_relu(x, slope)
    "prelu": Function(lambda x, y: x if x > 0 else x * y, ("where(x > 0, 1, y)", "minimum(x, 0)"), 2),
    "where": Function(lambda x, y, z: y if x else z, ("0", "x != 0", "x == 0"), 2),
    "less": _comparison(np.less, "<"),
    "less_equal": _comparison(np.less_equal, "<="),
    "greater": _comparison(np.greater, ">"),
    "greater_equal": _comparison(np.greater_equal, ">="),
    "equal": _comparison(np.equal, "=="),
    "not_equal": _comparison(np.not_equal, "!="),
}

# No operand may have one of these names. The names of all other functions and reductions are free to use:
# `max(i,j)`, with nothing but names between the parentheses, is an operand.
RESERVED = frozenset(
    {
        "abs",
        "conj",
        "exp",
        "leaky_relu",
        "log",
        "reciprocal",
        "relu",
        "sigmoid",
        "sign",
        "sqrt",
        "square",
        "step",
        "sum",
        "tanh",
    }
)

# Only the compiler calls these.
TRANSPARENT = ("detach", "differentiated_as", "everywhere")  # they give their first argument
INTERNAL = (*TRANSPARENT, "prelu")

# What each reduction gives over no positions. `rewriting.reductions` says how each is computed.
REDUCTIONS = {
    "all": 1,
    "any": 0,
    "argmax": -1,
    "argmin": -1,
    "logsumexp": -math.inf,
    "max": 0,
    "mean": 0,
    "min": 0,
    "softmax": 0,
    "sum": 0,
}

COMPARISONS = {row.symbol: name for name, row in FUNCTIONS.items() if row.symbol not in ("", "**")}
