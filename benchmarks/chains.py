"""The pairwise operations of SciPy, MKL and PyTorch behind one interface, and chains of them for tensors."""

import numpy as np
import scipy.sparse as sp
from harness import csr, optional

torch, mkl = optional("torch"), optional("sparse_dot_mkl")


class SciPy:
    dense = contiguous = staticmethod(np.ascontiguousarray)
    stack, concatenate = staticmethod(np.stack), staticmethod(np.concatenate)

    def sparse(self, matrix):
        return matrix

    def times(self, matrix, x):
        return matrix @ x

    def values(self, matrix):
        return matrix.data

    def sampled(self, matrix, left, right, scaled=True):
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        dots = np.empty_like(matrix.data)
        for start in range(0, matrix.nnz, 4096):
            part = slice(start, start + 4096)
            dots[part] = np.einsum("pk,pk->p", left[rows[part]], right[matrix.indices[part]])
        return sp.csr_array(
            (dots * matrix.data if scaled else dots, matrix.indices, matrix.indptr), matrix.shape
        )


class Mkl(SciPy):
    def times(self, matrix, x):
        return mkl.dot_product_mkl(matrix, x)


class PyTorch:
    def __init__(self):
        self.dense, self.stack, self.concatenate = torch.from_numpy, torch.stack, torch.cat
        self.times, self.contiguous, self.values = torch.matmul, torch.Tensor.contiguous, torch.Tensor.values

    def sparse(self, matrix):
        make = torch.sparse_csr_tensor if matrix.format == "csr" else torch.sparse_csc_tensor
        return make(*map(self.dense, (matrix.indptr, matrix.indices, matrix.data)), matrix.shape)

    def sampled(self, matrix, left, right, scaled=True):
        dots = torch.sparse.sampled_addmm(matrix, left, right.T, beta=0)
        if scaled:
            dots.values().mul_(matrix.values())
        return dots


LIBRARIES = [SciPy(), *([Mkl()] if mkl else []), *([PyTorch()] if torch else [])]


class Fibres:
    """A tensor as one sparse matrix for each level, each of which sums the fibres below into those above."""

    def __init__(self, coo, order, library):
        self.order, self.library, self.shape = order, library, coo.shape
        entries = np.array([coo.coords[mode] for mode in order])
        self.sums, self.coordinates = [], []
        columns, width, values = entries[-1], coo.shape[order[-1]], coo.data
        for depth in range(len(order) - 1, 0, -1):
            flat = np.ravel_multi_index(entries[:depth], [coo.shape[mode] for mode in order[:depth]])
            _, firsts, rows = np.unique(flat, return_index=True, return_inverse=True)
            rows, height = (rows, len(firsts)) if depth > 1 else (flat, coo.shape[order[0]])
            self.sums.append(library.sparse(csr(sp.coo_array((values, (rows, columns)), (height, width)))))
            entries = entries[:depth, firsts]
            self.coordinates.append(library.dense(entries[-1].astype(np.int64)))
            columns, width, values = np.arange(height), height, np.ones(height, coo.dtype)
            if depth == len(order) - 1:
                self.fibres = entries

    def chain(self, factors, tucker):
        library, modes = self.library, self.order[:0:-1]
        factors = [library.dense(factors[mode]) for mode in modes]

        def run():
            below = library.times(self.sums[0], factors[0])
            for matrix, coordinates, factor in zip(
                self.sums[1:], self.coordinates, factors[1:], strict=False
            ):
                rows = factor[coordinates]
                below = (
                    (rows[:, :, None] * below[:, None, :]).reshape(len(rows), -1) if tucker else rows * below
                )
                below = library.times(matrix, below)
            return below.reshape(len(below), *[factors[0].shape[1]] * len(modes)) if tucker else below

        return run

    def relational(self, X, W):
        """With the relation outermost: gather, one dense product for each relation, then scatter."""
        library, (relations, targets) = self.library, self.fibres
        X, W = library.dense(X), library.dense(W)
        bounds = np.searchsorted(relations, np.arange(len(W) + 1)).tolist()
        shape = self.shape[self.order[1]], len(targets)
        scatter = library.sparse(
            csr(sp.coo_array((np.ones(len(targets)), (targets, np.arange(len(targets)))), shape))
        )

        def run():
            gathered = library.times(self.sums[0], X)
            parts = [gathered[bounds[r] : bounds[r + 1]] @ W[r] for r in range(len(W))]
            return library.times(scatter, library.concatenate(parts))

        return run
