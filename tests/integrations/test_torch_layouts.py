"""Gradients for every layout and dtype, in the situations where PyTorch's sparse autograd needs help."""

import gc
import weakref

import pytest

import sparseauto as sa

torch = pytest.importorskip("torch")

from torch_oracle import LAYOUTS, assert_same_gradients, operands  # noqa: E402

from sparseauto.torch import einsum, evaluate  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

DENSE = torch.tensor([[1.0, 0, 2], [0, 0, 0], [0, 3, 4]])
X = torch.arange(6.0).reshape(3, 2) / 4
DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.complex64, torch.complex128]


def product(B, x):
    return einsum("ij,jk->ik", B, x)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_leaf_used_in_two_calls_and_two_backward_passes(layout, dtype):
    wide = torch.complex128 if dtype.is_complex else torch.float64
    given = DENSE * (1 + 0.5j if dtype.is_complex else 1)
    B, x = (
        given.to(dtype).to_sparse(layout=LAYOUTS[layout]).requires_grad_(),
        X.to(dtype).requires_grad_(False),
    )
    dense = given.to(wide).requires_grad_()
    (dense @ dense @ X.to(wide)).sum().real.backward()
    expected = dense.grad * (DENSE != 0)

    [gradient] = torch.autograd.grad(product(B, product(B, x)).sum().real, B)
    assert (gradient.layout, gradient.dtype) == (B.layout, dtype)
    torch.testing.assert_close(gradient.to_dense(), expected.to(dtype))
    for _ in range(2):
        product(B, product(B, x)).sum().real.backward()
    torch.testing.assert_close(B.grad.to_dense(), 2 * expected.to(dtype))


def test_a_half_precision_operand_twice_in_one_call():
    B = torch.eye(3).half().to_sparse_csr().requires_grad_()
    einsum("ij,jk,k->i", B, B, torch.ones(3).half()).sum().backward()
    assert B.grad.values().tolist() == [2, 2, 2]


def built(layout, minor, values):
    """Return a matrix with one row (one column for CSC) of entries at `minor`, as a row."""
    if layout == "coo":
        return torch.sparse_coo_tensor([[0] * len(minor), minor], values, (1, 3))
    if layout == "csr":
        return torch.sparse_csr_tensor([0, len(minor)], minor, values, (1, 3))
    return torch.sparse_csc_tensor([0, len(minor)], minor, values, (3, 1)).t()


@pytest.mark.parametrize("minor", [[0, 1, 2], [2, 0, 1], [2, 0, 2, 2]])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_learnable_value_gets_its_own_gradient(layout, minor):
    values, x = torch.ones(len(minor), requires_grad=True), torch.tensor([[10.0, 0], [20, 0], [30, 0]])
    product(built(layout, minor, 2 * values), x).sum().backward()
    assert torch.equal(values.grad, 2 * x[minor, 0])


def test_an_unsorted_gradient_that_pytorch_would_misplace_is_refused():
    B = built("csr", [2, 0, 1], torch.ones(3, requires_grad=True))
    with pytest.raises(sa.Error, match="sort its indices"):
        product(2 * B, X).sum().backward()


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_learnable_values_of_a_matrix_too_large_to_be_dense(layout):
    n = 1_000_000
    values, x = torch.ones(n, requires_grad=True), torch.rand(n, 2)
    B = torch.sparse_compressed_tensor(
        torch.arange(n + 1), torch.arange(n), values, (n, n), layout=LAYOUTS[layout]
    )
    [own] = torch.autograd.grad(product(B, x).sum(), B)
    product(B, x).sum().backward()
    torch.testing.assert_close([own.values(), values.grad], [x.sum(1)] * 2)


def test_the_gradients_of_a_built_matrix_and_of_its_values_together():
    values = torch.ones(3, requires_grad=True)
    B = built("csr", [0, 1, 2], values)
    gradients = torch.autograd.grad(product(B, X).sum(), (B, values))
    assert torch.equal(gradients[0].values(), X.sum(1)) and torch.equal(gradients[1], X.sum(1))


def test_an_operand_that_no_gradient_reads_may_change():
    x = X.clone().requires_grad_()
    h = x.clone()
    h += product(DENSE.to_sparse_csr(), h)
    h.sum().backward()
    assert torch.equal(x.grad, 1 + DENSE.T @ torch.ones(3, 2))


def test_a_result_may_change_before_backward():
    assert_same_gradients(
        lambda B, X: evaluate("Y(i,k) = exp(B(i,j) * X(j,k))", B, X).mul_(2),
        lambda B, X: 2 * (B @ X).exp(),
        operands("csr 4 5, dense 5 3"),
    )


@pytest.mark.parametrize("through", [lambda x: x, torch.Tensor.numpy])
@pytest.mark.parametrize("part", [0, 1, 2])
def test_a_change_to_what_a_matrix_was_built_from_is_noticed(part, through):
    parts = torch.tensor([0, 2, 2, 4]), torch.tensor([0, 2, 1, 2]), torch.ones(4)
    result = product(torch.sparse_csr_tensor(*parts, (3, 3)), X.clone().requires_grad_())
    through(parts[part])[1] = 10**9
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        result.sum().backward()


def test_a_change_to_coo_indices_is_noticed_when_only_its_own_gradient_is_wanted():
    B = DENSE.to_sparse().requires_grad_()
    result = product(B, X)
    B._indices().numpy()[0, 0] = 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        result.sum().backward()


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_operands_results_and_gradients_can_still_grow(layout):
    B, x = DENSE.to_sparse(layout=LAYOUTS[layout]).requires_grad_(), X.clone()
    ones = torch.ones(3, 3).to_sparse(layout=LAYOUTS[layout])
    product(B, x).sum().backward()
    assert x.resize_(100).shape == (100,)
    for sparse in (B.grad, einsum("ij,j->ij", B.detach(), X[:, 1]), B.detach()):
        expected = sparse.to_dense() + 1
        assert torch.equal(sparse.add_(ones).to_dense(), expected)


def test_a_graph_is_freed_without_the_garbage_collector():
    B = DENSE.to_sparse_csr().requires_grad_()
    gc.disable()
    try:
        result, watched = product(B, X), weakref.ref(B)
        del B, result
        assert watched() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(("sparse_dim", "is_shuffled"), [(1, False), (2, False), (2, True)])
def test_hybrid_coo(sparse_dim, is_shuffled):
    T, x = (leaf.detach() for leaf in operands("dense 4 5 3, dense 5 3"))
    T[1], T[2, 3] = 0, 0
    hybrid = T.to_sparse(sparse_dim)
    if is_shuffled:
        indices, values = hybrid.indices().flip(1).repeat(1, 2), hybrid.values().flip(0).repeat(2, 1) / 2
        hybrid = torch.sparse_coo_tensor(indices, values, T.shape)
    leaves = hybrid.requires_grad_(), x.requires_grad_()
    result = einsum("ijh,jh->i", *leaves)
    torch.testing.assert_close(result, torch.einsum("ijh,jh->i", T, x))
    own, other = torch.autograd.grad(result.sum(), leaves)
    stored = (T != 0).flatten(sparse_dim).any(-1).view(*T.shape[:sparse_dim], *[1] * (3 - sparse_dim))
    assert own.sparse_dim() == sparse_dim
    torch.testing.assert_close((own.to_dense(), other), (x.detach() * stored, T.sum(0)))
