"""The dtype of a result, as NumPy would choose it, and the dtype in which the kernel computes it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparseauto.api.options import Options
from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.lowering.functions import supports
from sparseauto.notation.nodes import Access, Call, Constant, Node, children, subnodes
from sparseauto.storage.tensors import number_dtype

DType = np.dtype[Any]


def dtypes_for(
    value: Node, given: Mapping[str, DType], options: Options, out: DType | None
) -> tuple[DType, DType]:
    """The result's dtype and the kernel's."""
    native = {name: number_dtype(dtype, name) for name, dtype in given.items()}
    outs = [] if out is None else [number_dtype(out, "out")]
    result = options.dtype
    if result is None:
        result = np.result_type(_natural(value, native), *outs)
        common = np.result_type(result, *(_natural(node, native) for node in subnodes(value)))
    else:
        common = result
    for name, dtype in given.items():
        _require_cast(dtype, common, options.casting, name)
    if out is not None:
        _require_cast(result, out, options.casting, "the result, to fit out,")
    kernel = np.dtype(np.float32) if common == np.float16 else common
    for node in subnodes(value):
        if isinstance(node, Call) and not supports(node.function, kernel):
            what = "division" if node.function == "reciprocal" else node.function
            raise OperandTypeError(f"{what} is not defined for {kernel}; choose another dtype=")
        if isinstance(node, Constant):
            _require_constant(node.value, kernel)
    return result, kernel


def _natural(node: Node, given: Mapping[str, DType]) -> Any:
    """A dtype, or a Python number for constants, which adapt to the arrays beside them."""
    match node:
        case Access(name):
            return given[name]
        case Constant(value):
            return value
    parts = [_natural(child, given) for child in children(node)]
    if isinstance(node, Call) and not supports(node.function, np.dtype(int)):
        parts.append(1.0)
    if not any(isinstance(part, np.dtype) for part in parts):
        return sum(type(part)() for part in parts)
    dtype = np.result_type(*parts)
    is_magnitude = isinstance(node, Call) and node.function == "abs"
    return np.empty(0, dtype).real.dtype if is_magnitude else dtype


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
