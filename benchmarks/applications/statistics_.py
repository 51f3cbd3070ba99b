"""Statistics in one or two passes. They run once on their data, so sparseauto is given SciPy arrays."""

import numpy as np
from common import OURS, counts, program, rows_of, undirected, with_values

import sparseauto as sa


@program("ap-docterm.mtx", "blogcatalog.mtx")
def column_moments(matrix, target=1e4):
    """The mean and variance of each column of log1p(counts scaled to equal row sums)."""
    X = counts(matrix)
    n = X.shape[0]

    def moments(sums, squares):
        mean = sums / n
        return mean, squares / n - mean**2

    def library():
        from sklearn.preprocessing import normalize
        from sklearn.utils.sparsefuncs import mean_variance_axis

        def run():
            Y = normalize(X, norm="l1")
            Y.data *= target
            np.log1p(Y.data, out=Y.data)
            return mean_variance_axis(Y, axis=0)

        return run

    def by_hand():
        def run():
            y = np.log1p(X.data * np.repeat(target / X.sum(axis=1), np.diff(X.indptr)))
            return moments(with_values(X, y).sum(axis=0), with_values(X, y * y).sum(axis=0))

        return run

    def ours():
        formulas = f"""
            total(c) = X(c,g)
            Y(c,g) = log1p({target} * X(c,g) / total(c))
            m(g) = mean(c, Y(c,g))
            v(g) = mean(c, Y(c,g) ** 2) - m(g) ** 2
            return m, v
        """
        return lambda: sa.evaluate(formulas, X=X)

    return {"scikit-learn": library, "SciPy": by_hand, OURS: ours}


@program("pubmed.mtx", "blogcatalog.mtx", tolerance=1e-5)
def linked_cosines(matrix, width=64):
    """The cosine of the features at the two ends of each edge."""
    A = undirected(matrix, np.float32)
    X = np.random.default_rng(0).standard_normal((A.shape[0], width), dtype=np.float32)

    def by_hand():
        def run():
            U = X / np.linalg.norm(X, axis=1, keepdims=True)
            return np.einsum("ek,ek->e", U.take(rows_of(A), axis=0), U.take(A.indices, axis=0))

        return run

    def pytorch():
        import torch

        parts = map(torch.from_numpy, (A.indptr, A.indices, A.data))
        pattern = torch.sparse_csr_tensor(*parts, A.shape, check_invariants=True)

        def run():
            U = torch.nn.functional.normalize(torch.from_numpy(X))
            return torch.sparse.sampled_addmm(pattern, U, U.T, beta=0).values()

        return run

    def ours():
        formulas = "s(i) = 1 / sqrt(sum(k, X(i,k) ** 2)); C(i,j) = A(i,j) * s(i) * s(j) * X(i,k) * X(j,k)"
        return lambda: sa.evaluate(formulas, A=A, X=X).data

    return {"NumPy": by_hand, "PyTorch": pytorch, OURS: ours}
