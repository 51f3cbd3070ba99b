"""Formulas with functions, beside PyTorch's best chain. Ratios are its time over sparseauto's, in float32."""

from collections import defaultdict
from functools import partial

import numpy as np
import torch
from chains import PyTorch
from harness import arguments, csr, files, seconds, summary

import sparseauto as sa

WIDTH = 64
library = PyTorch()
# PyTorch has two kernels for a CSR matrix times a dense one, and each is the faster somewhere.
PRODUCTS = [torch.matmul, lambda matrix, x: torch.sparse.mm(matrix, x, "sum")]


def random(*shape):
    return np.random.default_rng(shape).random(shape, np.float32) - 0.5


def attention(B):
    C, D, E = random(B.shape[0], WIDTH), random(B.shape[1], WIDTH) / 2, random(B.shape[1], WIDTH)
    b, c, d, e = library.sparse(B), *map(library.dense, (C, D, E))

    def chain(times):
        scores = library.sampled(b, c, d, scaled=False)
        scores.values().sigmoid_().mul_(b.values())
        return times(scores, e)

    formula = "A(i,l) = B(i,j) * sigmoid(sum(k, C(i,k) * D(j,k))) * E(j,l)"
    return partial(sa.evaluate, formula, B, C, D, E), [partial(chain, times) for times in PRODUCTS]


def convolution(B):
    X, W, bias = random(B.shape[1], WIDTH), random(WIDTH, WIDTH), random(WIDTH)
    b, x, w, shift = library.sparse(B), *map(library.dense, (X, W, bias))
    chains = [
        lambda times: torch.addmm(shift, times(b, x), w).relu_(),
        lambda times: times(b, x @ w).add_(shift).relu_(),
    ]
    ours = partial(sa.evaluate, "A(i,l) = relu(B(i,j) * X(j,k) * W(k,l) + b(l))", B, X, W, bias)
    return ours, [partial(chain, times) for chain in chains for times in PRODUCTS]


def error(B):
    mask, U, V = B.astype(bool).astype(B.dtype), random(B.shape[0], WIDTH), random(B.shape[1], WIDTH) / 2
    b, u, v = library.sparse(B), library.dense(U), library.dense(V)

    def chain():
        errors = torch.sparse.sampled_addmm(b, u, v.T, beta=-1).values()
        return errors @ errors

    formula = "s = M(i,j) * square(B(i,j) - sum(k, U(i,k) * V(j,k)))"
    return partial(sa.evaluate, formula, mask, B, U, V), [chain]


CASES = {case.__name__: case for case in (attention, convolution, error)}


def main():
    args, ratios = arguments(__doc__, CASES), defaultdict(dict)
    for name, coo in files(args, "matrices"):
        for case in args.cases:
            ours, chains = CASES[case](csr(coo))
            expected = chains[0]().numpy()
            np.testing.assert_allclose(ours(), expected, atol=1e-3 * abs(expected).max())
            best, own = min(map(seconds, chains)), seconds(ours)
            ratios[case][name] = best / own
            print(f"{name:12} {case:12} {own * 1e3:9.3f} ms {best / own:6.2f}x", flush=True)
    summary(ratios, "formula")


if __name__ == "__main__":
    main()
