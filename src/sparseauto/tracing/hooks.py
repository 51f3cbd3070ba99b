"""What an instrumented function does in place of its operators, attribute loads and calls.

Each hook takes the values that the instruction would have taken from the stack, as a tuple. One that
returns several gives the topmost first.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import lru_cache, partial
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparseauto.tracing import catalogue
from sparseauto.tracing.bytecode import decode
from sparseauto.tracing.catalogue import Primitive
from sparseauto.tracing.effects import INERT, is_users, runs_code
from sparseauto.tracing.forms import ARRAY_CLASSES, NUMBER_CLASSES, SPARSE_CLASSES, Sort, sample
from sparseauto.tracing.instrumentation import NULL, UntraceableError, as_hook, instrumented
from sparseauto.tracing.trace import Pending, Trace

Values = Sequence[Any]
Call = tuple[dict[str, Any], tuple[Any, ...], Any]  # keywords, arguments and the function

current: ContextVar[Trace] = ContextVar("trace")
_TRACED = ARRAY_CLASSES | {Pending}
_CATALOGUED = {FunctionType, BuiltinFunctionType, np.ufunc, type(np.sum), type, type(sp.csr_array)}


class Traceable:
    """A wrapper around `function` that a trace looks through."""

    function: Callable[..., Any]
    is_strict: bool


def keep(values: Values) -> Values:
    """Give real arrays to an instruction that stores them."""
    return current.get().real(values)[::-1] if Pending in map(type, values) else values[::-1]


def read(values: Values) -> Values:
    """Give real arrays to an instruction that calls their methods."""
    return _readable(values)[::-1]


def change(values: Values) -> Values:
    """Give real arrays to an instruction that may change them, or others."""
    trace = current.get()
    if trace.journal and len(values) > 2 and any(type(x) in _TRACED for x in values[1:2]):
        trace.journal.note("assigning to elements", "it changes an array in place")
    return trace.barrier(values)[::-1]


def loop(_: Values) -> None:
    """End a program with each round of a loop, so that one kernel serves every round."""
    trace = current.get()
    trace.rounds += 1
    trace.barrier()


def release(values: Values) -> Any:
    """Drop a pending value from a variable that is not read again, so that it need not be stored."""
    return None if type(values[0]) is Pending else values[0]


def truth(values: Values) -> bool:
    return bool(_readable(values)[0])


def negative(values: Values) -> Any:
    return _operate(catalogue.NEGATIVE, values)


def binary(values: Values) -> Any:
    x, y, symbol = values
    operation = catalogue.OPERATORS.get(symbol)
    if operation is None:
        return _update(x, y, symbol)
    if symbol == "[]" and type(x) in _TRACED:
        index = y if type(y) is tuple else (y,)
        if all(part is None or part is ... or (type(part) is slice and _is_colon(part)) for part in index):
            return _operate(
                catalogue.NEW_AXES, (x, tuple([0 if type(part) is slice else part for part in index]))
            )
    return _operate(operation, (x, y))


def attribute(values: Values) -> Any:
    x, name = values
    cls: Any = type(x)
    if cls in _TRACED:
        if operation := catalogue.ATTRIBUTES.get(name):
            return _operate(operation, (x,))
        if cls is Pending:
            form = x.deferred.operation.result
            if x.deferred.value is None and name in ("shape", "dtype", "ndim"):
                return len(form.shape) if name == "ndim" else getattr(form, name)
            (x,) = current.get().real((x,))
    elif cls is not ModuleType and runs_code(cls, name):
        current.get().barrier()
    return getattr(x, name)


def method(values: Values) -> tuple[Any, Any]:
    x, name = values
    if type(x) in _TRACED and (operation := catalogue.METHODS.get(name)):
        return x, operation
    return attribute(values), NULL


def special(values: Values) -> tuple[Any, Any]:
    """Look up `__enter__` or `__exit__`, as a function and its first argument."""
    (x,), name = current.get().barrier(values[:1]), values[1]
    if not hasattr(type(x), name):
        raise TypeError(f"{type(x).__name__!r} object does not support the context manager protocol")
    return getattr(x, name), _call_with


def call(values: Values) -> Call:
    first, second, *arguments, keywords = values
    if first is NULL or second is NULL:
        return prepared(second if first is NULL else first, arguments, keywords)
    return prepared(first, [second, *arguments], keywords)


def call_unpacked(values: Values) -> Call:
    first, second, arguments, named = values
    (arguments,), named = _readable((arguments,)), {} if named is NULL else named
    return prepared(second if first is NULL else first, [*arguments, *named.values()], tuple(named))


def prepared(function: Any, values: Values, keywords: tuple[str, ...], is_asked: bool = False) -> Call:
    """Return the call to make in place of `function(*values)`. The last values are passed by `keywords`.

    `is_asked` says that the user decorated `function`, so that it is traced wherever it comes from.
    """
    trace, cls = current.get(), type(function)
    operation, reason = None, "it has no formula"
    if cls is Primitive:
        operation, function = function, function.run
    elif cls in _CATALOGUED:
        if function in catalogue.INQUIRIES and values:
            return _split(function, [_sample(values[0]), *trace.real(values[1:])], keywords)
        if function is len and len(values) == 1 and (rows := _rows(values[0])):
            return {}, (rows,), _identity
        if function in catalogue.PURE:
            return _split(function, _readable(values), keywords)
        if cls is FunctionType and (is_asked or is_users(function, trace.package)):
            try:
                return _entered(function, values, keywords, trace)
            except UntraceableError as error:
                reason = str(error)
        else:
            operation = catalogue.operation_for(function)
    elif cls is MethodType:
        return prepared(function.__func__, [function.__self__, *values], keywords, is_asked)
    elif cls is partial and not function.keywords.keys() & keywords:
        values = [*function.args, *values, *function.keywords.values()]
        return prepared(function.func, values, (*keywords, *function.keywords), is_asked)
    elif issubclass(cls, Traceable) and not function.is_strict:
        return prepared(function.function, values, keywords, is_asked=True)
    if operation is not None:
        if _TRACED.isdisjoint(map(type, values)):
            if NUMBER_CLASSES.issuperset(map(type, values)):
                return _split(function, values, keywords)
        elif isinstance(found := trace.record(operation, values, keywords), Pending):
            return {}, (found,), _identity
        else:
            reason = found
    if trace.journal and not issubclass(cls, Traceable):
        owner = function.__self__ if cls is BuiltinFunctionType else None
        if is_asked or (type(owner) not in (list, dict) and _involves_arrays([owner, *values])):
            name = operation.name if operation else getattr(function, "__name__", cls.__name__)
            trace.journal.note(name, reason)
    function, *values = trace.barrier([function, *values])
    return _split(function, values, keywords)


def _operate(operation: Primitive, values: Values) -> Any:
    if not _TRACED.isdisjoint(map(type, values)):
        trace = current.get()
        found = trace.record(operation, values)
        if type(found) is Pending:
            return found
        if trace.journal and not (operation.name == "indexing" and type(values[0]) not in _TRACED):
            trace.journal.note(operation.name, str(found))
    return operation.run(*_readable(values))


def _update(x: Any, y: Any, symbol: str) -> Any:
    """Carry out `x += y` or the like."""
    trace, plain = current.get(), catalogue.OPERATORS[symbol[:-1]]
    if _class_of(x) in NUMBER_CLASSES:
        return _operate(plain, (x, y))
    is_dense = _class_of(x) is np.ndarray and _class_of(y) not in SPARSE_CLASSES
    if type(x) is Pending and is_dense and symbol != "@=" and trace.redefine(x, plain, y):
        return x
    if trace.journal and type(x) in _TRACED:
        trace.journal.note(symbol, "it changes an array in place")
    return catalogue.IN_PLACE[symbol].run(*trace.barrier((x, y)))


def _class_of(x: Any) -> Any:
    return x.deferred.operation.result.cls if type(x) is Pending else type(x)


def _readable(values: Values) -> Values:
    """Return real values. If using them may run the user's code or sort a sparse matrix, settle first."""
    if INERT.issuperset(map(type, values)):
        return values
    trace = current.get()
    values = trace.real(values)
    return values if INERT.issuperset(map(type, values)) else trace.barrier(values)


def _entered(function: FunctionType, values: Values, keywords: tuple[str, ...], trace: Trace) -> Call:
    """Return a call of the instrumented copy of `function`."""
    original = function.__code__
    code, lets_arguments_out, has_branches = _instrumented(original, original.co_filename)
    trace.may_branch |= has_branches
    copy = FunctionType(
        code, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__, copy.__qualname__ = function.__kwdefaults__, function.__qualname__
    return _split(copy, trace.real(values) if lets_arguments_out else values, keywords)


@lru_cache(1024)
def _instrumented(code: CodeType, filename: str) -> tuple[CodeType, bool, bool]:
    """Instrument `code`. Tell whether it puts arguments in a tuple, dict or closure, and whether it jumps."""
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    is_variadic = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    lets_arguments_out = bool(is_variadic or set(arguments) & set(code.co_cellvars))
    return instrumented(code, _HOOKS), lets_arguments_out, any(x.target is not None for x in decode(code))


def _split(function: Any, values: Values, keywords: tuple[str, ...]) -> Call:
    count = len(values) - len(keywords)
    return (
        dict(zip(keywords, values[count:], strict=True)) if keywords else {},
        tuple(values[:count]),
        function,
    )


def _sample(x: Any) -> Any:
    if type(x) is not Pending:
        return x
    return sample(*x.deferred.operation.result.miniature) if x.deferred.value is None else x.deferred.value


def _rows(x: Any) -> int | None:
    """Return the length of a dense array that is still pending."""
    if type(x) is not Pending or x.deferred.value is not None:
        return None
    form = x.deferred.operation.result
    return form.shape[0] if form.sort is Sort.DENSE and form.shape else None


def _involves_arrays(values: Values) -> bool:
    parts = [part for x in values for part in (x if type(x) in (list, tuple) else [x])]
    return any(issubclass(_class_of(x), np.ndarray | sp.sparray | sp.spmatrix) for x in parts)


def _is_colon(part: slice) -> bool:
    return part.start is part.stop is part.step is None


def _identity(x: Any) -> Any:
    return x


def _call_with(function: Any, *arguments: Any) -> Any:
    return function(*arguments)


_HOOKS = {
    hook.__name__: as_hook(hook)
    for hook in (
        keep,
        read,
        change,
        loop,
        release,
        truth,
        negative,
        binary,
        attribute,
        method,
        special,
        call,
        call_unpacked,
    )
}
