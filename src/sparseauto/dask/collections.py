"""Dask arrays whose blocks are sparse."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof

from sparseauto.dask.chunks import BlockKind, Cuts, chunks_of, combined, cuts_of, joined
from sparseauto.storage import Tensor, tensor


class SparseArray(da.Array):
    """Dask alone cannot join Tensors or n-D SciPy arrays, and takes Tensor blocks for dense ones."""

    def __new__(cls, graph: Any, name: str, chunks: tuple[tuple[int, ...], ...], kind: BlockKind) -> Any:
        shape = (0,) * len(chunks)
        meta = combined(kind, shape, [empty(shape, kind.dtype)], [shape])
        self = super().__new__(cls, graph, name, chunks, meta.dtype)
        self._meta, self._kind = meta, kind
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseArray, (self.dask, self.name, self.chunks, self._kind)

    def copy(self) -> Any:
        return SparseArray(self.dask, self.name, self.chunks, self._kind)

    def __dask_postcompute__(self) -> tuple[Any, ...]:
        return partial(_joined, self._kind, [cuts_of(chunks) for chunks in self.chunks]), ()

    def __dask_postpersist__(self) -> tuple[Any, ...]:
        return partial(_persisted, self.name, self.chunks, self._kind), ()


def collection(
    name: str, tasks: Mapping[Any, Any], grid: Sequence[Cuts], kind: BlockKind, needs: Sequence[Any] = ()
) -> Any:
    """Return the array whose blocks are the tasks `(name, *cell)`."""
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=needs)
    chunks = tuple(map(chunks_of, grid))
    if kind.family:
        return SparseArray(graph, name, chunks, kind)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(grid), kind.dtype))


def empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Tensor:
    return tensor((np.empty(0, dtype), np.empty((len(shape), 0), int)), "coo", shape=shape)


def _joined(kind: BlockKind, grid: Sequence[Cuts], blocks: Sequence[Any]) -> Any:
    return joined(kind, grid, list(flatten(blocks, container=(list, tuple))))


def _persisted(name: str, chunks: Any, kind: BlockKind, graph: Any, rename: Any = None) -> Any:
    return SparseArray(graph, (rename or {}).get(name, name), chunks, kind)


@sizeof.register(Tensor)
def _bytes(block: Tensor) -> int:
    """Return the size by which workers spill a block, and the scheduler places tasks."""
    indices = (array for level in block.levels for array in level if array is not None)
    return block.values.nbytes + sum(array.nbytes for array in indices)
