"""What PyTorch is doing around a call: tracing it, or transforming it with torch.func.

PyTorch has no public way to ask, so its internals are used here and, for these questions, nowhere else.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch._subclasses import fake_tensor
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import get_proxy_mode
from torch.utils._python_dispatch import _disable_current_modes

_PLAIN = (torch.Tensor, torch.nn.Parameter, type(None))
_UNKNOWN_SIZE = 1024  # stands for one that depends on data

is_fake = fake_tensor.is_fake
is_wrapped = _functorch.is_functorch_wrapped_tensor


def is_traced(values: Sequence[Any] = ()) -> bool:
    """Return whether operators are being recorded, or one of `values` has no memory to read."""
    has_modes = torch._C._len_torch_dispatch_stack() or torch._C._is_torch_function_mode_enabled()
    if has_modes and (get_proxy_mode() or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE)):
        return True
    for x in values:
        if type(x) not in _PLAIN and is_fake(x):
            return True
    return bool(torch._C._is_tracing())


def is_transformed() -> bool:
    """Return whether a transform of torch.func, or forward-mode differentiation, is under way."""
    return bool(torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0)


def may_vary(x: torch.Tensor) -> bool:
    """Return whether autograd, or any of the transforms under way, may differentiate for `x`."""
    if not (x.is_floating_point() or x.is_complex()):
        return False
    stack = _functorch.get_interpreter_stack() or ()
    has_jvp = any(transform.key() == _functorch.TransformType.Jvp for transform in stack)
    while is_wrapped(x):
        if x.requires_grad or (has_jvp and _functorch.is_gradtrackingtensor(x)):
            return True
        x = _functorch.get_unwrapped(x)
    return bool(x.requires_grad) or has_tangent(x)


def has_tangent(x: torch.Tensor) -> bool:
    """Return whether `x` is a dual tensor of `torch.autograd.forward_ad`."""
    if forward_ad._current_level < 0 or x.layout != torch.strided:
        return False
    with untransformed():
        return forward_ad.unpack_dual(x).tangent is not None


def unwrapped(x: torch.Tensor) -> torch.Tensor:
    """Return the plain tensor inside the wrappers of torch.func."""
    while is_wrapped(x):
        x = _functorch.get_unwrapped(x)
    return x


@contextmanager
def untransformed() -> Iterator[None]:
    """Suspend torch.func, which would wrap every tensor that is made."""
    with temporarily_clear_interpreter_stack():
        yield


@contextmanager
def untraced() -> Iterator[None]:
    """Suspend tracing and torch.func, so that the tensors that are made are real constants."""
    with _disable_current_modes(), untransformed(), torch._C.DisableTorchFunction():
        yield


def example_size(size: Any) -> int:
    """Return the value that a symbolic size has in this trace, without tying the graph to it."""
    if isinstance(size, torch.SymInt):
        size = size.node.hint
    return _UNKNOWN_SIZE if size is None else int(size)
