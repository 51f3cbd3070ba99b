"""A Tensor that is used again and again runs in slices, with the same results as before."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp

import sparseauto as sa
from sparseauto.runtime.slicing import PAID_AFTER

ROWS = 2500


def matrix(dtype, columns=700, seed=0):
    """Rows of many lengths: empty ones, equal ones, a few long ones, and runs with the same columns."""
    rng = np.random.default_rng(seed)
    lengths = rng.choice([0, 1, 2, 3, 9, 17, 40, 300], ROWS, p=[0.1, 0.2, 0.2, 0.2, 0.2, 0.06, 0.03, 0.01])
    coords = np.repeat(np.arange(ROWS), lengths), rng.integers(columns - 700, columns, lengths.sum())
    found = sp.csr_array((np.ones(lengths.sum(), dtype), coords), shape=(ROWS, columns))
    twins = np.repeat(np.arange(ROWS), rng.choice([1, 2, 3, 4, 7], ROWS, p=[0.8, 0.05, 0.05, 0.05, 0.05]))
    found = found[twins[:ROWS]]
    found.data = rng.integers(1, 4, found.nnz).astype(dtype)
    return found


def repeated(formula, caplog, **operands):
    """The results before and after slicing, which must have happened."""
    with caplog.at_level(logging.DEBUG, "sparseauto"):
        results = [sa.evaluate(formula, **operands) for _ in range(PAID_AFTER + 2)]
    assert "slices of" in caplog.text
    return results[0], results[-1]


@pytest.mark.parametrize(
    ("dtype", "threads"), [("float64", 2), ("float32", 1), ("int32", 2), ("int8", 1), ("bool", 2)]
)
def test_product(dtype, threads, caplog):
    B = matrix(dtype)
    x = np.random.default_rng(1).integers(0, 3, 700).astype(dtype)
    for y in repeated("y(i) = B(i,j) * x(j)", caplog, B=sa.tensor(B), x=x, threads=threads):
        np.testing.assert_array_equal(y, np.einsum("ij,j->i", B.toarray(), x))


def test_transposed_uniform_and_cast(caplog):
    B, x = (matrix("int32") != 0).T.tocsr().astype("float32") * 3, np.arange(700.0)
    for y in repeated("y(j) = B(i,j) * x(i)", caplog, B=sa.tensor(B), x=x, threads=1):
        np.testing.assert_array_equal(y, x @ B.toarray())


def test_an_infinity_reaches_only_the_rows_that_store_its_column(caplog):
    B, x, d = matrix("float64"), np.ones(700), np.diff(matrix("float64").indptr).astype(float)
    x[0] = np.inf
    for y in repeated("y(i) = B(i,j) * x(j) / d(i)", caplog, B=sa.tensor(B), x=x, d=d):
        np.testing.assert_allclose(y, B @ x / np.maximum(d, 1))


def test_a_program_with_other_reductions(caplog):
    B, (x, z) = matrix("float64"), map(np.random.default_rng(2).random, (700, ROWS))
    program = """
        low(i) = min(j in B(i,j), B(i,j) + x(j), empty=inf)
        y(i) = z(i) + sum(j, B(i,j) * tanh(x(j) - z(i)) * (j < i))
        total = y(i) * z(i)
        return low, y, total
    """
    dense = B.toarray()
    y = z + np.tril(dense * np.tanh(x - z[:, None]), -1).sum(axis=1)
    for found in repeated(program, caplog, B=sa.tensor(B), x=x, z=z):
        np.testing.assert_allclose(found[0], np.where(dense != 0, dense + x, np.inf).min(axis=1))
        np.testing.assert_allclose(found[1], y, atol=1e-12)
        np.testing.assert_allclose(found[2], y @ z)


def test_columns_beyond_16_bits(caplog):
    """The second matrix is near enough in size to share the first one's kernel, but for its columns."""
    for columns in (2**16 - 1, 2**16 + 300):
        B, x = matrix("float64", columns), np.arange(columns, dtype=float)
        caplog.clear()
        for y in repeated("y(i) = B(i,j) * x(j)", caplog, B=sa.tensor(B), x=x):
            np.testing.assert_array_equal(y, B @ x)


def test_explain_gives_the_layout_and_its_price():
    B = matrix("float64")
    text = sa.plan("ij,j->i", sa.tensor(B), np.ones(700)).explain()
    assert "slices of 8, with 16-bit columns" in text
    assert f"{10 * B.nnz + 2 * ROWS:,} bytes after {PAID_AFTER} calls" in text
    assert "slices" not in sa.plan("ij,j->i", B, np.ones(700)).explain()
