"""The entry points: check the operands, give them one dtype, and hand back a PyTorch tensor."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import torch

from sparseauto.api.contract import in_order
from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.notation import is_formula, parse
from sparseauto.notation.nodes import Constant, Node, children
from sparseauto.notation.subscripts import split_call
from sparseauto.storage import Tensor, as_tensor
from sparseauto.torch.autograd import Options, pack, unpack
from sparseauto.torch.patterns import Sparse, computed_in
from sparseauto.torch.saving import contract_saving

_LAYOUTS = {"dense": torch.strided, "coo": torch.sparse_coo, "csr": torch.sparse_csr, "csc": torch.sparse_csc}
_NUMBERS = (bool, int, float, complex)
_NUMBER_OF_KIND = {"b": False, "i": 0, "u": 0, "f": 0.0, "c": 0j}


@torch.compiler.disable
def einsum(
    subscripts: Any,
    *operands: Any,
    dtype: torch.dtype | None = None,
    format: str | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    optimize: Any = None,
) -> torch.Tensor:
    """`sparseauto.einsum` on dense, CSR, CSC and COO tensors. A sparse operand's gradient has its pattern.

    Numbers and NumPy, SciPy and sparseauto arrays may be mixed in as constants. `format` is "dense",
    "coo", "csr" or "csc". `threads` and `memory_limit` hold for the gradients too.
    """
    if not isinstance(subscripts, str):
        subscripts, operands = split_call(subscripts, *operands)
    elif len(operands) == 1 and isinstance(operands[0], list | tuple):
        # torch.einsum also takes its operands as one list.
        operands = tuple(operands[0]) if any(map(torch.is_tensor, operands[0])) else operands
    return _call(subscripts, operands, dtype, format, threads, memory_limit)


@torch.compiler.disable
def evaluate(
    formula: str,
    /,
    *operands: Any,
    dtype: torch.dtype | None = None,
    format: str | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    **named: Any,
) -> torch.Tensor:
    """`sparseauto.evaluate` with gradients. The operands and options are those of `einsum`."""
    return _call(formula, in_order(formula, operands, named), dtype, format, threads, memory_limit)


def _call(
    text: str,
    operands: Sequence[Any],
    dtype: torch.dtype | None,
    format: str | None,
    threads: int | None,
    memory_limit: int | None,
) -> torch.Tensor:
    if format is not None and (not isinstance(format, str) or format not in _LAYOUTS):
        raise OperandError(f"PyTorch has no format {format!r}; use 'dense', 'coo', 'csr' or 'csc'")
    if dtype is not None and not isinstance(dtype, torch.dtype):
        raise OperandTypeError(f"dtype must be a torch.dtype such as torch.float32, not {dtype!r}")
    given = [_checked(x, f"operand {position}") for position, x in enumerate(operands)]
    dtype = dtype or _common_dtype([*given, *_constants(text)])
    computed = computed_in(dtype)
    ready = [_prepared(x, f"operand {position}", computed) for position, x in enumerate(given)]
    layouts = (x.pattern.layout for x in ready if isinstance(x, Sparse))
    layout = _LAYOUTS[format] if format else next(layouts, torch.sparse_csr)
    result = contract_saving(text, ready, Options(format, threads, memory_limit, layout))
    values = result.values if isinstance(result, Sparse) else result
    if values.dtype == computed:
        values = values.to(dtype)
    return pack(Sparse(result.pattern, values)) if isinstance(result, Sparse) else values


def _checked(x: Any, name: str) -> Any:
    """A PyTorch tensor that we can read, a Python number, or else a constant Tensor."""
    if not isinstance(x, torch.Tensor):
        return x if type(x) in _NUMBERS else as_tensor(x, name)
    if not x.is_cpu:
        raise OperandError(f"{name} is on the device {x.device}, but kernels run on the CPU; pass x.cpu()")
    if x.is_nested or x.is_quantized:
        raise OperandTypeError(f"{name} is nested or quantized; pad or dequantize it first")
    return x


@lru_cache(256)
def _constants(text: str) -> list[complex]:
    def within(node: Node) -> list[complex]:
        return [node.value] if isinstance(node, Constant) else [c for x in children(node) for c in within(x)]

    return within(parse(text).value) if is_formula(text) else []


def _common_dtype(operands: Sequence[Any]) -> torch.dtype:
    """PyTorch's promotion, in which a constant counts as a Python number of its kind."""
    tensors = [x for x in operands if isinstance(x, torch.Tensor)]
    leading = [x.dtype for x in tensors if x.ndim] or [x.dtype for x in tensors]
    if not leading:
        raise OperandTypeError("no operand is a PyTorch tensor; pass one, or call sparseauto.einsum")
    dtype = reduce(torch.promote_types, leading)
    for x in operands:
        if not isinstance(x, torch.Tensor) or not x.ndim:
            number = _NUMBER_OF_KIND[x.dtype.kind] if isinstance(x, Tensor) else x
            dtype = torch.result_type(torch.empty(1, dtype=dtype), number)
    return dtype


def _prepared(x: Any, name: str, dtype: torch.dtype) -> Any:
    if isinstance(x, Tensor):
        numpy_dtype: np.dtype[Any] = torch.empty(0, dtype=dtype).numpy().dtype
        return x.astype(numpy_dtype)
    if not isinstance(x, torch.Tensor):
        return torch.tensor(x, dtype=dtype)
    if x.layout == torch.strided:
        return x.to(dtype)
    pattern, values = unpack(x, name)
    return Sparse(pattern, values.to(dtype))
