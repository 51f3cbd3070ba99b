"""Writing the C file and its header: the runtime, the kernels, and the functions that a C program calls."""

from __future__ import annotations

import re
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sparseauto.aot.emission.interface import Interface, printable
from sparseauto.aot.emission.runners import Runner
from sparseauto.aot.emission.terms import Terms
from sparseauto.aot.variants import is_wide
from sparseauto.errors import OperandError, OperandTypeError, ScheduleError
from sparseauto.files.streams import StrPath, checked_path, replacing
from sparseauto.machine import host
from sparseauto.notation.nodes import Expression
from sparseauto.runtime import support
from sparseauto.storage.tensors import number_dtype

_KEYWORDS = (
    "asm auto bool break case catch char class const continue default delete do double else enum extern "
    "false float for goto if inline int long main namespace new operator private public register restrict "
    "return short signed sizeof static struct switch template this throw true try typedef typeof union "
    "unsigned using virtual void volatile while"
)
_OURS = re.compile(r"(?i:sa)(_.*)?|real|v\d+|INLINE|OUT_OF_LINE|RARELY|\w+_t")
_QUIET = "\n".join(
    f'#pragma GCC diagnostic ignored "-W{warning}"'
    for warning in (
        "pragmas",
        "unknown-warning-option",
        "psabi",
        "missing-braces",
        "missing-field-initializers",
        "unused",
        "unused-but-set-variable",
        "unused-function",
        "unused-parameter",
        "unused-variable",
    )
)


class Destination(NamedTuple):
    """Where the C goes, what its function is called, and the types that it computes with."""

    path: Path
    name: str
    dtype: np.dtype[Any]
    is_wide: bool

    @classmethod
    def checked(
        cls, path: StrPath, name: str | None, dtype: DTypeLike, index_dtype: DTypeLike
    ) -> Destination:
        real, wide, code_path = number_dtype(dtype, "dtype"), is_wide(index_dtype), checked_path(path)
        if code_path.suffix != ".c" or re.search(r'["\\\x00-\x1f]|\?\?', code_path.name):
            raise OperandError(f"{str(code_path)!r} must be a plain name that ends in .c, such as kernel.c")
        name = re.sub("[^A-Za-z0-9]", "_", code_path.stem) if name is None else name
        if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
            raise OperandError(f"{name!r} cannot name a C function; give name='kernel' or the like")
        if real.name not in ("float32", "float64"):
            raise OperandTypeError(f"emitted C computes with real float32 or float64 numbers, and not {real}")
        return cls(code_path, name, real, wide)


def require_emittable(expression: Expression, computed: np.dtype[Any], asked: np.dtype[Any]) -> None:
    """Refuse an expression that has diagonals, or that is computed in another dtype than was asked for."""
    if computed != asked:
        raise OperandTypeError(
            f"emitted C computes with real float32 or float64 numbers throughout, but with {asked} operands "
            f"this needs {computed}"
        )
    if any(len(set(access.indices)) < len(access.indices) for access in expression.inputs):
        raise ScheduleError("emitted C takes no diagonals; pass the diagonal as an operand of its own")


def refusal(what: str, reason: ScheduleError) -> ScheduleError:
    """Return the error for a frontier or a program none of whose schedules can run without Python."""
    return ScheduleError(
        f"no schedule of this {what} can be emitted: {reason}. Emitted C reads each operand as it is stored, "
        f"and writes dense results or ones on the pattern of an operand; call the {what} from Python"
    )


def write(
    destination: Destination, terms: Terms, constraints: Sequence[str], runners: Sequence[Runner], choice: str
) -> tuple[Path, Path]:
    """Write both files, and return their paths. `choice` is the C that returns the number of a runner."""
    code_path, name, index = destination.path, destination.name, f"int{64 if destination.is_wide else 32}_t"
    interface = Interface(terms, constraints, name, runners[0].results, destination.dtype, index)
    parts = [
        *_shared_code(terms, runners, index),
        *(f"/* {printable(each.title)} */\n{each.source(number)}" for number, each in enumerate(runners)),
        _dispatcher(runners, choice),
    ]
    if name in _KEYWORDS.split() or _OURS.fullmatch(name) or re.search(rf"\b{name}\(", "\n".join(parts)):
        raise OperandError(
            f"C or the emitted code has a use for {name!r}; give name='{name}_kernel' or the like"
        )
    header_path = code_path.with_suffix(".h")
    opening = f'/* Written by sparseauto. The header says how to call it. */\n#include "{header_path.name}"'
    with replacing(code_path) as code, replacing(header_path) as header:
        code.write("\n\n".join([opening, _QUIET, *parts, interface.functions() + "\n"]).encode())
        header.write(interface.header().encode())
    return code_path, header_path


def _shared_code(terms: Terms, runners: Sequence[Runner], index: str) -> list[str]:
    counts = {
        "INDICES": len(terms.indices),
        "OPERANDS": len(terms.formats),
        "LEVELS": max((format.ndim for format in terms.formats.values()), default=0),
    }
    return [
        "\n".join(dict.fromkeys(text for each in runners for text in each.kernel.definitions)),
        support.launch_source(host().vector_bytes),
        "\n".join(f"#define SA_{name} {max(count, 1)}" for name, count in counts.items()),
        f"typedef {index} sa_index;",
        resources.files(__package__).joinpath("driver.c").read_text(),
    ]


def _dispatcher(runners: Sequence[Runner], choice: str) -> str:
    functions = ", ".join(f"sa_runner{number}" for number in range(len(runners)))
    lines = [
        f"#ifndef SA_CACHE_BYTES\n#define SA_CACHE_BYTES {host().l3} /* the last-level cache */\n#endif\n",
        f"static int (*const sa_runners[])(const sa_call *, real *const *) = {{{functions}}};",
        "static const char *const sa_schedules[] = {",
        *(f'  "{printable(each.title)}",' for each in runners),
        "};\n",
        f"static int sa_select(const sa_call *call) {{\n{choice}\n}}",
    ]
    return "\n".join(lines)
