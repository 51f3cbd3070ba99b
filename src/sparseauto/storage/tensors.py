"""The immutable Tensor, with the layouts and statistics that it keeps."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.reporting import logged
from sparseauto.storage import likeness, statistics
from sparseauto.storage.arithmetic import Arithmetic, is_scipy_operator_asking
from sparseauto.storage.levels import CSC, CSR, Level, assemble, default_format, expand, level_sizes
from sparseauto.storage.limits import index_dtype_for, require_dense
from sparseauto.storage.sorting import Array

# A tensor keeps at most this many other layouts, in this many times its own bytes. That is enough for a
# layout for each mode of a decomposition.
_KEPT = 8
_SMALL = 2**24  # bytes that it may keep in any case
_MANY_ROWS = 2**27
_DENSE_LEVEL = Level(None, None)


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


_Kept = TypeVar("_Kept", bound=_Sized)


class Tensor(Arithmetic):
    """An immutable tensor in a level format, with sorted and unique entries.

    Make one with `sparseauto.tensor` or `sparseauto.read`. It has the operators of a SciPy sparse array.
    """

    __slots__ = (
        "__weakref__",
        "_format",
        "_is_uniform",
        "_kept",
        "_levels",
        "_mirror",
        "_original",
        "_shape",
        "_statistics",
        "_uses",
        "_values",
    )
    _shape: tuple[int, ...]
    _format: Format
    _levels: tuple[Level, ...]
    _values: Array
    _kept: tuple[tuple[Hashable, _Sized], ...]
    _uses: int
    _statistics: dict[Hashable, Any]
    _is_uniform: bool | None  # None until it is asked
    _original: Tensor | None  # the tensor whose transpose this is; it keeps the layouts of both
    _mirror: weakref.ref[Tensor] | None  # the transpose, which a strong reference would tie in a cycle

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise OperandTypeError("make a Tensor with sparseauto.tensor(...) or sparseauto.read(...)")

    @classmethod
    def trusted(
        cls, shape: tuple[int, ...], format: Format, levels: Sequence[Level], values: Array
    ) -> Tensor:
        """Internal: wrap canonical arrays that nobody will change, without checks or copies."""
        frozen = [
            _DENSE_LEVEL if crd is None else Level(pos if pos is None else _frozen(pos), _frozen(crd))
            for pos, crd in levels
        ]
        return cls._around(shape, format, tuple(frozen), _frozen(values))

    @classmethod
    def _around(
        cls, shape: tuple[int, ...], format: Format, levels: tuple[Level, ...], values: Array
    ) -> Tensor:
        self = object.__new__(cls)
        self._shape, self._format, self._levels, self._values = shape, format, levels, values
        self._kept, self._uses = (), 0
        self._statistics = {}
        self._original = self._mirror = self._is_uniform = None
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def ndim(self) -> int:
        return len(self._shape)

    @property
    def nnz(self) -> int:
        """The number of stored entries, zeros included."""
        return len(self._values)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._values.dtype

    @property
    def format(self) -> Format:
        return self._format

    @property
    def values(self) -> Array:
        """The stored values, in storage order. Read-only."""
        return self._values

    @property
    def coords(self) -> tuple[Array, ...]:
        """For each mode, the coordinate of each of `values`. Read-only."""
        return tuple(_frozen(expand(self._shape, self._format, self._levels, m)) for m in range(self.ndim))

    @property
    def levels(self) -> tuple[Level, ...]:
        return self._levels

    @property
    def level_sizes(self) -> tuple[int, ...]:
        """The number of positions in each level."""
        return level_sizes(self._shape, self._format, self._levels)

    @property
    def index_dtype(self) -> np.dtype[Any]:
        return index_dtype_for(self._shape + self.level_sizes)

    @property
    def T(self) -> Tensor:
        """The tensor with its modes reversed. It shares this one's arrays and the layouts that it keeps."""
        if self._original is not None:
            return self._original
        if self.ndim < 2:
            return self
        mirror = None if self._mirror is None else self._mirror()
        if mirror is None:
            mirror = Tensor.trusted(self._shape[::-1], _reversed(self._format), self._levels, self._values)
            mirror._original, self._mirror = self, weakref.ref(mirror)
        return mirror

    def to_numpy(self) -> Array:
        """Return a dense, writable copy."""
        require_dense(self._shape, self.dtype, "use to_scipy()")
        if self._format.is_dense:
            return dense_view(self).copy()
        dense = np.zeros(self._shape, self.dtype)
        dense.reshape(-1)[_flat_positions(self)] = self._values
        return dense

    def to_scipy(self) -> Any:
        """Return a writable copy: `csr_array` for a matrix (`csc_array` if stored so), else `coo_array`."""
        return as_scipy(convert(self, scipy_format(self, keep_csc=True)), np.array)

    def arrays(self) -> tuple[tuple[Level, ...], Array]:
        """Internal: the levels and the values."""
        return self._levels, self._values

    def layout(self, format: Format) -> Tensor:
        """Internal: the same entries, stored zeros and those of dense levels too, in another format."""
        if format is self._format or format == self._format:
            return self
        if (original := self._original) is not None:
            return self.keep(format, lambda: original.layout(_reversed(format)).T)
        return self.keep(format, lambda: convert(self, format))

    def astype(self, dtype: DTypeLike) -> Tensor:
        """Return the same pattern with the values cast to `dtype`."""
        target = number_dtype(dtype, "astype")
        if target == self.dtype:
            return self
        if (original := self._original) is not None:
            return self.keep(target.str, lambda: original.astype(target).T)
        return self.keep(target.str, lambda: self.with_values(self._values.astype(target)))

    def with_values(self, values: Array) -> Tensor:
        """Internal: the same pattern around `values`, which nobody may change afterwards."""
        if values.shape != self._values.shape:
            raise OperandError(f"the pattern has {self.nnz} entries but the values have shape {values.shape}")
        values = np.require(values, values.dtype.newbyteorder("="), ["C", "A"])
        other = Tensor.trusted(self._shape, self._format, self._levels, values)
        other._statistics = self._statistics
        return other

    def select(self, axes: tuple[int | None, ...]) -> Tensor:
        """Internal: move mode `m` to `axes[m]`. Modes that meet give their diagonal; None drops extent 1."""
        return self if axes == tuple(range(self.ndim)) else self.keep(axes, lambda: _select(self, axes))

    @property
    def is_uniform(self) -> bool:
        """Internal: whether all stored values are the same non-zero number."""
        if self._is_uniform is None:
            self._is_uniform = likeness.is_uniform(self._values)
        return self._is_uniform

    def has_pattern_of(self, other: Tensor) -> bool:
        """Internal: tell whether a tensor of the same shape and format stores the same positions.

        If so, the two share their index arrays from now on, which makes the next answer immediate.
        """
        if self._levels is not other._levels:
            if not likeness.are_equal(self._levels, other._levels):
                return False
            if type(self) is type(other) is Tensor:  # A view's arrays are the caller's, who may change them.
                self._levels = other._levels
        return True

    def distinct(self, modes: frozenset[int]) -> float:
        """Internal: the number of distinct coordinate tuples in these modes, within a few percent."""
        if len(modes) == 1:
            return self._degrees(*modes).occupied
        if modes not in self._statistics:
            found = statistics.distinct(self._shape, self._format, self._levels, self.nnz, modes)
            self._statistics[modes] = found
        return float(self._statistics[modes])

    def skew(self, mode: int) -> float:
        """Internal: the mean square of the entries for each coordinate, over their squared mean."""
        return self._degrees(mode).skew

    def heaviest(self, mode: int) -> float:
        """Internal: the largest share of the entries that one coordinate holds."""
        return self._degrees(mode).heaviest

    def _degrees(self, mode: int) -> statistics.Degrees:
        found: statistics.Degrees | None = self._statistics.get(mode)
        if found is None:
            found = statistics.degrees(self._shape, self._format, self._levels, self.nnz, mode)
            self._statistics[mode] = found
        return found

    @property
    def nbytes(self) -> int:
        """The bytes of the values and the index arrays, without those of other layouts that are kept."""
        return self._values.nbytes + sum(a.nbytes for level in self._levels for a in level if a is not None)

    def count_use(self) -> int:
        """Internal: count a call that another layout would have served faster, and return how many so far."""
        self._uses += 1
        return self._uses

    def kept(self, key: Hashable) -> Any:
        """Internal: return what `keep` holds under `key`, or None."""
        for known, kept in self._kept:
            if type(known) is type(key) and known == key:
                return kept
        return None

    def keep(self, key: Hashable, make: Callable[[], _Kept]) -> _Kept:
        """Internal: return what is kept under `key`, or make it. The oldest layouts then give way."""
        if (known := self.kept(key)) is not None:
            return known  # type: ignore[no-any-return]
        with logged(lambda: f"converted {self!r} to {made!r}"):
            made: _Kept = make()
        layouts: list[tuple[Hashable, _Sized]] = [(key, made), *self._kept[: _KEPT - 1]]
        while len(layouts) > 1 and sum(x.nbytes for _, x in layouts) > _KEPT * self.nbytes + _SMALL:
            layouts.pop()
        # The tuple is replaced whole, so threads need no lock: a race costs only a repeated conversion.
        self._kept = tuple(layouts)
        return made

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if not self._format.is_dense:
            if is_scipy_operator_asking():
                return np.array(None)
            raise OperandTypeError("a sparse Tensor is not densified silently; call to_numpy() or to_scipy()")
        return np.array(dense_view(self), dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tensor.trusted, (self._shape, self._format, self._levels, self._values)

    def __repr__(self) -> str:
        return f"<Tensor shape={self._shape} nnz={self.nnz} dtype={self.dtype} format='{self._format}'>"


def number_dtype(dtype: DTypeLike, name: str) -> np.dtype[Any]:
    """Return `dtype` in native byte order, if it holds numbers."""
    try:
        found = np.dtype(dtype)
    except (TypeError, ValueError):
        raise OperandTypeError(f"{name}: {dtype!r} is not a dtype") from None
    if found.kind not in "biufc":
        raise OperandTypeError(f"{name} has dtype {found}; use booleans, integers, floats or complex numbers")
    return found if found.isnative else found.newbyteorder("=")


def dense_view(tensor: Tensor) -> Array:
    """Return the values of a tensor whose levels are all dense, as a read-only array of its shape."""
    order = tensor.format.order
    stored = tensor.values.reshape([tensor.shape[mode] for mode in order])
    return stored.transpose([order.index(mode) for mode in range(tensor.ndim)])


def convert(tensor: Tensor, format: Format) -> Tensor:
    """Return what `tensor.layout(format)` does, without keeping it."""
    if format == tensor.format:
        return tensor
    if format.is_dense and tensor.format.is_dense:
        values = dense_view(tensor).transpose(format.order).ravel()
        return Tensor.trusted(tensor.shape, format, tensor.levels, values)
    in_order = format.order == tensor.format.order
    if format.levels == tensor.format.levels == "ds" and _is_quick_to_transpose(tensor):
        matrix = as_scipy(tensor, np.asarray).asformat(str(format))
        pos, crd = (array.astype(tensor.index_dtype, copy=False) for array in (matrix.indptr, matrix.indices))
        arrays = [_DENSE_LEVEL, Level(pos, crd)], matrix.data
    else:
        arrays = assemble(tensor.shape, format, tensor.coords, tensor.values, in_order=in_order)
    other = Tensor.trusted(tensor.shape, format, *arrays)
    if other.nnz == tensor.nnz:
        other._statistics = tensor._statistics
    return other


def _is_quick_to_transpose(matrix: Tensor) -> bool:
    """Return whether SciPy's counting sort takes its dtype, and needs no array that dwarfs the entries."""
    return matrix.dtype != np.float16 and max(matrix.shape) <= 16 * matrix.nnz


def scipy_format(tensor: Tensor, *, keep_csc: bool = False) -> Format:
    """CSR for a matrix, unless its row pointer would dwarf the entries; otherwise COO."""
    if keep_csc and tensor.format == CSC:
        return CSC
    if tensor.ndim == 2 and (tensor.shape[0] <= max(_MANY_ROWS, 16 * tensor.nnz) or tensor.format == CSR):
        return CSR
    return Format("c" * tensor.ndim)


def as_scipy(tensor: Tensor, release: Callable[[Any], Array]) -> Any:
    """Return the SciPy array for a CSR, CSC or COO tensor; `release` makes each array fit to hand out."""
    if not tensor.ndim:
        raise OperandError("SciPy has no sparse array without modes; use to_numpy()")
    # SciPy has no half precision.
    values = tensor.values.astype(np.float32) if tensor.dtype == np.float16 else release(tensor.values)
    if tensor.format.levels == "ds":
        empty = _EMPTY_CSC if tensor.format.order[0] else _EMPTY_CSR
        pos, crd = tensor.levels[1]
        # The state is set as unpickling sets it, since the constructor costs more than a small kernel.
        array = object.__new__(type(empty))
        vars(array).update(
            vars(empty), _shape=tensor.shape, data=values, indices=release(crd), indptr=release(pos)
        )
    else:
        coords = tuple(release(level.crd) for level in tensor.levels)
        array = scipy.sparse.coo_array((values, coords), shape=tensor.shape)
    array.has_canonical_format = True
    return array


_EMPTY_CSR = scipy.sparse.csr_array((1, 1))
_EMPTY_CSC = scipy.sparse.csc_array((1, 1))


@functools.lru_cache(64)
def _reversed(format: Format) -> Format:
    return Format(format.levels, [format.ndim - 1 - mode for mode in format.order])


def _frozen(array: Array) -> Array:
    if not array.flags.writeable:
        return array
    view = array.view()
    view.setflags(write=False)
    return view


def _flat_positions(tensor: Tensor) -> Array:
    positions = np.zeros(tensor.nnz, np.int64)
    for mode, extent in enumerate(tensor.shape):
        positions *= extent
        positions += expand(tensor.shape, tensor.format, tensor.levels, mode)
    return positions


def _select(tensor: Tensor, axes: tuple[int | None, ...]) -> Tensor:
    order = tuple(dict.fromkeys(axis for mode in tensor.format.order if (axis := axes[mode]) is not None))
    sources = [axes.index(axis) for axis in range(len(order))]
    shape = tuple(tensor.shape[mode] for mode in sources)
    if tensor.shape != tuple(1 if axis is None else shape[axis] for axis in axes):
        raise OperandError(f"the modes of shape {tensor.shape} cannot be mapped to {axes}: extents differ")
    if len(shape) == tensor.ndim:
        return Tensor.trusted(shape, Format(tensor.format.levels, order), tensor.levels, tensor.values)
    coords = tensor.coords
    on_diagonal = np.ones(tensor.nnz, bool)
    for mode, axis in enumerate(axes):
        if axis is not None and sources[axis] != mode:
            on_diagonal &= coords[mode] == coords[sources[axis]]
    values = tensor.values[on_diagonal]
    dense = Format("d" * len(shape), order)
    format = dense if tensor.format.is_dense else default_format(shape, len(values), order)
    kept = [coords[mode][on_diagonal] for mode in sources]
    return Tensor.trusted(shape, format, *assemble(shape, format, kept, values, in_order=True))
