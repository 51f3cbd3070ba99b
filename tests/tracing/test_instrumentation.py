"""Instrumented bytecode does what the original does."""

import argparse
import ast
import contextlib
import difflib
import fractions
import inspect
import pprint
import textwrap
import tomllib
import traceback
import types
import warnings

import numpy as np
import pytest

import sparseauto as sa
from sparseauto.tracing import effects, hooks, instrumentation


class Base:
    def scaled(self, x):
        return 2 * x


class Derived(Base):
    def scaled(self, x, /, *rest, shift=1, **named):
        return super().scaled(x) + shift, rest, named


def every_statement(x):
    log = []
    y = x + 1
    try:
        with contextlib.suppress(KeyError), np.errstate(all="ignore") as state:
            log.append(f"{y.sum():.1f} {y!r} {state}")
            log.append({}[float(y[0])])
        raise ValueError(y * 2)
    except ValueError as error:
        log.append(error.args)
    finally:
        log.append(-y)
    z = y * y
    first, *others = z
    match {"z": z - 1, "n": len(z)}:
        case {"z": np.ndarray() as found, "n": 3}:
            log.append(found)
    while (y := y / 2).sum() > 1 and not y.max() < 0:
        if 0 < y.min() < 1:
            continue
        log += [y[1:], 3 in y, y is z, +y]
    log.append(Derived().scaled(z / 3, *[z * 0], shift=first, **{"k": (z + 2,)}))
    log.append([(lambda v, w=z * 2: v + w)(v) for v in others] + list(v * z for v in others))  # noqa: C400
    del z
    assert y.ndim == 1, "a vector"
    return log, {k: y * k for k in range(2)}


def test_every_kind_of_statement():
    x, decorated = np.arange(3.0), sa.jit(every_statement)
    assert repr(decorated(x)) == repr(every_statement(x))
    assert "Program 1" in decorated.explain(x)


def test_the_standard_library_runs_alike(monkeypatch):
    def work():
        source = inspect.getsource(textwrap.dedent)
        tree = ast.unparse(ast.parse(source))
        parser = argparse.ArgumentParser("p")
        parser.add_argument("--n", type=fractions.Fraction, nargs="+")
        table = tomllib.loads("[a]\nb = [1, 2.5, {c = 'd'}]")
        ratio = difflib.SequenceMatcher(None, source[-200:], tree[-200:]).ratio()
        return (
            tree,
            ratio,
            parser.parse_args(["--n", "1/3"]),
            parser.format_help(),
            pprint.pformat(table, width=9),
        )

    monkeypatch.setattr(effects, "_LIBRARIES", ())
    before = hooks._instrumented.cache_info().misses
    assert sa.jit(work)() == work()
    assert hooks._instrumented.cache_info().misses > before + 50


def test_no_common_instruction_is_unknown():
    reasons = set()
    for module in argparse, tomllib._parser, traceback:
        for code in compile(inspect.getsource(module), "", "exec").co_consts:
            if isinstance(code, types.CodeType) and code.co_flags & inspect.CO_OPTIMIZED:
                try:
                    instrumentation.instrumented(code, hooks._HOOKS)
                except instrumentation.UntraceableError as error:
                    reasons.add(str(error))
    assert not [reason for reason in reasons if "instruction" in reason]


def test_a_long_function_jumps_far():
    lines = [f"        v{n} = x * {n}.5" for n in range(300)]
    scope = {}
    exec(
        "\n".join(["def f(x):", "    for _ in 'ab':", *lines, "        x = v299 - v3", "    return x"]), scope
    )
    assert sa.jit(scope["f"])(np.ones(2)).tolist() == [296.0**2] * 2


def test_errors_and_warnings_name_the_functions_lines():
    def fails(x):
        y = x * 2
        warnings.warn("here", stacklevel=1)
        return y @ np.ones(5)

    with pytest.warns(UserWarning) as issued, pytest.raises(ValueError, match="mismatch") as caught:
        sa.jit(fails)(np.ones(3))
    line = fails.__code__.co_firstlineno
    assert (issued[0].filename, issued[0].lineno) == (__file__, line + 2)
    assert [frame.lineno for frame in traceback.extract_tb(caught.tb) if frame.name == "fails"] == [line + 3]


def test_what_cannot_be_instrumented_runs_as_it_is():
    @sa.jit
    def generator(x):
        yield x + 1

    @sa.jit
    def reads_its_frame(x):
        y = x + 1
        return locals()["y"], y

    assert next(generator(np.ones(1))).tolist() == [2]
    assert reads_its_frame(np.ones(1))[0].tolist() == [2]
    assert "it uses locals" in reads_its_frame.explain(np.ones(1))
