"""What is known of a value without its numbers: its class, dtype and shape."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

DENSE_CLASSES = frozenset([np.ndarray, np.matrix])
SPARSE_CLASSES = frozenset(
    getattr(sp, f"{format}_{flavour}")
    for format in ("csr", "csc", "coo", "dia")
    for flavour in ("array", "matrix")
)
ARRAY_CLASSES = DENSE_CLASSES | SPARSE_CLASSES
NUMBER_CLASSES: frozenset[Any] = frozenset(
    [bool, int, float, complex, *(np.dtype(code).type for code in "?bhilqBHILQefdFD")]
)
_OPTION_CLASSES = frozenset([type(None), str, type, type(...)])


class Sort(Enum):
    """How a program sees a value."""

    DENSE = auto()  # an array, a matrix or a scalar that a program computes
    NUMBER = auto()  # a number that the function passes
    SPARSE = auto()
    DIAGONAL = auto()  # a sparse matrix that a program reads as the vector on its diagonal
    EXTREMES = auto()  # the sparse vector that SciPy's max and min return, which is dense in a program
    OPTION = auto()  # an axis, a dtype or the like


@dataclass(frozen=True, slots=True, eq=False)
class Form:
    """Describes an argument or a result. Equal descriptions are one object, so they compare by identity."""

    sort: Sort
    cls: type
    dtype: Any = None
    shape: tuple[int, ...] = ()
    value: Any = None  # of an option; for a number, its sign, unless its operation asks for more
    entries: float = 1  # that it stores, roughly
    is_canonical: bool = True  # whether a sparse one is sorted and has no duplicates
    major: int = 0  # the axis by which a sparse one's entries are ordered
    # Of a pending value:
    work: Any = None  # the dtype in which it is computed
    reads: float = 0  # the entries of the arrays that it is computed from
    operations: int = 0

    @property
    def is_expanding(self) -> bool:
        """Whether it is far larger than what it is computed from, as `U @ V.T` is."""
        return self.operations > 0 and self.sort is Sort.DENSE and self.entries > 2 * self.reads

    @property
    def miniature(self) -> tuple[Any, ...]:
        """The arguments of `sample` for a small value of this form."""
        return self.sort, self.cls, self.dtype, tuple(min(extent, 2) for extent in self.shape), self.value


def sample(sort: Sort, cls: Any, dtype: Any, shape: tuple[int, ...], value: Any) -> Any:
    """Return a small value on which NumPy or SciPy can show what an operation returns."""
    if sort is Sort.OPTION:
        return value
    if sort is Sort.NUMBER:
        return cls(value)
    array = np.eye(2, dtype=dtype) if sort is Sort.DIAGONAL else np.ones(shape, dtype)
    if sort is not Sort.DENSE:
        return cls(array)
    return array.view(cls) if cls in DENSE_CLASSES else array[()]


def form_of(x: Any, exact: bool) -> Form | None:
    """Describe `x`, or return None if no program can read it. `exact` keeps the value of a number."""
    cls: Any = type(x)
    if cls in DENSE_CLASSES:
        return _dense(cls, x.dtype, x.shape)
    if cls in SPARSE_CLASSES:
        if cls is sp.dia_array or cls is sp.dia_matrix:
            is_diagonal = x.offsets.tolist() == [0] and x.shape[0] == x.shape[1]
            return _sparse(cls, x.dtype, x.shape, len(x.data).bit_length(), True) if is_diagonal else None
        return _sparse(cls, x.dtype, x.shape, len(x.data).bit_length(), bool(x.has_canonical_format))
    if cls in NUMBER_CLASSES:
        if x != x or (cls is int and abs(x) >= 2**31):  # NumPy checks the range of such an int
            return None
        return _number(cls, x if exact else 0 if not x else -1 if x.real < 0 else 1)
    is_option = cls in _OPTION_CLASSES or isinstance(x, np.dtype)
    if is_option or (cls is tuple and all(type(part) in (int, type(None), type(...)) for part in x)):
        return _option(cls, x)
    return None


@lru_cache(1024)
def _dense(cls: type, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Form | None:
    if dtype.kind not in "biufc" or not dtype.isnative or 0 in shape or len(shape) > 8:
        return None
    return Form(Sort.DENSE, cls, dtype, shape, entries=math.prod(shape), reads=math.prod(shape))


@lru_cache(1024)
def _sparse(
    cls: Any, dtype: np.dtype[Any], shape: tuple[int, ...], bits: int, is_canonical: bool
) -> Form | None:
    # Duplicates of True count twice in some of SciPy's operations and once in others.
    if len(shape) != 2 or min(shape) < 2 or (dtype.kind == "b" and not is_canonical):
        return None
    if cls.__name__.startswith("dia"):
        return Form(Sort.DIAGONAL, cls, dtype, shape, entries=shape[0], reads=shape[0])
    entries, major = 0.7 * 2**bits, int(cls.__name__.startswith("csc"))
    return Form(Sort.SPARSE, cls, dtype, shape, None, entries, is_canonical, major, reads=entries)


@lru_cache(1024)
def _number(cls: type, value: Any) -> Form:
    return Form(Sort.NUMBER, cls, np.dtype(cls) if issubclass(cls, np.generic) else None, value=value)


@lru_cache(1024)
def _option(cls: type, value: Any) -> Form:
    return Form(Sort.OPTION, cls, value=value)
