"""How many threads a kernel gets, and what the thread pool must know of the process around it."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from typing import NamedTuple

from sparseauto.machine import default_threads
from sparseauto.runtime import neighbours, structs
from sparseauto.runtime.library import Library

MOST_THREADS = 1024
_MOST_POOLS = 8
_MASK_BYTES = 1024


class SurroundingsRecord(NamedTuple):
    main_thread: int
    cores: int  # helpers beyond these never spin
    core_mask: int  # where helpers may run, if not simply where the thread that starts them does
    core_bytes: int
    pools: int
    is_stale: bool = False  # set by the C, when it sees that an OpenMP runtime has been loaded


_MAIN_THREAD, _IS_STALE = map(SurroundingsRecord._fields.index, ("main_thread", "is_stale"))
_surroundings = (ctypes.c_int64 * len(SurroundingsRecord._fields))()
_pools = (ctypes.c_int64 * len(neighbours.PoolRecord._fields) * _MOST_POOLS)()
_listed: list[neighbours.PoolRecord] = []  # Each keeps its place, by which the C knows it.
_core_mask = (ctypes.c_char * _MASK_BYTES)()
_adopted: list[Library] = []  # never unloaded, since threads run its code

_modules_seen = 0
_neighbours_seen: list[bool] | None = None
_default = _ceiling = MOST_THREADS
_ask_pytorch: Callable[[], int] | None = None


def limit() -> int:
    """Return the number of threads to use now: the default, or fewer if threadpoolctl or PyTorch says so."""
    if len(sys.modules) != _modules_seen or _surroundings[_IS_STALE]:
        _survey()
    most = _default if _default < _ceiling else _ceiling
    if _ask_pytorch is None:
        return most
    # Unlike OpenMP's own setting, this also reaches threads other than the one that made it.
    allowed = _ask_pytorch()
    return allowed if allowed < most else most


def declarations() -> str:
    """Return the C that declares what native/pool.c is told."""
    counts = f"#define SA_POOLS {_MOST_POOLS}\n#define SA_MOST_THREADS {MOST_THREADS}\n"
    return counts + structs.declarations([SurroundingsRecord, neighbours.PoolRecord])


def adopt(code: Library) -> Library:
    """Start the thread pool in `code`, unless the process has one. Return the library that has it."""
    _survey()
    if not _adopted:
        _adopted.append(code)
    _call("sa_open_pool")
    return _adopted[0]


def _survey() -> None:
    """Look for the libraries that have been imported since last time."""
    global _modules_seen, _neighbours_seen, _default, _ask_pytorch
    count = len(sys.modules)
    present = [hasattr(sys.modules.get(name), "__file__") for name in neighbours.MODULES]
    _ask_pytorch = getattr(sys.modules.get("torch"), "get_num_threads", None)
    if present != _neighbours_seen or _surroundings[_IS_STALE]:
        cores = neighbours.unbound_cores()
        _default = default_threads(len(cores))
        _listed[:] = list(dict.fromkeys([*_listed, *neighbours.pools()]))[:_MOST_POOLS]
        for record, pool in zip(_pools, [*_listed, *[neighbours.PoolRecord()] * _MOST_POOLS], strict=False):
            record[::-1] = pool[::-1]  # The C may be reading, so `start` comes last.
        _core_mask.raw = sum(1 << core for core in cores).to_bytes(_MASK_BYTES, "little")
        told = SurroundingsRecord(
            main_thread=threading.main_thread().ident or 0,
            cores=len(cores),
            core_mask=ctypes.addressof(_core_mask),
            core_bytes=_MASK_BYTES * neighbours.binds_threads(),
            pools=ctypes.addressof(_pools),
        )
        _surroundings[:] = list(told)
    _modules_seen, _neighbours_seen = count, present


def _call(name: str) -> None:
    if _adopted:
        _adopted[0].function(name)(_surroundings)  # type: ignore[arg-type]


def _before_fork() -> None:
    _call("sa_before_fork")
    neighbours.end_teams()


def _after_fork_in_child() -> None:
    global _modules_seen, _neighbours_seen
    neighbours.note_fork()
    _listed.clear()
    _surroundings[_MAIN_THREAD] = 0  # Nothing is borrowed until a survey.
    _modules_seen, _neighbours_seen = 0, None
    _call("sa_forget_threads")


def _answer_to_threadpoolctl() -> None:
    """Appear among threadpoolctl's OpenMP libraries, with a limit that holds for the whole process."""
    try:
        import threadpoolctl  # type: ignore[import-untyped]
    except ImportError:
        return
    if not hasattr(threadpoolctl, "register"):
        return

    class Controller(threadpoolctl.LibController):  # type: ignore[misc]
        user_api, internal_api = "openmp", "sparseauto"
        # threadpoolctl finds a pool by a library file. Ours may not be compiled yet, but this one is loaded.
        filename_prefixes = ("_sparsetools",)

        def get_num_threads(self) -> int:
            limit()
            return _default if _ceiling == MOST_THREADS else _ceiling

        def set_num_threads(self, count: int) -> None:
            global _ceiling
            _ceiling = max(count, 1)

        def get_version(self) -> None:
            return None

    threadpoolctl.register(Controller)


_answer_to_threadpoolctl()
os.register_at_fork(
    before=_before_fork, after_in_parent=lambda: _call("sa_after_fork"), after_in_child=_after_fork_in_child
)
