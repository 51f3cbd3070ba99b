"""What a product of several operands saves for the backward pass, and that its gradients stay right."""

import itertools

import pytest

torch = pytest.importorskip("torch")

from torch_oracle import assert_same_gradients, operands  # noqa: E402

import sparseauto as sa  # noqa: E402
from sparseauto.torch import derivatives, einsum, evaluate  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

CHAIN, LAYER = "ij,jk,kl->il", "csr 300 200, dense 200 24, dense 24 64"


def saved_shapes(leaves, subscripts=CHAIN, **options):
    """Of the tensors that are saved, operands aside."""
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        einsum(subscripts, *leaves, **options)
    return {tuple(x.shape) for x in saved if x.ndim > 1} - {tuple(x.shape) for x in leaves}


def test_an_intermediate_that_a_gradient_needs_is_saved():
    assert saved_shapes(operands(LAYER)) == {(300, 24)}


def test_one_that_no_gradient_needs_is_not():
    B, X, W = operands(LAYER)
    assert not saved_shapes([B.detach(), X, W.detach()])


def test_nothing_is_saved_beyond_the_memory_limit():
    assert not saved_shapes(operands(LAYER), memory_limit=300 * 24 * 8 - 1)


def test_the_memory_limit_holds_after_a_call_in_a_narrower_dtype():
    leaves, limit = operands(LAYER), 300 * 24 * 8 - 2
    assert saved_shapes(leaves, memory_limit=limit, dtype=torch.float32) >= {(300, 24)}
    assert not saved_shapes(leaves, memory_limit=limit)


def test_a_sparse_result_stays_sparse_after_a_call_with_a_dense_constant():
    B, X, W = operands("csr 300 200, csr 200 24, dense 24 64")
    W = W.detach().numpy()
    assert einsum(CHAIN, B, X, sa.tensor(W, format="dense")).layout == torch.strided
    assert einsum(CHAIN, B, X, sa.tensor(W, format="csr")).layout == torch.sparse_csr


@pytest.mark.parametrize("option", ["threads", "memory_limit"])
def test_a_bad_option_is_named(option):
    with pytest.raises(TypeError, match=f"{option} must be a whole number"):
        einsum(CHAIN, *operands(LAYER), **{option: [2]})


def test_nothing_is_saved_that_is_larger_than_every_dense_operand():
    leaves = operands("coo 40 50 60, dense 50 8, dense 60 8")
    assert not saved_shapes(leaves, "ijk,jr,kr->ir")


@pytest.mark.parametrize("wanted", [w for w in itertools.product([False, True], repeat=3) if any(w)])
def test_gradients_of_any_of_the_operands(wanted):
    given = operands(LAYER)

    def through(contract, fixed):
        def function(*leaves):
            rest = iter(leaves)
            return contract(CHAIN, *(next(rest) if w else x for x, w in zip(fixed, wanted, strict=True)))

        return function

    fixed = [x.detach() for x in given]
    theirs = through(torch.einsum, [x.to_dense() for x in fixed])
    assert_same_gradients(through(einsum, fixed), theirs, list(itertools.compress(given, wanted)))


@pytest.mark.parametrize(
    ("subscripts", "specs"),
    [
        (CHAIN, "csc 300 200, dense 200 64, dense 64 8"),
        (CHAIN, "coo 300 200, dense 1 24, dense 24 64"),
        ("ij,jk,kl,lm->mi", "csr 300 200, csr 200 100, dense 100 32, dense 32 8"),
        ("ij,...jk,kl,->...il", "csr 300 200, dense 2 200 24, dense 24 64, dense"),
        ("ij,jk,kk,kl->l", "csr 300 200, dense 200 24, dense 24 24, dense 24 64"),
        ("ij,ik,jk,jl,lm->im", "csr 300 200, dense 300 8, dense 200 8, dense 200 24, dense 24 64"),
    ],
)
def test_other_products(subscripts, specs):
    assert_same_gradients(
        lambda *xs: einsum(subscripts, *xs), lambda *xs: torch.einsum(subscripts, *xs), operands(specs)
    )


def test_a_formula_with_a_function_a_constant_and_an_operand_twice():
    assert_same_gradients(
        lambda *xs: evaluate("A(i,l) = 2 * B(i,j) * tanh(X(j,k)) * W(k,m) * W(l,m)", *xs),
        lambda B, X, W: 2 * B @ X.tanh() @ W @ W.T,
        operands(LAYER),
    )


def test_a_penalty_on_a_gradient():
    def penalty(contract, B, X, W):
        [slope] = torch.autograd.grad(contract(CHAIN, B, X, W).square().mean(), W, create_graph=True)
        return slope.square().sum()

    assert_same_gradients(
        lambda *xs: penalty(einsum, *xs), lambda *xs: penalty(torch.einsum, *xs), operands(LAYER)
    )


def test_a_stream_of_sizes_is_differentiated_once(monkeypatch):
    derived, differentiate = [], derivatives.differentiate
    monkeypatch.setattr(derivatives, "differentiate", lambda *a: derived.append(1) or differentiate(*a))
    for rows, columns in (1000, 1000), (500, 2100), (2100, 600), (3000, 3000):
        A, x = torch.eye(rows, columns).to_sparse_csr(), torch.ones(columns, requires_grad=True)
        evaluate("streamed(i) = A(i,j) * x(j)", A, x).sum().backward()
        assert x.grad.sum() == min(rows, columns)
    assert len(derived) == 1
