"""On finite operands, a position that a sparse factor does not store adds nothing, in any schedule."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, dense, pattern, random_dense, random_sparse

import sparseauto as sa

EDGES = dense(random_sparse((30, 30), 0.1))
EDGES[::4], EDGES[:, ::4] = 0, 0  # isolated nodes
A, B = sp.csr_array(EDGES + EDGES.T), sp.csr_array(EDGES)
OPERANDS = {"A": A, "B": B, "d": A.sum(axis=1), "X": random_dense(30, 6), "W": random_dense(6, 6)}
SAFE = np.where(OPERANDS["d"] > 0, OPERANDS["d"], 1)
X, W, a, b = OPERANDS["X"], OPERANDS["W"], dense(A), dense(B)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("Y(i,k) = A(i,j) * X(j,k) / sqrt(d(i)) / sqrt(d(j))", a / np.sqrt(np.outer(SAFE, SAFE)) @ X),
        ("Y(i,l) = A(i,j) * X(j,k) * W(k,l) / d(i)", a @ X @ W / SAFE[:, None]),
        ("Y(l) = A(i,j) * log(d(j)) * X(j,l)", (a * np.log(SAFE) @ X).sum(0)),
        ("Y(i,l) = A(i,j) * B(j,m) * X(m,l) * d(i) ** -1", a @ b @ X / SAFE[:, None]),
    ],
    ids=["normalised", "layer", "log", "two hops"],
)
def test_isolated_nodes_give_zeros_in_every_schedule(formula, expected):
    operands = {name: x for name, x in OPERANDS.items() if f"{name}(" in formula}
    formats = {name: "csr" for name in "AB" if name in operands}
    plan = sa.plan(formula, **operands)
    listed = [s for s in itertools.islice(sa.schedules(formula, formats), 400) if "T1" in str(s)]
    for schedule in [*(s for s, _ in plan.alternatives(2)), *listed[:: len(listed) // 3 + 1]]:
        assert_same(sa.plan(formula, **operands, schedule=schedule)(**operands), expected)


def test_a_named_reciprocal_is_only_read_at_stored_positions():
    text = (
        "r(i) = 1 / d(i); Y(i,l) = r(i) * A(i,j) * X(j,k) * W(k,l); S(i,j) = (A(i,j) * r(i) + B(i,j)) * r(j)"
    )
    Y, S = sa.evaluate(text + "; return Y, S", **OPERANDS)
    assert_same(Y, a @ X @ W / SAFE[:, None])
    assert_same(S, (a / SAFE[:, None] + b) / SAFE)
    np.testing.assert_array_equal(pattern(S), pattern(A))


def test_a_named_sum_is_an_ordinary_number():
    assert np.isnan(sa.evaluate("t(i) = A(i,j); y(i) = t(i) / d(i)", A, OPERANDS["d"])[0])


@pytest.mark.parametrize("index", "ij")
@pytest.mark.parametrize("tiny", ["A", "X"])
def test_a_subnormal_denominator_divides_its_numerator(index, tiny):
    scale = 2.0**-1040
    operands = {"A": A, "X": X, "W": W, "d": np.full(30, scale)}
    found = sa.evaluate(
        f"Y(i,l) = A(i,j) * X(j,k) * W(k,l) / d({index})", **operands | {tiny: operands[tiny] * scale}
    )
    assert_same(found, a @ X @ W)
