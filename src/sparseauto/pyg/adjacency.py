"""The edges that a layer is given, as an `edge_index` or a sparse `adj_t`. Each is converted once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch_geometric import EdgeIndex
from torch_geometric.utils import add_remaining_self_loops

from sparseauto.errors import Error
from sparseauto.pyg.coverage import NotCovered
from sparseauto.pyg.graphs import Graph, SelfLoops, compressed
from sparseauto.torch.changes import remembered
from sparseauto.torch.memory import computed_in
from sparseauto.torch.packing import unpack
from sparseauto.torch.patterns import Sparse, parts_of

NO_LOOPS = SelfLoops()


class EdgeList:
    """An `edge_index`, with its rows in the order (source, target) of the messages."""

    def __init__(self, edges: torch.Tensor, shape: tuple[int, int], is_reversed: bool) -> None:
        self.edges, self.shape, self._is_reversed = edges, shape, is_reversed

    def ends(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the target and the source of each edge."""
        first, second = self.edges.unbind()
        return (first, second) if self._is_reversed else (second, first)

    def graph(self, loops: SelfLoops = NO_LOOPS) -> Graph:
        """Return the graph in which each edge counts once."""
        purpose = self.shape, self._is_reversed, loops
        return remembered((self.edges,), purpose, lambda: compressed(*self.ends(), self.shape, loops))

    def weighted(self, weights: Any, loop_weight: float | None = None) -> Graph:
        """Return the graph with these weights. With `loop_weight`, a node without a loop gets one."""
        loops = NO_LOOPS if loop_weight is None else SelfLoops(True, self.shape[0])
        if weights is None:
            return self.graph(loops)
        is_dense = isinstance(weights, torch.Tensor) and weights.layout == torch.strided and weights.is_cpu
        if not is_dense or weights.shape != self.edges.shape[1:] or weights.is_complex():
            raise NotCovered("an edge_weight that is not one real number for each edge")

        def make() -> Graph:
            graph, own = self.graph(loops), weights.to(computed_in(weights.dtype))
            if loop_weight is not None:
                own = add_remaining_self_loops(self.edges, own, loop_weight, self.shape[0])[1]
            return graph.weighted(own if own.is_floating_point() else own.double())

        return _once((self.edges, weights), (self.shape, self._is_reversed, loop_weight), make, weights)


class Transposed:
    """A sparse `adj_t`: its rows are the targets."""

    def __init__(self, matrix: torch.Tensor) -> None:
        self.matrix, self.shape = matrix, tuple(matrix.shape)
        self._indices, self._values = parts_of(matrix.detach(), "adj_t")

    def graph(self, loops: SelfLoops = NO_LOOPS) -> Graph:
        """Return the graph in which each entry counts once, whatever its value."""

        def make() -> Graph:
            targets, sources = torch.from_numpy(self._entries(self.matrix.detach()).pattern.coords())
            graph = compressed(targets, sources, (self.shape[0], self.shape[1]), loops)
            if loops.drops:  # PyTorch Geometric sorts new loops in among the entries, and dropout follows.
                graph.slots.sort()
            return graph

        return remembered(self._indices, (self.shape, self.matrix.layout, loops), make)

    def weighted(self, _ignored: Any = None, loop_weight: float | None = None) -> Graph:
        """Return the graph with the matrix's values as weights. `loop_weight` is added to the diagonal."""

        def make() -> Graph:
            weights = self._entries(self.matrix).values
            if loop_weight is None:
                return self.graph().weighted(weights)
            loops = weights.new_full(self.shape[:1], loop_weight)
            return self.graph(SelfLoops(False, len(loops))).weighted(torch.cat((weights, loops)))

        purpose = self.shape, self.matrix.layout, loop_weight
        return _once((*self._indices, self._values), purpose, make, self.matrix)

    def _entries(self, matrix: torch.Tensor) -> Sparse:
        try:
            entries = unpack(matrix, "adj_t", False)
        except Error:
            raise NotCovered("an adj_t with invalid indices") from None
        if entries.pattern.nnz != len(self._values):
            raise NotCovered("an adj_t with repeated entries")
        return entries


def _once(tensors: Sequence[torch.Tensor], purpose: Any, make: Callable[[], Graph], weights: Any) -> Graph:
    """Remember a weighted graph, unless its weights are being learnt."""
    return make() if weights.requires_grad else remembered(tensors, purpose, make)


def adjacency(
    layer: Any, edges: Any, sources: int, targets: int | None, size: Any = None
) -> EdgeList | Transposed:
    """Return the edges of a call between so many nodes. `targets` is None if the features do not tell."""
    is_reversed = layer.flow != "source_to_target"
    if not isinstance(edges, torch.Tensor) or not edges.is_cpu:
        raise NotCovered(f"edges given as a {type(edges).__name__}, or on another device")
    if isinstance(edges, EdgeIndex):
        edges, size = edges.as_tensor(), edges.sparse_size()
    if edges.layout != torch.strided:
        is_matrix = edges.layout in (torch.sparse_csr, torch.sparse_coo, torch.sparse_csc) and edges.ndim == 2
        if is_reversed or not is_matrix or edges.dense_dim() or not edges.is_floating_point():
            raise NotCovered("an adj_t that is not a real CSR, CSC or COO matrix")
        size = edges.shape[::-1]
    elif edges.ndim != 2 or len(edges) != 2 or edges.dtype not in (torch.int64, torch.int32):
        raise NotCovered("an edge_index that is not two rows of int64 or int32")
    known_sources, known_targets = size or (None, None)
    if targets is None:
        targets = sources if known_targets is None else known_targets
    if known_sources not in (None, sources) or known_targets not in (None, targets):
        raise NotCovered("a size that is not that of the features")
    return (
        Transposed(edges)
        if edges.layout != torch.strided
        else EdgeList(edges, (targets, sources), is_reversed)
    )


def source_and_target(layer: Any, x: Any) -> tuple[Any, Any]:
    """Return the features of the source nodes and of the target nodes, which may be None."""
    if not isinstance(x, tuple | list):
        return x, x
    if layer.flow != "source_to_target" or len(x) != 2:
        raise NotCovered("a pair of features with flow='target_to_source'")
    return x[0], x[1]
