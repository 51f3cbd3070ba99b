"""A tensor's memory as a NumPy array."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import torch
from torch.utils.dlpack import to_dlpack

from sparseauto.errors import OperandTypeError
from sparseauto.storage import Array
from sparseauto.torch.modes import is_wrapped


class _Capsule:
    """Hands NumPy a finished DLPack capsule, without the checks in Python that `Tensor.__dlpack__` makes."""

    __slots__ = ("_capsule",)

    def __init__(self, x: torch.Tensor) -> None:
        self._capsule = to_dlpack(x)

    def __dlpack__(self, **_: Any) -> Any:
        return self._capsule


def view(x: torch.Tensor) -> Array:
    """Return an array over the memory of the dense tensor `x`. It is valid until `x` is resized.

    `x.numpy()` would do, but it forbids resizing `x` ever after, and with that `x += y` on a sparse `x`.
    """
    if x.is_conj() or x.is_neg() or x._is_zerotensor() or is_wrapped(x):  # the wrapper of a finished vjp
        x = x.detach().resolve_conj().resolve_neg().clone()
    try:
        return np.from_dlpack(_Capsule(x))
    except (BufferError, RuntimeError) as error:
        raise OperandTypeError(
            f"a {type(x).__name__} of dtype {x.dtype} cannot be read ({error}); pass a plain tensor, and "
            "batch gradients with torch.func.vmap or jacrev rather than vectorize= or is_grads_batched="
        ) from None


@cache
def numpy_dtype(dtype: torch.dtype) -> np.dtype[Any]:
    """Return NumPy's name for a dtype that both libraries have."""
    return np.dtype(str(dtype).removeprefix("torch."))


def computed_in(dtype: torch.dtype) -> torch.dtype:
    """Return `dtype`, or single precision for the narrower numbers that NumPy or SciPy lack."""
    if dtype.is_complex:
        return torch.complex64 if dtype.itemsize < 8 else dtype
    return torch.float32 if dtype.is_floating_point and dtype.itemsize < 4 else dtype


def cast(gradient: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """Return the gradient for an operand of `dtype`. A real operand takes the real part."""
    if gradient.dtype == dtype:
        return gradient
    return (gradient if dtype.is_complex else gradient.real).to(dtype)
