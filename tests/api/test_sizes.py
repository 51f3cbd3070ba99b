"""Memory and time follow the entries and the result, not the shape."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, dense, random_dense, random_sparse

import sparseauto as sa
from sparseauto.runtime import buffers


def peak_bytes(run):
    buffers.release()
    tracemalloc.start()
    try:
        return run(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_small_mask_over_large_factors():
    n, rng = 10**9, np.random.default_rng(0)
    mask = sp.coo_array((np.arange(1.0, 11), rng.integers(0, n, (2, 10))), shape=(n, n))
    factor = np.broadcast_to(np.arange(64.0), (n, 64))
    result, peak = peak_bytes(lambda: sa.einsum("ij,ik,jk->ij", mask, factor, factor))
    assert sorted(result.data) == [value * (factor[0] ** 2).sum() for value in range(1, 11)]
    assert peak < 2**24


def test_functions_under_a_mask_are_computed_only_there():
    n, rng = 10**6, np.random.default_rng(0)
    rows, columns = np.sort(rng.integers(0, n, 10)), rng.integers(0, n, 10)
    mask, U = sp.coo_array((np.ones(10), (rows, columns)), shape=(n, n)), rng.random((n, 4))
    result = sa.evaluate("A(i,j) = M(i,j) * (exp(sum(k, U(i,k) * U(j,k))) + 1)", M=mask, U=U)
    np.testing.assert_allclose(result.data, np.exp((U[rows] * U[columns]).sum(1)) + 1)


def test_a_shape_beyond_64_bits():
    n = 2**40
    tensor = sa.tensor(([2.0, 3.0], ([5, n - 1], [7, 7], [n - 2, 1])), shape=(n, n, n))
    result = sa.einsum("ijk,ljm->iklm", tensor, tensor)
    assert result.shape == (n, n, n, n)
    assert result.values.tolist() == [4, 6, 6, 9]
    assert sa.evaluate("A(i,j,k) = B(i,j,k) + B(k,j,i)", tensor).values.tolist() == [3, 2, 2, 3]


def test_a_dense_result_that_cannot_fit_names_the_format_that_does():
    tall = sp.coo_array(([2.0], ([10**12], [1])), shape=(10**13, 3))
    with pytest.raises(MemoryError, match=r"320,000,000,000,000 bytes.*format='coo'") as refusal:
        sa.einsum("ij,jk->ik", tall, np.ones((3, 4)))
    assert isinstance(refusal.value, sa.Error)
    assert sa.einsum("ij,jk->ik", tall, np.ones((3, 4)), format="coo").data.tolist() == [2] * 4


@pytest.mark.parametrize("subscripts", ["ij,kl->ik", "ij,kj->ik"])
def test_a_sparse_result_that_cannot_fit_is_refused(subscripts):
    column = sp.csr_array(np.ones((2 * 10**6, 1)))
    with pytest.raises(MemoryError, match="entries"):
        sa.einsum(subscripts, column, column)


@pytest.mark.parametrize("limit", [None, 10**6, 10**4, 0])
def test_the_peak_is_the_result_and_the_declared_temporaries(limit):
    B = random_sparse((4000, 3000), 0.01).tocsr()
    operands = B, random_dense(3000, 100), random_dense(100, 8)
    plan = sa.plan("ij,jk,kl->il", *operands, memory_limit=limit)
    plan(*operands)
    result, peak = peak_bytes(lambda: plan(*operands))
    assert_same(result, B @ operands[1] @ operands[2])
    assert limit is None or plan.cost.temporary_bytes <= limit
    assert peak <= result.nbytes + plan.cost.temporary_bytes + 2**14


@pytest.mark.thorough
@pytest.mark.parametrize("count", [12, 30])
@pytest.mark.parametrize("sparse_every", [1, 3])
def test_long_chains(count, sparse_every):
    matrices = [
        random_sparse((12, 12), seed=n).tocsr() if n % sparse_every == 0 else random_dense(12, 12, seed=n)
        for n in range(count)
    ]
    arguments = [item for n, matrix in enumerate(matrices) for item in (matrix, [n, n + 1])]
    assert_same(sa.einsum(*arguments, [0, count]), np.linalg.multi_dot(list(map(dense, matrices))))
