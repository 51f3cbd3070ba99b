"""The thread pools of other libraries in the process: OpenBLAS's, and those of OpenMP runtimes.

A pool is known by the symbols that its library exports. Nothing is ever loaded from here.
"""

from __future__ import annotations

import ctypes
import os
import re
import sys
from typing import NamedTuple

from sparseauto.machine import system

# The compiled modules through which programs multiply dense matrices. Each is linked to a pool.
MODULES = ("torch._C", "numpy._core._multiarray_umath", "scipy.linalg._fblas")
_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")
_RUNTIME = re.compile("lib[gi]?omp")
_SOFT_PAUSE = 1


class PoolRecord(NamedTuple):
    """The addresses through which native/pool.c runs a job on a pool."""

    start: int = 0  # `gotoblas_pthread` or `GOMP_parallel`
    size: int = 0  # OpenBLAS's count of threads, or `omp_get_max_threads`
    alive: int = 0  # whether OpenBLAS's threads exist; 0 for OpenMP


def pools() -> list[PoolRecord]:
    """Return the pools that can be borrowed, those of `MODULES` first."""
    modules = [system.loaded(getattr(sys.modules.get(name), "__file__", None)) for name in MODULES]
    runtimes = list(filter(None, map(system.loaded, _runtime_files())))
    # LLVM's and Intel's runtimes end the process if a second of their kind is set to work.
    if sum(map(_is_llvm, runtimes)) > 1:
        runtimes = [runtime for runtime in runtimes if not _is_llvm(runtime)]
    return list(dict.fromkeys(filter(None, map(_pool_in, filter(None, [*modules, *runtimes])))))


def has_openmp() -> bool:
    """Return whether kernels can run on the threads of an OpenMP runtime that is loaded."""
    return any(not pool.alive for pool in pools())


def _pool_in(code: ctypes.CDLL) -> PoolRecord | None:
    blas = [
        system.symbol(code, name) for name in ("gotoblas_pthread", "blas_cpu_number", "blas_server_avail")
    ]
    if all(blas):
        return PoolRecord(*blas)
    start, size, pause = (
        system.symbol(code, name)
        for name in ("GOMP_parallel", "omp_get_max_threads", "omp_pause_resource_all")
    )
    if not (start and size and pause) or (_unharmed is not None and start not in _unharmed):
        return None
    _pauses[start] = pause
    return PoolRecord(start, size)


def _is_llvm(runtime: ctypes.CDLL) -> bool:
    return bool(system.symbol(runtime, "__kmpc_fork_call"))


def end_teams() -> None:
    """End the calling thread's OpenMP teams, before a fork.

    A child would wait for ever for the team of its parent, which it does not have. Each side of the fork
    starts a new one when it next needs it.
    """
    pause = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)
    pools()
    _ended[:] = [start for start, address in _pauses.items() if not pause(address)(_SOFT_PAUSE)]


def note_fork() -> None:
    """In a child, trust only the OpenMP runtimes whose teams were ended in time, if it has any."""
    global _unharmed
    _unharmed = frozenset(_ended) if _runtime_files() else None


def binds_threads() -> bool:
    """Return whether the environment tells OpenMP to tie each thread to a place."""
    return any(os.environ.get(name, "false").lower() != "false" for name in _BINDING_VARIABLES)


def unbound_cores() -> set[int]:
    """Return the cores that this thread could use, had OpenMP not bound it to the first of its places."""
    cores = system.allowed_cores()
    if not binds_threads():
        return cores
    found = set(cores)
    for runtime in filter(None, map(system.loaded, _runtime_files())):
        # LLVM's and Intel's bind threads only once they are at work, and asking would set them to work.
        if system.symbol(runtime, "omp_get_num_places") and not _is_llvm(runtime):
            places = [_place(runtime, number) for number in range(runtime.omp_get_num_places())]
            if places and places[0] == cores:
                found.update(*places)
    return found


def _runtime_files() -> list[str]:
    return sorted(path for path in system.mapped_files() if _RUNTIME.match(os.path.basename(path)))


def _place(runtime: ctypes.CDLL, number: int) -> set[int]:
    cores = (ctypes.c_int * runtime.omp_get_place_num_procs(number))()
    runtime.omp_get_place_proc_ids(number, cores)
    return set(cores)


_pauses: dict[int, int] = {}  # the `omp_pause_resource_all` that goes with each `GOMP_parallel`
_ended: list[int] = []
_unharmed: frozenset[int] | None = None  # if not None, the only runtimes that may be used
if system.is_forked():
    note_fork()
