"""Types that look like operands but cannot be read as arrays, each with its way in."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparseauto.errors import OperandTypeError


class _Stranger(NamedTuple):
    module: str
    name: str
    way_in: str
    is_refused: Callable[[Any], bool] = lambda _: True


_STRANGERS = [
    _Stranger(
        "torch",
        "Tensor",
        "call sparseauto.torch.einsum or sparseauto.torch.evaluate, which take sparse layouts and gradients",
        lambda x: x.requires_grad or str(x.layout) != "torch.strided" or str(x.dtype) == "torch.bfloat16",
    ),
    _Stranger(
        "xarray",
        "DataArray",
        "pass its .data, with the axes in the order of its .dims",
        lambda x: not isinstance(getattr(x.data, "_meta", x.data), np.ndarray),
    ),
    _Stranger("xarray", "Dataset", "pass the .data of one of its variables"),
    _Stranger(
        "dask.array",
        "Array",
        "call sparseauto.dask.einsum or sparseauto.dask.evaluate, which work on its sparse blocks",
        lambda x: not isinstance(x._meta, np.ndarray),
    ),
    _Stranger("pyttb", "sptensor", "pass sparseauto.tensor((x.vals.ravel(), x.subs.T), shape=x.shape)"),
    _Stranger("pyttb", "tensor", "pass its .data"),
    _Stranger("pyttb", "ktensor", "pass its .weights and .factor_matrices as operands of their own"),
    _Stranger("pyttb", "ttensor", "pass its .core.data and .factor_matrices as operands of their own"),
    _Stranger(
        "scipy.sparse.linalg",
        "LinearOperator",
        "it has no entries to read, so pass the matrices that it is made of, or apply it with @",
    ),
    _Stranger("networkx", "Graph", "pass networkx.to_scipy_sparse_array(x)"),
    _Stranger("graphblas", "Matrix", "pass graphblas.io.to_scipy_sparse(x)"),
]


def is_instance(x: object, module: str, name: str) -> bool:
    """Tell whether `x` is of a class in `module`, which whoever holds such an object has imported."""
    base = getattr(sys.modules.get(module), name, None)
    return isinstance(base, type) and isinstance(x, base)


def refuse_stranger(x: object, name: str) -> None:
    """Raise an error with the way in, if `x` is a type that NumPy would misread or make dense."""
    for stranger in _STRANGERS:
        if is_instance(x, stranger.module, stranger.name) and stranger.is_refused(x):
            kind = f"{stranger.module}.{stranger.name}"
            raise OperandTypeError(f"{name}, a {kind}, cannot be read here; {stranger.way_in}")
