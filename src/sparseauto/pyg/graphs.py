"""A graph as programs take it: a matrix with a row for each target node and a column for each source."""

from __future__ import annotations

import struct
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from sparseauto.pyg.coverage import NotCovered
from sparseauto.runtime import library
from sparseauto.runtime.buffers import address
from sparseauto.storage import Array, Level, Tensor
from sparseauto.storage.levels import CSR
from sparseauto.torch.memory import numpy_dtype, view
from sparseauto.torch.patterns import DENSE_LEVEL, Pattern, Sparse

Made = TypeVar("Made")

_ARGUMENTS = struct.Struct("13q").pack
_MOST = 2**31 - 2
_KEPT_FROM = 1 << 16


class SelfLoops(NamedTuple):
    """Whether the given self-loops are left out, and for how many nodes one is appended."""

    drops: bool = False
    added: int = 0


@dataclass(slots=True, eq=False)
class Graph:
    """The messages of a layer, with those between the same two nodes merged into one entry."""

    pattern: Pattern
    counts: Array  # the messages that each entry stands for
    degrees: Array  # the messages that each node receives
    slots: Array  # the entry of each message, in PyTorch Geometric's order of messages
    weights: torch.Tensor | None = None  # the sum over each entry's messages; without them, `counts`
    _derived: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def has_duplicates(self) -> bool:
        return len(self.slots) > self.pattern.nnz

    def summed(self, messages: torch.Tensor) -> torch.Tensor:
        """Return for each entry the sum of the rows of `messages` that belong to it."""
        zeros = messages.new_zeros(self.pattern.nnz, *messages.shape[1:])
        return zeros.index_add_(0, torch.from_numpy(self.slots), messages)

    def weighted(self, weights: torch.Tensor) -> Graph:
        """Return this graph with a weight for each message."""
        return replace(self, weights=self.summed(weights), _derived={})

    def derived(self, purpose: Hashable, make: Callable[[], Made]) -> Made:
        """Return `make()`, computed once for each purpose."""
        if purpose not in self._derived:
            with torch.inference_mode(False):
                self._derived[purpose] = make()
        made: Made = self._derived[purpose]
        return made

    def matrix(self, dtype: torch.dtype) -> Sparse | Tensor:
        """Return the operand whose values are the weights, or the number of messages."""
        return self.derived(dtype, lambda: self._matrix(dtype))

    def _matrix(self, dtype: torch.dtype) -> Sparse | Tensor:
        if self.weights is None:
            values = torch.from_numpy(self.counts.astype(numpy_dtype(dtype)))
        else:
            values = self.weights.to(dtype)
        if values.requires_grad or self.pattern.nnz < _KEPT_FROM:
            return Sparse(self.pattern, values)
        return Tensor.trusted(self.pattern.shape, CSR, self.pattern.levels, view(values))


def compressed(
    targets: torch.Tensor, sources: torch.Tensor, shape: tuple[int, int], loops: SelfLoops
) -> Graph:
    """Convert a list of edges. The graph shares no memory with it."""
    most = len(targets) + loops.added
    if max(most, *shape) > _MOST:
        raise NotCovered("a graph with 2**31 edges or nodes")
    targets, sources = targets.long().contiguous(), sources.long().contiguous()
    sizes = shape[0] + 1, most, most, shape[0], most, 3 * most + max(shape) + 1
    pos, crd, counts, degrees, slots, _ = arrays = [np.empty(size, np.int32) for size in sizes]
    given = targets.data_ptr(), sources.data_ptr(), len(targets), *shape, *loops
    messages = _native()(_ARGUMENTS(*given, *map(address, arrays)))
    if messages < 0:
        raise NotCovered("an edge whose node is out of range")
    entries = int(pos[-1])
    pattern = Pattern(torch.sparse_csr, shape, CSR, (DENSE_LEVEL, Level(pos, crd[:entries])), entries)
    return Graph(pattern, counts[:entries], degrees, slots[:messages])


@cache
def _native() -> Callable[[bytes], int]:
    return library.load(files("sparseauto.pyg").joinpath("edges.c").read_text()).function("sa_compress_edges")
