"""Operands that are seen once, sizes that never repeat, and a second process: our time over a peer's.

formats  one product on a SciPy matrix of each format, subclass or memory map, over SciPy's
sizes    a stream whose shapes, entry counts and widths never repeat, over SciPy and torch.sparse.mm
second   the first call in a second process, over that in the first
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from harness import optional, table

import sparseauto as sa

PRODUCTS = {"SpMV": ("ij,j->i", ()), "SpMM 16": ("ij,jk->ik", (16,))}


class Adjacency(sp.csr_array):
    pass


def graph(rows, per_row, seed=0, dtype="float64", columns=None):
    """A COO matrix with its entries in random order."""
    rng, shape = np.random.default_rng(seed), (rows, columns or rows)
    coords = tuple(rng.integers(extent, size=int(rows * per_row), dtype="int32") for extent in shape)
    return sp.coo_array((rng.random(len(coords[0]), dtype), coords), shape=shape)


def mapped(matrix, folder):
    for field in ("data", "indices", "indptr"):
        path = Path(folder, f"{field}{matrix.nnz}.npy")
        np.save(path, getattr(matrix, field))
        setattr(matrix, field, np.load(path, mmap_mode="r"))
    return matrix


def matrices(rows, folder):
    coo, side = graph(rows, 10), int(rows**0.5)
    yield "CSR", coo.tocsr()
    yield "CSC", coo.tocsc()
    yield "CSR subclass", Adjacency(coo)
    yield "CSR memory map", mapped(coo.tocsr(), folder)
    yield "COO, unsorted", coo
    yield "COO, sorted", coo.tocsr().tocoo()
    for size in (2, 4):
        yield f"BSR {size}x{size}", sp.kron(graph(rows // size, 4), np.ones((size, size)), "bsr")
    yield "DIA", sp.diags_array([-1.0, -1, 5, -1, -1], offsets=[-side, -1, 0, 1, side], shape=(rows, rows))
    offsets = [1 - rows, -side, -1, 0, 1, side, rows - 1]
    yield "DIA, periodic", sp.diags_array([-1.0] * 7, offsets=offsets, shape=(rows, rows))
    if rows <= 10_000:
        yield "LIL", coo.tolil()
        yield "DOK", graph(rows, 1).todok()


def timed(run, *arguments):
    start = time.perf_counter()
    run(*arguments)
    return time.perf_counter() - start


def on_fresh_objects(run, matrix, x):
    """The median time, where each call gets an object, and diagonals, not seen before."""
    samples = []
    while len(samples) < 7 or (sum(samples) < 0.02 and len(samples) < 200):
        fresh = object.__new__(type(matrix)) if matrix.format != "dok" else matrix.copy()
        vars(fresh).update(vars(matrix))
        if matrix.format == "dia":
            is_outer = abs(matrix.offsets) > 1
            fresh.offsets = matrix.offsets - np.sign(matrix.offsets) * is_outer * (len(samples) % 90)
        samples.append(timed(run, fresh, x))
    return statistics.median(samples)


def formats():
    sizes, ratios = (10_000, 250_000), {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in sizes:
            for name, matrix in matrices(rows, folder):
                for subscripts, width in PRODUCTS.values():
                    x, ours = np.ones((rows, *width)), partial(sa.einsum, subscripts)
                    np.testing.assert_allclose(ours(matrix, x), matrix @ x)
                    times = [on_fresh_objects(run, matrix, x) for run in (ours, type(matrix).__matmul__)]
                    ratios.setdefault(name, []).append(f"{times[0] / times[1]:.2f}x")
    header = [f"{product}, {rows:,} rows" for rows in sizes for product in PRODUCTS]
    table(["format", *header], [(name, *row) for name, row in ratios.items()])


def stream(count, least, most, first_width, seed):
    """Matrices with `least` to `most` rows, each with a dense operand of a width of its own."""
    rng = np.random.default_rng(seed)
    for number, width in enumerate(first_width + rng.permutation(count)):
        rows, columns = (int(n) for n in rng.integers(least, most, 2))
        matrix = graph(rows, rng.uniform(5, 15), number, "float32", columns).tocsr()
        yield matrix, rng.random((columns, width), "float32")


def sizes():
    contests = {"SciPy": (partial(sa.einsum, "ij,jk->ik"), sp.csr_array.__matmul__, lambda *case: case)}
    if torch := optional("torch"):
        import sparseauto.torch

        def with_backward(product):
            return lambda A, X: torch.autograd.grad(product(A, X.requires_grad_()).sum(), X)

        def to_torch(B, X):
            return torch.sparse_csr_tensor(B.indptr, B.indices, B.data, B.shape), torch.from_numpy(X)

        ours = with_backward(partial(sparseauto.torch.einsum, "ij,jk->ik"))
        contests["torch.sparse.mm, with backward"] = ours, with_backward(torch.sparse.mm), to_torch
    rows = []
    for peer, (ours, theirs, convert) in contests.items():
        ratios = []
        for least, most in ((500, 2000), (5000, 20_000)):
            for case in stream(30, least, most, 8, seed=0):  # It leaves the general kernels in the cache.
                ours(*convert(*case))
            cases = [convert(*case) for case in stream(50, least, most, 38, seed=1)]
            mine, others = (sum(timed(run, *case) for case in cases) for run in (ours, theirs))
            ratios.append(f"{mine / others:.2f}x")
        rows.append((peer, *ratios))
    table(["whole stream, over", "500 to 2,000 rows", "5,000 to 20,000 rows"], rows)


def first_call(cache, subscripts):
    os.environ["SPARSEAUTO_CACHE_DIR"] = cache
    dense = [np.ones((5000, 32)[: len(term)]) for term in subscripts.split("->")[0].split(",")[1:]]
    return timed(sa.einsum, subscripts, graph(5000, 10).tocsr(), *dense)


def second():
    rows = []
    for subscripts in ("ij,j->i", "ij,jk->ik", "ij,ik,jk,jl->il"):
        spawn = multiprocessing.get_context("spawn")
        with (
            tempfile.TemporaryDirectory() as cache,
            ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
        ):
            cold, warm = (pool.submit(first_call, cache, subscripts).result() for _ in range(2))
        rows.append((subscripts, f"{cold * 1e3:.0f} ms", f"{warm * 1e3:.1f} ms", f"{warm / cold:.1%}"))
    table(["first call", "first process", "second process", "ratio"], rows)


CASES = {case.__name__: case for case in (formats, sizes, second)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    for name in parser.parse_args().cases:
        CASES[name]()
        print()
