"""The dtype of each result, as NumPy would choose it, and the one dtype in which the kernel computes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparseauto.api.options import Options
from sparseauto.codegen.elementwise import supports
from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.notation.nodes import (
    COORDINATE,
    Access,
    Addition,
    Call,
    Constant,
    Expression,
    Node,
    Reduction,
    Sum,
    accesses,
    children,
)
from sparseauto.notation.operators import COMPARISONS, TRANSPARENT
from sparseauto.storage.tensors import number_dtype

DType = np.dtype[Any]
# A dtype; or a Python number for constants, truth values and counts, which adapt to the arrays beside them.
_Natural = Any


class DTypes(NamedTuple):
    results: tuple[DType, ...]
    kernel: DType
    booleans: frozenset[str]  # the definitions of dtype bool, whose sums are logical ors
    unread: frozenset[str]  # the operands of which only the pattern matters


def dtypes_for(
    program: Expression,
    given: Mapping[str, DType],
    extents: Mapping[str, int],
    sparse: Set[str],
    options: Options,
    out: DType | None,
) -> DTypes:
    """Return the dtypes for a program whose operands have the dtypes `given`.

    `sparse` names its sparse tensors.
    """
    known: dict[str, _Natural] = {name: number_dtype(dtype, name) for name, dtype in given.items()}
    known[COORDINATE] = 0
    naturals: list[_Natural] = []
    for formula in program.formulas:
        known[formula.result.name] = _natural(formula.value, known, naturals)
    nodes = [node for formula in program.formulas for node in _computed(formula.value)]
    read = {node.name for node in nodes if isinstance(node, Access)}
    outs = [] if out is None else [number_dtype(out, "out")]
    wanted = [known[result.name] for result in program.results]
    results = [
        np.result_type(natural, *outs) if options.dtype is None else options.dtype for natural in wanted
    ]

    # Truth values and counts of real data are found in the dtype of that data, and cast afterwards.
    has_data = any(isinstance(natural, np.dtype) for natural in naturals)
    counted = [has_data and isinstance(natural, int) for natural in wanted]
    exact = [dtype for dtype, is_counted in zip(results, counted, strict=True) if not is_counted]
    common = options.dtype if options.dtype is not None and exact else np.result_type(*exact, *naturals)
    for name in read.intersection(given):
        _require_cast(given[name], common, options.casting, name)
    if out is not None:
        _require_cast(results[-1], out, options.casting, "the result, to fit out,")
    kernel = np.dtype(np.float32) if common == np.float16 else common
    if (
        kernel.kind in "biu"
        and kernel.itemsize < 8
        and any(type(natural) is int for natural in wanted)
        and has_data
    ):
        kernel = np.dtype(np.int64)
    # In a program of gradients, sums of ones are only divisors, which may round like any other number.
    counting = [node for node in nodes if not (program.parameters and isinstance(node, Sum))]
    kernel = holding(kernel, max((_largest_count(n, known, extents, sparse) for n in counting), default=0))
    for node in nodes:
        _require_meaning(node, kernel)
    booleans = (
        f.result.name
        for f in program.definitions
        if isinstance(n := known[f.result.name], np.dtype) and n.kind == "b"
    )
    return DTypes(tuple(results), kernel, frozenset(booleans), frozenset(given) - read)


def cast_result(values: NDArray[Any], dtype: DType) -> NDArray[Any]:
    """Return the values that a kernel computed in the `dtype` of their result."""
    values = values if dtype.kind == "c" else values.real
    if dtype.kind in "iu" and values.dtype.kind == "f":
        if not np.all(np.abs(values) <= 2.0 ** (np.finfo(values.dtype).nmant + 1)):
            raise OperandError(
                f"a result of dtype {dtype} has values that {values.dtype}, in which this program computes, "
                "cannot hold exactly; compute that result in a call of its own"
            )
        values = values.astype(np.int64)  # from which narrower integers wrap around, as NumPy's do
    return values.astype(dtype, copy=False)


def _computed(node: Node) -> Iterator[Node]:
    """Yield `node` and all in it, but for the operands that only lend their patterns."""
    yield node
    if isinstance(node, Reduction):
        yield from _computed(node.body)
    elif not (isinstance(node, Call) and node.function == "stored"):
        for child in children(node):
            yield from _computed(child)


def _natural(node: Node, known: Mapping[str, _Natural], seen: list[_Natural]) -> _Natural:
    """Return the dtype that NumPy would give `node`, and add those of all its parts to `seen`."""
    found: _Natural
    match node:
        case Access(name):
            found = known[name]
        case Constant(value):
            found = value
        case Call("stored"):
            found = 1
        case Reduction(operator, body=body, empty=empty):
            inner = _natural(body, known, seen)
            parts = [True if operator in ("any", "all") else 0 if operator.startswith("arg") else inner]
            parts += [1.0] * (operator in ("mean", "logsumexp", "softmax"))
            parts += [] if empty is None or (empty in (0, 1) and isinstance(empty, int)) else [empty]
            found = _common(parts, is_added=operator == "sum")
        case _:
            found = _of_operation(node, [_natural(child, known, seen) for child in children(node)])
    # A count does not widen booleans by itself; `holding` sees to it that the kernel can count that far.
    seen.append(found if isinstance(node, Constant) or not isinstance(found, int) else True)
    return found


def _of_operation(node: Node, parts: list[_Natural]) -> _Natural:
    if not isinstance(node, Call):
        return _common(parts, is_added=isinstance(node, Addition | Sum))
    if node.function in COMPARISONS.values():
        return True
    match node:
        case Call("detach"):
            return 0  # It marks the coordinate that `argmax` found.
        case Call("where"):
            parts = parts[1:]
        case Call("power", (_, Constant(int(exponent)))) if exponent < 0:
            parts.append(1.0)
        case Call(function) if function not in TRANSPARENT and not supports(function, np.dtype(int)):
            parts.append(1.0)
    found = _common(parts)
    return np.empty(0, found).real.dtype if node.function == "abs" and isinstance(found, np.dtype) else found


def _common(parts: list[_Natural], is_added: bool = False) -> _Natural:
    if any(isinstance(part, np.dtype) for part in parts):
        return np.result_type(*parts)
    if not is_added and all(isinstance(part, bool) for part in parts):
        return True
    return sum(type(part)() for part in parts)


def _largest_count(
    node: Node, known: Mapping[str, _Natural], extents: Mapping[str, int], sparse: Set[str]
) -> int:
    """Return the largest coordinate, or number of positions, that the kernel must hold exactly for `node`."""
    match node:
        case Call(function, parts) if function in COMPARISONS.values():
            mentions = [a for part in parts for a in accesses(part) if a.name == COORDINATE]
            # Two bare coordinates are compared as integers.
            return (
                0 if tuple(mentions) == parts else max((extents[a.indices[0]] for a in mentions), default=0)
            )
        case Reduction("argmax" | "argmin", indices) | Reduction("all" | "max" | "min", indices, pattern=()):
            is_counted = node.operator.startswith("arg") or not sparse.isdisjoint(
                a.name for a in accesses(node.body)
            )
        case Sum(indices, body) | Reduction("sum", indices, body):
            is_counted = isinstance(_natural(body, known, []), int)
        case Addition(terms):
            return len(terms) * isinstance(_natural(node, known, []), int)
        case _:
            return 0
    return math.prod(extents[index] for index in indices) * is_counted


def holding(dtype: DType, count: int) -> DType:
    """Return `dtype`, or a wider one of its kind if it cannot hold every whole number up to `count`."""
    if dtype.kind in "fc":
        return dtype if count <= 2 ** (np.finfo(dtype).nmant + 1) else np.promote_types(dtype, np.float64)
    if count <= (1 if dtype.kind == "b" else np.iinfo(dtype).max - 1) or dtype.itemsize == 8:
        return dtype
    return np.promote_types(dtype, np.int32 if count < 2**31 - 1 else np.int64)


def _require_meaning(node: Node, kernel: DType) -> None:
    match node:
        case Call(function) if function not in TRANSPARENT and not supports(function, kernel):
            what = {"reciprocal": "division", "power": "**", "prelu": "leaky_relu"}.get(function, function)
            raise OperandTypeError(f"{what} is not defined for {kernel}; choose another dtype=")
        case Reduction("mean" | "logsumexp" | "softmax" as operator) if kernel.kind not in (
            "fc" if operator == "mean" else "f"
        ):
            raise OperandTypeError(f"{operator} is not defined for {kernel}; choose another dtype=")
        case Constant(value) if value not in (math.inf, -math.inf):
            _require_constant(value, kernel)


def _require_cast(source: DType, target: DType, casting: Any, what: str) -> None:
    if not np.can_cast(source, target, casting):
        raise OperandTypeError(
            f"{what} cannot be cast from {source} to {target} with casting={casting!r}; "
            "convert it first, or pass casting='unsafe'"
        )


def _require_constant(value: int | float | complex, dtype: DType) -> None:
    if dtype.kind in "iu" and isinstance(value, int):
        fits = abs(value) <= np.iinfo(dtype).max or value == np.iinfo(dtype).min
    elif dtype.kind == "b":
        fits = value in (0, 1)
    else:
        fits = dtype.kind == "c" or (dtype.kind == "f" and not isinstance(value, complex))
    if not fits:
        raise OperandError(f"the constant {value} does not fit {dtype}; pass a wider dtype=")
