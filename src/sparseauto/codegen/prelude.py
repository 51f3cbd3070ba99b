"""The C that goes before a kernel's functions: only the types, functions and helpers that they use."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from sparseauto.codegen.elementwise import definitions

_FLOATS = {"f": "float", "d": "double", "g": "long double"}

_ALWAYS = """\
#include <stddef.h>
#include <stdint.h>
#define INLINE static inline __attribute__((always_inline))
#define OUT_OF_LINE static __attribute__((noinline, unused))
#define RARELY(condition) __builtin_expect(condition, 0)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))"""

# What shows that a header is needed.
_HEADERS = {
    "appended.h": "appended_open(",
    "carry.h": "carry(",
    "hashed.h": "hashed_open(",
    "rows.h": "list_rows(",
    "seek.h": "BISECT( SEEK( MERGE( WITHIN(",
    "shuffle.h": "SHUFFLE(",
    "table.h": "table_open(",
    "times.h": "times(",
}


def c_type(dtype: np.dtype[Any]) -> str:
    match dtype.kind:
        case "f":
            return _FLOATS[dtype.char]
        case "c":
            return f"{_FLOATS[dtype.char.lower()]} _Complex"
        case kind:
            return f"{'' if kind == 'i' else 'u'}int{8 * dtype.itemsize}_t"


def prelude_for(parts: Iterable[str], calls: set[tuple[str, int]], dtype: np.dtype[Any]) -> list[str]:
    """Return the definitions that the C texts `parts` need, in order. They call the functions `calls`."""
    functions = definitions(calls, dtype)
    text = re.sub("//.*", "", "\n".join([*parts, *functions]))
    types = [f"typedef {c_type(dtype)} real;"]
    for lanes in sorted(set(map(int, re.findall(r"\bv(\d+)\b", text)))):
        layout = f" __attribute__((vector_size({lanes} * sizeof(real)), aligned(sizeof(real)), may_alias))"
        types.append(f"typedef real v{lanes}{layout * (lanes > 1)};")
    headers = [
        _header(name) for name, signs in _HEADERS.items() if any(sign in text for sign in signs.split())
    ]
    return [_ALWAYS, *types, *headers, *functions]


@cache
def _header(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text().strip()
