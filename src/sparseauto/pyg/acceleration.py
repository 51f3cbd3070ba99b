"""Change the class of each covered layer to a subclass whose `forward` runs programs."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch_geometric import nn

from sparseauto.errors import OperandTypeError
from sparseauto.pyg import attention, convolutions, coverage
from sparseauto.pyg.coverage import CoverageWarning, NotCovered
from sparseauto.torch import modes

Model = TypeVar("Model")

_FORWARDS: dict[type, Callable[..., Any]] = {
    nn.GCNConv: convolutions.gcn,
    nn.SAGEConv: convolutions.sage,
    nn.GINConv: convolutions.gin,
    nn.RGCNConv: convolutions.rgcn,
    nn.GATConv: attention.gat,
    nn.GATv2Conv: attention.gatv2,
    nn.TransformerConv: attention.transformer,
}

# For each model, what its layers have warned of. Layers refer to their model's set.
_warned: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


def accelerate(model: Model) -> Model:
    """Make the layers of a PyTorch Geometric model, or one layer, run as fused sparse programs.

    The model is changed in place and returned. Its parameters, `state_dict`, outputs and gradients stay
    the same. What is not covered runs as before, with one `CoverageWarning` that names it.
    """
    if not isinstance(model, torch.nn.Module):
        raise OperandTypeError(f"accelerate takes a torch.nn.Module, not a {type(model).__name__}")
    layers = [layer for _, layer in model.named_modules() if isinstance(layer, nn.MessagePassing)]
    left: dict[str, None] = {}
    warned: set[str] = set()
    for layer in layers:
        try:
            _accelerate_layer(layer)
            _warned[layer] = warned
        except NotCovered as reason:
            left[f"{type(layer).__name__} ({reason})"] = None
    if left:
        warnings.warn(_message(", ".join(left)), CoverageWarning, stacklevel=2)
    elif not layers:
        message = f"{type(model).__name__} has no message-passing layer, so accelerate leaves it as it was"
        warnings.warn(message, CoverageWarning, stacklevel=2)
    return model


def _message(what: str) -> str:
    return f"sparseauto does not cover {what}, which PyTorch Geometric runs as before"


def _accelerate_layer(layer: Any) -> None:
    if "_unaccelerated" in vars(type(layer)):
        return
    base = _base_of(type(layer))
    coverage.require_own_methods(layer, base)
    coverage.require_options(layer, base)
    layer.__class__ = _accelerated(layer.__class__)


def _base_of(kind: type) -> type:
    for base in kind.__mro__:
        if base in _FORWARDS:
            return base
    raise NotCovered("a kind of layer without a program")


@functools.cache
def _accelerated(kind: Any) -> type:
    """Return the subclass that stands in for `kind`, under the same name."""
    base = _base_of(kind)

    @torch.compiler.disable
    def as_programs(layer: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            if modes.is_traced() or modes.is_transformed():
                raise NotCovered("tracing or torch.func")
            coverage.require_options(layer, base)
            coverage.require_unobserved(layer)
            return _FORWARDS[base](layer, *args, **kwargs)
        except NotCovered as reason:
            what = f"{kind.__name__} ({reason})"
        # Wrong input gets PyTorch Geometric's own error, and no warning.
        result = kind.forward(layer, *args, **kwargs)
        if what not in (warned := _warned.setdefault(layer, set())):
            warned.add(what)
            warnings.warn(_message(what), CoverageWarning, stacklevel=2)
        return result

    @functools.wraps(kind.forward)
    def forward(layer: Any, *args: Any, **kwargs: Any) -> Any:
        # A compiled graph cannot hold the conversion of edges, whose sizes depend on the data.
        return (kind.forward if torch.compiler.is_compiling() else as_programs)(layer, *args, **kwargs)

    def reduce(layer: Any, _protocol: int) -> tuple[Any, ...]:
        return _blank, (kind,), layer.__getstate__()

    def unaccelerated(layer: Any) -> Any:
        twin = kind.__new__(kind)
        vars(twin).update(vars(layer))
        return twin

    members = {
        "__module__": kind.__module__,
        "__doc__": kind.__doc__,
        "__reduce_ex__": reduce,
        "__prepare_scriptable__": unaccelerated,
        "_unaccelerated": kind,
        "forward": forward,
    }
    return type(kind.__name__, (kind,), members)


def _blank(kind: type) -> Any:
    """Return an accelerated layer without state. Pickles name this function."""
    return object.__new__(_accelerated(kind))
