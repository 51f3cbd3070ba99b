"""One adapter for each library of sparse arrays: how its arrays are read, and how results go back to it."""

from __future__ import annotations

import itertools
import sys
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.reporting import logged
from sparseauto.storage import foreign
from sparseauto.storage.checks import checked_shape, checked_values
from sparseauto.storage.foreign import Entries
from sparseauto.storage.levels import Level
from sparseauto.storage.sorting import Array
from sparseauto.storage.strangers import is_instance
from sparseauto.storage.tensors import Tensor, as_scipy, convert, dense_view, scipy_format
from sparseauto.storage.views import BlockRows, Coordinates, Diagonals, Stored


class Adapter(ABC):
    """What sparseauto knows of one library. To add a library, write a subclass and list it in `ADAPTERS`."""

    family: str  # of its results

    @abstractmethod
    def owns(self, x: object) -> bool:
        """Tell whether `x` is one of the library's sparse arrays, without importing the library."""

    @abstractmethod
    def entries(self, x: Any, name: str) -> Entries:
        """Return the checked entries of `x`, which messages call `name`."""

    def simplest(self, x: Any) -> Any:
        """Return `x` as a NumPy array or a SciPy CSR or CSC matrix if that is quick, and otherwise itself."""
        return x

    def stored(self, x: Any) -> Stored | None:
        """Return the arrays of `x`, if kernels can read their layout without a conversion."""
        return None

    def result_format(self, result: Tensor) -> Format:
        """Return the format of a result for which none was asked."""
        return scipy_format(result)

    def result(self, result: Tensor) -> Any:
        """Return the library's array over the memory of a CSR, CSC or COO result."""
        return as_scipy(result, writable)


class SciPy(Adapter):
    family = "scipy"

    def owns(self, x: object) -> bool:
        return bool(scipy.sparse.issparse(x))

    def entries(self, x: Any, name: str) -> Entries:
        shape = checked_shape(x.shape, name)
        match x.format:
            case "coo":
                return foreign.listed_entries(shape, x.coords, x.data, name)
            case "csr" | "csc":
                row_modes = [] if len(shape) == 1 else [int(x.format == "csc")]
                return foreign.compressed_entries(shape, row_modes, x.indptr, x.indices, x.data, name)
            case "bsr":
                return foreign.block_entries(shape, x.indptr, x.indices, x.data, name)
            case "dia":
                return foreign.diagonal_entries(shape, x.offsets, x.data, name)
            case "dok":
                return foreign.keyed_entries(shape, list(x.keys()), list(x.values()), x.dtype, name)
            case "lil":
                lengths = list(map(len, x.rows))
                if lengths != list(map(len, x.data)):
                    raise OperandError(f"the rows and data of {name} are lists of different lengths")
                coords = np.repeat(np.arange(len(lengths)), lengths), list(itertools.chain(*x.rows))
                values = foreign.listed_values(list(itertools.chain(*x.data)), x.dtype, name)
                return foreign.listed_entries(shape, coords, values, name)
        raise OperandTypeError(f"{name} has the unknown SciPy format {x.format!r}; convert it with tocoo()")

    def simplest(self, x: Any) -> Any:
        if x.format == "lil":
            with suppress(AttributeError, TypeError, ValueError, OverflowError):  # `entries` names the fault.
                # SciPy's own conversion is the quickest, but trusts the lists to be equally long.
                if x.rows.shape == x.data.shape == x.shape[:1]:
                    lengths = np.empty((2, x.shape[0]), np.int64)
                    for lists, found in zip((x.rows, x.data), lengths, strict=True):
                        scipy.sparse._csparsetools.lil_get_lengths(lists, found)
                    if np.array_equal(*lengths):
                        with logged(lambda: f"converted a LIL matrix of shape {x.shape} to csr"):
                            return x.tocsr()
        return x

    def stored(self, x: Any) -> Stored | None:
        match x.format:
            case "coo":
                return Coordinates(x.data, x.coords)
            case "bsr":
                return BlockRows(x.data, x.indptr, x.indices)
            case "dia":
                return Diagonals(x.data, x.offsets)
        return None


class Pydata(Adapter):
    family = "pydata"

    def owns(self, x: object) -> bool:
        return is_instance(x, "sparse", "SparseArray")

    def entries(self, x: Any, name: str) -> Entries:
        foreign.require_zero_fill(x.fill_value, name)
        shape = checked_shape(x.shape, name)
        if hasattr(x, "coords"):
            return foreign.listed_entries(shape, x.coords, x.data, name)
        if hasattr(x, "indptr") and len(shape) < 2:
            return foreign.listed_entries(shape, [x.indices][: len(shape)], x.data, name)
        if hasattr(x, "indptr"):
            return foreign.compressed_entries(shape, x.compressed_axes, x.indptr, x.indices, x.data, name)
        if isinstance(getattr(x, "data", None), dict):
            return foreign.keyed_entries(shape, list(x.data), list(x.data.values()), x.dtype, name)
        raise OperandTypeError(f"{name} is an unknown kind of pydata/sparse array; convert it to COO")

    def simplest(self, x: Any) -> Any:
        # A scalar, such as a sum, keeps its value as its fill value.
        return x if x.shape else np.asarray(x.todense())

    def stored(self, x: Any) -> Stored | None:
        return (
            Coordinates(x.data, x.coords) if hasattr(x, "coords") and x.shape and x.fill_value == 0 else None
        )

    def result_format(self, result: Tensor) -> Format:
        return Format("c" * result.ndim)

    def result(self, result: Tensor) -> Any:
        sparse, values = sys.modules["sparse"], writable(result.values)
        if result.format.levels == "ds":
            pos, crd = (np.array(array, np.intp) for array in result.levels[1])
            return sparse.GCXS(
                (values, crd, pos), shape=result.shape, compressed_axes=result.format.order[:1]
            )
        coords = np.array(result.coords, np.intp)
        return sparse.COO(coords, values, shape=result.shape, has_duplicates=False, sorted=True)


class Pandas(Adapter):
    """Frames with a sparse column, sparse series, and their arrays. Results are SciPy's, without labels."""

    family = "scipy"

    def owns(self, x: Any) -> bool:
        if "pandas" not in sys.modules:
            return False
        dtypes = x.dtypes if is_instance(x, "pandas", "DataFrame") else [getattr(x, "dtype", None)]
        return any(is_instance(dtype, "pandas", "SparseDtype") for dtype in dtypes)

    def entries(self, x: Any, name: str) -> Entries:
        if x.ndim == 1:
            rows, values = self._column(x, name)
            return foreign.listed_entries(x.shape, [rows], values, name)
        columns = [self._column(column, f"column {label!r} of {name}") for label, column in x.items()]
        starts = np.cumsum([0, *(len(rows) for rows, _ in columns)])
        rows, values = map(np.concatenate, zip(*columns, strict=True))
        return foreign.compressed_entries(x.shape, [1], starts, rows, values, name)

    def _column(self, column: Any, name: str) -> tuple[Array, Array]:
        array = getattr(column, "array", column)
        if not self.owns(array):
            return np.arange(len(array)), checked_values(array, name)
        fill = array.fill_value
        if array.sp_index.npoints < len(array) and (sys.modules["pandas"].isna(fill) or fill != 0):
            raise OperandError(
                f"{name} has fill_value {fill}, but unstored entries must be zero; "
                "call fillna(0) on it, or subtract the fill value"
            )
        return array.sp_index.to_int_index().indices, checked_values(array.sp_values, name)


ADAPTERS = (SciPy(), Pydata(), Pandas())


@dataclass(frozen=True, slots=True)
class Listed:
    """A sparse operand that its adapter has read and checked, and that is converted for each call."""

    family: str
    entries: Entries

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def ndim(self) -> int:
        return len(self.entries.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.entries.values.dtype

    @property
    def nnz(self) -> int:
        """The number of entries, with duplicates counted apart."""
        return len(self.entries.values)


def adapter_of(x: object) -> Adapter | None:
    """Return the adapter of another library's sparse array, or None for anything else."""
    return next((adapter for adapter in ADAPTERS if adapter.owns(x)), None)


def family(x: object) -> str | None:
    """Return the family of a sparse operand ("scipy", "tensor" or "pydata"), or None for a dense one."""
    if isinstance(x, np.ndarray):
        return None
    if isinstance(x, Tensor):
        return None if x.format.is_dense else "tensor"
    source = x if isinstance(x, Listed) else adapter_of(x)
    return source.family if source else None


def to_family(result: Tensor, family: str, format: Format | None, *, copy_pattern: bool = False) -> Any:
    """Hand over a result that nobody else refers to; its arrays become the user's, writable, uncopied.

    `copy_pattern` says that its `pos` and `crd` arrays are an operand's. Only a Tensor result that
    follows a Tensor operand may share those. A dense `format` gives a NumPy array, and one that the
    family lacks gives a Tensor.
    """
    if copy_pattern:
        levels = [Level(*(a if a is None else a.copy() for a in level)) for level in result.levels]
        result = Tensor.trusted(result.shape, result.format, levels, result.values)
    adapter = _MAKERS.get(family)
    if format is None:
        if adapter is None:
            return result
        format = adapter.result_format(result)
    result = convert(result, format)
    if format.is_dense:
        return writable(dense_view(result))
    return adapter.result(result) if adapter and (format.levels == "ds" or format == "coo") else result


_MAKERS = {adapter.family: adapter for adapter in reversed(ADAPTERS)}


def writable(array: Array) -> Array:
    """Return a writable array over the memory of a result that nobody else refers to."""
    view = array.view()
    try:
        view.setflags(write=True)
    except ValueError:  # the memory itself is read-only
        return array.copy()
    return view
