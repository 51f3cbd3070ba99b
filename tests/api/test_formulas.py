import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, dense, pattern, random_dense, random_sparse

import sparseauto as sa

B, C = random_sparse((60, 50)).tocsr(), random_sparse((60, 50), seed=1).tocsc()
U, V, W = random_dense(60, 20) / 4, random_dense(50, 20) / 4, random_dense(20, 9)
b, c, bias = dense(B), dense(C), random_dense(9)
OPERANDS = {"B": B, "C": C, "U": U, "V": V, "W": W, "bias": bias}


def evaluate(formula):
    return sa.evaluate(formula, **{name: x for name, x in OPERANDS.items() if f"{name}(" in formula})


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("A(i,l) = B(i,j) * sigmoid(sum(k, U(i,k) * V(j,k))) * V(j,l)", b / (1 + np.exp(-U @ V.T)) @ V),
        ("A(i,l) = relu(B(i,j) * V(j,k) * W(k,l) + bias(l))", np.maximum(b @ V @ W + bias, 0)),
        ("A(i,l) = B(i,j) * V(j,k) * W(k,l) + 0.5 * bias(l)", b @ V @ W + 0.5 * bias),
        ("s = C(i,j) * square(B(i,j) - sum(k, U(i,k) * V(j,k)))", (c * (b - U @ V.T) ** 2).sum()),
        ("A(i,j) = exp(B(i,j))", np.exp(b)),
        ("A(i,j) = B(i,j) + sum(k, U(i,k) * V(j,k))", b + U @ V.T),
        ("A(i,j) = B(i,j) / (1 + sum(m, B(i,m)))", b / (1 + b.sum(1, keepdims=True))),
        ("y(i) = sum(j, B(i,j)) * sum(j, C(i,j))", b.sum(1) * c.sum(1)),
        ("A(i,k) = (B(i,j) - C(i,j)) * V(j,k)", (b - c) @ V),
        ("A(i,m) = tanh(sum(j, B(i,j) * C(m,j)))", np.tanh(b @ c.T)),
        ("A(i,j) = B(i,j) * tanh(sum(k, sum(l, U(i,k) * W(k,l)) * V(j,k)))", b * np.tanh(U * W.sum(1) @ V.T)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_formulas(formula, expected):
    assert_same(evaluate(formula), expected)


def test_a_sum_of_sparse_terms_has_the_union_of_their_patterns():
    result = evaluate("A(i,j) = B(i,j) - 2 * C(i,j)")
    assert isinstance(result, sp.csr_array)
    assert_same(result, b - 2 * c)
    np.testing.assert_array_equal(pattern(result), pattern(B) | pattern(C))


def test_the_code_for_a_sum_grows_in_step_with_its_terms():
    def plan(count):
        terms = {f"B{n}": random_sparse((30, 30), 0.05, seed=n).tocsr() for n in range(count)}
        found = sa.plan("A(i,j) = " + " + ".join(f"{name}(i,j)" for name in terms), **terms)
        assert_same(found(**terms), dense(sum(terms.values())))
        return found

    assert len(plan(20).source) < 2 * len(plan(10).source)


def test_a_function_keeps_a_pattern_only_if_it_keeps_zero():
    assert evaluate("A(i,j) = sqrt(B(i,j))").nnz == B.nnz
    assert isinstance(evaluate("A(i,j) = sigmoid(B(i,j))"), np.ndarray)


def test_any_names_are_safe():
    formula = "return(for, größe) = int(for, while) * target(while, größe) * real(größe)"
    assert_same(sa.evaluate(formula, int=B, target=V, real=W[:, 0]), b @ V * W[:, 0])


@pytest.mark.parametrize(
    ("formula", "dtype", "expected"),
    [
        ("y(i) = 2 * x(i) - 1", "int16", lambda x: 2 * x - 1),
        ("y(i) = 0.5 * x(i)", "float32", lambda x: 0.5 * x),
        ("y(i) = 0.5 * x(i)", "int32", lambda x: 0.5 * x),
        ("y(i) = x(i) / 3", "int64", lambda x: x / 3),
        ("y(i) = 1j * x(i)", "float32", lambda x: 1j * x),
        ("y(i) = abs(1j * x(i) + 1)", "float64", lambda x: abs(1j * x + 1)),
        ("y(i) = abs(x(i))", "complex64", np.abs),
        ("y(i) = conj(x(i)) * x(i)", "complex128", lambda x: x.conj() * x),
    ],
)
def test_dtypes_are_numpys(formula, dtype, expected):
    x = random_dense(37, dtype=dtype)
    assert_same(sa.evaluate(formula, x), expected(x))


@pytest.mark.parametrize("dtype", ["float64", "float32", "int64"])
def test_triangles_through_a_spread_row(dtype):
    """An infinity counts only in the triangles that have its entry, and never meets a zero of the row."""
    rng = np.random.default_rng(0)
    A, B, C = (rng.integers(1, 4, (60, 60)) * (rng.random((60, 60)) < 0.3) for _ in range(3))
    A, B, C = (x.astype(dtype) for x in (A, B, C))
    if dtype != "int64":
        B[7, :3] = C[9, :3] = np.inf
    with np.errstate(invalid="ignore"):
        terms = A[:, :, None] * B[None] * C[:, None]
    stored = (A != 0)[:, :, None] & (B != 0)[None] & (C != 0)[:, None]
    order = sa.schedule("t(i) = A(i,j) * B(j,k) * C(i,k)", formats=dict.fromkeys("ABC", "csr"), order="ijk")
    operands = [sp.csr_array(x) for x in (A, B, C)]
    plan = sa.plan("t(i) = A(i,j) * B(j,k) * C(i,k)", *operands, schedule=order)
    assert "_row1[" in plan.source
    np.testing.assert_array_equal(plan(*operands), np.where(stored, terms, 0).sum(axis=(1, 2)))
