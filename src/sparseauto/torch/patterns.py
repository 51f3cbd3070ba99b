"""A sparse PyTorch tensor as a checked pattern and a dense vector of values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.runtime.support import is_sound
from sparseauto.runtime.threads import limit
from sparseauto.storage import Array, Level, Tensor, default_format
from sparseauto.storage.checks import checked_coords, checked_rows
from sparseauto.storage.levels import CSC, CSR, assemble, expand
from sparseauto.storage.sorting import is_sorted
from sparseauto.storage.views import View
from sparseauto.torch.changes import Watch
from sparseauto.torch.memory import view

LAYOUTS = {"dense": torch.strided, "coo": torch.sparse_coo, "csr": torch.sparse_csr, "csc": torch.sparse_csc}
DENSE_LEVEL = Level(None, None)
_INDEX_DTYPES = (torch.int32, torch.int64)


@dataclass(slots=True, eq=False)
class Pattern:
    """Sorted, distinct coordinates in a level format, which a vector of `nnz` values fills.

    `layout` is what PyTorch sees. The dense dimensions of a hybrid tensor are dense inner levels.
    """

    layout: torch.layout
    shape: tuple[int, ...]
    format: Format
    levels: tuple[Level, ...]
    nnz: int
    dense_dim: int = 0
    watch: Watch | None = None  # over the user's index tensors, if a backward pass may read them
    unpacked: torch.Tensor | None = None  # keeps the values alive that later calls on the tensor share

    def verify(self) -> None:
        """Raise if the indices are no longer those that were checked."""
        if self.watch:
            self.watch.verify()

    def coords(self) -> Array:
        """Return the coordinates of the entries, in a row for each sparse dimension."""
        modes = len(self.shape) - self.dense_dim
        outer = self.shape[:modes], Format(self.format.levels[:modes], self.format.order[:modes])
        return np.array([expand(*outer, self.levels[:modes], mode) for mode in range(modes)], np.int64)

    def all_coords(self) -> Array:
        """Return the coordinates of each value, in a row for each dimension."""
        modes = range(len(self.shape))
        return np.array([expand(self.shape, self.format, self.levels, mode) for mode in modes], np.int64)

    def operand(self, values: Array) -> Tensor:
        """Return what `sa.evaluate` takes for this pattern filled with `values`, over the same memory."""
        return View.trusted(self.shape, self.format, self.levels, values)

    def indices(self) -> tuple[torch.Tensor, ...]:
        """Return new index tensors for `layout`."""
        if self.layout == torch.sparse_coo:
            return (torch.tensor(self.coords()),)
        return tuple(map(torch.tensor, self.levels[1]))

    def to_torch(self, values: torch.Tensor, layout: torch.layout | None = None) -> torch.Tensor:
        """Return a sparse tensor with indices of its own, since in-place operations rewrite them."""
        if (layout or self.layout) != torch.sparse_coo:
            parts = *self.indices(), values, self.shape
            return torch.sparse_compressed_tensor(*parts, layout=self.layout, check_invariants=False)
        coords = torch.tensor(self.coords())
        values = values.reshape(coords.shape[1], *self.shape[len(coords) :])
        in_order = self.format.order == tuple(range(len(self.shape)))
        made = torch.sparse_coo_tensor(
            coords, values, self.shape, check_invariants=False, is_coalesced=in_order
        )
        return made if in_order else made.coalesce()

    def equals(self, other: Pattern) -> bool:
        """Return whether the same entries come in the same order."""
        return self is other or (
            (self.shape, self.nnz, self.format) == (other.shape, other.nnz, other.format)
            and all(
                mine is theirs or np.array_equal(mine, theirs)  # type: ignore[arg-type]
                for pair in zip(self.levels, other.levels, strict=True)
                for mine, theirs in zip(*pair, strict=True)
            )
        )


class Sparse(NamedTuple):
    """A sparse tensor in the form that autograd follows: only `values` is a tensor, and it is dense."""

    pattern: Pattern
    values: torch.Tensor

    def at(self, pattern: Pattern) -> torch.Tensor:
        """Return the values at the entries of `pattern`, with zeros where there are none."""
        if self.pattern.equals(pattern):
            return self.values
        # Sorted stably, an entry of `pattern` comes straight after its equal, if it has one.
        coords = np.concatenate((self.pattern.all_coords(), pattern.all_coords()), axis=1)
        order = np.lexsort(coords)
        matches = np.flatnonzero((coords[:, order[1:]] == coords[:, order[:-1]]).all(axis=0))
        found = self.values.new_zeros(pattern.nnz)
        targets = torch.from_numpy(order[matches + 1] - self.pattern.nnz)
        return found.index_put((targets,), self.values[torch.from_numpy(order[matches])])


def parts_of(x: torch.Tensor, name: str) -> tuple[tuple[torch.Tensor, ...], torch.Tensor]:
    """Return the index tensors and the values of a sparse tensor, as they are stored."""
    layout = x.layout
    if layout == torch.sparse_coo and x.sparse_dim():
        return (x._indices(),), x._values()
    if layout == torch.sparse_csr and x.ndim == 2:
        return (x.crow_indices(), x.col_indices()), x.values()
    if layout == torch.sparse_csc and x.ndim == 2:
        return (x.ccol_indices(), x.row_indices()), x.values()
    raise OperandTypeError(
        f"{name} has layout {layout} and shape {tuple(x.shape)}, but only COO with a sparse dimension, and "
        "CSR and CSC without batch or dense dimensions, can be read; convert it with to_sparse_coo()"
    )


def read_pattern(
    layout: torch.layout, shape: tuple[int, ...], indices: Sequence[torch.Tensor], size: int, name: str
) -> tuple[Pattern, torch.Tensor | None]:
    """Check the index tensors of a sparse tensor with `size` values, and return its pattern.

    A well-formed matrix is read in place. If entries had to be sorted or merged, the second result gives
    for each stored entry its place among those of the pattern.
    """
    if any(x.dtype not in _INDEX_DTYPES for x in indices):
        raise OperandTypeError(f"the indices of {name} must be int32 or int64")
    arrays = [view(x.contiguous()) for x in indices]
    if layout == torch.sparse_coo:
        return _from_coordinates(shape, arrays[0], size, name)
    pos, crd = arrays
    format, (major, minor) = (CSR, shape) if layout == torch.sparse_csr else (CSC, shape[::-1])
    if (
        (pos.shape, crd.shape) == ((major + 1,), (size,))
        and pos.dtype == crd.dtype
        and is_sound(pos, crd, minor, True, limit())
    ):
        return Pattern(layout, shape, format, (DENSE_LEVEL, Level(pos, crd)), size), None
    pos, crd = checked_rows(pos, crd, (major, minor), size, name)
    if len(crd) != size:
        raise OperandError(f"the compressed indices of {name} end at {len(crd)}, but it has {size} values")
    coords = np.repeat(np.arange(major), np.diff(pos)), crd
    return _sorted(layout, shape, format, coords if format is CSR else coords[::-1])


def merged(values: torch.Tensor, pattern: Pattern, slots: torch.Tensor | None) -> torch.Tensor:
    """Return the stored `values` as a vector in the order of `pattern`; duplicates add up."""
    if slots is not None:
        entries = pattern.nnz // max(math.prod(values.shape[1:]), 1)
        values = values.new_zeros(entries, *values.shape[1:]).index_add_(0, slots, values)
    return values if values.ndim == 1 else values.reshape(-1)


def _from_coordinates(
    shape: tuple[int, ...], coords: Array, size: int, name: str
) -> tuple[Pattern, torch.Tensor | None]:
    if coords.ndim != 2 or coords.shape[1] * math.prod(shape[len(coords) :]) != size:
        raise OperandError(f"{name} has indices of shape {coords.shape}, which do not fit its {size} values")
    modes, entries = coords.shape
    format = default_format(shape[:modes], entries)
    if format == CSR and len(shape) == 2 and not (coords[0, 1:] < coords[0, :-1]).any():
        # A row that is out of range leaves a pointer that does not span the entries.
        pos = np.searchsorted(coords[0], np.arange(shape[0] + 1)).astype(coords.dtype, copy=False)
        if is_sound(pos, coords[1], shape[1], True, limit()):
            return Pattern(torch.sparse_coo, shape, CSR, (DENSE_LEVEL, Level(pos, coords[1])), size), None
    return _sorted(
        torch.sparse_coo, shape, format, checked_coords(list(coords), shape[:modes], entries, name)
    )


def _sorted(
    layout: torch.layout, shape: tuple[int, ...], format: Format, coords: Sequence[Array]
) -> tuple[Pattern, torch.Tensor | None]:
    """Sort and merge valid coordinates. `format` is that of the sparse dimensions."""
    columns, slots = [coords[mode] for mode in format.order], None
    if not is_sorted(columns, strictly=True):
        order = np.lexsort(columns[::-1])
        is_first = np.ones(len(order), bool)
        is_first[1:] = np.any([np.diff(column[order]) for column in columns], axis=0)
        slots = torch.empty(len(order), dtype=torch.int64)
        slots[torch.from_numpy(order)] = torch.from_numpy(is_first.cumsum() - 1)
        coords = [column[order[is_first]] for column in coords]
    modes, entries = len(coords), len(coords[0])
    levels, _ = assemble(shape[:modes], format, coords, np.empty(entries, bool), in_order=True)
    if inner := shape[modes:]:
        format = Format(format.levels + "d" * len(inner))
    all_levels = *levels, *[DENSE_LEVEL] * len(inner)
    return Pattern(layout, shape, format, all_levels, entries * math.prod(inner), len(inner)), slots


def from_result(tensor: Tensor, layout: torch.layout) -> Sparse:
    """Return the entries of a sparse result of ours. Only a matrix that came compressed can take `layout`."""
    result = tensor.to_scipy()
    values, shape = torch.from_numpy(result.data), result.shape
    if result.format == "coo":
        first = Level(np.array([0, len(values)], result.coords[0].dtype), result.coords[0])
        levels = first, *(Level(None, column) for column in result.coords[1:])
        return Sparse(Pattern(torch.sparse_coo, shape, Format("c" * len(shape)), levels, len(values)), values)
    if result.format == "csc":
        layout = torch.sparse_csc
    elif layout == torch.sparse_csc:
        layout = torch.sparse_csr
    index = np.promote_types(result.indptr.dtype, result.indices.dtype)
    level = Level(*(part.astype(index, copy=False) for part in (result.indptr, result.indices)))
    format = CSC if result.format == "csc" else CSR
    return Sparse(Pattern(layout, shape, format, (DENSE_LEVEL, level), len(values)), values)
