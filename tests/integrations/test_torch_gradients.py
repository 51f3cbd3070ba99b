"""Values and gradients against PyTorch's own on dense copies, and against finite differences."""

import pytest

torch = pytest.importorskip("torch")

from torch_oracle import LAYOUTS, assert_same_gradients, operands  # noqa: E402

from sparseauto.torch import einsum, evaluate  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@pytest.mark.parametrize(
    ("subscripts", "specs"),
    [
        ("ij,jk->ik", "csr 4 5, dense 5 3"),
        ("ij,jk->ik", "csc 4 5, dense 5 3"),
        ("ij,jk", "coo 4 5, dense 5 3"),
        ("ij,ik,jk->ij", "csr 4 5, dense 4 3, dense 5 3"),
        ("ij,ik,jk,jl->il", "csr 4 5, dense 4 3, dense 5 3, dense 5 2"),
        ("ij,jk->ik", "csr 4 5, csc 5 6"),
        ("ij,ij->ij", "coo 4 5, csr 4 5"),
        ("ijk,jr,kr->ir", "coo 3 4 5, dense 4 2, dense 5 2"),
        ("ijk,kl->ijl", "coo 3 4 5, dense 5 2"),
        ("ii,jj->i", "csr 5 5, dense 3 3"),
        ("ij,k->", "dense 3 4, coo 5"),
        ("...ij,...j->...i", "dense 2 1 3 4, csr 5 4"),
        ("ij,ij,->ji", "csr 1 5, dense 4 5, dense"),
    ],
)
def test_einsum(subscripts, specs):
    assert_same_gradients(
        lambda *xs: einsum(subscripts, *xs), lambda *xs: torch.einsum(subscripts, *xs), operands(specs)
    )


def test_complex_einsum_with_a_real_operand():
    leaves = [*operands("csr 4 5, dense 5 3", torch.complex128), *operands("dense 3")]
    assert_same_gradients(
        lambda B, X, v: einsum("ij,jk,k->i", B, X.conj(), v),
        lambda B, X, v: B @ (X.conj() * v).sum(1),
        leaves,
    )


FORMULAS = {
    "A(i,l) = B(i,j) * sigmoid(sum(k, C(i,k) * D(j,k))) * E(j,l)": (
        "csr 4 5, dense 4 3, dense 5 3, dense 5 2",
        lambda B, C, D, E: (B * torch.sigmoid(C @ D.T)) @ E,
    ),
    "A(i,l) = relu(B(i,j) * X(j,l) - 3 * b(l))": (
        "coo 4 5, dense 5 3, dense 3",
        lambda B, X, b: torch.relu(B @ X - 3 * b),
    ),
    "A(i,j) = B(i,j) * exp(leaky_relu(s(i) - t(j)))": (
        "csr 4 5, dense 4, dense 5",
        lambda B, s, t: B * torch.exp(torch.nn.functional.leaky_relu(s[:, None] - t)),
    ),
    "A(i,j) = tanh(B(i,j)) - 2 * square(C(j,i))": ("csr 4 5, csr 5 4", lambda B, C: B.tanh() - 2 * C.T**2),
    "A(i) = log(x(i)) / sqrt(x(i)) + abs(1 - x(i)) * sign(x(i))": (
        "dense 6",
        lambda x: x.log() / x.sqrt() + (1 - x).abs() * x.sign(),
    ),
    "a = sum(k, x(k)) * sum(k, seed + y(k))": (
        "dense 3, dense, dense 3",
        lambda x, s, y: x.sum() * (s + y).sum(),
    ),
    "A(i) = sqrt(B(i,j)) * x(j)": ("csr 4 5, dense 5", lambda B, x: B.sqrt() @ x),
    "A(i,k) = B(i,j) * B(j,k)": ("csr 5 5", lambda B: B @ B),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_formula(formula):
    specs, reference = FORMULAS[formula]
    assert_same_gradients(lambda *xs: evaluate(formula, *xs), reference, operands(specs))


def attention(B, Q, V):
    weights = (Q @ Q.T).masked_fill(B == 0, -torch.inf).softmax(1).nan_to_num()
    return (weights * B) @ V


def test_a_program_with_several_results():
    program = """
        Y(i,f) = softmax(j in B(i,j), sum(k, Q(i,k) * Q(j,k))) * B(i,j) * V(j,f)
        m(f) = max(i, Y(i,f))
        a(f) = argmax(i, Y(i,f))
        return Y, m, a
    """

    def ours(*leaves):
        Y, m, a = evaluate(program, *leaves)
        assert torch.equal(a, Y.argmax(0))
        return Y * m

    assert_same_gradients(
        ours, lambda *xs: attention(*xs) * attention(*xs).amax(0), operands("csr 5 5, dense 5 3, dense 5 2")
    )


@pytest.mark.parametrize("format", ["dense", "coo"])
@pytest.mark.parametrize("result", ["Y(i,j) = B(i,j) * tanh(s(i))", "Y(i,l) = C(i,l) * tanh(s(i))"])
def test_a_format_for_a_result_beside_which_a_sum_is_saved(result, format):
    def ours(B, C):
        found = evaluate(f"s(i) = B(i,j) * C(i,l); {result}", B, C, format=format)
        assert found.layout == (torch.strided if format == "dense" else torch.sparse_coo)
        return found

    assert_same_gradients(
        ours,
        lambda B, C: (B if "B(" in result else C) * (B.sum(1) * C.sum(1)).tanh()[:, None],
        operands("csr 4 2, dense 4 2"),
    )


def test_complex_formula():
    assert_same_gradients(
        lambda x, y: evaluate("A(i) = 2j * conj(exp(x(i))) * abs(y(i) - x(i))", x=x, y=y),
        lambda x, y: 2j * x.exp().conj() * (y - x).abs(),
        operands("dense 4, dense 4", torch.complex128),
    )


def test_a_complex_constant_among_real_operands():
    assert_same_gradients(
        lambda x: evaluate("A(i) = abs(1j * x(i) + 1)", x), lambda x: (1j * x + 1).abs(), operands("dense 4")
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_gradcheck_on_a_sparse_leaf(layout):
    leaves = operands(f"{layout} 4 5, dense 5 3")
    assert torch.autograd.gradcheck(lambda *xs: einsum("ij,jk->ik", *xs), leaves, masked=True)


@pytest.mark.parametrize(
    ("subscripts", "specs"),
    [("ij,jk->ik", "coo 4 5, dense 5 3"), ("ij,ik,jk->ij", "coo 4 5, dense 4 3, dense 5 3")],
)
def test_second_order(subscripts, specs):
    B, *dense = operands(specs)
    indices = B.detach().indices()

    def function(values, *rest):
        matrix = torch.sparse_coo_tensor(indices, values, B.shape, is_coalesced=True)
        return einsum(subscripts, matrix, *rest).to_dense()

    leaves = B.detach().values().requires_grad_(), *dense
    assert torch.autograd.gradcheck(function, leaves)
    assert torch.autograd.gradgradcheck(function, leaves)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_penalty_on_the_gradient_of_a_sparse_leaf(layout):
    B, X = operands(f"{layout} 4 5, dense 5 3")
    mask = B.detach().to_dense() != 0

    def penalty(contract, B, X):
        [slope] = torch.autograd.grad(contract("ij,jk->ik", B, X).square().sum(), B, create_graph=True)
        return contract("ij,ij->", slope, mask.double())

    assert_same_gradients(lambda *xs: penalty(einsum, *xs), lambda *xs: penalty(torch.einsum, *xs), [B, X])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_sparse_result_feeds_the_next_call(layout):
    def chain(contract, B, X):
        return contract("ij,jk->ik", contract("ij,ik,jk->ij", B, X, X), X)

    leaves = operands(f"{layout} 5 5, dense 5 3")
    assert_same_gradients(lambda *xs: chain(einsum, *xs), lambda *xs: chain(torch.einsum, *xs), leaves)


@pytest.mark.parametrize("layout", ["csr", "coo"])  # PyTorch cannot add two CSC gradients
def test_a_sparse_leaf_that_is_used_twice(layout):
    B, X = operands(f"{layout} 5 5, dense 5 3")
    einsum("ij,jk->ik", B, einsum("ij,jk->ik", B, X)).sum().backward()
    dense = B.detach().to_dense().requires_grad_()
    (dense @ dense @ X).sum().backward()
    torch.testing.assert_close(B.grad.to_dense(), dense.grad * (dense != 0))
