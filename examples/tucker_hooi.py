"""A Tucker decomposition of a sparse tensor by higher-order orthogonal iteration.

python examples/tucker_hooi.py [tensor.tns]
"""

import sys

import numpy as np
import scipy.sparse

import sparseauto as sa


def leading_vectors(Y, count):
    """The leading left singular vectors of `Y`, from the smaller of its two Gram matrices."""
    if len(Y) <= Y.shape[1]:
        return np.linalg.eigh(Y @ Y.T).eigenvectors[:, : -count - 1 : -1].copy()
    squares, V = np.linalg.eigh(Y.T @ Y)
    return Y @ (V[:, : -count - 1 : -1] / np.sqrt(squares[: -count - 1 : -1]))


def tucker_hooi(X, factors, iterations):
    """Improve `factors`, one matrix for each mode of the Tensor `X`. Returns core, factors and fit."""
    factors, modes = list(factors), range(X.ndim)
    for _ in range(iterations):
        for mode in modes:
            others = [other for other in modes if other != mode]
            operands = [part for other in others for part in (factors[other], [other, X.ndim + other])]
            Y = sa.einsum(X, modes, *operands, [mode, *(X.ndim + other for other in others)])
            factors[mode] = leading_vectors(Y.reshape(len(Y), -1), factors[mode].shape[1])
    core, norm = np.tensordot(Y, factors[-1], (0, 0)), np.linalg.norm(X.values)
    return core, factors, 1 - np.sqrt(abs(norm**2 - np.vdot(core, core))) / norm


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    demo = scipy.sparse.random_array((60, 50, 40), density=0.05, rng=rng)
    X = sa.read(sys.argv[1]) if sys.argv[1:] else sa.tensor(demo)
    core, _, fit = tucker_hooi(X, [rng.random((extent, min(extent, 8))) for extent in X.shape], iterations=10)
    print(f"{X}: fit {fit:.4f} with a core of shape {core.shape}")
