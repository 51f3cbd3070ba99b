"""What sparseauto.torch takes, returns and refuses, and the parts of PyTorch that it has to live with."""

import numpy as np
import pytest
import scipy.sparse

import sparseauto as sa

torch = pytest.importorskip("torch")

from sparseauto.torch import einsum, evaluate  # noqa: E402
from sparseauto.torch.packing import unpack  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

DENSE = torch.tensor([[1.0, 0, 2], [0, 0, 0], [0, 3, 4]])
X = torch.arange(6.0).reshape(3, 2)


def product(B, x=X, **options):
    return einsum("ij,jk->ik", B, x, **options)


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_csc, torch.sparse_coo])
def test_a_matrix_is_read_in_place(layout):
    B = DENSE.to_sparse(layout=layout)
    pattern, values = unpack(B, "B", False)
    matrix = pattern.operand(values.numpy())
    minor = {torch.sparse_csr: B.col_indices, torch.sparse_csc: B.row_indices, torch.sparse_coo: B.indices}
    assert np.shares_memory(matrix.values, B.values().numpy())
    assert np.shares_memory(matrix.levels[1].crd, minor[layout]().numpy())


def test_a_change_between_calls_is_seen():
    B = DENSE.to_sparse_csr()
    product(B)
    B.values().numpy()[0], B.col_indices().numpy()[0] = 5, 1
    assert torch.equal(product(B), B.to_dense() @ X)


def test_a_change_before_backward_is_refused():
    B = DENSE.to_sparse_csr()
    result = product(B, X.clone().requires_grad_())
    B.values().mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        result.sum().backward()


@pytest.mark.parametrize(
    "make",
    [
        lambda values: torch.sparse_coo_tensor([[2, 0, 2, 0, 2], [2, 2, 1, 0, 2]], values, (3, 3)),
        lambda values: torch.sparse_csr_tensor(
            [0, 2, 2, 5], [2, 0, 2, 1, 2], values[[1, 3, 0, 2, 4]], (3, 3)
        ),
    ],
)
def test_unsorted_and_duplicate_entries(make):
    B = make(torch.tensor([1.0, 2, 3, 1, 3])).requires_grad_()
    result = product(B)
    assert torch.equal(result, DENSE @ X)
    [gradient] = torch.autograd.grad(result.sum(), B)
    assert torch.equal(gradient.to_dense(), X.sum(1) * (DENSE != 0))


def test_a_stored_zero_has_a_gradient():
    B = torch.sparse_csr_tensor([0, 1, 1, 1], [2], [0.0], (3, 3), requires_grad=True)
    product(B).sum().backward()
    assert B.grad.values().tolist() == [9]


def test_a_matrix_without_entries():
    B, x = torch.zeros(3, 3).to_sparse_coo().requires_grad_(), X.clone().requires_grad_()
    product(B, x).sum().backward()
    assert B.grad._nnz() == 0 and not x.grad.any()


def test_a_gradient_is_never_dense():
    B = torch.sparse_coo_tensor([[7, 10**8], [10**9 - 1, 3]], [2.0, 3.0], (10**9,) * 2, requires_grad=True)
    [gradient] = torch.autograd.grad(einsum("ij,ij->", B, B.detach()), B)
    assert torch.equal(gradient.indices(), B._indices()) and gradient.values().tolist() == [2, 3]


@pytest.mark.parametrize(
    ("layout", "format", "expected"),
    [
        (torch.sparse_csr, None, torch.sparse_csr),
        (torch.sparse_csc, None, torch.sparse_csr),
        (torch.sparse_coo, None, torch.sparse_coo),
        (torch.sparse_csr, "coo", torch.sparse_coo),
        (torch.sparse_coo, "csc", torch.sparse_csc),
        (torch.sparse_csr, "dense", torch.strided),
    ],
)
def test_the_layout_of_a_result(layout, format, expected):
    result = einsum("ij,j->ij", DENSE.to_sparse(layout=layout), X[:, 1], format=format)
    assert result.layout == expected and torch.equal(result.to_dense(), DENSE * X[:, 1])


@pytest.mark.parametrize("dtype", [torch.int64, torch.bool, torch.bfloat16, torch.float64])
def test_dtypes_promote_as_in_pytorch(dtype):
    x = X.clone().requires_grad_()
    result = product(DENSE.to(dtype).to_sparse_csr(), x)
    assert result.dtype == torch.promote_types(dtype, torch.float32)
    result.sum().backward()
    assert torch.equal(x.grad, DENSE.to(dtype).float().T @ torch.ones(3, 2))


def test_half_precision_and_integers_keep_their_dtype():
    for dtype in (torch.bfloat16, torch.int32):
        result = product(DENSE.to(dtype).to_sparse_coo(), X.to(dtype))
        assert result.dtype == dtype and torch.equal(result.float(), DENSE @ X)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, lambda x: sa.tensor(x, "csr")])
def test_other_arrays_and_numbers_are_constants(wrap):
    x = X.clone().requires_grad_()
    result = evaluate("A(i,k) = c * B(i,j) * X(j,k)", c=0.5, B=wrap(DENSE.double().numpy()), X=x)
    result.sum().backward()
    assert torch.equal(result, DENSE @ X / 2) and torch.equal(x.grad, DENSE.T @ torch.ones(3, 2) / 2)


def test_the_other_call_forms():
    assert torch.equal(einsum(DENSE, [0, 1], X, [1, 2]), DENSE @ X)
    assert torch.equal(einsum("ij,jk", [DENSE, X]), DENSE @ X)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torch.empty(3, 3, device="meta"), "operand 0 is on the device meta"),
        (lambda: DENSE.to_sparse_bsr((1, 1)), "layout torch.sparse_bsr"),
        (lambda: DENSE[None].to_sparse_csr(), "without batch or dense dimensions"),
        (lambda: torch.sparse_csr_tensor([0, 1, 1, 1], [3], [1.0], (3, 3)), "operand 0"),
        (lambda: torch.sparse_csr_tensor([0, 9, 1, 1], [0], [1.0], (3, 3)), "operand 0"),
        (lambda: torch.sparse_coo_tensor([[0, 3], [0, 0]], [1.0, 1.0], (3, 3)), "operand 0"),
        (lambda: torch.sparse_coo_tensor([[-1, 0], [0, 0]], [1.0, 1.0], (3, 3)), "operand 0"),
        (lambda: torch.ones(3, 4), "extent"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(sa.Error, match=message):
        product(make())


class Smoothed(torch.utils.data.Dataset):
    """Large enough for threads, which have already run in the parent when the workers fork."""

    def __init__(self):
        self.graph = (torch.rand(1000, 1000, generator=torch.Generator().manual_seed(0)) < 0.1).float()
        self.sparse = self.graph.to_sparse_csr()

    def __len__(self):
        return 4

    def __getitem__(self, number):
        return product(self.sparse, torch.full((1000, 64), float(number)), threads=2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_in_data_loader_workers():
    data = Smoothed()
    data[0]
    loader = torch.utils.data.DataLoader(data, 4, num_workers=1, timeout=60, multiprocessing_context="fork")
    [batch] = loader
    assert torch.equal(batch[:, :, 0], torch.arange(4.0)[:, None] * data.graph.sum(1))
