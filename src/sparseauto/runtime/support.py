"""The native code that all kernels share, as functions that Python can call."""

from __future__ import annotations

import ctypes
import re
import time
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import OperandError, OperandTypeError, SizeError
from sparseauto.machine import host
from sparseauto.runtime import buffers, library, structs, threads


class Support(NamedTuple):
    """The functions of native/entry.c, which says what they take."""

    run: Callable[[Any, tuple[int, ...], tuple[Any, ...], Any], tuple[NDArray[Any], ...]]
    check: Callable[[NDArray[Any], NDArray[Any], int, bool, int], bool]
    first_fit: Callable[[tuple[Any, ...], Any, Any], Any]
    run_job: int  # the address of `sa_run_job` in native/pool.c


def launch_source(vector_bytes: int) -> str:
    """Return the C that runs a launch and checks index arrays. It leaves `sa_start` to be defined."""
    return "\n".join([_common(vector_bytes, "static"), _text("launch.c"), _text("check.c")])


def job_source() -> str:
    """Return the C that declares the jobs which `Support.run_job` takes."""
    return "#define SA_LINKED extern\n" + _text("share.c")


def source(vector_bytes: int) -> str:
    """Return that C, with the thread pool and the way in from Python."""
    return "\n".join(_pieces(vector_bytes))


def _pieces(vector_bytes: int) -> tuple[str, str, str]:
    """Return a prelude and two parts, which can compile side by side.

    A first call waits for them. Only the check has loops that matter, so the rest is barely optimised.
    """
    constants = {
        "OBJECT_BYTES": object.__basicsize__,
        "WALL_CLOCK": time.CLOCK_MONOTONIC,
        "THREAD_CLOCK": time.CLOCK_THREAD_CPUTIME_ID,
        "PROCESS_CLOCK": time.CLOCK_PROCESS_CPUTIME_ID,
    }
    prelude = [
        _optimised("Og"),
        *(f"#define SA_{name} {value}" for name, value in constants.items()),
        _common(vector_bytes, '__attribute__((visibility("hidden")))'),
    ]
    running = [_text("launch.c"), threads.declarations(), _text("pool.c")]
    checking = [_optimised("O1"), _text("check.c"), _optimised("Og")]
    entering = [structs.declarations(structs.ENTRY), _text("entry.c")]
    return "\n".join(prelude), "\n".join(running), "\n".join([*checking, *entering])


@cache
def support() -> Support:
    """Load the shared code, and compile it first if no cache has it."""
    prelude, *parts = _pieces(host().vector_bytes)
    units = tuple(f"{prelude}\n{part}" for part in parts)
    code = threads.adopt(library.load("\n".join([prelude, *parts]), units))
    functions = re.findall(r"\(\*(Py\w+)\)", _text("entry.c"))
    addresses = [ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value for name in functions]
    addresses += map(id, _OBJECTS)
    module = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p)(code.address("sa_module"))
    run, check, first_fit = module((ctypes.c_void_p * len(addresses))(*addresses))
    return Support(run, check, first_fit, code.address("sa_run_job"))


def is_sound(pos: NDArray[Any], crd: NDArray[Any], minor: int, ordered: bool, most_threads: int) -> bool:
    """Return whether contiguous CSR or CSC indices stay in bounds and, if asked, are sorted and unique."""
    return support().check(pos, crd, minor, ordered, most_threads)


def copy_into(out: NDArray[Any], result: Any) -> NDArray[Any]:
    """Copy a result that could not be computed in place."""
    if out.shape != np.shape(result):
        raise OperandError(f"out has shape {out.shape}, but the result has shape {np.shape(result)}")
    if not out.flags.writeable:
        raise OperandError("out is read-only; pass a writable array")
    np.copyto(out, result, casting="unsafe")
    return out


def _common(vector_bytes: int, linkage: str) -> str:
    constants = f"#define SA_VECTOR {vector_bytes}\n#define SA_LINKED {linkage}"
    return "\n".join([constants, _text("share.c"), structs.declarations(structs.LAUNCH)])


def _optimised(level: str) -> str:
    return f'#ifndef __clang__\n#pragma GCC reset_options\n#pragma GCC optimize("{level}")\n#endif'


def _other_width(indices: NDArray[Any]) -> NDArray[Any]:
    """Return 32-bit indices with 64 bits, and 64-bit ones with 32."""
    if indices.itemsize == 4:
        return indices.astype(np.int64)
    if (reach := max(len(indices), indices.max(initial=0))) >= 2**31 - 1:
        raise SizeError(
            f"a sparse tensor's indices run to {reach:,}, further than the plan's 32-bit indices reach; "
            "compute it in a call of its own, and pass it as an operand"
        )
    return indices.astype(np.int32)


def _fail(*strays: object) -> NoReturn:
    if strays:
        raise OperandTypeError(f"a kernel reads NumPy arrays, but was handed a {type(strays[0]).__name__}")
    raise SizeError("memory ran out while a kernel gathered entries; work on the operands in parts")


@cache
def _text(name: str) -> str:
    return files("sparseauto.runtime").joinpath("native", name).read_text()


# In the order of the struct `py` in native/entry.c.
_OBJECTS = (
    *(None, Exception, np.ndarray, np.dtype(np.uint8), (None, None)),
    *(np.empty, buffers.empty, partial(buffers.empty, is_scratch=True), _other_width, copy_into, _fail),
    *("shape", "format", "levels", "values", "data", "indices", "indptr"),
)
