"""Load the C code that speeds up reading. Everything works without it, more slowly."""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import cache
from importlib.resources import files

from sparseauto.errors import Error
from sparseauto.machine import default_threads
from sparseauto.runtime import library

_MOST_THREADS = 8  # More would only wait for the one that reads the file.


@cache
def c_function(file: str, name: str) -> Callable[..., int] | None:
    """Return a function of integers and addresses from a C file, or None if it cannot be compiled."""
    try:
        function = library.load(files("sparseauto.files").joinpath(file).read_text()).function(name)
    except Error:
        return None
    return lambda *arguments: function(struct.pack(f"{len(arguments)}q", *arguments))


def reading_threads() -> int:
    return min(default_threads(), _MOST_THREADS)
