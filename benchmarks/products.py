"""Plain products beside the fastest of SciPy, MKL and python-graphblas, in float64 with sorted output.

Ratios are the fastest peer's time over sparseauto's. Each side gets its own formats outside the timing: MKL
has run its inspector for SpMV and SpMM, and sparseauto has a `Tensor` that has been used before.
"""

import time
from collections import defaultdict
from functools import partial

import numpy as np
import scipy.sparse as sp
from harness import arguments, csr, files, optional, seconds, summary, table
from inspected import inspected_product

import sparseauto as sa
from sparseauto.runtime.slicing import PAID_AFTER

mkl, gb = optional("sparse_dot_mkl"), optional("graphblas")
WIDTH = 64


def in_order(matrix):
    matrix.sort_indices()
    return matrix


def finished(delayed, **options):
    """GraphBLAS may put off work, sorting included, until it is asked to wait."""
    result = delayed.new(**options)
    result.wait()
    return result


def random(*shape):
    return np.random.default_rng(1).random(shape)


def on_tensors(subscripts, *operands):
    """Our side, for a dense result, on Tensors that have made the layouts that they keep."""
    kept = {id(x): sa.tensor(x) if sp.issparse(x) else x for x in operands}
    run = partial(sa.einsum, subscripts, *(kept[id(x)] for x in operands))
    for _ in range(PAID_AFTER + 1):
        run()
    return run


def slicing(B):
    """The times of SpMV on a new Tensor: before it has slices, in the call that makes them, and after."""
    x, rounds = random(B.shape[1]), []
    for _ in range(5):
        T, moments = sa.tensor(B), [time.perf_counter()]
        for _ in range(3 * PAID_AFTER):
            sa.einsum("ij,j->i", T, x)
            moments.append(time.perf_counter())
        times = np.diff(moments)
        rounds.append([np.median(times[:PAID_AFTER]), times[PAID_AFTER], np.median(times[-PAID_AFTER:])])
    before, making, after = np.median(rounds, axis=0)
    calls = f"{(making - after) / (before - after):.0f}" if before > after else "never"
    return f"{before / after:.2f}x", f"{(making - after) / before:.1f}", calls


def spmv(B):
    x = random(B.shape[1])
    peers = {"scipy": lambda: B @ x, "mkl": mkl and inspected_product(B, x)}
    if gb:
        G, v = gb.io.from_scipy_sparse(B), gb.Vector.from_dense(x)
        peers["graphblas"] = lambda: finished(G @ v)
    return on_tensors("ij,j->i", B, x), peers


def spmm(B):
    X = random(B.shape[1], WIDTH)
    peers = {"scipy": lambda: B @ X, "mkl": mkl and inspected_product(B, X)}
    if gb:
        G, H = gb.io.from_scipy_sparse(B), gb.Matrix.from_dense(X)
        peers["graphblas"] = lambda: finished(G @ H)
    return on_tensors("ij,jk->ik", B, X), peers


def sddmm(B):
    X, Y = random(B.shape[0], WIDTH), random(B.shape[1], WIDTH)
    rows = np.repeat(np.arange(B.shape[0]), np.diff(B.indptr))

    def with_numpy():
        parts = [slice(start, start + 4096) for start in range(0, B.nnz, 4096)]
        dots = np.concatenate([np.einsum("pk,pk->p", X[rows[p]], Y[B.indices[p]]) for p in parts])
        return sp.csr_array((dots * B.data, B.indices, B.indptr), shape=B.shape)

    peers = {"scipy": with_numpy}
    if gb:
        G, H, K = gb.io.from_scipy_sparse(B), gb.Matrix.from_dense(X), gb.Matrix.from_dense(Y)
        peers["graphblas"] = lambda: finished((H @ K.T).new(mask=G.S).ewise_mult(G))
    return lambda: sa.einsum("ij,ik,jk->ij", B, X, Y), peers


def spgemm(B):
    C = csr(B.T, B.dtype)
    peers = {"scipy": lambda: in_order(B @ C), "mkl": lambda: mkl.dot_product_mkl(B, C, reorder_output=True)}
    if gb:
        G, H = gb.io.from_scipy_sparse(B), gb.io.from_scipy_sparse(C)
        peers["graphblas"] = lambda: finished(G @ H)
    return lambda: sa.einsum("ij,jk->ik", B, C), peers


def triangles(B):
    """On the strict lower triangle, so that each triangle counts once."""
    if B.shape[0] != B.shape[1]:
        return None
    L = csr(sp.tril(B + B.T, -1) != 0, B.dtype)
    peers = {
        "scipy": lambda: (L @ L).multiply(L).sum(),
        "mkl": lambda: mkl.dot_product_mkl(L, L).multiply(L).sum(),
    }
    if gb:
        G, pairs = gb.io.from_scipy_sparse(L), gb.semiring.plus_pair
        peers["graphblas"] = lambda: G.mxm(G, pairs).new(mask=G.S).reduce_scalar().new().value
        peers["graphblas, by dots"] = lambda: G.mxm(G.T, pairs).new(mask=G.S).reduce_scalar().new().value
    return on_tensors("ij,jk,ik->", L, L, L), peers


def galerkin(A):
    """`R A P`, where P joins each eight consecutive nodes and interpolates from the next group too."""
    if A.shape[0] != A.shape[1]:
        return None
    nodes, groups = np.arange(A.shape[0]), A.shape[0] // 8 + 2
    P = sp.coo_array((random(2 * len(nodes)), (np.tile(nodes, 2), np.append(nodes // 8, nodes // 8 + 1))))
    P.resize(len(nodes), groups)
    P, R = csr(P, A.dtype), csr(P.T, A.dtype)
    peers = {
        "scipy": lambda: in_order(R @ A @ P),
        "scipy, from the right": lambda: in_order(R @ (A @ P)),
        "mkl": lambda: mkl.dot_product_mkl(mkl.dot_product_mkl(R, A), P, reorder_output=True),
        "mkl, from the right": lambda: mkl.dot_product_mkl(R, mkl.dot_product_mkl(A, P), reorder_output=True),
    }
    if gb:
        G, H, K = map(gb.io.from_scipy_sparse, (R, A, P))
        peers["graphblas"] = lambda: finished((G @ H).new() @ K)
        peers["graphblas, from the right"] = lambda: finished(G @ (H @ K).new())
    return lambda: sa.einsum("ij,jk,kl->il", R, A, P), peers


CASES = {case.__name__: case for case in (spmv, spmm, sddmm, spgemm, triangles, galerkin)}


def main():
    args, ratios, layouts = arguments(__doc__, CASES), defaultdict(dict), []
    for name, coo in files(args, "matrices"):
        for case in args.cases:
            if contenders := CASES[case](csr(coo, "float64")):
                ours, peers = contenders
                expected = peers["scipy"]()
                assert abs(ours() - expected).max() <= 1e-10 * abs(expected).max(), (name, case)
                times = {peer: seconds(run) for peer, run in peers.items() if mkl or "mkl" not in peer}
                fastest, own = min(times, key=times.get), seconds(ours)
                ratios[case][name] = ratio = times[fastest] / own
                print(f"{name:12} {case:10} {own * 1e3:9.3f} ms {ratio:6.2f}x {fastest}", flush=True)
        if "spmv" in args.cases:
            layouts.append((name, *slicing(csr(coo, "float64"))))
    summary(ratios, "product")
    if layouts:
        print()
        table(["SpMV on", "speed-up from slices", "making them, in calls", "calls to pay that back"], layouts)


if __name__ == "__main__":
    main()
