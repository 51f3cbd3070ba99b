"""Which code a trace may follow, and which operations cannot change an array behind its back."""

from __future__ import annotations

import inspect
import sysconfig
from functools import cached_property, lru_cache
from types import FunctionType

import numpy as np

from sparseauto.tracing.forms import NUMBER_CLASSES

# Using a value of these classes runs none of the user's code.
INERT = NUMBER_CLASSES | {
    np.ndarray,
    np.matrix,
    type(None),
    str,
    tuple,
    list,
    dict,
    range,
    slice,
    type,
    type(...),
}
INERT |= {type(np.dtype(cls)) for cls in NUMBER_CLASSES}
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")} | {"<frozen"})
_NEVER_TRACED = ("numpy", "scipy", "sparseauto")


def is_users(function: FunctionType, own_package: str) -> bool:
    """Tell whether `function` is the user's, or of the package whose function was decorated."""
    package = str(function.__globals__.get("__name__")).partition(".")[0]
    is_installed = function.__code__.co_filename.startswith(_LIBRARIES)
    return package not in _NEVER_TRACED and (package == own_package or not is_installed)


@lru_cache(1024)
def runs_code(cls: type, name: str) -> bool:
    """Tell whether reading an attribute may run a property or the like."""
    found = inspect.getattr_static(cls, name, None)
    getters = getattr(type(found), "__get__", None), getattr(cls, "__getattr__", None), cls.__getattribute__
    return isinstance(found, property | cached_property) or any(type(x) is FunctionType for x in getters)
