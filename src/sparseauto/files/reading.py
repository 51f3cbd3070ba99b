"""Read a tensor from a file, whole or in blocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparseauto.errors import FileError, OperandError
from sparseauto.files.arrays import NPY_MAGIC, ZIP_MAGIC, read_npy, read_npz
from sparseauto.files.body import Rows
from sparseauto.files.boeing import is_boeing, read_boeing
from sparseauto.files.csr import as_csr
from sparseauto.files.frostt import read_frostt
from sparseauto.files.lines import Text
from sparseauto.files.listing import Listing, ReadOptions, Settled, settle
from sparseauto.files.market import check_symmetry, find_banner, mirrored, read_market
from sparseauto.files.matlab import MATLAB_MAGIC, read_matlab
from sparseauto.files.rows import gather, joined, read_rows
from sparseauto.files.stamp import find_stamp
from sparseauto.files.streams import OpenFile, StrPath, opened
from sparseauto.files.tables import read_table
from sparseauto.formats import Format
from sparseauto.storage import Array, Entries, Tensor, as_tensor, checked_shape, from_entries

_KINDS = ("mtx", "tns", "edges", "dense", "rb")
_SUFFIX_KINDS = {
    **dict.fromkeys([".mtx", ".ttx", ".mm"], "mtx"),
    ".tns": "tns",
    **dict.fromkeys([".rb", ".hb"], "rb"),
    **dict.fromkeys([".edges", ".edgelist", ".el", ".wel"], "edges"),
    **dict.fromkeys([".csv", ".tsv", ".txt"], None),  # an edge list or a dense table
}


def read(
    path: StrPath,
    format: str | Format | None = None,
    *,
    shape: Sequence[int] | None = None,
    base: int | Sequence[int] | None = None,
    header: bool | None = None,
    kind: str | None = None,
) -> Tensor:
    """Read a tensor from a file, compressed or not.

    It may be Matrix Market, FROSTT, Rutherford-Boeing, MATLAB, `.npy`, `.npz`, an edge list, CSV or TSV.
    `format` is that of the Tensor. The other arguments settle what a file leaves open: its `shape`; its
    `base`, the first coordinate (0 or 1, or one for each mode); whether its first line is a `header`;
    and the `kind` of a text file ("mtx", "tns", "edges", "dense" or "rb") whose name does not tell.
    """
    options = _options(shape, base, header)
    with opened(path) as source:
        content = _content(source, options, kind)
        if isinstance(content, Listing):
            content = _read_listing(content, options, format)
    if options.shape not in (None, content.shape):
        hint = "; pass kind='edges' if it is an edge list" if source.suffix in (".csv", ".tsv") else ""
        raise FileError(f"{source.name} has shape {content.shape}, but shape={options.shape} was given{hint}")
    if isinstance(content, Entries):
        return from_entries(content, format, owned=True)
    if content.dtype.kind in "SU":
        raise FileError(f"{source.name} holds text, not numbers; save a numeric array")
    return as_tensor(content, source.name, format)


@dataclass(frozen=True)
class Blocks:
    """The entries of a checked file. Each iteration reads it anew and yields `(coords, values)`.

    Coordinates count from 0. Entries come in the file's order, and duplicates are not added up.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    _path: StrPath
    _size: int
    _settled: Settled

    def __iter__(self) -> Iterator[Rows]:
        listing = self._settled.listing
        with opened(self._path) as source:
            listing = replace(listing, body=listing.body._replace(text=Text(source)))
            waiting: list[Rows] = []
            seen = 0
            for stored in self._settled.entries(read_rows(listing.body)):
                check_symmetry(listing, stored, seen)
                coords, values = joined(listing.body, [*waiting, mirrored(stored, listing.symmetry)])
                seen += len(stored.values)
                waiting = [
                    Rows([c[start : start + self._size] for c in coords], values[start : start + self._size])
                    for start in range(0, len(values), self._size)
                ]
                yield from waiting[:-1]
                waiting = waiting[-1:]
            yield from waiting


def blocks(
    path: StrPath,
    entries_per_block: int,
    *,
    shape: Sequence[int] | None = None,
    base: int | Sequence[int] | None = None,
    header: bool | None = None,
    kind: str | None = None,
) -> Blocks:
    """Internal: check a text file that lists entries and find its shape, in one pass and little memory."""
    if entries_per_block < 1:
        raise OperandError(f"entries_per_block must be at least 1, not {entries_per_block}")
    options = _options(shape, base, header)
    with opened(path) as source:
        listing = _content(source, options, kind)
        if not isinstance(listing, Listing):
            raise FileError(f"{source.name} is not a text file that lists entries; use sparseauto.read")
        settled = settle(listing, read_rows(listing.body), options)
    return Blocks(settled.shape, listing.body.dtype, path, entries_per_block, settled)


def _options(shape: Any, base: Any, header: Any) -> ReadOptions:
    if base is not None:
        bases = list(base) if np.iterable(base) else [base]
        if not all(isinstance(first, int | np.integer) and first in (0, 1) for first in bases):
            raise OperandError(f"base must be 0 or 1, or one of those for each mode, not {base!r}")
        base = tuple(map(int, bases)) if np.iterable(base) else int(base)
    if header is not None and not isinstance(header, bool):
        raise OperandError(f"header must be True, False or None, not {header!r}")
    return ReadOptions(None if shape is None else checked_shape(shape, "the file"), base, header)


def _content(source: OpenFile, options: ReadOptions, kind: str | None) -> Listing | Entries | Array | Tensor:
    if kind is not None and kind not in _KINDS:
        raise OperandError(f"kind must be one of {', '.join(_KINDS)}, not {kind!r}")
    start = source.peek(len(NPY_MAGIC))
    if start == NPY_MAGIC:
        return read_npy(source.stream, source.name)
    if start.startswith(ZIP_MAGIC):
        return read_npz(source)
    if start == MATLAB_MAGIC or (source.suffix == ".mat" and kind is None):
        return read_matlab(source)
    if source.suffix in (".npy", ".npz") and kind is None:
        raise FileError(
            f"{source.name} does not start as a {source.suffix} file does, and is never unpickled"
        )
    text = Text(source)
    if kind is None:
        kind = "mtx" if find_banner(text) else "tns" if find_stamp(text) else _SUFFIX_KINDS.get(source.suffix)
        if kind is None and is_boeing(text):
            kind = "rb"
        if kind is None and source.suffix not in _SUFFIX_KINDS:
            raise text.error(
                None,
                f"unknown kind of file; expected {', '.join(_SUFFIX_KINDS)}, .mat, .npy or .npz, "
                f"or pass kind= as one of {', '.join(_KINDS)}",
            )
    if kind == "mtx":
        return read_market(text)
    if kind == "rb":
        return read_boeing(text)
    return read_frostt(text, options) if kind == "tns" else read_table(text, options, kind)


def _read_listing(listing: Listing, options: ReadOptions, format: str | Format | None) -> Entries | Tensor:
    pieces = gather(listing.body, listing.count)
    settled = settle(listing, pieces, options)
    stored = joined(listing.body, list(settled.entries(pieces)))
    del pieces
    check_symmetry(listing, stored)
    matrix = as_csr(settled.shape, stored, listing, format)
    return Entries(settled.shape, *mirrored(stored, listing.symmetry)) if matrix is None else matrix
