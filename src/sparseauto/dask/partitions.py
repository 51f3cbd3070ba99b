"""Sparse Dask arrays whose blocks hold about equally many entries, from a file or from memory."""

from __future__ import annotations

import atexit
import math
import operator
import os
import shutil
import tempfile
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sparseauto import files
from sparseauto.dask.alignment import MOST_BLOCKS, partitioned
from sparseauto.dask.chunks import BlockKind, Cell, Cuts, block_shape, by_cell, cells
from sparseauto.dask.collections import collection
from sparseauto.errors import FileAccessError, FileError, OperandError, OperandTypeError, SizeError
from sparseauto.files.streams import StrPath, checked_path
from sparseauto.storage import Array, Tensor, family, index_dtype_for, tensor

_BLOCK_ENTRIES = 2**22  # by default: about 50 MB, and far more work than a task's overhead
_READ_ENTRIES = 2**19  # held at a time while a file is dealt out
_SAMPLE_ENTRIES = 2**20  # the most from which cuts are chosen
_UNEVEN = 1.25  # times the mean: a block this large makes it worth cutting another mode


def partition(x: Any, blocks: int | Sequence[int] | None = None) -> Any:
    """Return a sparse array in memory as a Dask array of Tensors. `blocks` is as for `read`."""
    if not family(x):
        raise OperandTypeError(
            f"partition takes a sparse array, not a {type(x).__name__}; use dask.array.from_array"
        )
    whole = tensor(x)
    counts = _checked_counts(blocks, whole.shape)
    return partitioned(whole, _balanced(whole.shape, [(whole.coords, whole.values)], counts))


def read(
    path: StrPath,
    blocks: int | Sequence[int] | None = None,
    *,
    folder: StrPath | None = None,
    shape: Sequence[int] | None = None,
    base: int | Sequence[int] | None = None,
    header: bool | None = None,
    kind: str | None = None,
) -> Any:
    """Return a text file of entries as a Dask array of Tensors, without ever holding the whole of it.

    `blocks` is how many to make, or how many along each mode. They wait in a new folder inside `folder`,
    which every worker must see, until this process ends. The rest is as for `sparseauto.read`.
    """
    _checked_counts(blocks, None)  # before a long read
    parent = checked_path(tempfile.gettempdir() if folder is None else folder).absolute()
    if not parent.is_dir():
        raise FileAccessError(f"{parent} is not a folder; make it, or pass another folder=")
    listed = files.blocks(path, _READ_ENTRIES, shape=shape, base=base, header=header, kind=kind)
    grid = _balanced(listed.shape, listed, _checked_counts(blocks, listed.shape))
    record = np.dtype([("coords", index_dtype_for(listed.shape), (len(grid),)), ("value", listed.dtype)])
    try:
        scratch = Path(tempfile.mkdtemp(prefix="sparseauto-blocks-", dir=parent))
        try:
            counts = _deal_out(listed, grid, record, scratch)
        except BaseException:
            shutil.rmtree(scratch, ignore_errors=True)
            raise
    except OSError as error:
        raise FileAccessError(f"cannot write blocks in {parent}: {error}; pass another folder=") from None
    atexit.register(_remove, scratch, os.getpid())
    name = f"read-{uuid.uuid4().hex}"
    tasks = {
        (name, *cell): (partial(_load, _file(scratch, cell), record, counts[cell], block_shape(grid, cell)),)
        for cell in cells(grid)
    }
    return collection(name, tasks, grid, BlockKind(listed.dtype, "tensor"))


def _remove(scratch: Path, owner: int) -> None:
    """Delete the blocks, unless this is a forked child, which inherits its parent's exit handlers."""
    if os.getpid() == owner:
        shutil.rmtree(scratch, ignore_errors=True)


def _checked_counts(blocks: Any, shape: tuple[int, ...] | None) -> int | list[int] | None:
    if shape == ():
        raise OperandError("a tensor without modes has no blocks; use it as a plain operand")
    if blocks is None:
        return None
    try:
        counts = list(map(operator.index, blocks if np.iterable(blocks) else [blocks]))
    except TypeError:
        raise OperandTypeError(
            f"blocks must be a whole number, or one for each mode, not {blocks!r}"
        ) from None
    if min(counts, default=0) < 1:
        raise OperandError(f"blocks must be at least 1, not {blocks!r}")
    if math.prod(counts) > MOST_BLOCKS:
        raise SizeError(f"blocks={blocks!r} asks for more than the limit of {MOST_BLOCKS:,}; ask for fewer")
    if not np.iterable(blocks):
        return counts[0]
    if shape and len(counts) != len(shape):
        raise OperandError(f"blocks={blocks!r} must have one number for each of the {len(shape)} modes")
    return counts


def _balanced(
    shape: tuple[int, ...], pieces: Iterable[tuple[Sequence[Array], Array]], counts: int | list[int] | None
) -> list[Cuts]:
    sample, entries = _sample(len(shape), pieces)
    if isinstance(counts, list):
        return list(map(_quantiles, sample, shape, counts))
    count = counts or max(math.ceil(entries / _BLOCK_ENTRIES), 1)
    options = [_quantiles(column, extent, count) for column, extent in zip(sample, shape, strict=True)]
    # Among modes that are even enough the first wins, since blocks of rows suit most kernels.
    fair = _UNEVEN * sample.shape[1] / count
    largest = [
        max(np.diff(np.searchsorted(column, cuts)).max(), fair)
        for column, cuts in zip(sample, options, strict=True)
    ]
    best = int(np.argmin(largest))
    return [options[mode] if mode == best else (0, extent) for mode, extent in enumerate(shape)]


def _sample(modes: int, pieces: Iterable[tuple[Sequence[Array], Array]]) -> tuple[Array, int]:
    """Return the sorted coordinates, mode by mode, of a uniform sample, and the count of all entries."""
    rng = np.random.default_rng(0)
    kept, entries, rate = [np.empty((modes, 0), np.int32)], 0, 1.0
    for coords, values in pieces:
        entries += len(values)
        while entries * rate > _SAMPLE_ENTRIES:
            rate /= 2
            kept = [part[:, rng.random(part.shape[1]) < 0.5] for part in kept]
        chosen = rng.random(len(values)) < rate
        kept.append(np.array([column[chosen] for column in coords]))
    return np.sort(np.concatenate(kept, axis=1), axis=1), entries


def _quantiles(column: Array, extent: int, count: int) -> Cuts:
    """At most `count` blocks. A coordinate is never divided, so each cut goes to its nearer side."""
    if not len(column):
        return 0, extent
    ranks = np.arange(1, count) * len(column) // count
    at = column[ranks]
    is_after = np.searchsorted(column, at, side="right") - ranks < ranks - np.searchsorted(column, at)
    cuts = np.unique(at + is_after)
    return (0, *cuts[(cuts > column[0]) & (cuts <= column[-1])].tolist(), extent)


def _deal_out(
    listed: files.Blocks, grid: Sequence[Cuts], record: np.dtype[Any], scratch: Path
) -> Counter[Cell]:
    counts = Counter[Cell]()
    for coords, values in listed:
        for cell, part in by_cell(grid, coords, values):
            if len(part.values):
                records = np.empty(len(part.values), record)
                records["coords"], records["value"] = np.transpose(part.coords), part.values
                with _file(scratch, cell).open("ab") as stream:
                    stream.write(records.data)
                counts[cell] += len(records)
    return counts


def _file(scratch: Path, cell: Cell) -> Path:
    return scratch / "-".join(map(str, cell))


def _load(file: Path, record: np.dtype[Any], count: int, shape: tuple[int, ...]) -> Tensor:
    try:
        records = np.fromfile(file, record) if count else np.empty(0, record)
    except OSError as error:
        raise FileAccessError(
            f"a worker cannot read {file}: {error.strerror}; pass a folder= that every worker sees, "
            "and keep the process that called read running"
        ) from None
    if len(records) != count:
        raise FileError(f"{file} has {len(records):,} of its {count:,} entries; call read again")
    return tensor((records["value"], tuple(records["coords"].T)), shape=shape)
