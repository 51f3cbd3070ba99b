"""The thread pools of other libraries in the process: OpenBLAS's, and those of OpenMP runtimes.

A pool is found by asking the loader what a Python module's own library is linked against, so it is the one
that the module really uses. Nothing is ever loaded from here.
"""

from __future__ import annotations

import ctypes
import os
import sys
from typing import NamedTuple

from sparseauto.machine import system

# The compiled modules through which programs multiply dense matrices.
MODULES = ("torch._C", "numpy._core._multiarray_umath", "scipy.linalg._fblas")
_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")
_SOFT_PAUSE = 1


class PoolRecord(NamedTuple):
    """The addresses through which native/pool.c runs a job on a pool."""

    start: int = 0  # `gotoblas_pthread` or `GOMP_parallel`
    size: int = 0  # OpenBLAS's count of threads, or `omp_get_max_threads`
    alive: int = 0  # whether OpenBLAS's threads exist; 0 for OpenMP


def pool_of(module: str) -> PoolRecord:
    """Return the pool that a module computes on, if it is imported and its pool can be borrowed."""
    code = system.loaded(getattr(sys.modules.get(module), "__file__", None))
    if code is None:
        return PoolRecord()
    blas = [
        system.symbol(code, name) for name in ("gotoblas_pthread", "blas_cpu_number", "blas_server_avail")
    ]
    if all(blas):
        return PoolRecord(*blas)
    # The loader prefers a runtime that was loaded for the whole process to the module's own.
    for runtime in (ctypes.CDLL(None), code) if system.symbol(code, "GOMP_parallel") else ():
        start, size, pause = (
            system.symbol(runtime, name)
            for name in ("GOMP_parallel", "omp_get_max_threads", "omp_pause_resource_all")
        )
        if start:
            if not (size and pause) or (_unharmed is not None and start not in _unharmed):
                break
            _pauses[start] = pause
            return PoolRecord(start, size)
    return PoolRecord()


def has_openmp() -> bool:
    """Return whether kernels can run on the OpenMP threads of a library that has been imported."""
    return any(pool.start and not pool.alive for pool in map(pool_of, MODULES))


def end_teams() -> None:
    """End the calling thread's OpenMP teams, before a fork.

    A child would wait for ever for the team of its parent, which it does not have. Each side of the fork
    starts a new one when it next needs it.
    """
    pause = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)
    _ended[:] = [start for start, address in _pauses.items() if not pause(address)(_SOFT_PAUSE)]


def note_fork() -> None:
    """In a child, trust only the OpenMP runtimes whose teams were ended in time."""
    global _unharmed
    _unharmed = frozenset(_ended)


def binds_threads() -> bool:
    """Return whether the environment tells OpenMP to tie each thread to a place."""
    return any(os.environ.get(name, "false").lower() != "false" for name in _BINDING_VARIABLES)


def unbound_cores() -> set[int]:
    """Return the cores that this thread could use, had OpenMP not bound it to the first of its places."""
    cores = system.allowed_cores()
    if not binds_threads():
        return cores
    found = set(cores)
    for runtime in filter(None, (system.loaded(path) for path in system.mapped_files() if "omp" in path)):
        # LLVM's and Intel's bind threads only once they are at work, and asking would set them to work.
        if system.symbol(runtime, "omp_get_num_places") and not system.symbol(runtime, "__kmpc_fork_call"):
            places = [_place(runtime, number) for number in range(runtime.omp_get_num_places())]
            if places and places[0] == cores:
                found.update(*places)
    return found


def _place(runtime: ctypes.CDLL, number: int) -> set[int]:
    cores = (ctypes.c_int * runtime.omp_get_place_num_procs(number))()
    runtime.omp_get_place_proc_ids(number, cores)
    return set(cores)


_pauses: dict[int, int] = {}  # the `omp_pause_resource_all` that goes with each `GOMP_parallel`
_ended: list[int] = []
_unharmed: frozenset[int] | None = frozenset() if system.is_forked() else None  # None: no fork has happened
