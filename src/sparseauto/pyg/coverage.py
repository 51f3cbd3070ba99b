"""Which layers, options and inputs run as programs. Everything else is left to PyTorch Geometric."""

from __future__ import annotations

from typing import Any

import torch
from torch_geometric import nn

_REDUCTIONS = {
    nn.SumAggregation: "sum",
    nn.MeanAggregation: "mean",
    nn.MaxAggregation: "max",
    nn.MinAggregation: "min",
}
_COVERED_REDUCTIONS = {
    nn.SAGEConv: ("sum", "mean", "max", "min"),
    nn.GINConv: ("sum", "mean", "max", "min"),
    nn.RGCNConv: ("sum", "mean"),
}
_STEPS = ("forward", "message", "aggregate", "message_and_aggregate", "update", "edge_update")
_DRIVERS = ("propagate", "edge_updater")
_HOOKS = [
    f"_{step}_forward_{kind}"
    for step in ("propagate", "message", "aggregate", "message_and_aggregate", "edge_update")
    for kind in ("pre_hooks", "hooks")
]


class CoverageWarning(UserWarning):
    """A layer, an option or an input that `accelerate` leaves to PyTorch Geometric."""


class NotCovered(Exception):
    """Raised, before anything has been computed, with the thing that PyTorch Geometric must handle."""


def reduction_of(layer: Any) -> str:
    """Return the name of the layer's aggregation in the formula language, or "" if it has none."""
    return _REDUCTIONS.get(type(layer.aggr_module), "")


def require_own_methods(layer: Any, base: type) -> None:
    """Refuse a layer whose class, or the layer itself, replaces a step of `base`."""
    for name in _STEPS:
        if name in vars(layer) or getattr(type(layer), name) is not getattr(base, name):
            raise NotCovered(f"its own {name}")
    for name in _DRIVERS:
        # PyTorch Geometric generates these for each class, in a module that it names after the method.
        module = getattr(getattr(layer, name), "__module__", "")
        if module != nn.MessagePassing.__module__ and not module.endswith(f"_{name}"):
            raise NotCovered(f"its own {name}")


def require_options(layer: Any, base: type) -> None:
    """Refuse the options of a layer that no program stands for."""
    if reduction_of(layer) not in _COVERED_REDUCTIONS.get(base, ("sum",)):
        raise NotCovered(f"aggr={layer.aggr!r}")
    if getattr(layer, "edge_dim", None) is not None:
        raise NotCovered("edge_dim")
    if layer.node_dim not in (0, -2):
        raise NotCovered(f"node_dim={layer.node_dim}")


def require_unobserved(layer: Any) -> None:
    """Refuse a layer whose messages someone wants to see, since a program never forms them."""
    if any(map(vars(layer).get, _HOOKS)):
        raise NotCovered("a hook on the steps of message passing")
    if layer.explain:
        raise NotCovered("explain=True")


def require_features(*features: Any) -> None:
    """Refuse node features other than None and dense, real matrices on the CPU."""
    for x in features:
        if x is None:
            continue
        if not isinstance(x, torch.Tensor) or x.ndim != 2 or not x.is_floating_point():
            raise NotCovered("features that are not a floating-point matrix")
        if not x.is_cpu:
            raise NotCovered(f"features on the device {x.device}")
