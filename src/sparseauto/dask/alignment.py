"""Cut the operands so that each index has the same blocks in all of them."""

from __future__ import annotations

import bisect
import itertools
import math
import uuid
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
from dask.base import is_dask_collection, tokenize

from sparseauto.api.operands import describe
from sparseauto.dask.chunks import (
    BlockKind,
    Cell,
    Cuts,
    block_shape,
    cells,
    chunks_of,
    corner,
    cuts_of,
    joined,
    split,
)
from sparseauto.dask.collections import collection
from sparseauto.errors import OperandError, OperandTypeError, SizeError
from sparseauto.storage import Tensor, as_tensor, family

MOST_BLOCKS = 1_000_000  # Beyond this the graph alone takes Dask minutes and gigabytes.


class Operand(NamedTuple):
    array: Any
    family: str | None

    @property
    def is_partitioned(self) -> bool:
        return isinstance(self.array, da.Array)


def checked_operands(given: Sequence[Any], text: str = "") -> list[Operand]:
    for number, x in enumerate(given):
        if not isinstance(x, da.Array) and is_dask_collection(x):
            raise OperandTypeError(f"operand {number} is a Dask {type(x).__name__}; make it a Dask array")
        if isinstance(x, da.Array) and any(map(math.isnan, x.shape)):
            raise OperandError(f"operand {number} has chunks of unknown size; call compute_chunk_sizes()")
    described = describe([x._meta if isinstance(x, da.Array) else x for x in given], text)
    return [
        Operand(x if isinstance(x, da.Array) else plain, family(plain) if plain.ndim else None)
        for x, plain in zip(given, described, strict=True)
    ]


def common_cuts(operands: Sequence[Operand], terms: Sequence[tuple[str, ...]]) -> dict[str, Cuts]:
    """Return every cut that a sparse Dask array has in an index; where none has the index, those of
    dense ones.

    So sparse blocks are never merged, and dense operands never cause them to be cut.
    """
    extents = _extents(operands, terms)
    inner: dict[tuple[str, bool], set[int]] = {}
    for operand, term in zip(operands, terms, strict=True):
        if operand.is_partitioned:
            for index, chunks in zip(term, operand.array.chunks, strict=True):
                if sum(chunks) == extents[index]:
                    inner.setdefault((index, bool(operand.family)), set()).update(cuts_of(chunks))
    found = {}
    for index, extent in extents.items():
        cuts = inner.get((index, True)) or inner.get((index, False), set())
        found[index] = (0, *sorted(int(cut) for cut in cuts if 0 < cut < extent), extent)
    return found


def require_few(grid: Iterable[Cuts]) -> None:
    count = math.prod(len(cuts) - 1 for cuts in grid)
    if count > MOST_BLOCKS:
        way_out = "use larger chunks, cut at the same places in each operand"
        raise SizeError(f"this needs {count:,} blocks, but the limit is {MOST_BLOCKS:,}; {way_out}")


def aligned(operand: Operand, number: int, wanted: Sequence[Cuts]) -> Any:
    """Return the operand as a Dask array with these cuts. A mode that is broadcast stays one block."""
    x = operand.array
    grid = [cuts if cuts[-1] == extent else (0, 1) for cuts, extent in zip(wanted, x.shape, strict=True)]
    chunks = tuple(map(chunks_of, grid))
    if not operand.is_partitioned:
        if operand.family:
            return partitioned(as_tensor(x, f"operand {number}"), grid)
        values = as_tensor(x, f"operand {number}").to_numpy() if family(x) else x  # a sparse scalar
        return da.from_array(values, chunks, name=False)
    if x.chunks == chunks:
        return x
    if not operand.family:
        return x.rechunk(chunks)
    fine = [
        (0, *sorted({*cuts, *cuts_of(own)} - {0, cuts[-1]}), cuts[-1])
        for cuts, own in zip(grid, x.chunks, strict=True)
    ]
    pieces = x if x.chunks == tuple(map(chunks_of, fine)) else _recut(x, fine)
    return pieces if fine == grid else _gathered(pieces, fine, grid)


def partitioned(whole: Tensor, grid: Sequence[Cuts]) -> Any:
    name = f"sparse-{uuid.uuid4().hex}"
    is_whole = all(len(cuts) == 2 for cuts in grid)
    blocks = {(0,) * whole.ndim: whole} if is_whole else split(grid, whole)
    tasks = {(name, *cell): block for cell, block in blocks.items()}
    return collection(name, tasks, grid, BlockKind(whole.dtype, "tensor"))


def _recut(x: Any, grid: Sequence[Cuts]) -> Any:
    """Return `x` on a grid that has all of its cuts. One pass over a block gives all its pieces."""
    name = f"recut-{tokenize(x.name, grid)}"
    old = [cuts_of(chunks) for chunks in x.chunks]
    tasks: dict[Any, Any] = {}
    first_piece: dict[Cell, Cell] = {}
    for cell in cells(grid):
        # The last block to start at or before the piece: those of extent 0 are passed over.
        starts = zip(old, corner(grid, cell), strict=True)
        source = tuple(bisect.bisect_right(cuts, start, hi=len(cuts) - 1) - 1 for cuts, start in starts)
        key = (f"split-{name}", *source)
        if source not in first_piece:
            bounds = [cuts[n : n + 2] for cuts, n in zip(old, source, strict=True)]
            local = [
                tuple(cut - start for cut in cuts if start <= cut <= stop)
                for cuts, (start, stop) in zip(grid, bounds, strict=True)
            ]
            first_piece[source] = cell
            tasks[key] = (partial(_split_whole, local), (x.name, *source))
        within = tuple(n - first for n, first in zip(cell, first_piece[source], strict=True))
        tasks[name, *cell] = (partial(_piece, within), key)
    return collection(name, tasks, grid, BlockKind(x.dtype, "tensor"), [x])


def _gathered(x: Any, fine: Sequence[Cuts], grid: Sequence[Cuts]) -> Any:
    """Join the blocks of `x`, which are cut as `fine`, into those of a coarser `grid`."""
    name, kind = f"gather-{tokenize(x.name, grid)}", BlockKind(x.dtype, "tensor")
    tasks = {}
    for cell in cells(grid):
        spans = [
            (own, own.index(cuts[n]), own.index(cuts[n + 1], 1))
            for own, cuts, n in zip(fine, grid, cell, strict=True)
        ]
        local = [tuple(cut - own[first] for cut in own[first : last + 1]) for own, first, last in spans]
        sources = itertools.product(*(range(first, last) for _, first, last in spans))
        tasks[name, *cell] = (partial(_joined_whole, kind, local), *((x.name, *source) for source in sources))
    return collection(name, tasks, grid, kind, [x])


def _joined_whole(kind: BlockKind, grid: Sequence[Cuts], *blocks: Any) -> Any:
    for block, cell in zip(blocks, cells(grid), strict=True):
        require_shape(block, block_shape(grid, cell))
    return joined(kind, grid, blocks)


def _split_whole(grid: Sequence[Cuts], block: Any) -> dict[Cell, Tensor]:
    require_shape(block, tuple(cuts[-1] for cuts in grid))
    return split(grid, block)


def _piece(cell: Cell, pieces: dict[Cell, Tensor]) -> Tensor:
    return pieces[cell]


def require_shape(block: Any, shape: tuple[int, ...]) -> None:
    """Dask never checks this, and a mode of extent 1 would be broadcast silently."""
    if (found := tuple(getattr(block, "shape", ()))) != shape:
        raise OperandError(
            f"a block has shape {found}, but its Dask array declares {shape}; correct its chunks"
        )


def _extents(operands: Sequence[Operand], terms: Sequence[tuple[str, ...]]) -> dict[str, int]:
    found: dict[str, tuple[int, int]] = {}
    for number, (operand, term) in enumerate(zip(operands, terms, strict=True)):
        own: dict[str, int] = {}
        for index, size in zip(term, map(int, operand.array.shape), strict=True):
            extent, source = (own[index], number) if index in own else found.get(index, (1, number))
            if size != extent and (index in own or 1 not in (size, extent)):
                raise OperandError(
                    f"index {index!r} has extent {extent} in operand {source} but {size} in operand "
                    f"{number}, of shape {operand.array.shape}; check the order of operands and indices"
                )
            if extent == 1 and index not in own:
                found[index] = size, number
            own[index] = size
    return {index: extent for index, (extent, _) in found.items()}
