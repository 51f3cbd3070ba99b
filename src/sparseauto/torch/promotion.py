"""The dtype of a call's results, by PyTorch's rules."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import torch

from sparseauto.api.binding import parsed
from sparseauto.errors import OperandTypeError
from sparseauto.notation import is_formula
from sparseauto.notation.nodes import Constant, subnodes
from sparseauto.torch import modes

_NUMBER_OF_KIND = {"b": False, "i": 0, "u": 0, "f": 0.0, "c": 0j}


def result_dtype(text: str, operands: Sequence[Any]) -> torch.dtype:
    """Return the promoted dtype of the operands. A constant counts as a Python number of its kind.

    Under autocast, a call on several arrays is lowered as a matrix product is.
    """
    dtype = _promoted(text, *map(_kind, operands))
    is_lowered = torch.is_autocast_enabled("cpu") and dtype.is_floating_point and dtype != torch.float64
    if is_lowered and sum(bool(getattr(x, "ndim", 0)) for x in operands) > 1:
        return torch.get_autocast_dtype("cpu")
    return dtype


def _kind(x: Any) -> Any:
    if isinstance(x, torch.Tensor):
        return x.dtype, x.ndim > 0
    return {bool: "b", int: "i", float: "f", complex: "c"}.get(type(x)) or x.dtype.kind


@lru_cache(256)
def _promoted(text: str, *kinds: Any) -> torch.dtype:
    tensors = [kind for kind in kinds if isinstance(kind, tuple)]
    leading = [dtype for dtype, has_modes in tensors if has_modes] or [dtype for dtype, _ in tensors]
    if not leading:
        raise OperandTypeError("no operand is a PyTorch tensor; pass one, or call sparseauto.einsum")
    dtype = reduce(torch.promote_types, leading)
    numbers = [_NUMBER_OF_KIND[kind] for kind in kinds if isinstance(kind, str)]
    for formula in parsed(text, None).formulas if is_formula(text) else ():
        numbers += [node.value for node in subnodes(formula.value) if isinstance(node, Constant)]
    with modes.untraced():
        for other in [
            *numbers,
            *(torch.empty((), dtype=kind) for kind, has_modes in tensors if not has_modes),
        ]:
            dtype = torch.result_type(torch.empty(1, dtype=dtype), other)
    return dtype
