"""The decorator `jit`."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import math
from collections.abc import Callable
from types import MethodType
from typing import Any, Generic, ParamSpec, TypeVar, overload

from sparseauto.errors import OperandTypeError
from sparseauto.tracing import hooks
from sparseauto.tracing.forms import ARRAY_CLASSES
from sparseauto.tracing.journal import Journal
from sparseauto.tracing.trace import Trace

P = ParamSpec("P")
R = TypeVar("R")

_SMALL_EXTENT = 2048  # the product of two such extents is still cheap to build
_LONG_LOOP = 100  # rounds
_UNTRACED_CALLS = 63
_SHAPES_KEPT = 256


@overload
def jit(function: Callable[P, R], /, *, strict: bool = False) -> Jitted[P, R]: ...
@overload
def jit(*, strict: bool = False) -> Callable[[Callable[P, R]], Jitted[P, R]]: ...
def jit(function: Any = None, /, *, strict: bool = False) -> Any:
    """Make a function that was written for NumPy and SciPy faster, by fusing its operations.

    The function runs on every call, and returns the same types, dtypes and shapes, and the same values up to
    rounding. An operation on arrays that has no formula runs in NumPy or SciPy as before; with `strict=True`
    it raises `NotFusedError` instead. The result's `explain` method tells which is which.
    """
    if function is None:
        return functools.partial(jit, strict=strict)
    if not callable(function):
        raise OperandTypeError(f"jit takes a function, not a {type(function).__name__}; pass strict= by name")
    return Jitted(function, strict)


class Jitted(hooks.Traceable, Generic[P, R]):
    """A function whose operations on arrays are fused. `jit` makes one."""

    def __init__(self, function: Callable[P, R], is_strict: bool) -> None:
        functools.update_wrapper(self, function)
        self.function, self.is_strict = function, is_strict
        self._package = str(getattr(function, "__module__", "")).partition(".")[0]
        # For arguments with which tracing gained nothing, the calls to make without it before trying again.
        self._untraced: dict[tuple[Any, ...], int] = {}

    def __call__(self, /, *arguments: P.args, **keywords: P.kwargs) -> R:
        if self._untraced and (left := self._untraced.get(key := _shapes(arguments, keywords))):
            self._untraced[key] = left - 1
            return self.function(*arguments, **keywords)  # type: ignore[no-any-return]
        trace = Trace(self._package, Journal({}, is_strict=True) if self.is_strict else None)
        result: R = self._traced(trace, arguments, keywords)
        if trace.gain <= 0 and not self.is_strict:
            values: tuple[Any, ...] = (*arguments, *keywords.values())
            shapes = [x.shape for x in values if type(x) in ARRAY_CLASSES]
            largest = max(sum(shapes, ()), default=math.inf)
            # A branch that was not taken this time may hold a product that must never be built.
            is_typical = not trace.may_branch and largest < math.inf
            if is_typical or largest <= _SMALL_EXTENT or trace.rounds > _LONG_LOOP:
                if len(self._untraced) >= _SHAPES_KEPT:
                    self._untraced.clear()
                self._untraced[_shapes(arguments, keywords)] = _UNTRACED_CALLS
        return result

    def explain(self, /, *arguments: P.args, **keywords: P.kwargs) -> str:
        """Run the function on copies of the arrays, and describe the programs and what ran outside them."""
        originals = {id(x): x for x in (*arguments, *keywords.values()) if type(x) in ARRAY_CLASSES}
        copies = {key: copy.deepcopy(x) for key, x in originals.items()}
        given = tuple(copies.get(id(x), x) for x in arguments)
        named = {name: copies.get(id(x), x) for name, x in keywords.items()}
        names = {}
        with contextlib.suppress(TypeError, ValueError):  # the call itself reports wrong arguments
            bound = inspect.signature(self.function).bind(*given, **named).arguments
            names = {id(x): name for name, x in bound.items() if type(x) in ARRAY_CLASSES}
        journal = Journal(names, is_strict=False)
        self._traced(Trace(self._package, journal), given, named)
        return str(journal)

    def _traced(self, trace: Trace, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        token = hooks.current.set(trace)
        try:
            values = [*arguments, *keywords.values()]
            named, given, function = hooks.prepared(self.function, values, tuple(keywords), is_asked=True)
            return trace.real([function(*given, **named)])[0]
        finally:
            hooks.current.reset(token)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        bound = object.__new__(Jitted)
        vars(bound).update(vars(self), function=MethodType(self.function, instance))
        bound.__wrapped__ = bound.function  # type: ignore[attr-defined]
        return bound

    def __reduce__(self) -> Any:
        if isinstance(self.function, MethodType):
            return getattr, (self.function.__self__, self.function.__name__)
        # A decorated function is found by its name, which is no longer that of the function inside.
        home: Any = inspect.getmodule(self.function)
        name = getattr(self, "__qualname__", "")
        is_decorated = functools.reduce(lambda x, part: getattr(x, part, None), name.split("."), home) is self
        return name if is_decorated else (Jitted, (self.function, self.is_strict))

    def __repr__(self) -> str:
        return f"jit({self.function!r})"


def _shapes(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, ...]:
    values = (*arguments, *keywords.values()) if keywords else arguments
    return tuple(
        [x.shape if type(x) in ARRAY_CLASSES else x if type(x) in (bool, str) else type(x) for x in values]
    )
