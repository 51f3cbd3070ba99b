"""How many threads a kernel gets, and what starts them."""

import ctypes
import operator
import os
import warnings
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

from sparseauto.errors import CompilerError
from sparseauto.machine import default_threads
from sparseauto.runtime import library, openmp

# `worker(data)` on the caller alone. No Python code runs in it, so Ctrl-C cannot cut it short.
_Worker = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_run_alone = ctypes.CFUNCTYPE(None, _Worker, ctypes.c_void_p)(operator.call)

# Never unloaded, since their threads run their code.
_pools: dict[int, library.Library] = {}


@cache
def driver() -> int:
    """The address of `void run(void (*worker)(void *), void *data, unsigned threads, unsigned flags)`.

    It calls `worker(data)` on up to `threads` threads, the caller among them, and returns when all are
    done. `threads` is at least 1 and `flags` is 0. Ask again for each call: a fork changes the answer.
    """
    runtime = openmp.runtime()
    if runtime and not openmp.may_hang():
        return _address(runtime.GOMP_parallel)
    try:
        return _pool_driver()
    except CompilerError:
        message = "kernels run on one thread, since there is neither a usable OpenMP runtime nor a C compiler"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return _address(_run_alone)


def limit() -> int:
    """The number of threads to use now: the default, or fewer if threadpoolctl or PyTorch says so."""
    default, ask_openmp = _limits()
    allowed = ask_openmp()
    return allowed if allowed < default else default


def precompile() -> library.Library:
    """Put the thread pool in the cache, for a later process that has neither OpenMP nor a compiler."""
    return library.load(files("sparseauto.runtime").joinpath("pool.c").read_text())


def _pool_driver() -> int:
    pool = precompile()
    address = pool.address("run")
    _pools[address] = pool
    return address


@cache
def _limits() -> tuple[int, Callable[[], int]]:
    default, runtime = default_threads(), openmp.runtime()
    return default, runtime.omp_get_max_threads if runtime else lambda: default


def _address(function: Any) -> int:
    return ctypes.c_size_t.from_buffer(function).value


def _after_fork() -> None:
    driver.cache_clear()
    _limits.cache_clear()
    for pool in _pools.values():
        pool.function("after_fork")(b"")


os.register_at_fork(after_in_child=_after_fork)
