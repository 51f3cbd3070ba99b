"""MKL's products with a matrix that its inspector has analysed and rearranged, in float64."""

import ctypes
import os

import numpy as np

_PLAIN, _GENERAL, _ROW_MAJOR, _MANY_CALLS = 10, 20, 101, 1_000_000


class _Description(ctypes.Structure):
    _fields_ = (("type", ctypes.c_int), ("mode", ctypes.c_int), ("diagonal", ctypes.c_int))


def inspected_product(matrix, X):
    """Return a function that computes `matrix @ X`. `matrix` is CSR with 32-bit indices."""
    mkl, handle = ctypes.CDLL(os.environ.get("MKL_RT", "libmkl_rt.so")), ctypes.c_void_p()
    general, one, zero = _Description(_GENERAL, 0, 0), ctypes.c_double(1), ctypes.c_double(0)
    arrays = matrix.indptr[:-1], matrix.indptr[1:], matrix.indices, matrix.data
    failed = mkl.mkl_sparse_d_create_csr(ctypes.byref(handle), 0, *matrix.shape, *(a.ctypes for a in arrays))
    if X.ndim == 1:
        failed |= mkl.mkl_sparse_set_mv_hint(handle, _PLAIN, general, _MANY_CALLS)
    else:
        failed |= mkl.mkl_sparse_set_mm_hint(handle, _PLAIN, general, _ROW_MAJOR, X.shape[1], _MANY_CALLS)
    assert not failed | mkl.mkl_sparse_optimize(handle)
    # The result and both addresses are made once, so that a call costs MKL as little Python as it can.
    Y = np.empty((matrix.shape[0], *X.shape[1:]))
    source, target = ctypes.c_void_p(X.ctypes.data), ctypes.c_void_p(Y.ctypes.data)

    def product():
        if X.ndim == 1:
            mkl.mkl_sparse_d_mv(_PLAIN, one, handle, general, source, zero, target)
        else:
            k = X.shape[1]
            mkl.mkl_sparse_d_mm(_PLAIN, one, handle, general, _ROW_MAJOR, source, k, k, zero, target, k)
        return Y

    product.arrays = arrays, X  # MKL holds only their addresses.
    return product
