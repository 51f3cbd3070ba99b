"""Sharing out work never changes a result, and survives what processes do."""

import multiprocessing
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, dense, random_dense, random_sparse

import sparseauto as sa
from sparseauto.runtime import buffers


def skewed(rows):
    """Rows of every weight: empty, light, and some that hold much of the matrix."""
    shares = np.resize([0, 0.01, 0.9, 0.001, 0, 0, 0.002, 0.02], rows)[:, None] if rows > 1 else 0.9
    stored = np.random.default_rng(0).random((rows, 30_000)) < shares
    return sp.csr_array(stored * random_dense(rows, 30_000))


@pytest.mark.thorough
@pytest.mark.parametrize("threads", [2, 5, 64])
@pytest.mark.parametrize("rows", [1, 11])
@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "ij,ik,jk->ij", "ij,ik,jk,jl->il", "ij,ik,jl->kl"])
def test_long_rows_are_split(subscripts, rows, threads):
    B, terms = skewed(rows), subscripts.split("->")[0].split(",")[1:]
    others = [random_dense(rows if term[0] == "i" else 30_000, 24, seed=n) for n, term in enumerate(terms)]
    plan = sa.plan(subscripts, B, *others, threads=threads)
    assert "threads share" in plan.explain()
    assert_same(plan(B, *others), np.einsum(subscripts, dense(B), *others, optimize=True))


@pytest.mark.parametrize("subscripts", ["ijk,il,jm,kn->lmn", "ijk,il,jl,kl->l"])
def test_a_reduction_across_threads_gives_the_same_bits_every_time(subscripts):
    rng = np.random.default_rng(0)
    operands = [sa.tensor(random_sparse((300, 80, 70), 0.1)), *(rng.random((n, 16)) for n in (300, 80, 70))]
    plan = sa.plan(subscripts, *operands, threads=4)
    assert len({plan(*operands).tobytes() for _ in range(20)}) == 1


@pytest.mark.parametrize("limit", [None, 1 << 20])
def test_64_threads_do_not_each_hold_a_copy_of_a_large_result(limit):
    B, X = sp.random_array((40_000, 40_000), density=2e-4, format="csr", rng=0), random_dense(40_000, 32)
    plan, expected = sa.plan("ij,ik->jk", B, X, threads=64, memory_limit=limit), B.T @ X
    buffers.release()
    tracemalloc.start()
    try:
        found = plan(B, X)
        beside_the_result = tracemalloc.get_traced_memory()[1] - found.nbytes
    finally:
        tracemalloc.stop()
    assert_same(found, expected)
    assert beside_the_result < (limit or 8 * found.nbytes) + (1 << 18)


def test_small_problems_stay_on_one_thread():
    assert "A: one thread" in sa.plan("ij,jk->ik", random_sparse((8, 8)).tocsr(), np.ones((8, 8))).explain()


def product(width):
    B, X = random_sparse((900, 800), 0.1).tocsr(), random_dense(800, width)
    return sa.einsum("ij,jk->ik", B, X, threads=2), B @ X


def test_many_python_threads_at_once():
    with ThreadPoolExecutor(8) as pool:
        for result, expected in pool.map(product, [16, 17, 32, 40] * 8):
            assert_same(result, expected)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_after_a_parallel_kernel():
    assert_same(*product(32))
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for result, expected in pool.map_async(product, [32, 33, 32]).get(timeout=120):
            assert_same(result, expected)


def test_threads_keep_each_others_rows_under_a_sum_that_may_be_empty():
    B, C = sp.eye_array(50, format="csr"), np.ones((20, 40_000))
    formula = "A(l) = B(j,k) * C(h,l)"
    schedule = sa.schedule(formula, formats={"B": "csr"}, order="jklh").loopfuse(1).parallelize("l", path=[1])
    for matrix in (B, sp.csr_array(B.shape)):
        plan = sa.plan(formula, matrix, C, schedule=schedule, threads=4)
        np.testing.assert_array_equal(plan(matrix, C), np.full(40_000, 20 * matrix.sum()))
