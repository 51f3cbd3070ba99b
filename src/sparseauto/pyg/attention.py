"""The `forward` of the layers that weigh their neighbours by a softmax."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from sparseauto.formats import Format
from sparseauto.pyg.adjacency import NO_LOOPS, Transposed, adjacency, source_and_target
from sparseauto.pyg.coverage import NotCovered, require_features
from sparseauto.pyg.graphs import Graph, SelfLoops
from sparseauto.pyg.layer_program import LayerProgram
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
    program, heads = LayerProgram(G=graph), layer.heads
    residual = "" if target is None else _term(program, layer, layer.res, target)
    V = U = program.mapped(layer.lin or layer.lin_src, source, "j", "h,f", heads)
    score = program.define("j,h", f"{V}(j,h,k) * {program.operand(layer.att_src.squeeze(0))}(h,k)") + "(j,h)"
    if target is not None:
        if layer.lin is None or not isinstance(x, torch.Tensor):
            U = program.mapped(layer.lin or layer.lin_dst, target, "i", "h,f", heads)
        own = program.define("i,h", f"{U}(i,h,k) * {program.operand(layer.att_dst.squeeze(0))}(h,k)")
        score = f"{own}(i,h) + {score}"
    score = f"leaky_relu({score}, {float(layer.negative_slope)!r})"
    return _attend(program, layer, score, V, residual + program.bias(layer.bias, *_outputs(layer)))


def gatv2(
    layer: Any, x: Any, edge_index: Any, edge_attr: Any = None, return_attention_weights: Any = None
) -> torch.Tensor:
    """Compute `GATv2Conv.forward`."""
    if return_attention_weights or edge_attr is not None:
        raise NotCovered("return_attention_weights" if return_attention_weights else "edge_attr")
    source, target, graph = _inputs(layer, x, edge_index, None, layer.add_self_loops, needs_target=True)
    program, heads = LayerProgram(G=graph), layer.heads
    residual = _term(program, layer, layer.res, target)
    V = U = program.mapped(layer.lin_l, source, "j", "h,f", heads)
    if not (layer.share_weights and isinstance(x, torch.Tensor)):
        U = program.mapped(layer.lin_r, target, "i", "h,f", heads)
    joint = f"leaky_relu({U}(i,h,k) + {V}(j,h,k), {float(layer.negative_slope)!r})"
    score = f"sum(k, {program.operand(layer.att.squeeze(0))}(h,k) * {joint})"
    return _attend(program, layer, score, V, residual + program.bias(layer.bias, *_outputs(layer)))


def transformer(
    layer: Any, x: Any, edge_index: Any, edge_attr: Any = None, return_attention_weights: Any = None
) -> torch.Tensor:
    """Compute `TransformerConv.forward`."""
    if return_attention_weights is not None or edge_attr is not None:
        raise NotCovered("return_attention_weights" if edge_attr is None else "edge_attr")
    source, target, graph = _inputs(layer, x, edge_index, None, False, needs_target=True)
    program, heads = LayerProgram(G=graph), layer.heads
    Q = program.mapped(layer.lin_query, target, "i", "h,k", heads)
    K = program.mapped(layer.lin_key, source, "j", "h,k", heads)
    V = program.mapped(layer.lin_value, source, "j", "h,f", heads)
    score = f"{layer.out_channels**-0.5!r} * sum(k, {Q}(i,h,k) * {K}(j,h,k))"
    if not layer.root_weight or layer.lin_beta is None:
        term = _term(program, layer, layer.lin_skip, target) if layer.root_weight else ""
        return _attend(program, layer, score, V, term)
    out, skip = _attend(program, layer, score, V, ""), layer.lin_skip(target)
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
    return source, target, edges.graph(SelfLoops(True, min(edges.shape)) if has_loops else NO_LOOPS)


def _outputs(layer: Any) -> tuple[str, int | None]:
    """Return the indices of a row of the layer's result, and the number of heads if they stay apart."""
    return ("h,f", layer.heads) if layer.concat else ("f", None)


def _term(program: LayerProgram, layer: Any, linear: Any, target: torch.Tensor) -> str:
    """Return the text that adds `linear(target)` to the layer's result, if there is such a map."""
    outputs, heads = _outputs(layer)
    return "" if linear is None else f" + {program.mapped(linear, target, 'i', outputs, heads)}(i,{outputs})"


def _attend(program: LayerProgram, layer: Any, score: str, values: str, terms: str) -> torch.Tensor:
    """Return the rows of `values` averaged by a softmax of `score` over each node's messages, and `terms`."""
    graph = program.constants["G"]
    if graph.has_duplicates:  # An entry weighs as much as all the messages that it stands for.
        score = f"{score} + log(G(i,j))"
    average = f"softmax(j in G(i,j), {score}) * {values}(j,h,f)"
    if layer.training and layer.dropout:
        program.constants["M"], average = _dropout(layer, graph), f"{average} * M(i,j,h)"
    if layer.concat:
        return program.run("i,h,f", average + terms).flatten(1)
    return program.run("i,f", f"{program.define('i,h,f', average)}(i,h,f) / {layer.heads}{terms}")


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
