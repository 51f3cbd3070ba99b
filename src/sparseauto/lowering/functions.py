"""C definitions of the element-wise functions, for each kind of number and each vector width.

In the templates `@` stands for the number of lanes and `$name` for a constant of the type. A template
that mentions `name_@` pulls that definition in. The code around them defines `INLINE`, `real`, the
vectors `v1`, `v2`, ... and, for complex numbers, `times`.
"""

import math
import re
from string import Template
from typing import Any

import numpy as np

_SAME = "return x;"
_UNSIGNED = {
    **dict.fromkeys(("abs", "conj", "relu"), _SAME),
    **dict.fromkeys(("sign", "step"), "return (v@)(x > 0) & 1;"),
    "square": "return x * x;",
}
_SIGNED = _UNSIGNED | {
    "abs": "v@ negative = x >> $sign_bit;\nreturn (x ^ negative) - negative;",
    "relu": "return x & ~(x >> $sign_bit);",
    "sign": "return step_@(x) | (x >> $sign_bit);",
}

# One real number at a time, by way of the C library where the processor has no instruction.
_SCALAR = {
    "abs": "return __builtin_fabs$suffix(x);",
    "conj": _SAME,
    "exp": "return __builtin_exp$suffix(x);",
    "leaky_relu": "return x < 0 ? x * 0.01$suffix : x;",
    "log": "return __builtin_log$suffix(x);",
    "reciprocal": "return 1 / x;",
    "relu": "return x <= 0 ? 0 : x;",
    "sigmoid": "real e = exp_@(-abs_@(x));\nreturn (x < 0 ? e : 1) / (1 + e);",
    "sign": "return x > 0 ? 1 : x < 0 ? -1 : x == 0 ? 0 : x;",
    "sqrt": "return __builtin_sqrt$suffix(x);",
    "step": "return x > 0 ? 1 : x <= 0 ? 0 : x;",
    "square": "return x * x;",
    "tanh": "return __builtin_tanh$suffix(x);",
}

# C's own complex * and / call the compiler's support library, which a kernel may be linked without.
_COMPLEX = {
    **{name: f"return __builtin_c{name}$suffix(x);" for name in ("abs", "exp", "log", "sqrt", "tanh")},
    "conj": "return __builtin_conj$suffix(x);",
    "square": "return times(x, x);",
    # Smith's method, which does not overflow in the squares of the parts.
    "reciprocal": """
__typeof__(__real__ x) a = __real__ x, b = __imag__ x, ratio, scale;
if (a == 0 && b == 0) return __builtin_complex(1 / __builtin_fabs$suffix(a), b / a);
if (__builtin_fabs$suffix(a) >= __builtin_fabs$suffix(b)) {
    ratio = b / a, scale = a + b * ratio;
    return __builtin_complex(1 / scale, -ratio / scale);
}
ratio = a / b, scale = a * ratio + b;
return __builtin_complex(ratio / scale, -1 / scale);""",
    "sigmoid": """
if (__real__ x >= 0) return reciprocal_@(1 + exp_@(-x));
real e = exp_@(x);
return times(e, reciprocal_@(1 + e));""",
}

# Comparisons are written so that a NaN, for which they are false, passes through.
_VECTOR = {
    "abs": "return (v@)((bits_@)x & ~$sign);",
    "conj": _SAME,
    "leaky_relu": "return choose_@((bits_@)(x < 0), x * 0.01$suffix, x);",
    "reciprocal": "return 1 / x;",
    "relu": "return (v@)((bits_@)x & ~(bits_@)(x <= 0));",
    "sign": "return step_@(x) - step_@(-x);",
    "square": "return x * x;",
    "step": "return choose_@((bits_@)(x > 0), (v@){0} + 1, relu_@(x));",
    "sqrt": """
v@ root;
_Pragma("GCC unroll 16")
for (int lane = 0; lane < @; lane++) root[lane] = __builtin_sqrt$suffix(x[lane]);
return root;""",
    # exp(x) = 2^k exp(r). Adding `rounder` rounds x / ln 2 to k and leaves k in the low bits.
    # 2^k is applied in two halves, so that overflow and gradual underflow happen by themselves.
    "exp": """
x = choose_@((bits_@)(x > $overflow), (v@){0} + $overflow, x);
x = choose_@((bits_@)(x < $underflow), (v@){0} + $underflow, x);
v@ rounded = x * $log2_e + $rounder;
bits_@ biased = (bits_@)rounded - $rounder_bits + 2 * $bias, half = biased >> 1;
v@ near_one = 1 + expm1_of_rest_@(x, rounded - $rounder);
return near_one * (v@)(half << $mantissa) * (v@)((biased - half) << $mantissa);""",
    "sigmoid": """
v@ e = exp_@((v@)((bits_@)x | $sign));
return choose_@((bits_@)(x < 0), e, (v@){0} + 1) / (1 + e);""",
    # tanh|x| = m / (m + 2) with m = expm1(2|x|), which keeps its digits near 0. Past 20 it is 1.
    "tanh": """
v@ twice = 2 * abs_@(x);
twice = choose_@((bits_@)(twice > 40), (v@){0} + 40, twice);
v@ rounded = twice * $log2_e + $rounder;
v@ power = (v@)(((bits_@)rounded + $bias) << $mantissa);
v@ m = power * expm1_of_rest_@(twice, rounded - $rounder) + (power - 1);
return (v@)((bits_@)(m / (m + 2)) | ((bits_@)x & $sign));""",
    # x = 2^k (1 + f) with 1 + f within a factor sqrt 2 of 1, and log(1 + f) = 2 atanh(f / (2 + f)).
    "log": """
bits_@ tiny = (bits_@)(x < $smallest_normal);
bits_@ moved = (bits_@)choose_@(tiny, x * $whole, x) + ($one_bits - $root_half_bits);
v@ k = (v@)(((moved >> $mantissa) + $rounder_bits - $bias) - (tiny & $mantissa)) - $rounder;
v@ f = (v@)((moved & $mantissa_mask) + $root_half_bits) - 1;
v@ s = f / (2 + f), t = s * s, t2 = t * t;
v@ y = k * $ln2_high + (f - (s * (f - t * ($atanh_series)) - k * $ln2_low));
y = choose_@((bits_@)(x == 0), (v@){0} - __builtin_inf$suffix(), y);
y = choose_@((bits_@)(x < 0), (v@){0} + __builtin_nan$suffix(""), y);
return choose_@((bits_@)(x < __builtin_inf$suffix()), y, x);""",
}

_VECTOR_HELPERS = {
    "bits": "typedef $unsigned bits_@ __attribute__((vector_size(@ * sizeof(real))));",
    "choose": """INLINE v@ choose_@(bits_@ mask, v@ yes, v@ no) {
    return (v@)((mask & (bits_@)yes) | (~mask & (bits_@)no));
}""",
    # ln 2 comes in two parts, the first so short that its product with k is exact.
    "expm1_of_rest": """INLINE v@ expm1_of_rest_@(v@ x, v@ k) {
    v@ t = x - k * $ln2_high - k * $ln2_low, t2 = t * t;
    return t + t2 * ($exp_series);
}""",
}

# A single float takes these from a short vector: no call, no branch, and the same bits as in a wide one.
_THROUGH_VECTOR = ("exp", "leaky_relu", "log", "relu", "sigmoid", "tanh")
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06


def supports(function: str, dtype: np.dtype[Any]) -> bool:
    """Whether `definitions` has `function` for `dtype`. Complex and long double take one lane only."""
    return function in _bodies(dtype, 1)


def definitions(calls: set[tuple[str, int]], dtype: np.dtype[Any]) -> str:
    """C text that defines `v<lanes> <function>_<lanes>(v<lanes> x)` for each (function, lanes)."""
    constants = _constants(dtype) if calls else {}
    defined: dict[tuple[str, int], str] = {}

    def define(name: str, lanes: int) -> None:
        text = Template(_template(name, lanes, dtype)).substitute(constants).replace("@", str(lanes))
        for other, width in re.findall(r"\b([a-z]\w*)_(\d+)\b", text):
            if (other, int(width)) not in (*defined, (name, lanes)):
                define(other, int(width))
        defined[name, lanes] = text + "\n"

    for call in sorted(calls):
        define(*call)
    # The code around may not have the short vector that single numbers go through.
    short = _short_lanes(dtype)
    widest = max((lanes for _, lanes in calls), default=0)
    if widest < short and any(lanes == short > 1 for _, lanes in defined):
        text = re.sub(rf"\bv{short}\b", "short_vector", "".join(defined.values()))
        return f"typedef real short_vector __attribute__((vector_size(16)));\n{text}"
    return "".join(defined.values())


def _template(name: str, lanes: int, dtype: np.dtype[Any]) -> str:
    if name in _VECTOR_HELPERS:
        return _VECTOR_HELPERS[name]
    body = _bodies(dtype, lanes)[name].strip().replace("\n", "\n    ")
    return f"INLINE v@ {name}_@(v@ x) {{\n    {body}\n}}"


def _bodies(dtype: np.dtype[Any], lanes: int) -> dict[str, str]:
    if dtype.kind in "biu":
        return _SIGNED if dtype.kind == "i" else _UNSIGNED
    if dtype.char in "fd" and lanes > 1:
        return _VECTOR
    if dtype.char in "fd":
        short = _short_lanes(dtype)
        return _SCALAR | {name: f"return {name}_{short}((v{short}){{x}})[0];" for name in _THROUGH_VECTOR}
    if dtype.char in "gFDG" and lanes == 1:
        return _SCALAR if dtype.kind == "f" else _COMPLEX
    return {}


def _short_lanes(dtype: np.dtype[Any]) -> int:
    return 16 // dtype.itemsize


def _constants(dtype: np.dtype[Any]) -> dict[str, object]:
    suffix = {"f": "f", "g": "l"}.get(dtype.char.lower(), "")
    constants: dict[str, object] = {"suffix": suffix, "sign_bit": 8 * dtype.itemsize - 1}
    if dtype.char not in "fd":
        return constants
    limits, single = np.finfo(dtype), dtype.char == "f"
    rounder = 1.5 * 2.0**limits.nmant

    def real(value: float) -> str:
        return f"{value!r}{suffix}"

    def word(value: int) -> str:
        return f"{value:#x}u" if single else f"{value:#x}ull"

    def bits(value: float) -> str:
        return word(int(np.array(value, dtype).view(f"u{dtype.itemsize}")))

    return constants | {
        "unsigned": f"uint{limits.bits}_t",
        "mantissa": limits.nmant,
        "mantissa_mask": word((1 << limits.nmant) - 1),
        "bias": limits.maxexp - 1,
        "sign": bits(-0.0),
        "one_bits": bits(1),
        "root_half_bits": bits(math.sqrt(0.5)),
        "rounder": real(rounder),
        "rounder_bits": bits(rounder),
        "whole": real(2.0**limits.nmant),
        "smallest_normal": real(float(limits.smallest_normal)),
        "overflow": real(89.0 if single else 710.0),
        "underflow": real(-104.0 if single else -746.0),
        "log2_e": real(math.log2(math.e)),
        "ln2_high": real(_LN2_HIGH),
        "ln2_low": real(_LN2_LOW),
        # Taylor series, cut where the next term is below a quarter of the last place.
        "exp_series": _polynomial([real(1 / math.factorial(n)) for n in range(2, 8 if single else 14)]),
        "atanh_series": _polynomial([real(2 / n) for n in range(3, 11 if single else 23, 2)]),
    }


def _polynomial(coefficients: list[str]) -> str:
    """A polynomial in `t`, by Horner's rule in `t2`, its square, which halves the chain of latencies."""
    constant, linear, *rest = coefficients
    pair = f"{constant} + {linear} * t"
    return f"{pair} + t2 * ({_polynomial(rest)})" if rest else pair
