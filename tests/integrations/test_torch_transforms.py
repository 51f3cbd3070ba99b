"""Calls under torch.compile, export, tracing, torch.func and autocast, against the same on dense copies."""

import io

import pytest

import sparseauto as sa

torch = pytest.importorskip("torch")

from torch.autograd import forward_ad  # noqa: E402
from torch.fx.experimental.proxy_tensor import make_fx  # noqa: E402

from sparseauto.torch import einsum, evaluate  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore::DeprecationWarning")

DENSE = torch.tensor([[1.0, 0, 2], [0, 0, 0], [0, 3, 4]])
GRAPHS = {
    "tensor": sa.tensor(DENSE.numpy(), "csr"),
    "coo": DENSE.to_sparse(),
    "csr": DENSE.to_sparse_csr(),
}
GRAPH, OTHER = GRAPHS["tensor"], sa.tensor(DENSE.T.numpy(), "csf")


def features(*shape):
    return torch.randn(shape or (3, 2), generator=torch.Generator().manual_seed(sum(shape)))


def ours(x, graph=GRAPH):
    return einsum("ij,jk->ik", graph, x.sin()).square()


def theirs(x, graph=DENSE):
    return (graph @ x.sin()).square()


def assert_same_step(function, reference, x):
    x = x.clone().requires_grad_()
    results = [f(x) for f in (function, reference)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in results))


class Layer(torch.nn.Module):
    def __init__(self, graph=GRAPH):
        super().__init__()
        self.graph = graph

    def forward(self, x):
        return ours(x, self.graph)


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_one_compiled_graph_with_two_constants_and_any_width(backend):
    scale = features(3).numpy()

    def model(x):
        return evaluate("Y(i,k) = c * s(i) * A(i,j) * X(j,k)", c=2, s=scale, A=OTHER, X=ours(x))

    compiled = torch.compile(model, backend=backend, fullgraph=True, dynamic=True)
    for width in (2, 5):
        assert_same_step(
            compiled,
            lambda x: (
                2
                * features(
                    3,
                )[:, None]
                * DENSE.T
                @ theirs(x)
            ),
            features(3, width),
        )


def test_a_compiled_function_follows_its_constant():
    compiled = torch.compile(ours, backend="aot_eager", fullgraph=True)
    for graph, dense in ((GRAPH, DENSE), (OTHER, DENSE.T), (GRAPH, DENSE)):
        torch.testing.assert_close(compiled(features(), graph), theirs(features(), dense))


def test_a_sparse_layout_breaks_the_compiled_graph():
    with pytest.raises(RuntimeError, match=r"pass a constant sa\.Tensor"):
        torch.compile(Layer(GRAPHS["csr"]), backend="eager", fullgraph=True)(features())
    assert_same_step(torch.compile(Layer(GRAPHS["csr"]), backend="eager"), theirs, features())


def test_a_sparse_result_breaks_the_compiled_graph():
    compiled = torch.compile(lambda x: einsum("ij,j->ij", GRAPH, x.sin()), backend="eager")
    torch.testing.assert_close(
        compiled(features(3)),
        (DENSE * features(3).sin()).to_sparse_csr(),
        check_stride=False,
        check_layout=False,
    )


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_model_is_saved_loaded_and_trained(strict):
    shapes = ({1: torch.export.Dim.DYNAMIC},)
    exported = torch.export.export(Layer(), (features(),), dynamic_shapes=shapes, strict=strict)
    torch.export.save(exported, stored := io.BytesIO())
    stored.seek(0)
    assert_same_step(torch.export.load(stored).module(), theirs, features(3, 5))


@pytest.mark.parametrize("mode", ["real", "fake"])
@pytest.mark.parametrize("kind", GRAPHS)
def test_a_traced_function_computes_on_new_numbers(kind, mode):
    trace = make_fx(Layer(GRAPHS[kind]), tracing_mode=mode, _allow_non_fake_inputs=True)
    assert_same_step(trace(torch.ones(3, 2)), theirs, features())


def test_a_traced_function_takes_another_graph():
    traced = make_fx(lambda x, graph: ours(x, graph))(features(), GRAPHS["coo"])
    torch.testing.assert_close(traced(features(), DENSE.T.to_sparse()), theirs(features(), DENSE.T))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_torch_jit_trace():
    assert_same_step(torch.jit.trace(Layer(), torch.ones(3, 2)), theirs, features())


def test_the_operator_passes_opcheck():
    graph = make_fx(lambda x: einsum("ij,jk->ik", GRAPHS["csr"], x))(features())
    [description] = [node.args[0] for node in graph.graph.nodes if "sparseauto" in str(node.target)]
    B = GRAPHS["csr"]
    values = [B.values().clone().requires_grad_(), features().requires_grad_()]
    indices = [B.crow_indices().clone(), B.col_indices().clone()]
    report = torch.library.opcheck(torch.ops.sparseauto.evaluate.default, (description, values, indices))
    assert set(report.values()) == {"SUCCESS"}
    indices[1][0] = 7
    with pytest.raises(sa.Error, match="out of range"):
        torch.ops.sparseauto.evaluate(description, values, indices)


def total(f):
    return lambda x: f(x).sum()


def dual(f, x):
    with forward_ad.dual_level():
        return tuple(forward_ad.unpack_dual(f(forward_ad.make_dual(x, x.cos()))))


TRANSFORMS = {
    "grad": lambda f, x: torch.func.grad(total(f))(x),
    "vmap": lambda f, x: torch.func.vmap(f, in_dims=2)(features(3, 2, 4)),
    "empty vmap": lambda f, x: torch.func.vmap(f)(torch.empty(0, 3, 2)),
    "jvp": lambda f, x: torch.func.jvp(f, (x,), (x.cos(),)),
    "jacrev": lambda f, x: torch.func.jacrev(f)(x),
    "jacfwd": lambda f, x: torch.func.jacfwd(f)(x),
    "hessian": lambda f, x: torch.func.hessian(total(f))(x),
    "jacfwd twice": lambda f, x: torch.func.jacfwd(torch.func.jacfwd(total(f)))(x),
    "vjp": lambda f, x: torch.func.vjp(f, x)[1](x),
    "gradient of each": lambda f, x: torch.func.vmap(torch.func.grad(total(f)))(features(4, 3, 2)),
    "gradient of a batch": lambda f, x: torch.func.grad(total(torch.func.vmap(f)))(features(4, 3, 2)),
    "forward_ad": dual,
}


@pytest.mark.parametrize("kind", GRAPHS)
@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(name, kind):
    transform = TRANSFORMS[name]
    torch.testing.assert_close(transform(Layer(GRAPHS[kind]), features()), transform(theirs, features()))


@pytest.mark.parametrize(
    "name", ["hessian", pytest.param("jacfwd twice", marks=pytest.mark.slow), "forward_ad"]
)
def test_transforms_of_a_formula_that_is_not_linear(name):
    transform = TRANSFORMS[name]
    torch.testing.assert_close(
        transform(lambda x: evaluate("Y(i,k) = A(i,j) * exp(X(j,k))", GRAPH, x), features()),
        transform(lambda x: DENSE @ x.exp(), features()),
    )


def test_a_transform_inside_a_compiled_graph():
    compiled = torch.compile(torch.func.grad(total(ours)), backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(features()), torch.func.grad(total(theirs))(features()))


def test_func_grad_for_the_values_of_a_coo_tensor():
    def loss(values, densify):
        graph = torch.sparse_coo_tensor([[2, 0, 2], [1, 0, 1]], values, (3, 3))
        return (theirs(features(), graph.to_dense()) if densify else ours(features(), graph)).sum()

    torch.testing.assert_close(*(torch.func.grad(loss)(features(3), densify) for densify in (False, True)))


@pytest.mark.parametrize("transform", [make_fx, lambda f: lambda x: torch.func.vmap(f)(x[None])])
def test_a_sparse_result_that_pytorch_cannot_carry_is_refused(transform):
    with pytest.raises(sa.Error, match=r"constant sa\.Tensor"):
        transform(lambda x: einsum("ij,j->ij", GRAPHS["csr"], x))(torch.ones(3))


def test_autocast():
    x = features().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        result = einsum("ij,jk->ik", GRAPHS["csr"], x)
        assert einsum("ij,jk->ik", GRAPHS["csr"], x.double()).dtype == torch.float64
        assert einsum("ij,jk->ik", GRAPHS["csr"], x, dtype=torch.float32).dtype == torch.float32
    torch.testing.assert_close(result, (DENSE @ x).bfloat16())
    result.sum().backward()
    assert torch.equal(x.grad, DENSE.T @ torch.ones(3, 2))
