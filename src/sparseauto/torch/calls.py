"""The entry points: check the operands, give them one dtype, and hand back PyTorch tensors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from sparseauto.api.contract import in_order
from sparseauto.errors import Error, OperandError, OperandTypeError
from sparseauto.notation.subscripts import split_call
from sparseauto.storage import Tensor, as_tensor
from sparseauto.torch import modes
from sparseauto.torch.autograd import contract
from sparseauto.torch.compiling import GraphConstant, break_at_sparse, for_graph, from_graph
from sparseauto.torch.derivatives import Derived
from sparseauto.torch.indices import traced_entries
from sparseauto.torch.invocation import Invocation, Settings, Structure, run_as_operator
from sparseauto.torch.memory import computed_in, numpy_dtype
from sparseauto.torch.packing import pack, unpack
from sparseauto.torch.patterns import LAYOUTS, Pattern, Sparse
from sparseauto.torch.promotion import result_dtype

_NUMBERS = (bool, int, float, complex)


def einsum(
    subscripts: Any,
    *operands: Any,
    dtype: torch.dtype | None = None,
    format: str | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    optimize: Any = None,
) -> torch.Tensor:
    """Compute `sparseauto.einsum` on dense, CSR, CSC and COO tensors, with gradients.

    Numbers and NumPy, SciPy and sparseauto arrays may be mixed in as constants. `format` is "dense",
    "coo", "csr" or "csc". `threads` and `memory_limit` hold for the gradients too.
    """
    return _enter((subscripts, *operands), None, (dtype, format, threads, memory_limit))


def evaluate(
    formula: str,
    /,
    *operands: Any,
    dtype: torch.dtype | None = None,
    format: str | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    **named: Any,
) -> Any:
    """Compute a formula or a program as `sparseauto.evaluate` does, with gradients.

    The operands and options are those of `einsum`. Several results come as a tuple.
    """
    return _enter((formula, *operands), named, (dtype, format, threads, memory_limit))


def _enter(arguments: Sequence[Any], named: Mapping[str, Any] | None, options: Sequence[Any]) -> Any:
    if not torch.compiler.is_dynamo_compiling():
        return _eagerly(arguments, named, options)
    break_at_sparse([*arguments, *(named or {}).values()])
    named = named and {name: for_graph(x) for name, x in named.items()}
    return _in_graph([for_graph(x) for x in arguments], named, options)


@torch.compiler.allow_in_graph
def _in_graph(arguments: Sequence[Any], named: Mapping[str, Any] | None, options: Sequence[Any]) -> Any:
    """Stand for a call in the graph of torch.compile, which follows its operators but not its Python."""
    named = named and {name: from_graph(x) for name, x in named.items()}
    try:
        return _eagerly(list(map(from_graph, arguments)), named, options)
    except Error as error:
        if not modes.is_traced():
            raise
        # This breaks the graph, so the call runs outside it: with its sparse result, or to its own error.
        raise NotImplementedError(str(error)) from error


def _call(arguments: Sequence[Any], named: Mapping[str, Any] | None, options: Sequence[Any]) -> Any:
    text, operands = _text_and_operands(arguments, named)
    dtype, format, threads, memory_limit = options
    if format is not None and (not isinstance(format, str) or format not in LAYOUTS):
        raise OperandError(f"PyTorch has no format {format!r}; use 'dense', 'coo', 'csr' or 'csc'")
    if dtype is not None and not isinstance(dtype, torch.dtype):
        raise OperandTypeError(f"dtype must be a torch.dtype such as torch.float32, not {dtype!r}")
    given = [_checked(x, position) for position, x in enumerate(operands)]
    dtype = dtype or result_dtype(text, given)
    computed = computed_in(dtype)
    tensors = [x for x in given if isinstance(x, torch.Tensor)]
    is_traced, is_transformed = modes.is_traced(tensors), modes.is_transformed()
    watched = is_transformed or (torch.is_grad_enabled() and any(x.requires_grad for x in tensors))
    prepared = [_prepared(x, position, computed, is_traced, watched) for position, x in enumerate(given)]
    structures, values = zip(*prepared, strict=True) if prepared else ((), ())
    layouts = [x.layout for x in tensors if x.layout != torch.strided]
    layout = LAYOUTS[format] if format else layouts[0] if layouts else torch.sparse_csr
    call = Invocation(Derived(text, text), structures, Settings(format, threads, memory_limit, layout))
    # A tracer records the call as it was written; the operator has a gradient of its own.
    results, patterns = (run_as_operator if is_traced and not is_transformed else contract)(call, values)
    if dtype != computed:
        results = [x.to(dtype) if x.dtype == computed else x for x in results]
    found = list(map(_finished, results, patterns))
    return found[0] if len(found) == 1 else tuple(found)


_eagerly = torch.compiler.disable(_call)


def _text_and_operands(
    arguments: Sequence[Any], named: Mapping[str, Any] | None
) -> tuple[str, Sequence[Any]]:
    """Read the arguments of `evaluate`, or without `named` those of `einsum`."""
    text, *operands = arguments
    if named is not None:
        return text, in_order(text, operands, named)
    if not isinstance(text, str):
        return split_call(text, *operands)
    if (
        len(operands) == 1
        and isinstance(operands[0], list | tuple)
        and any(map(torch.is_tensor, operands[0]))
    ):
        return text, operands[0]  # torch.einsum also takes its operands as one list.
    return text, operands


def _checked(x: Any, position: int) -> Any:
    """Return a PyTorch tensor that we can read, a Python number, or else a constant."""
    if not isinstance(x, torch.Tensor):
        is_ready = type(x) in _NUMBERS or isinstance(x, Tensor | GraphConstant)
        return x if is_ready else as_tensor(x, f"operand {position}")
    if not x.is_cpu:
        raise OperandError(
            f"operand {position} is on the device {x.device}, but kernels run on the CPU; pass x.cpu()"
        )
    if x.is_nested or x.is_quantized:
        raise OperandTypeError(f"operand {position} is nested or quantized; pad or dequantize it first")
    return x


def _prepared(
    x: Any, position: int, dtype: torch.dtype, is_traced: bool, watched: bool
) -> tuple[Structure, Any]:
    """Return the structure of an operand, and its values in `dtype`."""
    structure: Structure
    if isinstance(x, torch.Tensor):
        if x.layout == torch.strided:
            structure = None
        elif is_traced or modes.is_wrapped(x):
            structure, x = traced_entries(x, f"operand {position}")
        elif modes.is_transformed():
            with modes.untransformed():
                structure, x = unpack(x, f"operand {position}", watched)
        else:
            structure, x = unpack(x, f"operand {position}", watched)
    elif isinstance(x, Tensor):
        return x.astype(numpy_dtype(dtype)), None
    elif isinstance(x, GraphConstant):
        structure, x = x.indices, x.values
        if structure and not is_traced:
            with modes.untransformed():
                return structure.read(x, f"operand {position}")[0].astype(numpy_dtype(dtype)), None
    else:
        return None, torch.scalar_tensor(x, dtype=dtype)
    return structure, x if x.dtype == dtype else x.to(dtype)


def _finished(values: torch.Tensor, pattern: Pattern | None) -> torch.Tensor:
    if pattern is None:
        return values
    if not modes.is_transformed():
        return pack(Sparse(pattern, values))
    try:
        return pattern.to_torch(values)
    except RuntimeError:
        raise OperandTypeError(
            f"PyTorch cannot carry a result of layout {pattern.layout} through this transform of torch.func; "
            "use it within the same program, over a constant sa.Tensor, or ask for format='dense'"
        ) from None
