"""A CP decomposition of a sparse tensor by alternating least squares.

python examples/cp_als.py [tensor.tns]
"""

import sys

import numpy as np
import scipy.sparse

import sparseauto as sa


def cp_als(X, factors, iterations):
    """Improve `factors`, one matrix for each mode of the Tensor `X`. Returns weights, factors and the fit."""
    factors, modes, rank = list(factors), range(X.ndim), X.ndim
    grams = [U.T @ U for U in factors]
    for _ in range(iterations):
        for mode in modes:
            others = [other for other in modes if other != mode]
            operands = [part for other in others for part in (factors[other], [other, rank])]
            mttkrp = sa.einsum(X, modes, *operands, [mode, rank])
            normal = np.prod([grams[other] for other in others], axis=0)
            factors[mode] = mttkrp @ np.linalg.pinv(normal, hermitian=True)
            grams[mode] = factors[mode].T @ factors[mode]
    # |X - model|^2 = |X|^2 - 2 <X, model> + |model|^2, and the last MTTKRP holds most of <X, model>.
    norm = np.linalg.norm(X.values)
    residual = norm**2 - 2 * np.vdot(mttkrp, factors[-1]) + np.prod(grams, axis=0).sum()
    lengths = [np.sqrt(np.diag(gram)) for gram in grams]
    factors = [U / length for U, length in zip(factors, lengths, strict=True)]
    return np.prod(lengths, axis=0), factors, 1 - np.sqrt(abs(residual)) / norm


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    demo = scipy.sparse.random_array((60, 50, 40), density=0.05, rng=rng)
    X = sa.read(sys.argv[1]) if sys.argv[1:] else sa.tensor(demo)
    *_, fit = cp_als(X, [rng.random((extent, 16)) for extent in X.shape], iterations=20)
    print(f"{X}: fit {fit:.4f} at rank 16")
