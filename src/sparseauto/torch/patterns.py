"""A sparse PyTorch tensor as a checked pattern and a dense vector of values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch

from sparseauto.errors import OperandTypeError
from sparseauto.formats import Format
from sparseauto.runtime.support import is_sound
from sparseauto.runtime.threads import limit
from sparseauto.storage import Array, Entries, Level, Tensor, from_entries
from sparseauto.storage.foreign import compressed_entries, listed_entries
from sparseauto.storage.levels import CSC, CSR
from sparseauto.storage.tensors import as_scipy

_LAYOUTS = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)
_FEW_ROWS = 1 << 20


@dataclass(frozen=True, slots=True, eq=False)
class Pattern:
    """Sorted, distinct coordinates: compressed along one mode, or without `pos` one row of `crd` a mode.

    `layout` is what PyTorch sees. A COO matrix is compressed all the same, unless its rows are too many.
    """

    layout: torch.layout
    shape: tuple[int, ...]
    pos: Array | None
    crd: Array

    @property
    def nnz(self) -> int:
        return int(self.crd.shape[-1])

    @property
    def format(self) -> Format:
        if self.pos is None:
            return Format("c" * len(self.shape))
        return CSC if self.layout == torch.sparse_csc else CSR

    def coords(self) -> Array:
        if self.pos is None:
            return self.crd
        major = np.repeat(np.arange(len(self.pos) - 1), np.diff(self.pos))
        return np.stack((self.crd, major) if self.format == CSC else (major, self.crd))

    def to_scipy(self, values: Array) -> Any:
        """A SciPy array over the same memory."""
        if self.pos is None:
            return scipy.sparse.coo_array((values, tuple(self.crd)), shape=self.shape)
        levels = Level(None, None), Level(self.pos, self.crd)
        return as_scipy(Tensor.trusted(self.shape, self.format, levels, values), np.asarray)

    def to_torch(self, values: torch.Tensor) -> torch.Tensor:
        """A sparse tensor with indices of its own, since PyTorch's in-place operations rewrite them."""
        if self.layout == torch.sparse_coo:
            coords = torch.tensor(self.coords(), dtype=torch.int64)
            return torch.sparse_coo_tensor(
                coords, values, self.shape, check_invariants=False, is_coalesced=True
            )
        pos, crd = torch.tensor(self.pos), torch.tensor(self.crd)
        return torch.sparse_compressed_tensor(
            pos, crd, values, self.shape, layout=self.layout, check_invariants=False
        )

    def equals(self, other: Pattern) -> bool:
        """Whether the same entries come in the same order."""
        return self is other or (
            (self.shape, self.nnz, self.format) == (other.shape, other.nnz, other.format)
            and (self.pos is None or np.array_equal(self.pos, other.pos))  # type: ignore[arg-type]
            and np.array_equal(self.crd, other.crd)
        )


class Sparse(NamedTuple):
    pattern: Pattern
    values: torch.Tensor

    def at(self, pattern: Pattern) -> torch.Tensor:
        """The values at the entries of `pattern`, with zeros where there are none."""
        if self.pattern.equals(pattern):
            return self.values
        # Sorted stably, an entry of `pattern` comes straight after its equal, if it has one.
        coords = np.concatenate((self.pattern.coords(), pattern.coords()), axis=1)
        order = np.lexsort(coords)
        matches = np.flatnonzero((coords[:, order[1:]] == coords[:, order[:-1]]).all(axis=0))
        found = self.values.new_zeros(pattern.nnz)
        targets = torch.from_numpy(order[matches + 1] - self.pattern.nnz)
        return found.index_put((targets,), self.values[torch.from_numpy(order[matches])])


def from_torch(x: torch.Tensor, name: str) -> Sparse:
    """The entries of `x`. A well-formed matrix is read in place; anything else is sorted, or refused."""
    if x.layout not in _LAYOUTS or x.dense_dim() or x.sparse_dim() != x.ndim or not x.ndim:
        raise OperandTypeError(
            f"{name} has layout {x.layout}, but only dense, CSR, CSC and COO tensors without batch or dense "
            "dimensions can be read; convert it to COO with all of its dimensions sparse"
        )
    x, shape = x.detach(), tuple(x.shape)
    pos: Array | None
    if x.layout == torch.sparse_coo:
        coords, values = x._indices().contiguous().numpy(), x._values()
        pos, crd = _row_pointer(coords[0], shape) if _compresses(shape, len(values)) else None, coords[-1]
    else:
        by_rows = x.layout == torch.sparse_csr
        parts = (x.crow_indices(), x.col_indices()) if by_rows else (x.ccol_indices(), x.row_indices())
        (pos, crd), values = (part.contiguous().numpy() for part in parts), x.values()
    major = int(x.layout == torch.sparse_csc)
    if (
        pos is not None
        and (pos.shape, crd.shape, values.ndim) == ((shape[major] + 1,), values.shape, 1)
        and pos.dtype == crd.dtype
        and crd.dtype in (np.int32, np.int64)
        and is_sound(pos, crd, shape[1 - major], True, limit())
    ):
        return Sparse(Pattern(x.layout, shape, pos, crd), values)
    data = values.to(computed_in(x.dtype)).numpy(force=True)
    if x.layout == torch.sparse_coo:
        entries = listed_entries(shape, coords, data, name)
    else:
        entries = compressed_entries(shape, [major], pos, crd, data, name)
    pattern, values = _sorted(entries, x.layout)
    return Sparse(pattern, values.to(x.dtype))


def from_result(result: Any, layout: torch.layout) -> Sparse:
    """The entries of a sparse result of ours. Only a matrix that came compressed can take `layout`."""
    if isinstance(result, Tensor):
        result = result.to_scipy()
    values, shape = torch.from_numpy(result.data), result.shape
    if result.format == "coo":
        return Sparse(Pattern(torch.sparse_coo, shape, None, np.stack(result.coords)), values)
    if result.format == "csc":
        layout = torch.sparse_csc
    elif layout == torch.sparse_csc:
        layout = torch.sparse_csr
    index = np.promote_types(result.indptr.dtype, result.indices.dtype)
    pos, crd = (part.astype(index, copy=False) for part in (result.indptr, result.indices))
    return Sparse(Pattern(layout, shape, pos, crd), values)


def identity(extent: int, dtype: torch.dtype) -> Sparse:
    pattern = Pattern(torch.sparse_csr, (extent, extent), np.arange(extent + 1), np.arange(extent))
    return Sparse(pattern, torch.ones(extent, dtype=dtype))


def computed_in(dtype: torch.dtype) -> torch.dtype:
    """`dtype`, or single precision for the narrower numbers that NumPy or SciPy lack."""
    if dtype.is_complex:
        return torch.promote_types(dtype, torch.complex64)
    return torch.float32 if dtype.is_floating_point and dtype.itemsize < 4 else dtype


def _compresses(shape: tuple[int, ...], nnz: int) -> bool:
    return len(shape) == 2 and shape[0] <= max(_FEW_ROWS, 16 * nnz)


def _row_pointer(rows: Array, shape: tuple[int, ...]) -> Array | None:
    """None for unsorted rows. One that is out of range leaves a pointer that does not span the entries."""
    return None if (rows[1:] < rows[:-1]).any() else np.searchsorted(rows, np.arange(shape[0] + 1))


def _sorted(entries: Entries, layout: torch.layout) -> Sparse:
    if layout == torch.sparse_coo and not _compresses(entries.shape, len(entries.values)):
        tensor = from_entries(entries, "coo")
        pattern = Pattern(layout, tensor.shape, None, np.stack(tensor.coords))
        return Sparse(pattern, torch.tensor(tensor.values))
    return from_result(from_entries(entries, CSC if layout == torch.sparse_csc else CSR), layout)
