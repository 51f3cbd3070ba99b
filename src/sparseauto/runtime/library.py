"""From C source to functions that can be called, by way of the caches in memory and on disk."""

import ctypes
import os
import sys
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from pathlib import Path

from sparseauto.errors import CompilerError
from sparseauto.machine import cpu_signature, default_threads, system
from sparseauto.reporting import logged
from sparseauto.runtime import disk_cache, toolchain

MOST_LOADED = 128
_UNIT = 4000  # characters of C that are worth a compiler process of their own

builds = 0  # how many libraries this process has compiled

_Function = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)

# Threads that want the same source take turns, so that only the first compiles it.
_turns: dict[str, object] = {}
system.in_forked_children(_turns.clear)
_POLL_SECONDS = 0.002
_HEAD_START = 0.02  # seconds in which another thread has the GIL to itself, to start a compiler


class Library:
    """Native code, which is unloaded once nothing refers to it or to its functions."""

    def __init__(self, path: Path) -> None:
        self._code = system.load_library(path)
        # Not at exit, when a daemon thread may still be running it.
        weakref.finalize(self, system.unload_library, self._code._handle).atexit = False

    def function(self, name: str) -> Callable[[bytes], int]:
        """Return the function `int name(const void *args)`, which runs without the GIL."""
        function = _Function(self.address(name))
        function.library = self  # type: ignore[attr-defined]
        return function

    def address(self, name: str) -> int:
        """Return the address of a symbol, which holds for as long as this library lives."""
        return ctypes.addressof(ctypes.c_char.in_dll(self._code, name))


def load_parts(prelude: str, parts: Sequence[str]) -> Library:
    """Return the library of `prelude` followed by `parts`. Long ones compile side by side."""
    size = sum(map(len, parts))
    groups: list[list[str]] = [[] for _ in range(min(default_threads(), len(parts), size // _UNIT or 1))]
    for part in sorted(parts, key=len, reverse=True):
        min(groups, key=lambda group: sum(map(len, group))).append(part)
    units = tuple("\n\n".join([prelude, *group]) + "\n" for group in groups)
    return load("\n\n".join([prelude, *parts]) + "\n", units if len(units) > 1 else ())


def load(source: str, units: tuple[str, ...] = ()) -> Library:
    """Return the library built from `source`. It is compiled only if no cache has it.

    `units`, if given, are files that link to the same library. They are compiled in its place.
    """
    # Not a lock: Ctrl-C can strike between taking one and entering the block that would release it.
    turn = object()
    try:
        while _turns.setdefault(source, turn) is not turn:
            time.sleep(_POLL_SECONDS)
        return _load(source, units, os.environ.get("CC", ""), os.environ.get("SPARSEAUTO_CACHE_DIR"))
    finally:
        if _turns.get(source) is turn:
            del _turns[source]


@cache
def in_background(loader: Callable[[], object]) -> None:
    """Run `loader` on another thread, once, so that the code which it loads is there when it is needed."""

    def quietly() -> None:
        with suppress(Exception):  # Whoever needs the code meets the same fault, and reports it.
            loader()

    thread = threading.Thread(target=quietly, name="sparseauto-compile")
    with suppress(RuntimeError):  # There is no room for a thread.
        thread.start()
        thread.join(_HEAD_START)


@lru_cache(MOST_LOADED)
def _load(source: str, units: tuple[str, ...], compiler_setting: str, _folder_setting: str | None) -> Library:
    # Code built for a sanitizer aborts a process without its runtime, so it never stands in for other code.
    sanitizers = [word for word in compiler_setting.split() if word.startswith("-fsanitize")]
    key = disk_cache.digest(source, sys.platform, cpu_signature(), toolchain.FLAGS, *sanitizers)
    compilers = []
    try:
        compilers = toolchain.find_compilers()
        return _from_any(compilers, key, units or (source,))
    except CompilerError:
        # What was compiled ahead of time runs where there is no compiler.
        library = _cached(key)
        if library is None:
            raise
    if compilers:
        message = f"the C compiler `{compilers[0]}` fails, so a cached kernel from another compiler is used"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return library


def _from_any(compilers: list[toolchain.Compiler], key: str, units: Sequence[str]) -> Library:
    """Return the library from the first compiler that works. If none does, raise the first one's error."""
    errors = []
    for compiler in compilers:
        own_key = key + disk_cache.digest(compiler.identity)
        try:
            library = _cached(own_key) or _built(own_key, compiler, units)
        except CompilerError as error:
            errors.append(error)
        else:
            toolchain.broken.update(compilers[: len(errors)])
            return library
    raise errors[0]


def _cached(key: str) -> Library | None:
    if path := disk_cache.find(key):
        with suppress(OSError):  # Pruned since, or linked against a C library that is not here.
            return Library(path)
    return None


def _built(key: str, compiler: toolchain.Compiler, units: Sequence[str], retry: bool = True) -> Library:
    global builds
    lines = sum(unit.count("\n") for unit in units)
    with logged(lambda: f"compiled {lines} lines of C with {compiler}"):
        path = disk_cache.store(key, disk_cache.KERNEL, partial(compiler.build, units))
    builds += 1
    try:
        return Library(path)
    except OSError as error:
        if retry and not path.exists():  # Another process cleared the cache just then.
            return _built(key, compiler, units, retry=False)
        with suppress(OSError):
            path.unlink()
        raise CompilerError(
            f"the library built by `{compiler}` cannot be loaded ({error}): "
            "set CC to a compiler for this machine, and SPARSEAUTO_CACHE_DIR to a folder where code may run"
        ) from None
