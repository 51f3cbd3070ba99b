"""A warm call takes other operands only where the prepared kernel is right for them."""

import gc
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, dense, random_dense, random_sparse

import sparseauto as sa
from sparseauto.api import plan as plan_module


@pytest.fixture(scope="module")
def product():
    B, X = random_sparse((40, 40)).tocsr(), random_dense(40, 3)
    plan = sa.plan("ij,jk->ik", B, X)
    plan(B, X)
    return plan, B, X


@pytest.mark.parametrize("convert", [sp.csr_array, sp.csc_array, sp.coo_array, sa.tensor])
@pytest.mark.parametrize("subscripts", ["ij,j->i", "ij,j->ij", "ij,j->"])
def test_sizes_that_never_repeat_are_not_prepared_again(subscripts, convert, monkeypatch):
    def operands(rows, columns):
        stored = np.arange(rows * columns).reshape(rows, columns) % 3 == 0
        return convert(sp.csr_array(stored * (4 + random_dense(rows, columns)))), random_dense(columns)

    plan = sa.plan(subscripts, *operands(40, 41))
    plan(*operands(40, 41))
    monkeypatch.setattr(plan_module, "bind", None)
    for rows, columns in [(41, 40), (44, 44), (35, 50), (60, 33)]:
        B, x = operands(rows, columns)
        assert_same(plan(B, x), np.einsum(subscripts, dense(B), x))


def test_operands_that_only_look_alike(product):
    plan, B, X = product
    misaligned = np.ndarray(X.shape, X.dtype, np.zeros(X.nbytes + 1, np.uint8), 1)
    misaligned[:] = X
    for other in [np.asfortranarray(X), X[::-1], np.repeat(X, 2, 1)[:, ::2], misaligned, X.astype(">f8")]:
        for _ in range(2):
            assert_same(plan(B, other), B @ other)
    for other in [random_dense(41, 3), random_dense(40, 4), X[0], X + 1j]:
        with pytest.raises(sa.Error):
            plan(B, other)


@pytest.mark.parametrize(
    "damage",
    [
        lambda B: B.indices.__setitem__(7, 40),
        lambda B: B.indptr.__setitem__(-1, B.nnz + 5),
        lambda B: setattr(B, "indptr", B.indptr[:-1]),
        lambda B: setattr(B, "indices", B.indices[:-1]),
        lambda B: setattr(B, "indices", B.indices.astype(np.float32) + 0.5),
    ],
)
def test_a_damaged_matrix_is_refused_by_a_warm_call(product, damage):
    plan, B, X = product
    damage(B := B.copy())
    with pytest.raises(sa.Error):
        plan(B, X)


def test_out_is_written_in_place_only_where_that_is_safe(product):
    plan, B, X = product
    for out in [np.empty((40, 3)), np.empty((3, 40)).T, np.empty((40, 6))[:, ::2]] * 2:
        assert plan(B, X, out=out) is out
        assert_same(out, B @ X)
    both = np.concatenate([X, X])
    for start in (0, 39, 40):
        both[:40] = X
        assert_same(plan(B, both[:40], out=both[start : start + 40]), B @ X)
    for out in [np.empty((41, 3)), np.broadcast_to(0.0, (40, 3))]:
        with pytest.raises(sa.OperandError, match="out"):
            plan(B, X, out=out)


def test_a_warm_call_keeps_no_references(product):
    plan, B, X = product
    T, out, refused = sa.tensor(B), np.empty((40, 3)), np.empty((2, 3))
    watched = [B, B.data, B.indices, B.indptr, B.shape, T, T.values, T.levels, X, X.dtype, out]

    def counts():
        for _ in range(100):
            plan(B, X), plan(T, X, out=out)
            with pytest.raises(sa.OperandError):
                plan(B, X, out=refused)
        gc.collect()
        return np.array([*map(sys.getrefcount, watched), sys.getallocatedblocks()])

    # A leak grows in every round. The interpreter's own caches grow in some.
    growth = np.diff([counts() for _ in range(5)], axis=0)
    assert (abs(growth).min(axis=0) < 50).all()


def test_a_kernel_is_not_used_for_coordinates_that_its_dtype_cannot_hold():
    for columns in [2**24 - 9] * 5 + [2**24 + 9]:
        B = sp.eye_array(3, columns, k=columns - 3, dtype="float32", format="csr")
        found = sa.evaluate("at(i) = argmax(j in B(i,j), B(i,j))", B)
        assert found.tolist() == list(range(columns - 3, columns))
