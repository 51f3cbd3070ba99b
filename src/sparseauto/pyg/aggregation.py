"""Sums, means and extremes over the neighbours of each node."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from sparseauto.pyg.adjacency import EdgeList, Transposed
from sparseauto.pyg.coverage import NotCovered, reduction_of
from sparseauto.pyg.graphs import Graph
from sparseauto.pyg.layer_program import LayerProgram, compute
from sparseauto.torch.memory import computed_in, numpy_dtype

# PyTorch's scatter_reduce shares a gradient evenly among the messages that tie, and counts the zero that
# it started from as one of them.
_SHARES = "n(i,f) = G(i,j) * (X(j,f) == Y(i,f)) + (Y(i,f) == 0); P(i,f) = S(i,f) / n(i,f)"
_TO_TIES = "D(j,f) = G(i,j) * (X(j,f) == Y(i,f)) * P(i,f)"


def messages_of(layer: Any, edges: EdgeList | Transposed) -> Graph:
    """Return the graph of a layer whose message is the source's features, which an `adj_t` weighs."""
    if isinstance(edges, Transposed) and not layer.fuse:
        raise NotCovered("an adj_t with an aggregation that is not named by a string")
    return edges.weighted(None)


def aggregated(program: LayerProgram, layer: Any, graph: Graph, x: torch.Tensor, column: str) -> str:
    """Return a product for the layer's reduction of the rows of `x` that node `i` receives."""
    reduction = reduction_of(layer)
    if reduction in ("max", "min"):
        extreme = _Extreme.apply if graph.weights is None else _first_extreme
        return f"{program.operand(extreme(x, graph, reduction))}(i,{column})"
    program.constants["G"] = graph
    total = f"G(i,j) * {program.operand(x)}(j,{column})"
    if reduction == "sum":
        return total
    dtype = numpy_dtype(computed_in(x.dtype))
    program.constants["s"] = graph.derived(
        ("mean", dtype), lambda: torch.from_numpy(1 / np.maximum(graph.degrees, 1, dtype=dtype))
    )
    return f"s(i) * {total}"


class _Extreme(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, graph: Graph, reduction: str) -> torch.Tensor:
        y = compute(f"Y(i,f) = {reduction}(j in G(i,j), X(j,f))", x.dtype, graph, x)
        ctx.graph = graph
        ctx.save_for_backward(x, y)
        return y

    @staticmethod
    def backward(ctx: Any, seed: torch.Tensor) -> tuple[Any, ...]:
        x, y = (saved.detach() for saved in ctx.saved_tensors)
        shares = compute(_SHARES, computed_in(x.dtype), ctx.graph, x, y, seed.contiguous())
        return compute(_TO_TIES, x.dtype, ctx.graph, x, y, shares), None, None


def _first_extreme(x: torch.Tensor, graph: Graph, reduction: str) -> torch.Tensor:
    """Reduce weighted messages as `torch.sparse.mm` does: of those that tie, the first has the gradient."""
    weights: Any = graph.weights
    if not graph.pattern.nnz or not (torch.is_grad_enabled() and (x.requires_grad or weights.requires_grad)):
        return compute(f"Y(i,f) = {reduction}(j in G(i,j), G(i,j) * X(j,f))", x.dtype, graph, x)
    with torch.no_grad():
        chosen = compute(f"J(i,f) = arg{reduction}(j in G(i,j), G(i,j) * X(j,f))", x.dtype, graph, x)
    sources = chosen.clamp(min=0)
    y = x.gather(0, sources)
    if weights.requires_grad or not graph.derived("unit", lambda: bool((weights == 1).all())):
        rows, columns = torch.from_numpy(graph.pattern.coords())
        entries = torch.searchsorted(
            rows * len(x) + columns, torch.arange(len(y))[:, None] * len(x) + sources
        )
        y = y * weights[entries.clamp_(max=len(weights) - 1)].to(y.dtype)
    return y.masked_fill(chosen < 0, 0)
