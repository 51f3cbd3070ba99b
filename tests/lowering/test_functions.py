import importlib.util
import platform
import shutil
import struct
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from sparseauto.lowering.functions import definitions, supports
from sparseauto.notation.formula import FUNCTIONS
from sparseauto.runtime import library

ZIG = importlib.util.find_spec("ziglang")
COMPILERS = {
    "gcc": "gcc",
    "clang": "clang",
    "zig": f"{Path(ZIG.origin).with_name('zig') if ZIG else 'zig'} cc",
}
if platform.machine() == "x86_64":
    COMPILERS["without fma"] = "gcc -march=x86-64"
C_TYPES = {"f": "float", "d": "double", "g": "long double", "?": "uint8_t"}


def sigmoid(x):
    return np.where(x.real < 0, np.exp(x) / (1 + np.exp(x)), 1 / (1 + np.exp(-x)))


ORACLES = {
    "relu": lambda x: np.maximum(x, x.dtype.type(0)),
    "sign": lambda x: x if x.dtype == bool else np.sign(x),
    "step": lambda x: np.where(x == x, x > 0, x),
    "leaky_relu": lambda x: np.where(x < 0, x / 100, x),
    "reciprocal": lambda x: 1 / x,
    "sigmoid": sigmoid,
}


def source(calls, dtype):
    """A program with `int map_<function>_<lanes>(args)` for each call."""
    name = C_TYPES.get(dtype.char.lower(), f"{dtype.name}_t")
    lines = ["#include <stdint.h>", "#define INLINE static inline __attribute__((always_inline))"]
    lines.append(f"typedef {'_Complex ' * (dtype.kind == 'c')}{name} real; typedef real v1;")
    for n in (2, 4, 8, 16, 32, 64):
        if n <= max(lanes for _, lanes in calls):
            attributes = f"vector_size({n} * sizeof(real)), aligned(sizeof(real)), may_alias"
            lines.append(f"typedef real v{n} __attribute__(({attributes}));")
    if dtype.kind == "c":
        lines.append(
            "INLINE real times(real a, real b) { return __builtin_complex(__real__ a * __real__ b"
            " - __imag__ a * __imag__ b, __real__ a * __imag__ b + __imag__ a * __real__ b); }"
        )
    lines += [definitions(calls, dtype), "typedef struct { real *x, *y; int64_t n; } span;"]
    for function, n in sorted(calls):
        lines.append(
            f"int map_{function}_{n}(const span *s) {{ for (int64_t i = 0; i < s->n; i += {n})"
            f" *(v{n} *)(s->y + i) = {function}_{n}(*(v{n} *)(s->x + i)); return 0; }}"
        )
    return "\n".join(lines)


def all_calls(dtype, widths):
    return {(function, lanes) for function in FUNCTIONS if supports(function, dtype) for lanes in widths}


def results(calls, x):
    code = library.load(source(calls, x.dtype))
    for function, lanes in sorted(calls):
        y = np.empty_like(x)
        code.function(f"map_{function}_{lanes}")(struct.pack("PPq", x.ctypes.data, y.ctypes.data, x.size))
        yield function, y


def oracle(function, x):
    with np.errstate(all="ignore"):
        wide = x.astype(np.result_type(x, np.longdouble)) if x.dtype.kind in "fc" else x
        return (ORACLES.get(function) or getattr(np, function))(wide).astype(x.dtype)


@cache
def real_samples(dtype):
    limits, rng = np.finfo(dtype), np.random.default_rng(0)
    edges = [0, 1, 0.5, 2, 20, np.inf, np.nan, limits.max, limits.tiny, limits.smallest_subnormal, limits.eps]
    edges = np.array([*edges, *np.log([limits.max, limits.tiny, limits.smallest_subnormal])], dtype)
    with np.errstate(all="ignore"):
        near = np.concatenate([edges, np.nextafter(edges, np.inf), np.nextafter(edges, -np.inf)])
        exponents = rng.integers(limits.minexp - limits.nmant, limits.maxexp, 4000)
        anywhere = np.ldexp(rng.uniform(-2, 2, 4000).astype(dtype), exponents)
    ordinary = [rng.uniform(-reach, reach, 2000) for reach in (0.01, 1, 3, 25, 110, 760)]
    return np.resize(np.concatenate([near, -near, anywhere, *ordinary]).astype(dtype), 16384)


def assert_close(function, x, got):
    expected = oracle(function, x)
    ordinary = np.isfinite(expected) & (abs(expected) < np.finfo(x.dtype).max)
    np.testing.assert_array_equal(got[~ordinary], expected[~ordinary], err_msg=function)
    size = abs(expected[ordinary])
    ulps = abs(got[ordinary] - expected[ordinary]) / (np.nextafter(size, np.inf) - size)
    assert ulps.max() <= 3, (function, x[ordinary][ulps.argmax()])
    assert function == "relu" or (np.signbit(got) == np.signbit(expected))[ordinary].all(), function


@pytest.fixture(params=COMPILERS)
def compiler(request, monkeypatch):
    if not shutil.which(COMPILERS[request.param].split()[0]):
        pytest.skip(f"{request.param} is not installed")
    monkeypatch.setenv("CC", COMPILERS[request.param])


@pytest.mark.parametrize(("dtype", "widths"), [("f", (1, 2, 16)), ("d", (1, 8)), ("g", (1,))])
def test_reals_are_within_three_ulp_and_right_at_the_edges(compiler, dtype, widths):
    x = real_samples(np.dtype(dtype))
    for function, got in results(all_calls(x.dtype, widths), x):
        assert_close(function, x, got)


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_single_numbers_need_no_vector_type_from_outside(dtype):
    x = real_samples(np.dtype(dtype))
    for function, got in results(all_calls(x.dtype, (1,)), x):
        assert_close(function, x, got)


@pytest.mark.parametrize("dtype", ["?", "int8", "uint16", "int64"])
def test_integers_wrap_as_in_numpy(compiler, dtype):
    x = np.random.default_rng(0).integers(-(2**63), 2**63, 256).astype(dtype)
    x[:3] = (0, 1, 0) if dtype == "?" else (0, np.iinfo(dtype).min, np.iinfo(dtype).max)
    for function, got in results(all_calls(x.dtype, (1, 8)), x):
        np.testing.assert_array_equal(got, oracle(function, x), err_msg=function)


@pytest.mark.parametrize("dtype", ["F", "D", "G"])
def test_complex_numbers(compiler, dtype):
    parts = np.random.default_rng(0).uniform(-2, 2, (2, 500))
    x = np.append(parts[0] + 1j * parts[1], [0, 1j, -4, -800 + 1j, 60 + 1j, 1e-15j]).astype(dtype)
    limits = np.finfo(dtype)
    for function, got in results(all_calls(x.dtype, (1,)), x):
        np.testing.assert_allclose(got, oracle(function, x), 16 * limits.eps, limits.tiny, err_msg=function)


def test_which_types_have_which_functions():
    def offered(dtype):
        return {function for function in FUNCTIONS if supports(function, np.dtype(dtype))}

    assert offered("f") == offered("d") == offered("g") == set(FUNCTIONS)
    assert offered("D") == set(FUNCTIONS) - {"relu", "leaky_relu", "sign", "step"}
    assert offered("i") == offered("?") == {"abs", "conj", "relu", "sign", "square", "step"}
    assert offered("e") == offered("O") == set()


def test_only_what_is_called_is_defined():
    assert definitions(set(), np.dtype("f")) == ""
    text = definitions({("sigmoid", 8), ("exp", 8)}, np.dtype("f"))
    assert text.count("INLINE v8 exp_8") == 1
    assert "log" not in text
    assert "_4" not in text


@pytest.mark.parametrize(("dtype", "lanes"), [("f", 4), ("d", 2)])
def test_on_aarch64(tmp_path, dtype, lanes):
    if not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")):
        pytest.skip("needs a cross compiler and qemu-user")
    x = real_samples(np.dtype(dtype))
    calls = all_calls(x.dtype, (1, lanes))
    steps = "".join(f"map_{name}_{n}(&s); fwrite(y, sizeof y, 1, stdout);" for name, n in sorted(calls))
    main = f"""
        #include <stdio.h>
        real x[{x.size}], y[{x.size}];
        int main(void) {{ span s = {{x, y, fread(x, sizeof *x, {x.size}, stdin)}}; {steps} }}"""
    (tmp_path / "main.c").write_text(source(calls, x.dtype) + main)
    build = "aarch64-linux-gnu-gcc -O2 -ffp-contract=fast -fno-math-errno -static main.c -o main"
    subprocess.run(build.split(), cwd=tmp_path, check=True)
    output = subprocess.check_output(["qemu-aarch64", tmp_path / "main"], input=x.tobytes())
    for (function, _), got in zip(
        sorted(calls), np.frombuffer(output, dtype).reshape(-1, x.size), strict=True
    ):
        assert_close(function, x, got)
