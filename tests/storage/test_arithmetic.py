"""A Tensor's operators give what a SciPy sparse array's give."""

import gc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import sparseauto as sa

rng = np.random.default_rng(0)
B, C = (sp.random_array((7, 5), density=0.4, format="csr", rng=rng) for _ in range(2))
OTHERS = {"np": np, "sp": sp, "S": C, "X": rng.random((7, 5)) + 1, "x": rng.random(5), "y": rng.random(7)}


@pytest.mark.parametrize(
    "code",
    [
        *[
            "B @ x",
            "B @ list(x)",
            "B.dot(X.T)",
            "y @ B",
            "B.T @ y",
            "X.T @ B",
            "B @ C.T",
            "B @ S.T",
            "S @ B.T",
        ],
        *["sp.csr_matrix(S) * B.T", "B * C", "S * B", "B * X", "X * B", "B.multiply(x)", "B * y[:, None]"],
        *["B * S[[0]]", "2 * B", "np.float32(2) * B", "B / 4", "B.astype('f') / 4", "B / X", "-B", "B.T"],
        *["B + C", "S + B", "B - C", "S - B", "B + X", "X - B", "B - x", "sum([B, C])", "0 - B"],
        *["B.sum()", "B.sum(0)", "B.sum(axis=-1)", "np.sum(B, axis=1)", "B.astype(bool).sum(axis=1)"],
    ],
)
def test_an_operator_agrees_with_scipy(code):
    expected = eval(code, OTHERS | {"B": B, "C": C})
    found = eval(code, OTHERS | {"B": sa.tensor(B), "C": sa.tensor(C)})
    if sp.issparse(expected):
        assert isinstance(found, sa.Tensor)
        found, expected = found.to_numpy(), expected.toarray()
    assert type(found) is type(expected)
    np.testing.assert_allclose(found, expected, strict=True)


def test_a_sum_over_several_axes():
    assert np.sum(sa.tensor(B), axis=(0, 1)) == pytest.approx(B.toarray().sum())


def test_other_numbers_of_modes_and_dense_tensors():
    cube, vector = rng.random((3, 4, 2)).round(), np.array([0.0, 2.0])
    T, v = sa.tensor(cube, "csf"), sa.tensor(vector, "s")
    assert np.array_equal(T.T.to_numpy(), cube.T)
    assert np.array_equal(T.sum(axis=1), cube.sum(axis=1))
    assert np.array_equal((v * vector).to_numpy(), vector**2)
    assert np.array_equal((v + v).to_numpy(), 2 * vector)
    assert np.array_equal(sa.tensor(vector) + 1, vector + 1)
    target = alias = np.ones(2)
    target += sa.tensor(vector)
    assert alias.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("code", "error", "message"),
    [
        ("B @ y", ValueError, "inner extents differ"),
        ("B @ 2", ValueError, r"use \* for a number"),
        ("B + 1", ValueError, "would fill it"),
        ("B + B.T", ValueError, "cannot combine the shapes"),
        ("B + S[[0]]", ValueError, "cannot combine the shapes"),
        ("B / B", TypeError, "divides by its zeros"),
        ("B.sum(axis=2)", ValueError, "not distinct axes"),
        ("S.multiply(B)", TypeError, "not densified silently"),
    ],
)
def test_a_refusal_says_why(code, error, message):
    with pytest.raises(error, match=message) as caught:
        eval(code, OTHERS | {"B": sa.tensor(B)})
    assert isinstance(caught.value, sa.Error)


def test_the_transpose_shares_arrays_and_layouts_without_a_cycle():
    T = sa.tensor(B)
    assert T.T.T is T
    assert T.T.format == "csc"
    assert np.shares_memory(T.T.values, T.values)
    by_rows = T.T.layout(sa.Format("ds"))
    assert np.array_equal(by_rows.to_numpy(), B.T.toarray())
    assert np.shares_memory(by_rows.values, T.layout(sa.Format("ds", (1, 0))).values)
    gc.disable()
    try:
        alive = weakref.ref(T)
        del T
        assert alive() is None
    finally:
        gc.enable()


def test_scipys_solvers_take_a_tensor():
    R = sp.random_array((40, 30), density=0.2, format="csr", rng=rng)
    A, b = (R @ R.T + sp.eye_array(40)).tocsr(), rng.random(40)
    T, exact = sa.tensor(A), np.linalg.solve(A.toarray(), b)
    assert np.allclose(sla.cg(T, b, rtol=1e-12)[0], exact)
    assert np.allclose(sla.gmres(T, b, rtol=1e-12)[0], exact)
    assert np.allclose(sla.lsqr(T, b, atol=1e-13, btol=1e-13, iter_lim=500)[0], exact)
    assert np.allclose(sla.eigsh(T, 2)[0], np.linalg.eigvalsh(A.toarray())[-2:])
    assert np.allclose(sla.svds(sa.tensor(R), 2)[1], np.linalg.svd(R.toarray())[1][1::-1])


def test_the_adjoint_conjugates():
    Z, y = B + 1j * C, rng.random(7) + 1j
    assert np.allclose(sla.aslinearoperator(sa.tensor(Z)).H @ y, Z.conj().T @ y)
