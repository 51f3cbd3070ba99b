"""The register of programs, and what their families share."""

from collections import namedtuple

import numpy as np
import scipy.sparse as sp

OURS = "sparseauto"
PROGRAMS = {}
Program = namedtuple("Program", "contenders family data tolerance")


def program(*data, tolerance=1e-8):
    """Register a function from the loaded data to `{name: prepare}`, with its default data files.

    `prepare()` imports its library and converts the data to that library's type, outside the timing.
    It returns the function that is timed, whose first result (an array, or a list of arrays) must be
    that of the other contenders to within `tolerance`. Each contender whose name starts with `OURS`
    gets a ratio of its own.
    """

    def register(function):
        PROGRAMS[function.__name__] = Program(function, function.__module__, data, tolerance)
        return function

    return register


def csr(matrix, dtype=np.float64):
    """A CSR copy with sorted 32-bit indices."""
    matrix = sp.csr_array(matrix, dtype=dtype, copy=True)
    matrix.sum_duplicates()
    indices, pointers = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sp.csr_array((matrix.data, indices, pointers), shape=matrix.shape)


def counts(matrix, dtype=np.float64):
    """The matrix with positive entries only."""
    matrix = abs(csr(matrix, dtype))
    matrix.eliminate_zeros()
    return matrix


def undirected(matrix, dtype=np.float64, loops=False):
    """The symmetric pattern of a square matrix, as ones, with a loop on every node or on none."""
    upper = sp.triu(abs(matrix) + abs(matrix.T), k=1)
    edges = upper + upper.T
    if loops:
        edges = edges + sp.eye_array(matrix.shape[0])
    return csr(edges > 0, dtype)


def rows_of(matrix):
    """The row of each entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_values(matrix, values):
    """The pattern of a CSR matrix with other values."""
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
