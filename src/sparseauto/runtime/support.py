"""The native code that all kernels share: the thread driver and the check of foreign index arrays."""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from numpy.typing import NDArray

from sparseauto.lowering.kernel import Header
from sparseauto.machine import host
from sparseauto.runtime import library, threads
from sparseauto.runtime.buffers import address

_CHECK_ARGUMENTS = struct.Struct("9q").pack
_ENTRIES_WORTH_THREADS = 50_000


class Support(NamedTuple):
    run_stage: Callable[[bytes], int]
    check: Callable[[bytes], int]


def source(vector_bytes: int) -> str:
    names = ", ".join(field.name for field in Header)
    text = files("sparseauto.runtime").joinpath("support.c").read_text()
    return f"enum {{ {names} }};\n#define SA_VECTOR {vector_bytes}\n{text}"


@cache
def support() -> Support:
    code = library.load(source(host().vector_bytes))
    return Support(code.function("sa_run_stage"), code.function("sa_check"))


def is_sound(pos: NDArray[Any], crd: NDArray[Any], minor: int, ordered: bool, most_threads: int) -> bool:
    """Whether contiguous CSR or CSC indices stay in bounds and, with `ordered`, are sorted and unique."""
    entries = len(crd)
    count = most_threads if entries > _ENTRIES_WORTH_THREADS else 1
    wide = crd.itemsize == 8
    arguments = (
        threads.driver(),
        count,
        address(pos),
        address(crd),
        wide,
        len(pos) - 1,
        minor,
        entries,
        ordered,
    )
    return not support().check(_CHECK_ARGUMENTS(*arguments))
