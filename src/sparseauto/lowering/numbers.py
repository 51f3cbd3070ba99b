"""Arithmetic in C for each dtype, on scalars and on vectors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparseauto.notation.operators import ALGEBRAS

_FLOATS = {"f": "float", "d": "double", "g": "long double"}

_SHUFFLE = """\
#if defined(__clang__) || __GNUC__ >= 12
#define SHUFFLE(type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(type, a, b, ...) \\
  ({ const int from[] = {__VA_ARGS__}, n = sizeof(a) / sizeof(real); type to; \\
  _Pragma("GCC unroll 64") for (unsigned l = 0; l < sizeof from / sizeof *from; l++) \\
    to[l] = from[l] < n ? (a)[from[l]] : (b)[from[l] - n]; \\
  to; })
#endif"""

# C's own complex product calls a library routine to rescue infinities; NumPy's does not.
_TIMES = """\
INLINE real times(real a, real b) {
  real c;
  __real__ c = __real__ a * __real__ b - __imag__ a * __imag__ b;
  __imag__ c = __real__ a * __imag__ b + __imag__ a * __real__ b;
  return c;
}"""


class Value(NamedTuple):
    text: str
    lanes: int


@dataclass(frozen=True, slots=True)
class Numbers:
    dtype: np.dtype[Any]
    lanes: int

    @property
    def c_type(self) -> str:
        match self.dtype.kind:
            case "f":
                return _FLOATS[self.dtype.char]
            case "c":
                return f"{_FLOATS[self.dtype.char.lower()]} _Complex"
            case kind:
                return f"{'' if kind == 'i' else 'u'}int{8 * self.dtype.itemsize}_t"

    def prelude(self) -> str:
        lines = [
            "#include <stddef.h>",
            "#include <stdint.h>",
            "#define INLINE static inline __attribute__((always_inline))",
            "#define OUT_OF_LINE static __attribute__((noinline, unused))",
            "#define MIN(a, b) ((a) < (b) ? (a) : (b))",
            "#define MAX(a, b) ((a) > (b) ? (a) : (b))",
            _SHUFFLE,
            f"typedef {self.c_type} real;",
            "typedef real v1;",
        ]
        for power in range(1, self.lanes.bit_length()):
            layout = f"vector_size({2**power} * sizeof(real)), aligned(sizeof(real)), may_alias"
            lines.append(f"typedef real v{2**power} __attribute__(({layout}));")
        return "\n".join(lines + [_TIMES] * (self.dtype.kind == "c"))

    def add(self, a: str, b: str) -> str:
        return f"{a} | {b}" if self.dtype.kind == "b" else f"{a} + {b}"

    def multiply(self, a: str, b: str) -> str:
        if self.dtype.kind == "c":
            return f"times({a}, {b})"
        return f"({a} & {b})" if self.dtype.kind == "b" else f"{a} * {b}"

    def identity(self, algebra: str, lanes: int = 1) -> str:
        number = ALGEBRAS[algebra].identity
        return spread(Value(self.constant(number), 1), lanes) if number else zero(lanes)

    def constant(self, value: int | float | complex) -> str:
        if self.dtype.kind in "biu":
            if abs(value) == math.inf:
                limits = None if self.dtype.kind == "b" else np.iinfo(self.dtype)
                value = (limits.max if value.real > 0 else limits.min) if limits else value.real > 0
            return f"(real){int(value.real) % 2**64}u"
        if self.dtype.kind == "c":
            return f"(real)__builtin_complex({_double(value.real)}, {_double(value.imag)})"
        return f"(real){_double(value.real)}"


def _double(value: float) -> str:
    return repr(float(value)).replace("inf", "__builtin_inf()").replace("nan", '__builtin_nan("")')


def spread(value: Value, lanes: int) -> str:
    """Return `value` in each of `lanes` lanes. Subtracting zero, unlike adding it, changes no number."""
    return value.text if value.lanes == lanes else f"((real)({value.text}) - {zero(lanes)})"


def zero(lanes: int) -> str:
    return "0" if lanes == 1 else f"(v{lanes}){{0}}"
