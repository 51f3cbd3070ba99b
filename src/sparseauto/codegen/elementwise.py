"""C definitions of the element-wise functions, for each kind of number and each vector width.

In the templates `@` stands for the number of lanes and `$name` for a constant of the type. A template
that mentions `name_@` pulls that definition in. The code around them defines `INLINE`, `OUT_OF_LINE`,
`real`, the vectors `v1`, `v2`, ... and, for complex numbers, `times`.
"""

import math
import re
from collections.abc import Iterable
from fractions import Fraction
from string import Template
from typing import Any

import numpy as np

from sparseauto.notation.operators import COMPARISONS, FUNCTIONS, TRANSPARENT

# These need no C: the code around them passes the argument on, or looks only at its pattern.
_STRUCTURAL = (*TRANSPARENT, "stored")

_SAME = "return x;"
_UNSIGNED = {
    **dict.fromkeys(("abs", "conj", "relu"), _SAME),
    **{name: f"return (v@)(x {symbol} y) & 1;" for symbol, name in COMPARISONS.items()},
    "maximum": "return where_@(greater_@(x, y), x, y);",
    "minimum": "return where_@(less_@(x, y), x, y);",
    "power": """
v@ result = (v@){0} + 1;
for (int bit = 0; bit <= $sign_bit; bit++, x *= x, y >>= 1) result = where_@(y & 1, result * x, result);
return result;""",
    "prelu": "return where_@(step_@(x), x, x * y);",
    "where": "v@ mask = -((v@)(x != 0) & 1);\nreturn (y & mask) | (z & ~mask);",
    **dict.fromkeys(("sign", "step"), "return (v@)(x > 0) & 1;"),
    "square": "return x * x;",
}
_SIGNED = _UNSIGNED | {
    "abs": "v@ negative = x >> $sign_bit;\nreturn (x ^ negative) - negative;",
    # A negative power is cut to a whole number, which only 1 and -1 survive.
    "power": "x &= ~(y >> $sign_bit) | -((v@)(abs_@(x) == 1) & 1);" + _UNSIGNED["power"],
    "relu": "return x & ~(x >> $sign_bit);",
    "sign": "return step_@(x) | (x >> $sign_bit);",
}

# One real number at a time, by way of the C library where the processor has no instruction.
_SCALAR = {
    **{
        name: f"return __builtin_{name}$suffix(x);"
        for name in ("cos", "erf", "exp", "expm1", "log", "log1p", "sin", "sqrt", "tanh")
    },
    **{name: f"return x {symbol} y;" for symbol, name in COMPARISONS.items()},
    "abs": "return __builtin_fabs$suffix(x);",
    "conj": _SAME,
    "elu": "return x > 0 ? x : expm1_@(x);",
    "gelu": """
if (x == -__builtin_inf()) return -0.0;
return x / 2 * __builtin_erfc$suffix(x * -0.70710678118654752440084436210484904$suffix);""",
    "maximum": "return x > y || x != x ? x : y;",
    "minimum": "return x < y || x != x ? x : y;",
    "power": "return __builtin_pow$suffix(x, y);",
    "prelu": "return x > 0 ? x : x * y;",
    "softplus": "return relu_@(x) + log1p_@(exp_@(-abs_@(x)));",
    "where": "return x != 0 ? y : z;",
    "leaky_relu": "return x < 0 ? x * 0.01$suffix : x;",
    "reciprocal": "return 1 / x;",
    "relu": "return x <= 0 ? 0 : x;",
    "sigmoid": "real e = exp_@(-abs_@(x));\nreturn (x < 0 ? e : 1) / (1 + e);",
    "sign": "return x > 0 ? 1 : x < 0 ? -1 : x == 0 ? 0 : x;",
    "step": "return x > 0 ? 1 : x <= 0 ? 0 : x;",
    "square": "return x * x;",
}

# C's own complex * and / call the compiler's support library, which a kernel may be linked without.
_COMPLEX = {
    **{
        name: f"return __builtin_c{name}$suffix(x);"
        for name in ("abs", "cos", "exp", "log", "sin", "sqrt", "tanh")
    },
    **{name: _SCALAR[name] for name in ("equal", "not_equal", "where")},
    # As in NumPy, the imaginary parts decide only between equal real parts.
    **{
        COMPARISONS[symbol]: f"return __real__ x == __real__ y ? __imag__ x {symbol} __imag__ y"
        f" : __real__ x {symbol} __real__ y && x == x && y == y;"
        for symbol in ("<", "<=", ">", ">=")
    },
    "maximum": "return greater_@(x, y) != 0 || x != x ? x : y;",
    "minimum": "return less_@(x, y) != 0 || x != x ? x : y;",
    "expm1": """
__typeof__(__real__ x) a = __real__ x, b = __imag__ x, half = __builtin_sin$suffix(b / 2);
return __builtin_complex(__builtin_expm1$suffix(a) * __builtin_cos$suffix(b) - 2 * half * half,
                         __builtin_exp$suffix(a) * __builtin_sin$suffix(b));""",
    "log1p": """
__typeof__(__real__ x) a = __real__ x, b = __imag__ x;
real y = log_@(1 + x);
if (a * a + b * b < 0.25) __real__ y = __builtin_log1p$suffix(a * (2 + a) + b * b) / 2;
return y;""",
    "power": "return y == 0 ? 1 : x == 0 && __real__ y > 0 ? 0 : __builtin_cpow$suffix(x, y);",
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
    **{name: f"return (v@)((bits_@)(x {symbol} y) & $one_bits);" for symbol, name in COMPARISONS.items()},
    # A mask of all ones is a NaN.
    "maximum": "return (v@)((bits_@)larger_@(y, x) | (bits_@)(y != y));",
    "minimum": "return (v@)((bits_@)smaller_@(y, x) | (bits_@)(y != y));",
    "prelu": "return choose_@((bits_@)(x > 0), x, x * y);",
    "where": "return choose_@((bits_@)(x != 0), y, z);",
    "elu": "return choose_@((bits_@)(x > 0), x, expm1_@(x));",
    "softplus": _SCALAR["softplus"],
    "sin": "return sine_@(x, 0);",
    "cos": "return sine_@(x, 1);",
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
    "exp": """
x = larger_@((v@){0} + $underflow, smaller_@((v@){0} + $overflow, x));
v@ rounded = x * $log2_e + $rounder;
return scaled_@(1 + small_expm1_@(rest_@(x, rounded - $rounder)), rounded);""",
    # expm1(x) = 2^k expm1(r) + (2^k - 1). Working with half of it keeps 2^k finite.
    "expm1": """
x = larger_@((v@){0} - 40, smaller_@((v@){0} + $overflow, x));
v@ rounded = x * $log2_e + $rounder, k = rounded - $rounder, small = small_expm1_@(rest_@(x, k));
v@ half = (v@)(((bits_@)rounded + ($bias - 1)) << $mantissa);
return signed_like_@(choose_@((bits_@)(k == 0), small, 2 * (half * small + (half - 0.5$suffix))), x);""",
    # The quotient gives back what rounding 1 + x has lost.
    "log1p": """
v@ u = 1 + x, lost = (x - (u - 1)) / u;
return signed_like_@(log_@(u) + (v@)((bits_@)lost & (bits_@)(lost == lost)), x);""",
    "erf": """
v@ a = smaller_@((v@){0} + 8, abs_@(x)), t = a * a, t2 = t * t;
v@ far = 1 - gaussian_tail_@((v@){0} + 1, a, a, 1);
return signed_like_@(choose_@((bits_@)(a < 0.75$suffix), a + a * ($erf_series), far), x);""",
    "gelu": """
v@ a = smaller_@((v@){0} + $gelu_reach, abs_@(x));
v@ y = relu_@(x) - gaussian_tail_@(a / 2, a * $root_half, a, 0.5$suffix);
return signed_like_@(abs_@(y), x);""",
    # x^y = 2^(y log2 x), where the logarithm and the product each come in a short part and a small rest.
    # log(1 + f) = 2 s (3 + s^2 + ...) / 3 with s = f / (2 + f). The C library takes the unusual arguments.
    "power": """
bits_@ moved = (bits_@)x + ($one_bits - $root_half_bits);
v@ k = (v@)((moved >> $mantissa) + $rounder_bits - $bias) - $rounder;
v@ m = (v@)((moved & $mantissa_mask) + $root_half_bits), f = m - 1, inverse = 1 / (m + 1);
v@ s = f * inverse, s_high = short_@(s), d_high = short_@(m + 1), t = s * s, t2 = t * t;
v@ s_low = (f - s_high * d_high - s_high * (m - (d_high - 1))) * inverse;
v@ rest = t2 * ($power_series) + s_low * (s_high + s), square = s_high * s_high;
v@ c_high = short_@(3 + square + rest), c_low = rest - (c_high - 3 - square);
v@ u = s_high * c_high, w = s_low * c_high + c_low * s, p_high = short_@(u + w), p_low = w - (p_high - u);
u = $scale_high * p_high, w = $scale_low * p_high + $scale * p_low;
v@ l_high = short_@(u + w + k), l_low = w - (l_high - k - u), y_high = short_@(y);
v@ high = y_high * l_high, low = (y - y_high) * l_high + y * l_low;
v@ whole = larger_@((v@){0} + $underflow * $log2_e, smaller_@((v@){0} + $overflow * $log2_e, high + low));
v@ rounded = whole + $rounder, r = (high - (rounded - $rounder) + low) * $ln2;
v@ result = scaled_@(1 + small_expm1_@(larger_@((v@){0} - 1, smaller_@((v@){0} + 1, r))), rounded);
bits_@ vanishes = (bits_@)((bits_@)x == 0) & (bits_@)(y > 0);
bits_@ usual = (bits_@)(x >= $smallest_normal) & (bits_@)(x < __builtin_inf$suffix());
usual = (usual & (bits_@)(abs_@(y) < $whole)) | vanishes;
result = (v@)((bits_@)result & ~vanishes);
if (any_@(~usual))
    for (int lane = 0; lane < @; lane++)
        if (!usual[lane]) result[lane] = __builtin_pow$suffix(x[lane], y[lane]);
return result;""",
    "sigmoid": """
v@ e = exp_@((v@)((bits_@)x | $sign));
return choose_@((bits_@)(x < 0), e, (v@){0} + 1) / (1 + e);""",
    # tanh|x| = m / (m + 2) with m = expm1(2|x|), which keeps its digits near 0. Past 20 it is 1.
    "tanh": """
v@ twice = smaller_@((v@){0} + 40, 2 * abs_@(x));
v@ rounded = twice * $log2_e + $rounder;
v@ power = (v@)(((bits_@)rounded + $bias) << $mantissa);
v@ m = power * small_expm1_@(rest_@(twice, rounded - $rounder)) + (power - 1);
return signed_like_@(m / (m + 2), x);""",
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
    # Each gives y if either is a NaN, as the x86 instructions do.
    **{
        name: f"""INLINE v@ {name}_@(v@ x, v@ y) {{
#if defined(__SSE2__) && @ * $size == 16
    return __builtin_ia32_{word}$packed(x, y);
#elif defined(__AVX__) && @ * $size == 32
    return __builtin_ia32_{word}${{packed}}256(x, y);
#else
    return choose_@((bits_@)(x {symbol} y), x, y);
#endif
}}"""
        for name, word, symbol in (("larger", "max", ">"), ("smaller", "min", "<"))
    },
    "any": """INLINE int any_@(bits_@ mask) {
    $unsigned found = 0;
    for (int lane = 0; lane < @; lane++) found |= mask[lane];
    return found != 0;
}""",
    "signed_like": """INLINE v@ signed_like_@(v@ size, v@ x) {
    return (v@)((bits_@)size | ((bits_@)x & $sign));
}""",
    # The leading half of the digits. A product of two such numbers is exact.
    "short": "INLINE v@ short_@(v@ x) { return (v@)((bits_@)x & $short_mask); }",
    # ln 2 comes in two parts, the first so short that its product with k is exact.
    "rest": "INLINE v@ rest_@(v@ x, v@ k) { return x - k * $ln2_high - k * $ln2_low; }",
    "small_expm1": """INLINE v@ small_expm1_@(v@ t) {
    v@ t2 = t * t;
    return t + t2 * ($exp_series);
}""",
    # x 2^k, for k in the low bits of `rounded`. In two halves, overflow and underflow happen by themselves.
    "scaled": """INLINE v@ scaled_@(v@ x, v@ rounded) {
    bits_@ biased = (bits_@)rounded - $rounder_bits + 2 * $bias, half = biased >> 1;
    return x * (v@)(half << $mantissa) * (v@)((biased - half) << $mantissa);
}""",
    # factor erfc(a), where a^2 = rate b^2 and only b is exact. (1 + 2a) exp(a^2) erfc(a) is nearly flat.
    "gaussian_tail": """INLINE v@ gaussian_tail_@(v@ factor, v@ a, v@ b, real rate) {
    v@ t = (a - $erfc_centre) / (a + $erfc_centre), t2 = t * t, b_high = short_@(b);
    v@ high = -rate * b_high * b_high, low = rate * (b_high - b) * (b_high + b);
    v@ rounded = (high + low) * $log2_e + $rounder;
    factor = factor * ($erfc_fit) / (1 + 2 * a);
    return scaled_@(factor + factor * small_expm1_@(rest_@(high, rounded - $rounder) + low), rounded);
}""",
    # sin(x + quarters pi / 2). pi / 2 comes in parts whose products with k are exact, unless x is huge.
    "sine": """INLINE v@ sine_@(v@ x, int quarters) {
    v@ rounded = x * $two_by_pi + $rounder, k = rounded - $rounder;
    v@ r = x - $quarter_turns, t = r * r, t2 = t * t;
    bits_@ turn = (bits_@)rounded + quarters;
    v@ sine = r + r * t * ($sin_series);
    v@ y = choose_@(-(turn & 1), 1 + t * ($cos_series), sine);
    y = (v@)((bits_@)y ^ (turn >> 1 << $sign_bit));
    bits_@ huge = (bits_@)(abs_@(x) > $sine_reach);
    if (!quarters) y = choose_@((bits_@)(x == 0), x, y);
    if (any_@(huge))
        for (int lane = 0; lane < @; lane++)
            if (huge[lane])
                y[lane] = quarters ? __builtin_cos$suffix(x[lane]) : __builtin_sin$suffix(x[lane]);
    return y;
}""",
}

# A single float takes these from a short vector: no call, no branch, and the same bits as in a wide one.
_THROUGH_VECTOR = _VECTOR.keys() - {"abs", "conj", "reciprocal", "sign", "sqrt", "square", "step"}
# A call costs little beside these, and one copy of each compiles faster than many.
_OUT_OF_LINE = ("cos", "erf", "gelu", "power", "sin", "softplus")
_TWO_BY_LN8 = Fraction("0.96179669392597560490661645400126142")
_HALF_PI = Fraction(0x1921FB54442D18469898CC51701B839A252049C11, 2**160)
# Chebyshev fits of (1 + 2a) exp(a^2) erfc(a), in powers of (a - 2) / (a + 2) and of (a - 4) / (a + 4).
_ERFC_FITS = {
    "f": """1.2769783822297556 -0.09276381352410366 -0.1660304774480405 0.16405084361200328
        -0.05421856297128269 -0.008029536339714087 0.008713559544978646 0.0012501198473569275
        -0.001432145482264527 -0.00040199967480351694 0.00017962960242910543 8.477311896533957e-05""",
    "d": """1.2329951186255526 -0.13962111684056253 0.01537965210261953 0.06809705425469276
        -0.10103906603629303 0.09373283499834784 -0.06633036581243977 0.03716751553747334
        -0.016197734055731293 0.0050319699785262 -0.0007577732982828402 -0.00019925669994010046
        0.00015062169582646704 -2.4399189375089e-05 -1.1222024293291239e-05 5.709664800151145e-06
        2.936966557308541e-07 -8.253163303930363e-07 7.487029892150185e-08 1.099652487506217e-07
        -1.8141441967672407e-08 -1.4088862325922878e-08 1.923076407067005e-09 1.2815287516821216e-09""",
}
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06


def supports(function: str, dtype: np.dtype[Any]) -> bool:
    """Return whether `definitions` has `function` for `dtype`. Complex and long double take one lane only."""
    bodies = _bodies(dtype, 1)
    return function in bodies or (function in _STRUCTURAL and bool(bodies))


def definitions(calls: set[tuple[str, int]], dtype: np.dtype[Any]) -> list[str]:
    """Return the C that defines `v<lanes> <function>_<lanes>(v<lanes> x, ...)` for each (function, lanes)."""
    constants = _constants(dtype) if calls else {}
    defined: dict[tuple[str, int], str] = {}

    def define(name: str, lanes: int) -> None:
        text = Template(_template(name, lanes, dtype)).substitute(constants).replace("@", str(lanes))
        for other, width in re.findall(r"\b([a-z]\w*)_(\d+)\b", text):
            if (other, int(width)) not in (*defined, (name, lanes)):
                define(other, int(width))
        defined[name, lanes] = text

    for call in sorted(calls):
        define(*call)
    return list(defined.values())


def _template(name: str, lanes: int, dtype: np.dtype[Any]) -> str:
    if name in _VECTOR_HELPERS:
        return _VECTOR_HELPERS[name]
    body = _bodies(dtype, lanes)[name].strip().replace("\n", "\n    ")
    parameters = ", ".join(f"v@ {letter}" for letter in "xyz"[: FUNCTIONS[name].arity])
    kind = "OUT_OF_LINE" if name in _OUT_OF_LINE and (lanes > 1 or dtype.kind != "f") else "INLINE"
    return f"{kind} v@ {name}_@({parameters}) {{\n    {body}\n}}"


def _bodies(dtype: np.dtype[Any], lanes: int) -> dict[str, str]:
    if dtype.kind in "biu":
        return _SIGNED if dtype.kind == "i" else _UNSIGNED
    if dtype.char in "fd" and lanes > 1:
        return _VECTOR
    if dtype.char in "fd":
        return _SCALAR | {name: _through_vector(name, _short_lanes(dtype)) for name in _THROUGH_VECTOR}
    if dtype.char in "gFDG" and lanes == 1:
        return _SCALAR if dtype.kind == "f" else _COMPLEX
    return {}


def _through_vector(name: str, lanes: int) -> str:
    arguments = ", ".join(f"{letter} - (v{lanes}){{0}}" for letter in "xyz"[: FUNCTIONS[name].arity])
    return f"return {name}_{lanes}({arguments})[0];"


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

    scale, erf_scale = 2 / (3 * math.log(2)), 2 / math.sqrt(math.pi)
    scale_high = 1969 / 2048
    erf_terms = [
        erf_scale * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(8 if single else 16)
    ]
    erf_terms[0] = 0.12837916709551257  # less the 1 that is added last

    def series(terms: Iterable[float]) -> str:
        return _polynomial(list(map(real, terms)))

    def taylor(first: int) -> str:
        powers = range(first, 11 if single else 18, 2)
        return series((-1) ** (n // 2) / math.factorial(n) for n in powers)

    return constants | {
        "size": dtype.itemsize,
        "packed": "ps" if single else "pd",
        "short_mask": word(2**limits.bits - 2 ** (limits.nmant // 2 + 1)),
        "ln2": real(math.log(2)),
        "root_half": real(math.sqrt(0.5)),
        "scale": real(scale),
        "scale_high": real(scale_high),
        "scale_low": real(float(_TWO_BY_LN8 - Fraction(scale_high))),
        "power_series": series(3 / n for n in range(5, 17 if single else 29, 2)),
        "erf_series": series(erf_terms),
        "erfc_centre": 2 if single else 4,
        "erfc_fit": series(map(float, _ERFC_FITS[dtype.char].split())),
        "gelu_reach": 15 if single else 40,
        "two_by_pi": real(2 / math.pi),
        "sine_reach": 2**13 if single else 2**20,
        "quarter_turns": " - ".join(
            f"k * {real(part)}" for part in _parts(*((11, 5) if single else (33, 4)))
        ),
        "sin_series": taylor(3),
        "cos_series": taylor(2),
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


def _parts(digits: int, count: int) -> list[float]:
    """Return `count` numbers that add up to pi / 2. All but the last have at most `digits` binary digits."""
    parts, left = [], _HALF_PI
    for number in range(1, count):
        unit = Fraction(2, 2 ** (digits * number))
        parts.append(round(left / unit) * unit)
        left -= parts[-1]
    return [*map(float, parts), float(left)]


def _polynomial(coefficients: list[str]) -> str:
    """Return a polynomial in `t` by Horner's rule in its square `t2`, which halves the chain of latencies."""
    if len(coefficients) == 1:
        return coefficients[0]
    constant, linear, *rest = coefficients
    pair = f"{constant} + {linear} * t"
    return f"{pair} + t2 * ({_polynomial(rest)})" if rest else pair
