"""opt_einsum, pydata/sparse and TensorLy, each through its own interface."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import sparseauto as sa


def sparse_dense(*shape):
    rng = np.random.default_rng(len(shape))
    return rng.random(shape) * (rng.random(shape) < 0.4)


def densified(x):
    return x if isinstance(x, np.ndarray | np.generic) else sa.tensor(x).to_numpy()


@pytest.mark.parametrize("axes", [0, 1, (2, 0), ([-1, 0], [0, 1])])
def test_tensordot(axes):
    a, b = sparse_dense(3, 4, 5), sparse_dense(5, 3)
    assert_allclose(densified(sa.tensordot(scipy.sparse.coo_array(a), b, axes)), np.tensordot(a, b, axes))


@pytest.mark.parametrize("axes", [None, (1, -1, 0)])
def test_transpose(axes):
    a = sparse_dense(3, 4, 5)
    assert_allclose(sa.transpose(sa.tensor(a, "csf"), axes).to_numpy(), np.transpose(a, axes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: sa.tensordot(a, a, 1), "differ in extent"),
        (lambda a: sa.tensordot(a, a, 3), "not distinct axes"),
        (lambda a: sa.tensordot(a, a, None), "must be a count"),
        (lambda a: sa.transpose(a, (0, 0)), "not distinct axes"),
        (lambda a: sa.transpose(a, (0,)), "each of the 2 modes"),
    ],
)
def test_bad_axes(call, message):
    with pytest.raises(sa.Error, match=message):
        call(np.ones((1, 3)))


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, lambda x: sa.tensor(x, "csr")])
@pytest.mark.parametrize("subscripts", ["ij,jk,kl->li", "ij,ik,jk->ij", "ij,jk,ki->"])
def test_opt_einsum_backend(subscripts, wrap):
    opt_einsum = pytest.importorskip("opt_einsum")
    B, C = sparse_dense(6, 6), np.arange(36.0).reshape(6, 6)
    result = opt_einsum.contract(subscripts, wrap(B), C, C, backend="sparseauto")
    assert_allclose(densified(result), np.einsum(subscripts, B, C, C))


def test_pydata_arrays_come_back_as_such():
    sparse = pytest.importorskip("sparse")
    B, C = sparse_dense(3, 4, 5), np.ones((5, 2))
    result = sa.einsum("ijk,kl->ijl", sparse.COO.from_numpy(B), C)
    assert isinstance(result, sparse.COO)
    assert_allclose(result.todense(), B @ C)


@pytest.fixture
def tl():
    tensorly = pytest.importorskip("tensorly")
    import sparseauto.tensorly  # noqa: F401

    return tensorly


@pytest.mark.parametrize("weights", [None, np.array([2, 1j])])
def test_tensorly_mttkrp(tl, weights):
    X = sparse_dense(3, 4, 5)
    factors = [np.exp(1j * np.arange(2 * extent)).reshape(extent, 2) for extent in X.shape]
    expected = tl.tenalg.unfolding_dot_khatri_rao(X, (weights, factors), 1)
    with tl.tenalg.backend_context("sparseauto"):
        assert_allclose(
            tl.tenalg.unfolding_dot_khatri_rao(sa.tensor(X, "csf"), (weights, factors), 1), expected
        )


def test_tensorly_mttkrp_in_pytorch(tl):
    torch = pytest.importorskip("torch")
    X, factors = sparse_dense(3, 4, 5), [sparse_dense(extent, 2) for extent in (3, 4, 5)]
    expected = tl.tenalg.unfolding_dot_khatri_rao(X, (None, factors), 0)
    with tl.backend_context("pytorch"), tl.tenalg.backend_context("sparseauto"):
        cp = None, list(map(torch.tensor, factors))
        result = tl.tenalg.unfolding_dot_khatri_rao(torch.tensor(X).to_sparse(), cp, 0)
    assert_allclose(result.numpy(), expected)


def test_tensorly_parafac_on_a_sparse_tensor(tl):
    sparse = pytest.importorskip("sparse")
    X, settings = sparse_dense(6, 7, 8), {"rank": 2, "init": "random", "random_state": 0, "n_iter_max": 4}
    expected = tl.decomposition.parafac(X, **settings)
    with tl.tenalg.backend_context("sparseauto"):
        found = tl.decomposition.parafac(sparse.COO.from_numpy(X), **settings)
    assert_allclose(tl.cp_to_tensor(found), tl.cp_to_tensor(expected))
