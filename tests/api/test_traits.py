import logging
import re

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same

import sparseauto as sa
from sparseauto import pipeline
from sparseauto.api.options import Options

RNG = np.random.default_rng(0)
B = sp.random_array((300, 280), density=0.3, format="csr", rng=0)
X, Y = RNG.random((300, 4)), RNG.random((280, 4))

FORMULAS = {
    "y(i,k) = B(i,j) * C(i,j) * Y(j,k)": lambda B, C: (B * C) @ Y,
    "S(i,j) = B(i,j) - 2 * C(i,j)": lambda B, C: B - 2 * C,
    "S(i,j) = B(i,j) - C(i,j)": lambda B, C: B - C,
    "S(i,j) = maximum(B(i,j), C(i,j))": np.maximum,
    "y(j) = abs(B(i,j) + C(i,j))": lambda B, C: abs(B + C).sum(axis=0),
    "y(j,k) = B(i,j) * (C(i,j) - sum(r, X(i,r) * Y(j,r))) * X(i,k)": lambda B, C: (B * (C - X @ Y.T)).T @ X,
}


def run(formula, B, C):
    dense = {name: x for name, x in {"X": X, "Y": Y}.items() if f"{name}(" in formula}
    return sa.evaluate(formula, B=B, C=C, **dense)


def revalued(matrix):
    """With index arrays of its own."""
    other = matrix.copy()
    other.data = RNG.random(matrix.nnz)
    return other


@pytest.mark.parametrize("wrap", [sp.csr_array, sa.tensor])
@pytest.mark.parametrize("formula", FORMULAS)
def test_a_call_for_equal_patterns_does_not_serve_others(formula, wrap):
    twin, almost = revalued(B), revalued(B)
    almost.indices[-1] += 1 if almost.indices[-1] < 279 else -1
    assert almost.has_canonical_format
    for C in (twin, twin, almost, twin):
        expected = FORMULAS[formula](B.toarray(), C.toarray())
        assert_same(run(formula, wrap(B), wrap(C)), expected)


def test_equal_patterns_need_no_merge():
    def searches(C):
        return pipeline.prepare("ij,ij->i", [B, C], Options().checked(), None).compiled.kernel.searches

    assert not searches(revalued(B))
    assert searches(sp.random_array(B.shape, density=0.3, format="csr", rng=1))


def test_duplicates_in_equal_patterns_add_up_before_they_are_multiplied():
    first = sp.csr_array((B.data, B.indices // 2, B.indptr), shape=B.shape)
    second = sp.csr_array((RNG.random(B.nnz), first.indices, first.indptr), shape=B.shape)
    assert_same(sa.einsum("ij,ij->i", first, second), (first.toarray() * second.toarray()).sum(axis=1))


def test_duplicates_add_up_before_a_maximum():
    twice = sp.csr_array(([1.0, 2.0, 2.5], [0, 0, 1], [0, 3]), shape=(1, 2))
    assert sa.evaluate("m(i) = max(j in B(i,j), B(i,j))", twice) == 3
    assert sa.evaluate("T(i,j) = 2 * B(i,j); m(i) = T(i,j) ** 2", twice) == 61


def test_equal_values_are_read_once_and_only_where_they_are_equal():
    halves, other = B.copy(), B.copy()
    halves.data[:], other.data[:-1] = 0.5, 0.5
    for matrix in (halves, other, 3 * halves):
        assert_same(sa.einsum("ij,j->i", sa.tensor(matrix), Y[:, 0]), matrix @ Y[:, 0])
    choice = pipeline.prepare("ij,j->i", [sa.tensor(halves), Y[:, 0]], Options().checked(), None)
    assert re.findall(r"B_values\[\w+", choice.compiled.kernel.source) == ["B_values[0"]


def test_a_pattern_whose_values_are_not_read_is_not_cast(caplog):
    with caplog.at_level(logging.INFO, "sparseauto"):
        result = sa.evaluate("y(i,k) = sum(j in B(i,j), Y(j,k))", B.astype(bool), Y)
    assert_same(result, B.astype(bool).toarray() @ Y)
    assert "converted" not in caplog.text
