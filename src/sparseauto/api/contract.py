"""`einsum` and `evaluate`: schedule, compile, cache and run in one call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from numpy.typing import DTypeLike, NDArray

from sparseauto import pipeline
from sparseauto.api.as_stored import run_as_stored
from sparseauto.api.binding import parsed
from sparseauto.api.operands import describe
from sparseauto.api.options import Options, out_dtype
from sparseauto.api.recent import Recent
from sparseauto.api.warm import WarmCalls
from sparseauto.errors import NotationError, OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.notation import is_formula
from sparseauto.notation.subscripts import OPERAND_NAMES, split_call
from sparseauto.runtime.threads import limit

_calls = Recent[WarmCalls](256)


def einsum(
    subscripts: Any,
    *operands: Any,
    out: NDArray[Any] | None = None,
    dtype: DTypeLike | None = None,
    format: str | Format | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    optimize: Any = None,
    order: str | None = "K",
    casting: str = "safe",
) -> Any:
    """Return what `numpy.einsum` computes on dense copies of the operands, without making them.

    `format` chooses the result's storage, `threads` is the most to use, and `memory_limit` bounds
    temporaries, in bytes. `optimize` is accepted and has no effect: the order is always searched for.
    """
    if type(subscripts) is not str:
        subscripts, operands = split_call(subscripts, *operands)
    return _contract(subscripts, operands, out, (dtype, format, threads, memory_limit, order, casting))


def evaluate(
    formula: str,
    /,
    *operands: Any,
    out: NDArray[Any] | None = None,
    dtype: DTypeLike | None = None,
    format: str | Format | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    **named: Any,
) -> Any:
    """Compute a formula such as `"A(i,l) = B(i,j) * C(j,l) + 0.5 * D(i,l)"`, or a program.

    Operands are passed by name, or by position in the order of their first appearance. The other
    arguments are those of `einsum`. A program that returns several results gives a tuple.
    """
    found = in_order(formula, operands, named)
    return _contract(formula, found, out, (dtype, format, threads, memory_limit, "K", "safe"))


def in_order(text: str, operands: Sequence[Any], named: Mapping[str, Any]) -> Sequence[Any]:
    """Return the operands given by position, then those given by name."""
    if not isinstance(text, str):
        raise OperandTypeError(f"expected a formula or einsum subscripts as a str, not {type(text).__name__}")
    if not named:
        return operands
    names = parsed(text, None).operands if is_formula(text) else OPERAND_NAMES[: text.count(",") + 1]
    left = names[len(operands) :]
    for name in named:
        if name not in left:
            fault = "is given twice" if name in names else "is no operand or option"
            raise OperandTypeError(f"{name!r} {fault}; the operands are {', '.join(names)}")
    if missing := [name for name in left if name not in named]:
        raise OperandError(f"no value for {', '.join(missing)}; pass {missing[0]}=...")
    return (*operands, *(named[name] for name in left))


def _contract(text: str, operands: Sequence[Any], out: NDArray[Any] | None, settings: tuple[Any, ...]) -> Any:
    key = text, settings, limit(), out if out is None else out_dtype(out)
    try:
        warm = _calls.get(key)
    except TypeError:  # an unhashable option, which the check below names
        warm = None
    if warm and (result := warm.first_fit(warm.calls, operands, out)) is not None:
        return result
    if settings[0] is settings[1] is None and settings[4] in ("K", "C"):  # no dtype, format or order is asked
        dense = None, "dense", *settings[2:]
        if (result := run_as_stored(text, operands, out, partial(_contract, settings=dense))) is not None:
            return result
    operands = describe(operands, text)  # lists, numbers and subclasses are now arrays, which may fit
    if warm and (result := warm.first_fit(warm.calls, operands, out)) is not None:
        return result
    if not operands and not is_formula(text):
        raise NotationError("give the subscripts and at least one operand")
    options = Options(*settings).checked()
    choice = pipeline.prepare(text, operands, options, out_dtype(out))
    warm = warm or _calls.keep(key, WarmCalls())
    return warm.add(choice, operands, is_exact=options.memory_limit is not None)(operands, out)
