"""A graph attention step, as one fused kernel and as a chain of NumPy and SciPy calls."""

import time
import timeit

import numpy as np
import scipy.sparse as sp

import sparseauto as sa

SUBSCRIPTS = "ij,ik,jk,jl->il"


def random_graph(nodes, edges, rng):
    """A graph in which a few nodes have many edges, as in a social network."""
    sources, targets = rng.permutation(nodes)[(nodes * rng.random((2, edges)) ** 2).astype(int)]
    return sp.csr_array((rng.random(edges, np.float32), (sources, targets)), shape=(nodes, nodes))


def scipy_chain(B, C, D, E, block=2048):
    """Score the edges, in blocks that stay in the cache, and then multiply by the features."""
    rows = np.repeat(np.arange(B.shape[0]), np.diff(B.indptr))
    scores = np.empty_like(B.data)
    for start in range(0, B.nnz, block):
        edges = slice(start, start + block)
        np.einsum("ek,ek->e", C.take(rows[edges], 0), D.take(B.indices[edges], 0), out=scores[edges])
    return sp.csr_array((B.data * scores, B.indices, B.indptr), shape=B.shape) @ E


def main(nodes=30_000, edges=600_000, width=64):
    rng = np.random.default_rng(0)
    B = random_graph(nodes, edges, rng)
    C, D, E = rng.random((3, nodes, width), np.float32)
    print(f'sa.einsum("{SUBSCRIPTS}", B, C, D, E)')
    print(f"B is a graph of {nodes:,} nodes and {B.nnz:,} edges; C, D and E have {width} columns.\n")

    start = time.perf_counter()
    fused = sa.einsum(SUBSCRIPTS, B, C, D, E)
    first_call = time.perf_counter() - start
    print(sa.plan(SUBSCRIPTS, B, C, D, E).schedule, end="\n\n")

    expected = scipy_chain(B, C, D, E)
    np.testing.assert_allclose(fused, expected, rtol=1e-3)
    difference = np.abs(fused - expected).max() / np.abs(expected).max()
    ours = min(timeit.repeat(lambda: sa.einsum(SUBSCRIPTS, B, C, D, E), number=1, repeat=7))
    theirs = min(timeit.repeat(lambda: scipy_chain(B, C, D, E), number=1, repeat=7))
    print(f"agreement    the largest difference is {difference:.1e} of the largest value")
    print(
        f"first call   {first_call * 1e3:.0f} ms, with the search and, unless it is cached, the compilation"
    )
    print(f"sparseauto   {ours * 1e3:.1f} ms")
    print(f"SciPy chain  {theirs * 1e3:.1f} ms")
    print(f"speed-up     {theirs / ours:.1f}x")


if __name__ == "__main__":
    main()
