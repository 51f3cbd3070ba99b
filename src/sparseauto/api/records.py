"""Compiled schedules on disk, so that a later process neither measures, searches nor lowers.

A record is a pickle. That trusts the cache folder no further than loading kernels from it does, and the key
holds a stamp of this package's files, so only the code that wrote a record ever reads it.
"""

from __future__ import annotations

import os
import pickle
import sys
from collections.abc import Hashable, Iterator
from dataclasses import fields

import numpy as np

from sparseauto.api.compiled import Compiled
from sparseauto.machine import available_memory, host
from sparseauto.runtime import disk_cache, library

_SAVED = [field.name for field in fields(Compiled) if field.init and field.name != "library"]


def _files(folder: str) -> Iterator[tuple[str, int, int]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith((".py", ".c", ".h")):
                yield entry.path, entry.stat().st_size, entry.stat().st_mtime_ns
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _files(entry.path)


def _version() -> str:
    """Return a stamp that changes with the cost model, the search, or any other file of the package."""
    try:
        files = sorted(_files(os.path.dirname(os.path.dirname(__file__))))
    except OSError:  # The package is no folder, as in a zip file, so records serve this process alone.
        return os.urandom(16).hex()
    return disk_cache.digest(repr(files), sys.version, np.__version__)


# Taken now, since the files may be replaced while this process goes on running the old code.
VERSION = _version()


def save(question: Hashable, compiled: Compiled) -> None:
    """Keep `compiled` as the answer to `question`, whose `repr` must be the same in every process."""
    disk_cache.remember(_key(question), pickle.dumps({name: getattr(compiled, name) for name in _SAVED}))


def find(question: Hashable) -> Compiled | None:
    """Return what was saved for `question` on this kind of machine, with its code loaded."""
    content = disk_cache.recall(_key(question))
    if content is None:
        return None
    parts = pickle.loads(content)
    kernel = parts["kernel"]
    return Compiled(**parts, library=library.load_parts(kernel.prelude, kernel.parts))


def _key(question: Hashable) -> str:
    return repr((VERSION, host(), available_memory(), question))
