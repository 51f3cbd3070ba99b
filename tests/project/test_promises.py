"""What a release offered keeps working, and the files that it stored keep opening.

Everything in `released/` was written by the release in its folder's name, so never write it again. To record
the interface of a new release, run this file as a script with that folder as its argument.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import sparseauto as sa
from sparseauto import cli
from sparseauto.aot import persistence
from sparseauto.files import stamp
from sparseauto.ir import serial

RELEASED = Path(__file__).with_name("released")
MODULES = ["sparseauto", "sparseauto.dask", "sparseauto.tensorly", "sparseauto.torch"]
INTERFACES = {path.parent.name: json.loads(path.read_text()) for path in RELEASED.glob("*/interface.json")}

B = np.array([[0, 1.5, 0], [-2, 0, 0.1], [0, 0, 0], [4, 0, 0]])
C, D = np.arange(48.0).reshape(3, 16) / 16, np.cos(np.arange(64.0)).reshape(4, 16)
WEIGHTS = np.exp(D @ C.T) * (B != 0)
ATTENTION = """
    Y(i,f) = softmax(j in B(i,j), sum(k, D(i,k) * C(j,k))) * C(j,f)
    n(i) = argmax(j in B(i,j), B(i,j))
    return Y, n
"""
# The name of a file: its formula, its operands, and the results.
SCHEDULES = {
    "by-hand": ("ij,ik,jk,jl->il", [B, D, C, C], [B * (D @ C.T) @ C]),
    "searched": ("ij,jk,lk->il", [B, C, D], [B @ C @ D.T]),
    "sparse-result": ("ij,kj->ik", [B, sp.csr_array(B)], [B @ B.T]),
    "formula": (
        "A(i,l) = B(i,j) * tanh(sum(k, D(i,k) * C(j,k))) * C(j,l)",
        [B, D, C],
        [B * np.tanh(D @ C.T) @ C],
    ),
    "function": ("A(i,k) = B(i,j) * log1p(C(j,k))", [B, C], [B @ np.log1p(C)]),
    "program": (
        ATTENTION,
        [B, D, C],
        [WEIGHTS @ C / WEIGHTS.sum(1, keepdims=True).clip(1e-300), [1, 2, -1, 0]],
    ),
}
TENSORS = {
    "matrix.mtx": B.astype("float32"),
    "cube.tns": np.stack([B, 0 * B], axis=2).astype("int16"),
    "flags.ttx": B > 0,
    "matrix.npz": B * 1j,
}


def parameters_of(function):
    found = inspect.signature(function).parameters.values()
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}") for p in found
    ]


def interface_of(module):
    """Return the parameters of each public function and method, and the bases of each class."""
    found = {}
    for name in module.__all__:
        thing = getattr(module, name)
        if not inspect.isclass(thing):
            found[name] = parameters_of(thing)
            continue
        found[name] = [f"base {base.__name__}" for base in thing.__mro__[1:] if base.__name__[0] != "_"]
        if issubclass(thing, Exception):
            continue
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for member in sorted({*dir(thing), *fields, *getattr(thing, "__annotations__", ())}):
            if member == "__call__" or not member.startswith("_"):
                value = getattr(thing, member, None)
                is_ours = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{name}.{member}"] = parameters_of(value) if is_ours else []
    found["Format.__init__"] = parameters_of(sa.Format)
    return found if module is sa else {name: found[name] for name in module.__all__}


def flags_of(command):
    """Return the flags and the choices in the usage line of a command."""
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        cli.main([*command.split(), "--help"])
    usage = shown.getvalue().partition("\n\n")[0]
    listed = re.findall(r"^  (-[\w-]+)(?: \S+)?(?:, (-[\w-]+))?", shown.getvalue(), re.MULTILINE)
    choices = [word for group in re.findall(r"\{(.*?)\}", usage) for word in group.split(",")]
    return sorted({flag for pair in listed for flag in pair if flag} | set(choices))


def accepts(now, then):
    """Tell whether every call that fitted the parameters `then` means the same with those `now`."""
    if all(entry.startswith("base ") for entry in then + now):
        return set(then) <= set(now)
    positional = [entry for entry in then if entry.startswith("positional")]
    is_optional = ("=" in entry or entry.startswith("var_") for entry in now if entry not in then)
    return not then or (now[: len(positional)] == positional and set(then) <= set(now) and all(is_optional))


def test_a_changed_signature_is_noticed():
    then = parameters_of(lambda a, b=1, *, c=2: 0)
    assert accepts(parameters_of(lambda a, b=1, d=0, *, e=0, c=2: 0), then)
    for changed in (lambda a, b=2, *, c=2: 0, lambda a, d=0, b=1, *, c=2: 0, lambda a, b=1, *, c=2, d: 0):
        assert not accepts(parameters_of(changed), then)
    assert not accepts([], then)


@pytest.mark.parametrize("module", MODULES)
@pytest.mark.parametrize("release", sorted(INTERFACES))
def test_released_names_take_the_same_arguments(release, module):
    if "." in module:
        pytest.importorskip(module.partition(".")[2])
    now = interface_of(importlib.import_module(module))
    released = INTERFACES[release]["modules"][module]
    assert {
        name: now.get(name)
        for name, then in released.items()
        if name not in now or not accepts(now[name], then)
    } == {}


@pytest.mark.parametrize("release", sorted(INTERFACES))
def test_released_commands_take_the_same_flags(release):
    for command, flags in INTERFACES[release]["commands"].items():
        assert set(flags) <= set(flags_of(command)), command


def stored(pattern):
    return pytest.mark.parametrize(
        "path", sorted(RELEASED.glob(pattern)), ids=lambda p: f"{p.parent.name}/{p.name}"
    )


def assert_results(found, expected):
    for result, value in zip(found if isinstance(found, tuple) else [found], expected, strict=True):
        np.testing.assert_allclose(result.toarray() if sp.issparse(result) else result, value, atol=1e-12)


@stored("*/schedule-*.json")
def test_stored_schedules_run(path):
    formula, (first, *rest), expected = SCHEDULES[path.stem.removeprefix("schedule-")]
    operands = sp.csr_array(first), *rest
    plan = sa.plan(formula, *operands, schedule=sa.Schedule.from_json(path.read_text()))
    assert_results(plan(*operands), expected)


@stored("*/frontier.json")
def test_stored_frontiers_run(path):
    assert_results(sa.Frontier.load(path)(sp.csr_array(B), C, D), [B @ C @ D.T])


@stored("*/tensor-*")
def test_stored_tensors_keep_their_shape_dtype_and_values(path):
    np.testing.assert_array_equal(
        sa.read(path).to_numpy(), TENSORS[path.name.removeprefix("tensor-")], strict=True
    )


def test_each_version_of_each_format_has_a_stored_file():
    for module, pattern, version in [
        (serial, "*/schedule-*", r'"version": (\d+)'),
        (persistence, "*/frontier.json", r'"version": (\d+)'),
        (stamp, "*/tensor-*.tns", r"sparseauto v(\d+)"),
    ]:
        found = {int(re.search(version, path.read_text())[1]) for path in RELEASED.glob(pattern)}
        assert found == set(range(1, module.VERSION + 1)), module.__name__


def record(folder):
    """Write the interface into `folder`."""
    folder.mkdir(exist_ok=True)
    interface = {
        "modules": {name: interface_of(importlib.import_module(name)) for name in MODULES},
        "commands": {command: flags_of(command) for command in ["", *cli.COMMANDS]},
    }
    one_a_line = re.sub(
        r"\[\s+(.*?)\s+\]",
        lambda m: f"[{' '.join(m[1].split())}]",
        json.dumps(interface, indent=1),
        flags=re.S,
    )
    (folder / "interface.json").write_text(one_a_line + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
