"""Products of several sparse matrices, whose entries pass through functions on their way in."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import dense

import sparseauto as sa

PRODUCTS = ["ij,jk->ik", "ji,jk->ik", "ij,kj->ik", "ik,ij,jk->ik", "ij,jk,ik->i", "ij,jk,ik->j", "ij,jk->k"]


def softmax(matrix, x):
    weights = (matrix != 0) * np.exp(np.outer(x, x))
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)


# Each factor as a formula over the indices u and v, and on a dense matrix.
FACTORS = {
    "{A}({u},{v})": lambda matrix, x: matrix,
    "tanh({A}({u},{v}))": lambda matrix, x: np.tanh(matrix),
    "{A}({u},{v}) * exp(x({u}) - x({v}))": lambda matrix, x: matrix * np.exp(x[:, None] - x),
    "{A}({u},{v}) * ({v} < {u})": lambda matrix, x: np.tril(matrix, -1),
    "softmax({v} in {A}({u},{v}), x({u}) * x({v}))": softmax,
}


def skewed_graph(rng, nodes, edges):
    ends = (nodes * rng.random((2, edges)) ** 3).astype(np.int32)
    return sp.csr_array((rng.random(edges) + 0.5, tuple(ends)), shape=(nodes, nodes))


def drawn(seed):
    """Return the subscripts, and for each of its terms a matrix's name and a factor."""
    rng = np.random.default_rng(seed)
    subscripts = PRODUCTS[seed % len(PRODUCTS)]
    terms = subscripts.split("->")[0].split(",")
    return subscripts, [(str(rng.choice(["A", "B"])), str(rng.choice(list(FACTORS)))) for _ in terms]


def planned(subscripts, factors, operands):
    terms, result = subscripts.split("->")
    parts = [f.format(A=name, u=u, v=v) for (name, f), (u, v) in zip(factors, terms.split(","), strict=True)]
    formula = f"R({','.join(result)}) = {' * '.join(parts)}"
    used = {
        name: operand for name, operand in operands.items() if f"{name}(" in formula.replace("softmax", "")
    }
    return sa.plan(formula, threads=2, **used), used


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    graphs = {name: sa.tensor(skewed_graph(rng, 8000, 200_000)) for name in "AB"}
    return graphs | {"x": rng.random(8000)}


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(21))
def test_functions_do_not_force_a_bad_order_of_loops(seed, large):
    subscripts, factors = drawn(seed)
    plain = [(name, "{A}({u},{v})") for name, _ in factors]
    rich, bare = (planned(subscripts, each, large)[0].cost.seconds for each in (factors, plain))
    assert rich < 5 * bare + 0.01  # a result built in a hash table costs ten times as much, or more


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(21))
def test_values(seed):
    rng = np.random.default_rng(seed)
    operands = {name: skewed_graph(rng, 300, 9000) for name in "AB"} | {"x": rng.random(300)}
    subscripts, factors = drawn(seed)
    plan, used = planned(subscripts, factors, operands)
    matrices = [FACTORS[factor](operands[name].toarray(), operands["x"]) for name, factor in factors]
    np.testing.assert_allclose(dense(plan(**used)), np.einsum(subscripts, *matrices, optimize=True))


# Each formula, and its value from A and from the rows of F at the two ends of every pair.
DISTANCES = {
    "C(i,j) = A(i,j) * sum(k, (F(i,k) - F(j,k))**2)": lambda A, u, v: A * ((u - v) ** 2).sum(2),
    "C(i,j) = A(i,j) * sum(k, minimum(F(i,k), F(j,k)))": lambda A, u, v: A * np.minimum(u, v).sum(2),
    "y(j) = A(i,j) * exp(-sum(k, abs(F(i,k) - F(j,k))))": lambda A, u, v: (
        A * np.exp(-abs(u - v).sum(2))
    ).sum(0),
    "Y(i,k) = A(j,i) * tanh(F(i,k) + F(j,k))": lambda A, u, v: (A.T[..., None] * np.tanh(u + v)).sum(1),
    "y(i) = sum(j, k, A(i,j) * abs(F(i,k) - F(j,k))) + sum(j, k, A(j,i) * (F(i,k) - F(j,k))**2)": (
        lambda A, u, v: (A * abs(u - v).sum(2) + A.T * ((u - v) ** 2).sum(2)).sum(1)
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("formula", DISTANCES)
def test_sparse_rows_are_compared_only_along_edges(formula, large):
    rng = np.random.default_rng(0)
    F = sp.random_array((8000, 500), density=0.01, format="csr", rng=rng)
    assert sa.plan(formula, A=large["A"], F=F).cost.iterations < 20 * large["A"].nnz * 5

    A, F = skewed_graph(rng, 60, 400), sp.random_array((60, 30), density=0.2, format="csr", rng=rng)
    expected = DISTANCES[formula](A.toarray(), F.toarray()[:, None], F.toarray()[None])
    for convert in (sp.csr_array, sp.csc_array):
        np.testing.assert_allclose(dense(sa.evaluate(formula, A=convert(A), F=convert(F))), expected)


def test_a_result_in_another_order_than_its_factors_is_built_row_by_row():
    rng = np.random.default_rng(0)
    Z = sp.coo_array((np.ones(200_000), rng.integers([[9000], [50], [9000]], size=(3, 200_000))))
    u, v = rng.random(50), rng.random(9000)
    plan = sa.plan("C(j,i) = Z(i,r,j) * exp(u(r) * v(j))", Z=sa.tensor(Z), u=u, v=v)
    assert str(plan.schedule).split("\nfor ")[-1].startswith("j")
    i, r, j = Z.coords
    expected = sp.csr_array((np.exp(u[r] * v[j]), (j, i)))
    assert abs(sa.tensor(plan(Z=sa.tensor(Z), u=u, v=v)).to_scipy() - expected).max() < 1e-12
