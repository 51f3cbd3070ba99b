"""Expressions beyond the yardstick, beside the best chain of SciPy, NumPy, PyTorch, MKL or pyttb calls.

Ratios are the best chain's time over sparseauto's, in float32. Every layout that a chain needs, such as
a transpose or a tensor's fibres, is built outside the timing, as a `Tensor`'s are.
"""

import itertools
import math
from collections import defaultdict
from functools import partial

import numpy as np
import scipy.sparse as sp
from chains import LIBRARIES, Fibres
from harness import arguments, csr, dense_operands, files, optional, seconds, summary

import sparseauto as sa

pyttb = optional("pyttb")
RANK, HEADS = 16, 4


def matrix_case(subscripts, widths, chains):
    """`chains(library, B, *dense)` gives the sensible orders in one library."""

    def case(coo):
        B = csr(coo)
        dense = dense_operands(subscripts, B.shape, widths)
        peers = [run for library in LIBRARIES for run in chains(library, B, *map(library.dense, dense))]
        yield "", partial(sa.einsum, subscripts, B, *dense), peers

    return case


def convolution(library, B, X, W):
    B = library.sparse(B)
    return [lambda: library.times(B, X) @ W, lambda: library.times(B, X @ W)]


def transposed(coo):
    """Once with the transpose made beforehand on both sides, and once straight from CSR on both."""
    B, subscripts = csr(coo), "ji,jk,lk->il"
    X, W = dense_operands(subscripts, B.shape, 64)
    for label, operand, turned in (("kept", sa.tensor(B), csr(B.T)), ("from CSR", B, B.T)):
        peers = [run for lib in LIBRARIES for run in convolution(lib, turned, lib.dense(X), lib.dense(W).T)]
        yield label, partial(sa.einsum, subscripts, operand, X, W), peers


def normal(coo):
    """Products with the transpose, straight from CSR on both sides, for a vector and for 16 columns."""
    B = csr(coo)
    for width in (1, 16):
        X, Y = (dense_operands(f"ij,{index}k", B.shape, width)[0] for index in "ij")
        for label, subscripts, operands, matrices in (
            ("B'X", "ij,ik->jk", (B, X), (B.T,)),
            ("B'BX", "ij,ik,kr->jr", (B, B, Y), (B, B.T)),
            ("BB'X", "ij,kj,kr->ir", (B, B, X), (B.T, B)),
        ):
            peers = [
                partial(in_turn, library, list(map(library.sparse, matrices)), library.dense(operands[-1]))
                for library in LIBRARIES
            ]
            yield f"{label} {width}", partial(sa.einsum, subscripts, *operands), peers


def in_turn(library, matrices, x):
    for matrix in matrices:
        x = library.times(matrix, x)
    return x


def attention(library, B, Q, K, V):
    B = library.sparse(B)
    return [lambda: library.times(library.sampled(B, Q, K), V)]


def heads(library, B, Q, K, V):
    B = library.sparse(B)

    def head(h):
        q, k, v = (library.contiguous(x[:, h]) for x in (Q, K, V))
        return library.times(library.sampled(B, q, k), v)

    return [lambda: library.stack([head(h) for h in range(HEADS)], 1)]


def two_hops(coo):
    if coo.shape[0] == coo.shape[1]:
        B = csr(coo)
        X, W = dense_operands("ij,jk,kl", B.shape, {"k": 64, "l": 32})

        def chains(library):
            hop, x, w = partial(library.times, library.sparse(B)), library.dense(X), library.dense(W)
            return [lambda: hop(hop(x)) @ w, lambda: hop(hop(x @ w))]

        peers = [run for library in LIBRARIES for run in chains(library)]
        yield "", partial(sa.einsum, "ij,jk,kl,lm->im", B, B, X, W), peers


def factorisation(coo):
    """The gradient, for U, of the squared error of `U V'` on the entries of B."""
    B = csr(coo)
    mask = B.astype(bool).astype(B.dtype)
    U, V = dense_operands("ij,ik,jk", B.shape, 32)

    def chain(library):
        b, m, u, v = library.sparse(B), library.sparse(mask), library.dense(U), library.dense(V)

        def run():
            errors = library.sampled(m, u, v, scaled=False)
            values = library.values(errors)
            values -= library.values(b)
            return library.times(errors, v)

        return run

    formula = "G(i,r) = M(i,j) * (sum(k, U(i,k) * V(j,k)) - B(i,j)) * V(j,r)"
    yield "", partial(sa.evaluate, formula, mask, U, V, B), [chain(library) for library in LIBRARIES]


def widths(coo):
    for width in (1, 7, 24, 100, 300):
        for name, subscripts, chains in (
            ("B X W", "ij,jk,kl->il", convolution),
            ("attention", "ij,ik,jk,jl->il", attention),
        ):
            for _, ours, peers in matrix_case(subscripts, width, chains)(coo):
                yield f"{name} {width}", ours, peers


def decomposition(coo, tucker):
    """MTTKRP or TTMc on each mode."""
    coo = coo.astype("float32")
    tensor, letters = sa.tensor(coo), "ijkl"[: coo.ndim]
    factors = [np.random.default_rng(1).random((extent, RANK), "float32") for extent in coo.shape]
    for mode in range(coo.ndim):
        others = [m for m in range(coo.ndim) if m != mode]
        ranks = "abc"[: len(others)] if tucker else "r" * len(others)
        terms = [letters[m] + rank for m, rank in zip(others, ranks, strict=True)]
        subscripts = f"{letters},{','.join(terms)}->{letters[mode]}{ranks if tucker else 'r'}"
        peers = [
            Fibres(coo, (mode, *order), library).chain(factors, tucker)
            for order in itertools.permutations(others)
            for library in LIBRARIES
        ]
        if pyttb:
            peer = pyttb.sptensor(np.array(coo.coords).T, coo.data[:, None].astype(float), coo.shape)
            wide = [np.asfortranarray(factor, float) for factor in factors]
            if not tucker:
                peers.append(partial(peer.mttkrp, wide, mode))
            elif math.prod(coo.shape) < 10**8:  # its first product is dense in the other modes
                peers.append(partial(peer.ttm, wide, exclude_dims=mode, transpose=True))
        yield f"mode {mode}", partial(sa.einsum, subscripts, tensor, *(factors[m] for m in others)), peers


def relational(coo):
    """A graph convolution with a weight matrix for each relation, the tensor's shortest mode."""
    if coo.ndim == 3:
        relation = int(np.argmin(coo.shape))
        target, source = (mode for mode in range(3) if mode != relation)
        coo = sp.coo_array(
            (coo.data.astype("float32"), tuple(coo.coords[m] for m in (target, relation, source))),
            shape=tuple(coo.shape[m] for m in (target, relation, source)),
        )
        X, W = dense_operands("irj,jk,rkl", coo.shape, 32)
        peers = [Fibres(coo, (1, 0, 2), library).relational(X, W) for library in LIBRARIES]
        yield "", partial(sa.einsum, "irj,jk,rkl->il", sa.tensor(coo), X, W), peers


MATRIX_CASES = {
    "two-hop": two_hops,
    "heads": matrix_case("ij,ihk,jhk,jhl->ihl", {"h": HEADS, "k": 16, "l": 16}, heads),
    "gradient": factorisation,
    "transposed": transposed,
    "normal": normal,
    "widths": widths,
}
TENSOR_CASES = {
    "mttkrp": partial(decomposition, tucker=False),
    "ttmc": partial(decomposition, tucker=True),
    "relational": relational,
}


def fastest(peers):
    """A short first round spares the time of chains that are far behind."""
    first = [seconds(run, budget=0, rest=0) for run in peers]
    return min(seconds(run) for run, time in zip(peers, first, strict=True) if time < 2.5 * min(first))


def main():
    args, ratios = arguments(__doc__, MATRIX_CASES | TENSOR_CASES), defaultdict(dict)
    for name, coo in files(args, "matrices", "tensors"):
        offered = MATRIX_CASES if coo.ndim == 2 else TENSOR_CASES
        for case in (case for case in args.cases if case in offered):
            for label, ours, peers in offered[case](coo):
                expected = np.asarray(peers[0]())
                np.testing.assert_allclose(ours(), expected, atol=2e-3 * abs(expected).max())
                best, own = fastest(peers), seconds(ours)
                ratios[case][f"{name} {label}".strip()] = best / own
                print(f"{name:12} {case:10} {label:14} {own * 1e3:9.3f} ms {best / own:6.2f}x", flush=True)
    summary(ratios, "expression")


if __name__ == "__main__":
    main()
