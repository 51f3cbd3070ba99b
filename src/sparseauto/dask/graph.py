"""One task runs a fused kernel on each combination of blocks; a tree merges the results that overlap."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparseauto.api.binding import Binding, bind
from sparseauto.api.options import Options
from sparseauto.dask.alignment import Operand, require_shape
from sparseauto.dask.chunks import BlockKind, Cuts, cells, total
from sparseauto.dask.collections import collection, empty
from sparseauto.errors import OperandError
from sparseauto.runtime.threads import limit
from sparseauto.storage import family

_FAN_IN = 4  # partial results that one task holds while it merges them


class Work(NamedTuple):
    """What the tasks of one array do. Each function must pickle."""

    kernel: Callable[..., Any]  # of its threads, the range of each index, and one block of each operand
    merge: Callable[..., Any]  # of several partial results, which it must not change
    value: Callable[[Any], Any] | None = None  # takes the block out of a partial result that holds more


def blockwise(
    name: str,
    work: Work,
    arrays: Sequence[Any],
    terms: Sequence[tuple[str, ...]],
    cuts: Mapping[str, Cuts],
    kept: tuple[str, ...],
    kind: BlockKind,
    threads: int | None,
) -> Any:
    """Return the array over the indices `kept`. The `arrays` have the indices `terms`, cut as `cuts` says."""
    reduced = tuple(index for index in cuts if index not in kept)
    count = math.prod(len(each) - 1 for each in cuts.values())
    tasks: dict[Any, Any] = {}
    grid = [cuts[index] for index in kept]
    for cell in cells(grid):
        parts = []
        for rest in cells([cuts[index] for index in reduced]):
            place = dict(zip(kept + reduced, cell + rest, strict=True))
            ranges = {index: range(*cuts[index][n : n + 2]) for index, n in place.items()}
            keys, shapes = _blocks_at(place, arrays, terms)
            parts.append((f"kernel-{name}", *cell, *rest))
            tasks[parts[-1]] = (partial(_computed, work.kernel, threads, count, ranges, shapes), *keys)
        merges = 0
        while len(parts) > _FAN_IN:
            groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
            parts = [(f"merge-{name}", *cell, merges + n) for n in range(len(groups))]
            tasks.update((key, (work.merge, *group)) for key, group in zip(parts, groups, strict=True))
            merges += len(groups)
        tasks[name, *cell] = (partial(_finished, work, kind), *parts)
    return collection(name, tasks, grid, kind, arrays)


def refuse_out(out: Any) -> None:
    if out is not None:
        raise OperandError("a lazy result cannot go to out=; leave it out, and call dask.array.store")


def bound_in_miniature(text: str, operands: Sequence[Operand], options: Options) -> Binding:
    """Bind `text` to operands of one element, which tell the dtypes and kinds of its results."""
    miniatures = [(empty if x.family else np.zeros)((1,) * x.array.ndim, x.array.dtype) for x in operands]
    return bind(text, miniatures, options, None)


def result_kinds(binding: Binding, operands: Sequence[Operand]) -> list[BlockKind]:
    """Return the kind of each result. A sparse one is of the family of the first sparse operand."""
    first = next((x.family for x in operands if x.family), "scipy")
    return [
        BlockKind(r.dtype, first, r.format) if r.is_sparse else BlockKind(r.dtype, None)
        for r in binding.results
    ]


def _blocks_at(
    place: dict[str, int], arrays: Sequence[Any], terms: Sequence[tuple[str, ...]]
) -> tuple[list[Any], list[tuple[int, ...]]]:
    """Return the key and the shape of each operand's block. A broadcast mode has only one."""
    keys, shapes = [], []
    for x, term in zip(arrays, terms, strict=True):
        cell = [place[index] if count > 1 else 0 for index, count in zip(term, x.numblocks, strict=True)]
        keys.append((x.name, *cell))
        shapes.append(tuple(chunks[n] for chunks, n in zip(x.chunks, cell, strict=True)))
    return keys, shapes


def _computed(
    kernel: Callable[..., Any],
    threads: int | None,
    tasks: int,
    ranges: Mapping[str, range],
    shapes: Sequence[tuple[int, ...]],
    *blocks: Any,
) -> Any:
    for block, shape in zip(blocks, shapes, strict=True):
        require_shape(block, shape)
    return kernel(_threads(threads, tasks), ranges, *blocks)


def _finished(work: Work, kind: BlockKind, *parts: Any) -> Any:
    """Merge the last partial results, and give the block the dtype and type of the array's."""
    block = work.merge(*parts) if len(parts) > 1 else parts[0]
    block = work.value(block) if work.value else block
    is_ready = block.dtype == kind.dtype and family(block) == kind.family
    return block if is_ready and not (kind.format and (len(parts) > 1 or work.value)) else total(kind, block)


def _threads(asked: int | None, tasks: int) -> int:
    """Dask runs a task on each of a worker's threads, so a kernel gets more only where tasks are too few."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # not on a worker
            slots: int = distributed.get_worker().state.nthreads
            return min(asked, slots) if asked else max(slots // tasks, 1)
    return asked or max(limit() // tasks, 1)
