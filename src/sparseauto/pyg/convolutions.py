"""The `forward` of the layers that aggregate their neighbours' features as they are."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch_geometric import nn
from torch_geometric.nn.conv.gcn_conv import gcn_norm

from sparseauto.errors import Error
from sparseauto.pyg.adjacency import EdgeList, Transposed, adjacency, source_and_target
from sparseauto.pyg.aggregation import aggregated, messages_of
from sparseauto.pyg.coverage import NotCovered, reduction_of, require_features
from sparseauto.pyg.graphs import Graph
from sparseauto.pyg.layer_program import LayerProgram, compute, is_plain, is_small, is_unobserved
from sparseauto.storage import Tensor, tensor
from sparseauto.torch.changes import remembered
from sparseauto.torch.memory import computed_in, numpy_dtype, view

_MOST_STEPS = 7  # of a network that joins its layer's program; more take long to schedule

# For each GCN layer with `cached=True`: its cache, the state that this had, and the graph made from it.
_cached_graphs: WeakKeyDictionary[Any, tuple[Any, Any, Graph]] = WeakKeyDictionary()


def gcn(layer: Any, x: Any, edge_index: Any, edge_weight: Any = None) -> torch.Tensor:
    """Compute `GCNConv.forward`."""
    require_features(x)
    is_cached = layer.normalize and (layer.cached or layer._cached_edge_index)
    is_normalised = is_cached or not layer.normalize
    if is_cached:
        edge_index, edge_weight = _cached_edges(layer, x, edge_index, edge_weight)
    edges = adjacency(layer, edge_index, len(x), len(x))
    if not (is_normalised or isinstance(edges, EdgeList)) and edge_index.layout == torch.sparse_csc:
        raise NotCovered("a CSC adj_t")
    if is_cached:
        graph = _cached_graph(layer, edges)
    else:
        has_loops = layer.add_self_loops and not is_normalised
        graph = edges.weighted(edge_weight, (2.0 if layer.improved else 1.0) if has_loops else None)
    program, messages = LayerProgram(G=graph), "G(i,j)"
    # The weights, given or made by normalising, can be wider than what autocast makes of the features.
    program.dtype = x.dtype if edge_weight is None or not isinstance(edges, EdgeList) else edge_weight.dtype
    if not is_normalised:
        dtype = computed_in(torch.promote_types(program.dtype, x.dtype))
        program.constants["s"] = graph.derived(("scale", dtype), lambda: _inverse_root_degrees(graph, dtype))
        messages = "s(i) * G(i,j) * s(j)"
    linear = layer.lin
    if is_small(linear, x):
        value = program.affine(linear, f"{messages} * {program.operand(x)}(j,k)", "k")
    elif is_plain(linear, x) and program.dtype == x.dtype and _costs_less(x, linear):
        summed = program.run("i,k", f"{messages} * {program.operand(x)}(j,k)")
        return torch.nn.functional.linear(summed, linear.weight, layer.bias)
    else:
        value = f"{messages} * {program.operand(linear(x))}(j,l)"
    return program.run("i,l", value + program.bias(layer.bias))


def _cached_edges(layer: Any, x: torch.Tensor, edge_index: Any, edge_weight: Any) -> Any:
    """Fill and return the layer's own cache, so that it is pickled and reset as ever."""
    if layer._cached_edge_index is None:
        adjacency(layer, edge_index, len(x), len(x))
        options = layer.improved, layer.add_self_loops, layer.flow, x.dtype
        layer._cached_edge_index = gcn_norm(edge_index, edge_weight, len(x), *options)
    return layer._cached_edge_index


def _cached_graph(layer: Any, edges: EdgeList | Transposed) -> Graph:
    """Return the graph of the layer's cache. Its content is not hashed: caching promises that it stays."""
    cache = layer._cached_edge_index
    tensors = [x for x in cache if x is not None]
    state = edges.shape, [None if x.is_inference() else x._version for x in tensors]
    known, known_state, graph = _cached_graphs.get(layer, (None, None, None))
    if graph is None or known is not cache or known_state != state or any(x.requires_grad for x in tensors):
        graph = edges.weighted(cache[1])
        _cached_graphs[layer] = cache, state, graph
    return graph


def _inverse_root_degrees(graph: Graph, dtype: torch.dtype) -> torch.Tensor:
    if graph.weights is None:
        degrees = graph.degrees.astype(numpy_dtype(dtype))
        return torch.from_numpy(np.sqrt(degrees) / np.maximum(degrees, 1))  # 0 for an isolated node
    scale = compute("d(i) = G(i,j)", dtype, graph).rsqrt()
    return scale.masked_fill(scale == torch.inf, 0)


def _costs_less(x: torch.Tensor, linear: Any) -> bool:
    """Return whether fewer columns pass along the edges before `linear` than after it, gradients included."""
    is_training = torch.is_grad_enabled()
    before = x.shape[1] * (1 + (is_training and x.requires_grad))
    return bool(
        before
        < linear.out_channels * (1 + (is_training and (x.requires_grad or linear.weight.requires_grad)))
    )


def _bipartite(layer: Any, x: Any, edge_index: Any, size: Any) -> tuple[Any, Any, Graph]:
    source, target = source_and_target(layer, x)
    require_features(source, target)
    if source is None or source.layout != torch.strided:
        raise NotCovered("source features that are sparse or missing")
    edges = adjacency(layer, edge_index, len(source), None if target is None else len(target), size)
    return source, target, messages_of(layer, edges)


def sage(layer: Any, x: Any, edge_index: Any, size: Any = None) -> torch.Tensor:
    """Compute `SAGEConv.forward`."""
    source, target, graph = _bipartite(layer, x, edge_index, size)
    if layer.project and hasattr(layer, "lin"):
        source = layer.lin(source).relu()
    program, linear = LayerProgram(), layer.lin_l
    is_linear = reduction_of(layer) in ("sum", "mean") and len(source) <= graph.pattern.shape[0]
    if is_small(linear, source):
        value = program.affine(linear, aggregated(program, layer, graph, source, "k"), "k")
    elif is_linear and is_plain(linear, source) and not _costs_less(source, linear):
        value = aggregated(program, layer, graph, source @ linear.weight.t(), "l") + program.bias(linear.bias)
    else:
        first = LayerProgram()
        reduced = first.run("i,k", aggregated(first, layer, graph, source, "k"))
        value = f"{program.operand(linear(reduced))}(i,l)"
    if layer.root_weight and target is not None:
        value += f" + {program.mapped(layer.lin_r, target, 'i', 'l')}(i,l)"
    out = program.run("i,l", value)
    return torch.nn.functional.normalize(out, dim=-1) if layer.normalize else out


def gin(layer: Any, x: Any, edge_index: Any, size: Any = None) -> torch.Tensor:
    """Compute `GINConv.forward`."""
    source, target, graph = _bipartite(layer, x, edge_index, size)
    if target is not None and (target.layout != torch.strided or target.shape[1] != source.shape[1]):
        raise NotCovered("target features that are sparse, or not as wide as the sources'")
    program, column = LayerProgram(), "k"
    value = aggregated(program, layer, graph, source, column)
    if target is not None:
        value += f" + (1 + {program.operand(layer.eps.view(()))}) * {program.operand(target)}(i,k)"
    steps = _perceptron(layer.nn, source) if program.dtype == source.dtype else None
    for number, step in enumerate(steps or ()):
        value = f"{program.define(f'i,{column}', value)}(i,{column})"
        if type(step) is torch.nn.ReLU:
            value = f"relu({value})"
        else:
            value, column = program.affine(step, value, column, f"l{number}"), f"l{number}"
    out = program.run(f"i,{column}", value)
    return out if steps else layer.nn(out)


def _perceptron(network: Any, x: torch.Tensor) -> list[Any] | None:
    """Return the modules that `network` applies to `x` in turn, if all are ReLUs or small linear maps."""
    if type(network) is nn.MLP and network.plain_last and not (network.training and any(network.dropout)):
        hidden = zip(network.lins, network.norms, strict=False)
        steps = [*(step for pair in hidden for step in (*pair, network.act)), network.lins[-1]]
    else:
        steps = list(network) if type(network) is torch.nn.Sequential else [network]
    if not all(isinstance(part, torch.nn.Module) and is_unobserved(part) for part in (network, *steps)):
        return None
    steps = [step for step in steps if type(step) is not torch.nn.Identity]
    for step in steps:
        if type(step) is not torch.nn.ReLU:
            if not is_small(step, x):
                return None
            x = step.weight.t()  # as wide as the next step's input
    return steps if len(steps) <= _MOST_STEPS else None


def rgcn(layer: Any, x: Any, edge_index: Any, edge_type: Any = None) -> torch.Tensor:
    """Compute `RGCNConv.forward`. Nodes may have features, be numbered, or be None: numbered in order."""
    source, target = source_and_target(layer, x)
    if source is None and x is None:
        source = target = torch.arange(layer.in_channels_l)
    numbered = [
        isinstance(part, torch.Tensor) and part.ndim == 1 and part.dtype == torch.int64
        for part in (source, target)
    ]
    if (
        source is None
        or target is None
        or any(numbered) != all(numbered)
        or (numbered[0] and layer.num_blocks)
    ):
        raise NotCovered("nodes of which only some have features")
    require_features(*([layer.weight.flatten(1)] if numbered[0] else [source, target]))
    dtype = torch.promote_types(layer.weight.dtype, torch.float32)
    relations = _relations(layer, adjacency(layer, edge_index, len(source), len(target)), edge_type, dtype)
    weight = layer.weight
    if layer.num_bases is not None:
        weight = (layer.comp @ weight.flatten(1)).view(-1, *weight.shape[1:])
    if numbered[0]:
        out = compute(
            "Y(i,l) = T(i,r,j) * W(r,j,l)", dtype, relations, weight if x is None else weight[:, source]
        )
    elif layer.num_blocks is None:
        out = compute("Y(i,l) = T(i,r,j) * X(j,k) * W(r,k,l)", dtype, relations, source, weight)
    else:
        blocks = source.unflatten(1, weight.shape[1:3])
        out = compute(
            "Y(i,b,l) = T(i,r,j) * X(j,b,k) * W(r,b,k,l)", dtype, relations, blocks, weight
        ).flatten(1)
    if layer.root is not None:
        out = out + (layer.root[target] if numbered[0] else target @ layer.root)
    return out if layer.bias is None else out + layer.bias


def _relations(layer: Any, edges: Any, types: Any, dtype: torch.dtype) -> Tensor:
    """Return the weight of each (target, relation, source): its edges, or their share of a mean."""
    is_dense = (
        isinstance(edges, EdgeList) and isinstance(types, torch.Tensor) and types.layout == torch.strided
    )
    if not is_dense or not types.is_cpu or types.dtype not in (torch.int64, torch.int32):
        raise NotCovered("relations that are not an edge_index with an integer edge_type")
    shape, is_mean = (edges.shape[0], layer.num_relations, edges.shape[1]), reduction_of(layer) == "mean"

    def make() -> Tensor:
        targets, sources = map(view, edges.ends())
        try:
            ones = np.ones(len(targets), numpy_dtype(dtype))
            counts = tensor((ones, (targets, view(types), sources)), "dss", shape=shape)
        except Error:
            raise NotCovered("an edge whose node or relation is out of range") from None
        pos: Any = counts.levels[2].pos
        if not (is_mean and counts.nnz):
            return counts
        return counts.with_values(
            counts.values / np.add.reduceat(counts.values, pos[:-1]).repeat(np.diff(pos))
        )

    return remembered((edges.edges, types), (shape, layer.flow, is_mean, dtype), make)
