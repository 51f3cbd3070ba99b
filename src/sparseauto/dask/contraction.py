"""One task runs the whole fused kernel on each combination of blocks; a tree adds up what overlaps."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from dask.base import tokenize
from numpy.typing import DTypeLike

import sparseauto as sa
from sparseauto.api.binding import Binding, bind
from sparseauto.api.options import Options
from sparseauto.dask.alignment import Operand, aligned, checked_operands, common_cuts, require_shape
from sparseauto.dask.blocks import BlockKind, cells, total
from sparseauto.dask.collections import collection, empty
from sparseauto.errors import OperandError
from sparseauto.formats import Format
from sparseauto.notation.nodes import accesses
from sparseauto.notation.subscripts import parse_subscripts, split_call
from sparseauto.runtime.threads import limit
from sparseauto.storage import family

_FAN_IN = 4  # partial results that one task holds while it adds them


def einsum(
    subscripts: Any,
    *operands: Any,
    out: None = None,
    dtype: DTypeLike | None = None,
    format: str | Format | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    optimize: Any = None,
    order: str | None = "K",
    casting: str = "safe",
) -> Any:
    """`sparseauto.einsum` as a lazy Dask array. Operands are Dask arrays, sparse or dense, or plain ones.

    `threads` and `memory_limit` apply to each block. `optimize` and `order` are accepted and have no effect.
    """
    subscripts, operands = split_call(subscripts, *operands)
    if out is not None:
        raise OperandError("a lazy result cannot go to out=; leave it out, and call dask.array.store")
    options = Options(dtype, format, threads, memory_limit, order, casting).checked()
    given = checked_operands(operands)
    expression = parse_subscripts(subscripts, tuple(x.array.ndim for x in given))
    terms, kept = [access.indices for access in accesses(expression.value)], expression.result.indices
    cuts = common_cuts(given, terms)
    summed = tuple(index for index in cuts if index not in kept)

    binding = _bound_in_miniature(subscripts, given, options)
    if binding.is_sparse:
        kind = BlockKind(binding.dtype, next((x.family for x in given if x.family), "scipy"), binding.format)
    else:
        kind = BlockKind(binding.dtype, None)
    # Partial results stay as precise as the kernel's own sums.
    partial_kind = kind._replace(dtype=binding.kernel_dtype, family=kind.family and "tensor")
    arrays = [aligned(x, n, [cuts[index] for index in terms[n]]) for n, x in enumerate(given)]
    name = "einsum-" + tokenize(subscripts, [x.name for x in arrays], repr(options), repr(kind))
    count = math.prod(len(each) - 1 for each in cuts.values())
    settings = options._replace(dtype=binding.kernel_dtype, format=binding.format if kind.family else "dense")

    tasks: dict[Any, Any] = {}
    grid = [cuts[index] for index in kept]
    for cell in cells(grid):
        parts = []
        for rest in cells([cuts[index] for index in summed]):
            keys, shapes = _blocks_at(dict(zip(kept + summed, cell + rest, strict=True)), arrays, terms)
            parts.append((f"kernel-{name}", *cell, *rest))
            tasks[parts[-1]] = (partial(_contracted, subscripts, settings, count, shapes), *keys)
        if len(parts) == 1:
            tasks[name, *cell] = (partial(_finished, kind), parts[0])
        else:
            tasks.update(_tree((name, *cell), parts, kind, partial_kind))
    return collection(name, tasks, grid, kind, arrays)


def _bound_in_miniature(subscripts: str, operands: Sequence[Operand], options: Options) -> Binding:
    """A result's dtype and kind never depend on sizes, so operands of one element tell them."""
    miniatures = [(empty if x.family else np.zeros)((1,) * x.array.ndim, x.array.dtype) for x in operands]
    return bind(subscripts, miniatures, options, None)


def _blocks_at(
    place: dict[str, int], arrays: Sequence[Any], terms: Sequence[tuple[str, ...]]
) -> tuple[list[Any], list[tuple[int, ...]]]:
    """The key and the shape of each operand's block. A broadcast mode has only one."""
    keys, shapes = [], []
    for x, term in zip(arrays, terms, strict=True):
        cell = [place[index] if count > 1 else 0 for index, count in zip(term, x.numblocks, strict=True)]
        keys.append((x.name, *cell))
        shapes.append(tuple(chunks[n] for chunks, n in zip(x.chunks, cell, strict=True)))
    return keys, shapes


def _tree(
    root: tuple[Any, ...], parts: list[Any], kind: BlockKind, partial_kind: BlockKind
) -> dict[Any, Any]:
    tasks: dict[Any, Any] = {}
    while len(parts) > _FAN_IN:
        groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [(f"sum-{root[0]}", *root[1:], len(tasks) + n) for n in range(len(groups))]
        for key, group in zip(parts, groups, strict=True):
            tasks[key] = (partial(total, partial_kind), *group)
    return {**tasks, root: (partial(total, kind), *parts)}


def _contracted(
    subscripts: str, options: Options, tasks: int, shapes: Sequence[tuple[int, ...]], *blocks: Any
) -> Any:
    for block, shape in zip(blocks, shapes, strict=True):
        require_shape(block, shape)
    return sa.einsum(
        subscripts,
        *blocks,
        dtype=options.dtype,
        format=options.format,
        threads=_threads(options.threads, tasks),
        memory_limit=options.memory_limit,
        casting="unsafe",  # The caller's rule was applied when the graph was built.
    )


def _finished(kind: BlockKind, block: Any) -> Any:
    """A block that was not recut or widened is usually what the result's blocks must be already."""
    is_ready = block.dtype == kind.dtype and family(block) == kind.family
    return block if is_ready else total(kind, block)


def _threads(asked: int | None, tasks: int) -> int:
    """Dask runs a task on each of a worker's threads, so a kernel gets more only where tasks are too few."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # not on a worker
            slots: int = distributed.get_worker().state.nthreads
            return min(asked, slots) if asked else max(slots // tasks, 1)
    return asked or max(limit() // tasks, 1)
