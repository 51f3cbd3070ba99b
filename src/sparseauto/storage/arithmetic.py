"""The operators of a SciPy sparse array, written as formulas, for `Tensor` to inherit."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import DTypeLike

from sparseauto.errors import OperandError, OperandTypeError

_PRODUCTS = {
    (1, 1): "A = B(j) * C(j)",
    (1, 2): "A(k) = B(j) * C(j,k)",
    (2, 1): "A(i) = B(i,j) * C(j)",
    (2, 2): "A(i,k) = B(i,j) * C(j,k)",
}


class Arithmetic:
    """Gives a tensor `@`, `*`, `+`, `-`, `/`, `sum` and the methods that SciPy's solvers look for."""

    __slots__ = ()
    # The compiler stands above this package, so `sparseauto` hands these down on import.
    _evaluate: ClassVar[Callable[..., Any]]
    _as_tensor: ClassVar[Callable[[Any], Any]]

    @staticmethod
    def compute_with(evaluate: Callable[..., Any], as_tensor: Callable[[Any], Any]) -> None:
        """Internal: name the functions that run a formula and that convert a SciPy operand."""
        Arithmetic._evaluate, Arithmetic._as_tensor = evaluate, as_tensor

    @property
    def __array_priority__(self: Any) -> float:
        # NumPy leaves `array * tensor` to the operand of higher priority, and reads a dense one itself.
        return -1.0 if self.format.is_dense else 10.1

    def __matmul__(self, other: Any) -> Any:
        return _product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return _product(other, self)

    def __mul__(self, other: Any) -> Any:
        return _scaled(self, other) if _is_number(other) else _element_wise(self, "*", other)

    def __rmul__(self, other: Any) -> Any:
        return _product(other, self) if scipy.sparse.isspmatrix(other) else self.__mul__(other)

    def __truediv__(self: Any, other: Any) -> Any:
        if _is_number(other):
            # SciPy divides real numbers in double precision.
            return _scaled(self.astype(np.promote_types(self.dtype, np.float64)), 1 / other)
        if _is_sparse(other):
            raise OperandTypeError("dividing by a sparse array divides by its zeros; call to_numpy() first")
        divisor = _operand(other)
        return NotImplemented if divisor is None else self * (1 / np.asarray(divisor))

    def __add__(self, other: Any) -> Any:
        return _element_wise(self, "+", other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return _element_wise(self, "-", other)

    def __rsub__(self, other: Any) -> Any:
        return _element_wise(other, "-", self)

    def __neg__(self: Any) -> Any:
        if self.dtype == bool:
            raise OperandTypeError("a Tensor of booleans cannot be negated; convert it with astype(int)")
        return self.with_values(-self.values)

    def dot(self, other: Any) -> Any:
        """Return the matrix product, or the multiple if `other` is a number."""
        return self * other if _is_number(other) else self @ other

    def multiply(self, other: Any) -> Any:
        """Return the element-wise product."""
        return self * other

    def sum(self: Any, axis: Any = None, dtype: DTypeLike | None = None, out: Any = None) -> Any:
        """Sum over one axis, several or all, and return a NumPy array or scalar."""
        modes = range(self.ndim)
        try:
            summed = modes if axis is None else normalize_axis_tuple(axis, self.ndim)
        except TypeError:
            raise OperandTypeError(f"axis must be a whole number or a tuple of them, not {axis!r}") from None
        except ValueError as error:
            raise OperandError(f"{axis!r} are not distinct axes of shape {self.shape}: {error}") from None
        wide = self.astype(dtype or np.empty(0, self.dtype).sum().dtype)
        formula = f"A({_indices(mode for mode in modes if mode not in summed)}) = B({_indices(modes)})"
        return Arithmetic._evaluate(formula, wide, format="dense", out=out)

    def matvec(self, x: Any) -> Any:
        """Return `self @ x`. With `rmatvec`, it lets SciPy take a Tensor as a `LinearOperator`."""
        return _product(self, x)

    def rmatvec(self: Any, x: Any) -> Any:
        """Return the product of the conjugate transpose and `x`."""
        if self.dtype.kind == "c":
            return np.conj(_product(np.conj(x).T, self)).T
        return _product(np.transpose(x), self).T

    matmat, rmatmat = matvec, rmatvec


def is_scipy_operator_asking() -> bool:
    """Tell whether the caller of `__array__` is SciPy's `@` or `*`.

    They call `numpy.asanyarray` on an operand that they do not know, and give way to its reflected
    operator only if that returns an array of one object.
    """
    frame: FrameType | None = sys._getframe(2)
    while frame and frame.f_globals.get("__name__", "").startswith("scipy.sparse."):
        if frame.f_code.co_name in ("__matmul__", "__mul__"):
            return True
        frame = frame.f_back
    return False


def _product(left: Any, right: Any) -> Any:
    left, right = _operand(left), _operand(right)
    if left is None or right is None:
        return NotImplemented
    formula = _PRODUCTS.get((left.ndim, right.ndim))
    if formula is None:
        raise OperandError(
            f"@ takes vectors and matrices, not the shapes {left.shape} and {right.shape}; "
            "use * for a number, and sparseauto.einsum for more modes"
        )
    if left.shape[-1] != right.shape[0]:
        raise OperandError(
            f"@ cannot multiply the shapes {left.shape} and {right.shape}: inner extents differ"
        )
    return _evaluated(formula, left, right)


def _element_wise(left: Any, symbol: str, right: Any) -> Any:
    left, right = _operand(left), _operand(right)
    if left is None or right is None:
        return NotImplemented
    if symbol != "*":
        for term, other in (left, right), (right, left):
            if _is_sparse(term) and not other.ndim:
                if np.asarray(other) != 0:
                    raise OperandError(
                        "adding a number to a sparse Tensor would fill it; call to_numpy() first"
                    )
                return -term if symbol == "-" and term is right else term
    shape = _common_shape(left, symbol, right)
    if symbol == "-" and left.dtype == right.dtype == bool:
        raise OperandTypeError("booleans cannot be subtracted; convert them with astype(int)")
    (left, of_left), (right, of_right) = _squeezed(left, shape), _squeezed(right, shape)
    formula = f"A({_indices(range(len(shape)))}) = B({of_left}) {symbol} C({of_right})"
    sparse = [x for x in (left, right) if _is_sparse(x)]
    stays_sparse = len(sparse) == 2 or (symbol == "*" and sparse)
    # A formula's result is dense unless a sparse operand links two of its indices.
    format = "csf" if stays_sparse and all(x.ndim < 2 for x in sparse) else None
    return _evaluated(formula, left, right, format)


def _common_shape(left: Any, symbol: str, right: Any) -> tuple[int, ...]:
    """Broadcast the shapes as SciPy does: a sparse term of a sum is never stretched."""
    try:
        shape = np.broadcast_shapes(left.shape, right.shape)
        if symbol == "*" or all(x.shape == shape for x in (left, right) if _is_sparse(x)):
            return shape
    except ValueError:
        pass
    raise OperandError(f"{symbol} cannot combine the shapes {left.shape} and {right.shape}; make them equal")


def _squeezed(x: Any, shape: tuple[int, ...]) -> tuple[Any, str]:
    """Drop the axes along which `x` is stretched to `shape`, and name the indices of the others."""
    first = len(shape) - x.ndim
    kept = [mode for mode in range(x.ndim) if x.shape[mode] == shape[first + mode]]
    if len(kept) < x.ndim:
        if not _is_sparse(x):
            x = np.asarray(x).reshape([x.shape[mode] for mode in kept])
        else:
            formula = f"A({_indices(kept)}) = B({_indices(range(x.ndim))})"
            x = Arithmetic._evaluate(formula, Arithmetic._as_tensor(x), format="csf" if kept else None)
    return x, _indices(first + mode for mode in kept)


def _evaluated(formula: str, left: Any, right: Any, format: str | None = None) -> Any:
    if scipy.sparse.issparse(left):
        left = Arithmetic._as_tensor(left)  # a sparse result is of the first sparse operand's family
    return Arithmetic._evaluate(formula, left, right, format=format)


def _scaled(tensor: Any, number: Any) -> Any:
    return tensor.with_values(tensor.values * number)


def _operand(x: Any) -> Any:
    """Return `x` as an operand of a formula, or None if it holds no numbers."""
    if type(x) is np.ndarray or isinstance(x, Arithmetic) or scipy.sparse.issparse(x):
        return x
    if not isinstance(x, np.ndarray | np.generic | list | tuple | int | float | complex):
        return None
    array = np.asarray(x)
    return array if array.dtype.kind in "biufc" else None


def _is_number(x: Any) -> bool:
    if isinstance(x, np.ndarray | np.generic):
        return not x.ndim and x.dtype.kind in "biufc"
    return isinstance(x, int | float | complex)


def _is_sparse(x: Any) -> bool:
    return not x.format.is_dense if hasattr(x, "levels") else bool(scipy.sparse.issparse(x))


def _indices(modes: Iterable[int]) -> str:
    return ",".join(f"i{mode}" for mode in modes)
