"""The shapes and dtypes of a call's results, for tracers whose tensors have no memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from sparseauto.api.binding import bind
from sparseauto.api.options import Options
from sparseauto.errors import OperandTypeError
from sparseauto.notation import is_formula
from sparseauto.notation.extents import origins
from sparseauto.notation.nodes import unprimed
from sparseauto.storage import tensor
from sparseauto.torch import modes
from sparseauto.torch.memory import numpy_dtype

_SPARSE_RESULT = (
    "a result is sparse, and PyTorch cannot carry a sparse tensor through torch.compile, export or tracing; "
    "use it within the same program, over a constant sa.Tensor, or ask for format='dense'"
)


def predicted(call: Any, values: Sequence[torch.Tensor]) -> list[tuple[tuple[Any, ...], torch.dtype]]:
    """Return the shape and dtype of each result of an `Invocation` whose sparse operands are `Indices`.

    The program is bound to stand-ins, and each extent, which may be symbolic, comes from an operand.
    """
    shapes = [
        x.shape if held is None else held.shape for held, x in zip(call.structures, values, strict=True)
    ]
    stand_ins = list(map(_stand_in, call.structures, shapes, values))
    binding = bind(call.program.text, stand_ins, Options(format=call.settings.format).checked(), None)
    extents = {index: shapes[position][mode] for index, (position, mode) in origins(binding.written).items()}
    for access in () if is_formula(call.program.text) else binding.written.inputs:
        # An einsum broadcasts extents of 1.
        own = zip(access.indices, shapes[binding.written.operands.index(access.name)], strict=True)
        extents |= {index: extent for index, extent in own if modes.example_size(extents[index]) == 1}
    results = []
    for result, target in zip(binding.results, call.targets or [None] * len(binding.results), strict=True):
        if result.is_sparse and call.targets is None:
            raise OperandTypeError(_SPARSE_RESULT)
        shape = (
            values[call.structures.index(target)].shape
            if target
            else [extents[unprimed(index)] for index in result.access.indices]
        )
        results.append((tuple(shape), getattr(torch, result.dtype.name)))
    return results


def _stand_in(structure: Any, shape: Sequence[Any], values: torch.Tensor) -> Any:
    extents, zero = tuple(map(modes.example_size, shape)), np.zeros((), numpy_dtype(values.dtype))
    if structure is None:
        return np.broadcast_to(zero, extents)
    return tensor((zero[None][:0], np.zeros((len(extents), 0), int)), "csf", shape=extents)
