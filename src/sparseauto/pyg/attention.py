"""The `forward` of the layers that weigh their neighbours by a softmax."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import torch

from sparseauto.formats import Format
from sparseauto.pyg.adjacency import NO_LOOPS, Transposed, adjacency, source_and_target
from sparseauto.pyg.aggregation import compute
from sparseauto.pyg.coverage import NotCovered, require_features
from sparseauto.pyg.graphs import Graph, Loops
from sparseauto.torch.patterns import DENSE_LEVEL, Sparse

_BY_HEAD = Format("dsd")


def gat(
    layer: Any,
    x: Any,
    edge_index: Any,
    edge_attr: Any = None,
    size: Any = None,
    return_attention_weights: Any = None,
) -> torch.Tensor:
    """Compute `GATConv.forward`. Without `edge_dim` it ignores `edge_attr`."""
    if return_attention_weights:
        raise NotCovered("return_attention_weights")
    source, target, graph = _inputs(layer, x, edge_index, size, layer.add_self_loops)
    residual = None if layer.res is None or target is None else layer.res(target)
    V = _by_head(layer, (layer.lin or layer.lin_src)(source))
    if target is None:
        steps, score, operands = "t(j,h) = V(j,h,k) * a(h,k)", "t(j,h)", [V, layer.att_src[0]]
    else:
        is_shared = layer.lin is not None and isinstance(x, torch.Tensor)
        steps = f"t(j,h) = V(j,h,k) * a(h,k); s(i,h) = {'V' if is_shared else 'U'}(i,h,k) * b(h,k)"
        U = [] if is_shared else [_by_head(layer, (layer.lin or layer.lin_dst)(target))]
        score, operands = "s(i,h) + t(j,h)", [V, layer.att_src[0], *U, layer.att_dst[0]]
    score = f"leaky_relu({score}, {float(layer.negative_slope)!r})"
    return _with_residual(layer, _attend(layer, f"{steps}; ", score, *operands, graph), residual)


def gatv2(
    layer: Any, x: Any, edge_index: Any, edge_attr: Any = None, return_attention_weights: Any = None
) -> torch.Tensor:
    """Compute `GATv2Conv.forward`."""
    if return_attention_weights or edge_attr is not None:
        raise NotCovered("return_attention_weights" if return_attention_weights else "edge_attr")
    source, target, graph = _inputs(layer, x, edge_index, None, layer.add_self_loops, needs_target=True)
    residual = None if layer.res is None else layer.res(target)
    V = _by_head(layer, layer.lin_l(source))
    U = V if layer.share_weights and isinstance(x, torch.Tensor) else _by_head(layer, layer.lin_r(target))
    score = f"sum(k, a(h,k) * leaky_relu(U(i,h,k) + V(j,h,k), {float(layer.negative_slope)!r}))"
    return _with_residual(layer, _attend(layer, "", score, graph, layer.att[0], U, V), residual)


def transformer(
    layer: Any, x: Any, edge_index: Any, edge_attr: Any = None, return_attention_weights: Any = None
) -> torch.Tensor:
    """Compute `TransformerConv.forward`."""
    if return_attention_weights is not None or edge_attr is not None:
        raise NotCovered("return_attention_weights" if edge_attr is None else "edge_attr")
    source, target, graph = _inputs(layer, x, edge_index, None, False, needs_target=True)
    Q = _by_head(layer, layer.lin_query(target))
    K, V = _by_head(layer, layer.lin_key(source)), _by_head(layer, layer.lin_value(source))
    out = _attend(layer, "", f"{layer.out_channels**-0.5!r} * sum(k, Q(i,h,k) * K(j,h,k))", graph, Q, K, V)
    if not layer.root_weight:
        return out
    skip = layer.lin_skip(target)
    if layer.lin_beta is None:
        return out + skip
    beta = layer.lin_beta(torch.cat([out, skip, out - skip], dim=-1)).sigmoid()
    return beta * skip + (1 - beta) * out


def _inputs(
    layer: Any, x: Any, edge_index: Any, size: Any, has_loops: bool, needs_target: bool = False
) -> tuple[Any, Any, Graph]:
    source, target = source_and_target(layer, x)
    require_features(source, target)
    if source is None or (needs_target and target is None):
        raise NotCovered("features that are None")
    edges = adjacency(layer, edge_index, len(source), None if target is None else len(target), size)
    if isinstance(edges, Transposed) and edge_index.layout == torch.sparse_csc:
        raise NotCovered("a CSC adj_t")
    return source, target, edges.graph(Loops(True, min(edges.shape)) if has_loops else NO_LOOPS)


def _by_head(layer: Any, x: torch.Tensor) -> torch.Tensor:
    return x.view(len(x), layer.heads, layer.out_channels)


def _attend(layer: Any, steps: str, score: str, *operands: Any) -> torch.Tensor:
    """Return the rows of V averaged by a softmax of `score` over each node's messages, heads joined."""
    graph = next(x for x in operands if isinstance(x, Graph))
    dtype = reduce(torch.promote_types, [x.dtype for x in operands if x is not graph])
    if graph.has_duplicates:  # An entry weighs as much as all the messages that it stands for.
        score = f"{score} + log(G(i,j))"
    program = f"{steps}Y(i,h,f) = softmax(j in G(i,j), {score}) * V(j,h,f)"
    if layer.training and layer.dropout:
        program, operands = f"{program} * M(i,j,h)", (*operands, _dropout(layer, graph))
    out = compute(program, dtype, *operands)
    return out.flatten(1) if layer.concat else out.mean(dim=1)


def _dropout(layer: Any, graph: Graph) -> Sparse:
    """Return the mean of the dropout's factors over each entry's messages, drawn as the layer draws them."""
    ones = torch.ones(len(graph.slots), layer.heads, dtype=next(layer.parameters()).dtype)
    factors = graph.summed(torch.nn.functional.dropout(ones, layer.dropout))
    if graph.has_duplicates:
        factors /= torch.from_numpy(graph.counts)[:, None]
    own = graph.pattern
    shape, levels = (*own.shape, layer.heads), (*own.levels, DENSE_LEVEL)
    pattern = replace(own, shape=shape, format=_BY_HEAD, levels=levels, nnz=factors.numel(), dense_dim=1)
    return Sparse(pattern, factors.view(-1))


def _with_residual(layer: Any, out: torch.Tensor, residual: torch.Tensor | None) -> torch.Tensor:
    out = out if residual is None else out + residual
    return out if layer.bias is None else out + layer.bias
