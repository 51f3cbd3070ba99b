"""Long sums keep their digits, and a quotient is a true division that only stored entries reach."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import pattern, random_dense, random_sparse
from trees import csr, dense, in_turn, loops, run_tree

import sparseauto as sa
from sparseauto.ir.tree import Assign
from sparseauto.notation.nodes import call, coordinate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

B, X = csr("B", "ij"), dense("X", "jk")


def over(*divisors):
    return tuple(call("reciprocal", divisor) for divisor in divisors)


def test_sums_of_a_million_terms_are_nearly_exact():
    n, tenth = 2**20 + 3, np.float32(0.1)
    row = sp.csr_array((np.full(n, tenth), np.arange(n), [0, n]), (1, n))
    tall = csr("C", "ji")
    root = in_turn(
        loops("i j:u4", Assign(dense("row", "i"), (B,))),
        loops("j i", Assign(dense("rows"), (tall, dense("one", "j")))),
        loops("j:v4", Assign(dense("vector"), (dense("x", "j"),))),
        loops("i k:v1 j", Assign(dense("wide", "ik"), (B, dense("one", "k")))),
    )
    operands = {"B": row, "C": row.T.tocsr(), "x": row.data, "one": np.ones(n)}
    found = run_tree(root, {"i": 1, "j": n, "k": 9}, "f", **operands)
    for name in ("row", "rows", "vector"):
        assert_allclose(found[name], n * float(tenth), 1.5e-6, err_msg=name)
    assert_allclose(found["wide"], n * float(tenth), 3e-5)  # SciPy is off by 1e-2

    row.data[[5, -5]] = 3e38, np.inf
    found = run_tree(root, {"i": 1, "j": n, "k": 9}, "f", **operands)
    assert found["row"] == found["vector"] == found["wide"][0, 0] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("subscripts", ["ij->", "ij->j", "ij,i->j", "ij,ik->jk"])
@pytest.mark.parametrize("format", ["csr", "csc", "coo"])
def test_twenty_million_ones(format, subscripts, threads):
    n = 20_000_000
    column = sp.csr_array((np.ones(n, "f"), np.zeros(n, "i"), np.arange(n + 1, dtype="i")), (n, 2))
    others = [np.ones((n, 2)[: len(term)], "f") for term in subscripts.split("->")[0].split(",")[1:]]
    assert sa.einsum(subscripts, column.asformat(format), *others, threads=threads).max() == n


def test_rows_that_add_to_few_places_are_summed_in_blocks():
    n = 2**20
    column = sp.csr_array((np.full(n, 0.1, "f"), np.zeros(n, "i"), np.arange(n + 1, dtype="i")), (n, 2))
    assert_allclose(sa.einsum("ij->j", column, threads=1), [0.1 * n, 0], 3e-4)  # SciPy is off by 1e-2


def test_quotients_neither_overflow_nor_reach_empty_rows():
    b = sp.csr_array(random_sparse((9, 9), 0.6).toarray() * (np.arange(9) % 3 > 0)[:, None])
    b.data[0] = 0
    x, degrees = abs(random_dense(9, 11)), pattern(b).sum(1)
    tiny, huge, d = dense("tiny", "j"), dense("huge", "j"), dense("d", "i")
    root = in_turn(
        loops("i k:v1 j", Assign(dense("mean", "ik"), (B, X, *over(d)))),
        loops("i j k:v1", Assign(dense("scaled", "ik"), (B, X, *over(d)))),
        loops("i k:v1 j:u4", Assign(dense("small", "ik"), (B, dense("S", "jk"), *over(tiny)))),
        loops("i k:v1 j", Assign(dense("large", "ik"), (B, dense("L", "jk"), *over(huge, huge)))),
    )
    operands = {
        "S": x * 2.0**-135,
        "L": x * 2.0**100,
        "tiny": np.full(9, 2.0**-140),
        "huge": np.full(9, 2.0**90),
    }
    found = run_tree(root, {"i": 9, "j": 9, "k": 11}, "f", B=b, X=x, d=degrees, **operands)
    mean = (b @ x).astype("f") / np.maximum(degrees, 1)[:, None].astype("f")
    assert_array_equal(found["mean"], mean)
    assert_allclose(found["scaled"], mean, 1e-6)
    assert_array_equal(found["small"], b @ x * 32)
    assert_array_equal(found["large"], b @ x * 2.0**-80)


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_functions_of_entries_in_rows_of_every_length(dtype):
    lengths = np.array([0, 0, 1, 7, 8, 9, 0, 17, 300, 600, 2, 0, 3, 40, 0])
    b = sp.csr_array(
        (np.arange(600) < lengths[:, None]) * np.random.default_rng(0).uniform(0.5, 1, (15, 600))
    )
    d, e, stored = dense("d", "i"), dense("e", "j"), call("stored", B)
    value = (stored, call("log", B), d, e)
    root = in_turn(
        loops("i j", Assign(csr("map", "ij", B), value)),
        loops("i j:u4", Assign(dense("rows", "i"), value)),
        loops("i j", Assign(dense("columns", "j"), value)),
        loops("i j", Assign(dense("least", "i"), (stored, call("exp", B)), "min")),
        loops("i j", Assign(dense("count", "i"), (stored,))),
        loops("i j", Assign(dense("any", "i"), (stored,), "max")),
        loops("i j", Assign(dense("cut", "i"), (B, call("greater_equal", coordinate("i"), coordinate("j"))))),
    )
    left, right = np.arange(15) + 1, np.arange(600) % 7
    found = run_tree(root, {"i": 15, "j": 600}, dtype, B=b, d=left, e=right)
    full = np.where(pattern(b), np.log(b.toarray()), 0) * np.outer(left, right)
    assert_allclose(found["map"].toarray(), full, 1e-5, 1e-5)
    assert_allclose(found["rows"], full.sum(1), 1e-5)
    assert_allclose(found["columns"], full.sum(0), 1e-5)
    assert_allclose(found["least"], np.exp(b.toarray()).min(1, where=pattern(b), initial=np.inf), 1e-6)
    assert_array_equal(found["count"], lengths)
    assert_array_equal(found["any"], np.where(lengths, 1, -np.inf))
    assert_allclose(found["cut"], np.tril(b.toarray()).sum(1), 1e-6)
