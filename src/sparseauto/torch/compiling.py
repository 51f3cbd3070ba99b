"""Constants on their way into a graph of torch.compile, which holds only tensors and plain values."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch._dynamo.comptime import comptime

from sparseauto.storage import Tensor
from sparseauto.torch.indices import Indices, as_indices
from sparseauto.torch.memory import computed_in, numpy_dtype


class GraphConstant(NamedTuple):
    """A Tensor or a NumPy array as the graph has it. Like those, it does not widen the dtype of a call."""

    indices: Indices | None
    values: torch.Tensor

    @property
    def dtype(self) -> np.dtype[Any]:
        return numpy_dtype(computed_in(self.values.dtype))

    @property
    def ndim(self) -> int:
        return len((self.indices or self.values).shape)


def break_at_sparse(arguments: list[Any]) -> None:
    """End the graph, saying what to pass instead, before torch.compile meets a sparse tensor itself."""
    comptime(_inspect_arguments)


def _inspect_arguments(context: Any) -> None:
    # Dynamo looks at a value when it is first used. Until then it can be seen here, through internals
    # whose loss would cost only the better message.
    with suppress(AttributeError):
        for item in context.get_local("arguments")._i_will_not_complain_if_bc_breaks_VariableTracker().items:
            x = None if item.is_realized() else item.peek_value()
            if isinstance(x, torch.Tensor) and x.layout != torch.strided:
                context.graph_break(
                    f"torch.compile cannot carry a tensor of layout {x.layout}; for a whole graph, "
                    "pass a constant sa.Tensor, made once with sa.tensor(...)"
                )


def for_graph(x: Any) -> Any:
    """Return an argument as tensors and plain values. torch.compile traces this function."""
    if isinstance(x, Tensor):
        layout, shape, *tensors = _parts(x)
        return {"layout": layout, "shape": shape, "tensors": tensors}
    if isinstance(x, np.ndarray):
        return {"layout": torch.strided, "shape": (), "tensors": [torch.as_tensor(x)]}
    return x


@torch.compiler.assume_constant_result
def _parts(tensor: Tensor) -> tuple[Any, ...]:
    indices, values = as_indices(tensor, None)
    return (
        (indices.layout, indices.shape, *indices.tensors, values) if indices else (torch.strided, (), values)
    )


def from_graph(x: Any) -> Any:
    """Undo `for_graph`."""
    if not isinstance(x, dict):
        return x
    *tensors, values = x["tensors"]
    return GraphConstant(Indices(x["layout"], tuple(x["shape"]), tensors, True) if tensors else None, values)
