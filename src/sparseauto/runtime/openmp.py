"""Finding an OpenMP runtime. Kernels have no pragmas, so the compiler needs to know nothing of it."""

import ctypes
import os
import re
import sys
from contextlib import suppress
from functools import cache

from sparseauto.machine import system

_RUNTIME = re.compile(r"/.*/lib[gi]?omp5?(?:-[0-9a-f]+)?\.so[.0-9]*$", re.MULTILINE)
_GNU = "libgomp.so.1"
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


@cache
def runtime() -> ctypes.PyDLL | None:
    """PyTorch's runtime, so that the two share their threads, else GNU's, else any that is loaded.

    LLVM's and Intel's are never loaded from here: each aborts the process when it meets a second copy.
    """
    loaded = _loaded()
    for name in [*(path for path in loaded if "torch" in path), _GNU, *loaded, "libomp.dylib"]:
        with suppress(OSError):
            found = ctypes.PyDLL(name, os.RTLD_NOLOAD)
            if hasattr(found, "GOMP_parallel"):
                return found
    return None


def may_hang() -> bool:
    """Whether the runtime came through a fork, and so may wait for threads that only the parent has."""
    return _inherited


def _loaded() -> list[str]:
    maps = [line for line in system.read("proc/self/maps").splitlines() if "omp" in line]
    return list(dict.fromkeys(_RUNTIME.findall("\n".join(maps))))


def _is_forked() -> bool:
    fields = system.read("proc/self/stat").rpartition(")")[2].split()
    return bool(fields and int(fields[6]) & _FORKED_WITHOUT_EXEC)


def _note_fork() -> None:
    global _inherited
    _inherited = True


def _load_gnu_runtime() -> None:
    if sys.platform == "linux":
        cores = os.sched_getaffinity(0)
        with suppress(OSError):
            ctypes.CDLL(_GNU)
            if os.sched_getaffinity(0) != cores:  # OMP_PROC_BIND pins the thread that loads it.
                os.sched_setaffinity(0, cores)


_inherited = _is_forked() and bool(_loaded())
os.register_at_fork(after_in_child=_note_fork)
# Now rather than at the first kernel, because threadpoolctl limits only the libraries that are loaded.
_load_gnu_runtime()
