import ctypes.util
import importlib.util
import platform
import shutil
import struct
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from sparseauto.codegen.elementwise import definitions, supports
from sparseauto.codegen.prelude import prelude_for
from sparseauto.notation.operators import FUNCTIONS, TRANSPARENT
from sparseauto.runtime import library

ZIG = importlib.util.find_spec("ziglang")
COMPILERS = {
    "gcc": "gcc",
    "clang": "clang",
    "zig": f"{Path(ZIG.origin).with_name('zig') if ZIG else 'zig'} cc",
}
if platform.machine() == "x86_64":
    COMPILERS["without fma"] = "gcc -march=x86-64"
IN_C = sorted(FUNCTIONS.keys() - {*TRANSPARENT, "stored"})
ULPS = {"gelu": 7, "softplus": 4}  # every other function is within 3


def sigmoid(x):
    return np.where(x.real < 0, np.exp(x) / (1 + np.exp(x)), 1 / (1 + np.exp(-x)))


def from_libm(name):
    """NumPy has no erf, so ask the C library for its long double one."""
    function = getattr(ctypes.CDLL(ctypes.util.find_library("m")), name)
    function.argtypes, function.restype = [LongDouble], LongDouble
    return lambda x: np.frombuffer(
        b"".join(bytes(function(LongDouble.from_buffer_copy(one.tobytes()))) for one in x), x.dtype
    )


class LongDouble(ctypes.c_longdouble):
    """ctypes would round a plain long double to a Python float."""


def gelu(x):
    return np.where(x == -np.inf, -0.0, x / 2 * from_libm("erfcl")(-x * np.sqrt(np.longdouble(0.5))))


def power(x, y):
    if x.dtype.kind != "i":
        return np.power(x, y)
    return np.where((y < 0) & (abs(x) != 1), 0, np.power(x, np.where(y < 0, y & 1, y)))


ORACLES = {
    "elu": lambda x: np.where(x > 0, x, np.expm1(x)),
    "erf": lambda x: from_libm("erfl")(x),
    "gelu": gelu,
    "log1p": lambda x: np.where(abs(x) < 1e-10, x * (1 - x / 2), np.log1p(x)),  # NumPy rounds a complex 1 + x
    "power": power,
    "prelu": lambda x, y: np.where(x > 0, x, x * y),
    "softplus": lambda x: np.logaddexp(x, 0),
    "relu": lambda x: np.maximum(x, x.dtype.type(0)),
    "sign": lambda x: x if x.dtype == bool else np.sign(x),
    "step": lambda x: np.where(x == x, x > 0, x),
    "leaky_relu": lambda x: np.where(x < 0, x / 100, x),
    "reciprocal": lambda x: 1 / x,
    "sigmoid": sigmoid,
}


def source(calls, dtype):
    """A program with `int map_<function>_<lanes>(args)` for each call."""
    lines = ["typedef struct { real *x, *y; int64_t n; } span;"]
    for function, n in sorted(calls):
        arguments = ", ".join(f"*(v{n} *)(s->x + {a} * s->n + i)" for a in range(FUNCTIONS[function].arity))
        lines.append(
            f"int map_{function}_{n}(const span *s) {{ for (int64_t i = 0; i < s->n; i += {n})"
            f" *(v{n} *)(s->y + i) = {function}_{n}({arguments}); return 0; }}"
        )
    return "\n".join([*prelude_for(lines, calls, dtype), *lines])


def all_calls(dtype, widths):
    return {(function, lanes) for function in IN_C if supports(function, dtype) for lanes in widths}


def results(calls, x):
    """Each call on the rows of `x`, which are its first, second and third arguments."""
    code = library.load(source(calls, x.dtype))
    for function, lanes in sorted(calls):
        y = np.empty_like(x[0])
        code.function(f"map_{function}_{lanes}")(struct.pack("PPq", x.ctypes.data, y.ctypes.data, y.size))
        yield function, y


def oracle(function, x):
    with np.errstate(all="ignore"):
        wide = x.astype(np.result_type(x, np.longdouble)) if x.dtype.kind in "fc" else x
        compute = ORACLES.get(function) or getattr(np, function)
        return compute(*wide[: FUNCTIONS[function].arity]).astype(x.dtype)


@cache
def expected_of(function, dtype):
    return oracle(function, real_samples(dtype))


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
    turns = np.pi / 2 * rng.integers(0, [[5000], [600_000]], (2, 1000)).ravel()
    x = np.resize(np.concatenate([near, -near, anywhere, *ordinary, turns]).astype(dtype), 20480)
    y = np.where(rng.random(x.size) < 0.5, rng.permutation(x), rng.uniform(-9, 9, x.size).round(1))
    # Every pair of edges, and then powers of numbers near 1 that span the whole range.
    pairs = np.array(np.meshgrid(*[np.append(edges, -edges)] * 2)).reshape(2, -1)
    bases = rng.uniform(0.5, 2, 2048 - pairs.shape[1]).astype(dtype)
    powers = [bases, rng.uniform(-1, 1, bases.size) * np.log(limits.max) / np.log(bases)]
    x, y = np.hstack([[x, y], pairs, powers])
    return np.array([x, y, x[::-1]], dtype)


def assert_close(function, x, got):
    expected = expected_of(function, x.dtype)
    ordinary = np.isfinite(expected) & (abs(expected) < np.finfo(x.dtype).max)
    np.testing.assert_array_equal(got[~ordinary], expected[~ordinary], err_msg=function)
    size = abs(expected[ordinary])
    ulps = abs(got[ordinary] - expected[ordinary]) / (np.nextafter(size, np.inf) - size)
    assert ulps.max() <= ULPS.get(function, 3), (function, x[:, ordinary][:, ulps.argmax()])
    if function not in ("relu", "maximum", "minimum"):  # NumPy's own zeros vary with the processor
        assert (np.signbit(got) == np.signbit(expected))[ordinary].all(), function


@pytest.fixture(params=COMPILERS)
def compiler(request, monkeypatch):
    if not shutil.which(COMPILERS[request.param].split()[0]):
        pytest.skip(f"{request.param} is not installed")
    monkeypatch.setenv("CC", COMPILERS[request.param])


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "widths"), [("f", (1, 2, 16)), ("d", (1, 8)), ("g", (1,))])
def test_reals_are_within_a_few_ulp_and_right_at_the_edges(compiler, dtype, widths):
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
    x = np.random.default_rng(0).integers(-(2**63), 2**63, (3, 256)).astype(dtype)
    x[:, 128:] = np.random.default_rng(0).integers(-2, 3, (3, 128)).astype(dtype)
    x[0, :3] = (0, 1, 0) if dtype == "?" else (0, np.iinfo(dtype).min, np.iinfo(dtype).max)
    for function, got in results(all_calls(x.dtype, (1, 8)), x):
        np.testing.assert_array_equal(got, oracle(function, x), err_msg=function)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", ["F", "D", "G"])
def test_complex_numbers(compiler, dtype):
    parts = np.random.default_rng(0).uniform(-2, 2, (2, 500))
    x = np.append(parts[0] + 1j * parts[1], [0, 1j, -4, -800 + 1j, 60 + 1j, 1e-15j]).astype(dtype)
    x = np.array([x, np.resize([0, 2, 0.5, 1 + 1j, x[4], x[5].real], x.size), x[::-1]], dtype)
    x[1, 500] = 2
    limits = np.finfo(dtype)
    for function, got in results(all_calls(x.dtype, (1,)), x):
        np.testing.assert_allclose(got, oracle(function, x), 16 * limits.eps, limits.tiny, err_msg=function)


def test_which_types_have_which_functions():
    def offered(dtype):
        return {function for function in FUNCTIONS if supports(function, np.dtype(dtype))}

    assert offered("f") == offered("d") == offered("g") == set(FUNCTIONS)
    assert offered("D") == set(FUNCTIONS) - {
        *("relu", "leaky_relu", "prelu", "elu", "gelu", "erf", "softplus", "sign", "step")
    }
    assert offered("i") == offered("?") >= {"abs", "maximum", "power", "less", "where", "stored", "detach"}
    assert offered("i").isdisjoint({"reciprocal", "sqrt", "exp", "elu", "leaky_relu"})
    assert offered("e") == offered("O") == set()


def test_only_what_is_called_is_defined():
    assert definitions(set(), np.dtype("f")) == []
    text = "".join(definitions({("sigmoid", 8), ("exp", 8)}, np.dtype("f")))
    assert text.count("INLINE v8 exp_8") == 1
    assert "log" not in text
    assert "_4" not in text


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "lanes"), [("f", 4), ("d", 2)])
def test_on_aarch64(tmp_path, dtype, lanes):
    if not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")):
        pytest.skip("needs a cross compiler and qemu-user")
    x = real_samples(np.dtype(dtype))
    calls = all_calls(x.dtype, (1, lanes))
    steps = "".join(f"map_{name}_{n}(&s); fwrite(y, sizeof y, 1, stdout);" for name, n in sorted(calls))
    main = f"""
        #include <stdio.h>
        real x[{x.size}], y[{x[0].size}];
        int main(void) {{ span s = {{x, y, fread(x, sizeof *x, {x.size}, stdin) / 3}}; {steps} }}"""
    (tmp_path / "main.c").write_text(source(calls, x.dtype) + main)
    build = "aarch64-linux-gnu-gcc -O2 -ffp-contract=fast -fno-math-errno -static main.c -lm -o main"
    subprocess.run(build.split(), cwd=tmp_path, check=True)
    output = subprocess.check_output(["qemu-aarch64", tmp_path / "main"], input=x.tobytes())
    for (function, _), got in zip(
        sorted(calls), np.frombuffer(output, dtype).reshape(-1, x[0].size), strict=True
    ):
        assert_close(function, x, got)
