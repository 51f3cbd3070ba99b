"""Accelerated layers beside PyTorch Geometric's own: outputs, gradients, and all that must keep working."""

import copy
import pickle
import warnings

import pytest

torch = pytest.importorskip("torch")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    nn = pytest.importorskip("torch_geometric.nn")

from sparseauto.pyg import CoverageWarning, accelerate, adjacency, layer_program  # noqa: E402
from sparseauto.torch import changes  # noqa: E402

pytestmark = pytest.mark.filterwarnings(
    "error::sparseauto.pyg.CoverageWarning",
    "ignore:Sparse",
    "ignore:Converting",
    "ignore::DeprecationWarning",
)

NODES, WIDTH = 12, 4
slow = pytest.mark.slow

# PyG writes a class's `propagate` for its first instance. After one with a median, none takes an `adj_t`.
nn.SAGEConv(WIDTH, WIDTH)


def random(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed + sum(shape)))


def edges(sources=NODES, targets=NODES, count=50):
    """Return unsorted edges with duplicates, repeated self-loops and an isolated last node."""
    generator = torch.Generator().manual_seed(0)
    drawn = torch.stack([torch.randint(n - 1, (count,), generator=generator) for n in (sources, targets)])
    return torch.cat((drawn, drawn[:, :5], torch.tensor([[1, 1, 2], [1, 1, 2]])), dim=1)


def adj_t(layout, sources=NODES, targets=NODES):
    given = edges(sources, targets)
    matrix = torch.sparse_coo_tensor(given.flip(0), random(given.shape[1]).abs(), (targets, sources))
    return matrix.coalesce().to_sparse(layout=layout)


def leaves_of(arguments):
    flat = [x for argument in arguments for x in (argument if isinstance(argument, tuple) else [argument])]
    return [x for x in flat if isinstance(x, torch.Tensor) and x.requires_grad]


def assert_same(layer, *arguments, **options):
    """Compare the outputs, and the gradients of parameters and inputs. Both draw the same random numbers."""
    layer = layer.double()
    with torch.no_grad():
        for number, parameter in enumerate(layer.parameters()):
            parameter.copy_(random(*parameter.shape, seed=number))
    found = []
    for model in (accelerate(copy.deepcopy(layer)), layer):
        torch.manual_seed(0)
        out = model(*arguments, **options)
        leaves = [*model.parameters(), *leaves_of(arguments)]
        gradients = torch.autograd.grad(out, leaves, random(*out.shape), allow_unused=True)
        found.append([out, *(g if g is None else g.to_dense() for g in gradients)])
    torch.testing.assert_close(*found)


def features(nodes=NODES):
    return random(nodes, WIDTH).requires_grad_()


def gin(**options):
    return nn.GINConv(torch.nn.Linear(WIDTH, WIDTH), **options)


BIPARTITE = {
    "sage mean": lambda: nn.SAGEConv(WIDTH, WIDTH),
    "sage sum": lambda: nn.SAGEConv(WIDTH, WIDTH, "sum", project=True, normalize=True),
    "sage max": lambda: nn.SAGEConv(WIDTH, WIDTH, "max"),
    "gin": lambda: gin(eps=0.3, train_eps=True),
    "gat": lambda: nn.GATConv(WIDTH, WIDTH, 2),
    "gatv2": lambda: nn.GATv2Conv(WIDTH, WIDTH, 2, residual=True),
    "transformer": lambda: nn.TransformerConv(WIDTH, WIDTH, 2, beta=True),
}
LAYERS = BIPARTITE | {"gcn": lambda: nn.GCNConv(WIDTH, WIDTH)}
MORE_LAYERS = {
    "gcn wide": lambda: nn.GCNConv(WIDTH, 2 * WIDTH, improved=True, bias=False),
    "gcn without loops": lambda: nn.GCNConv(WIDTH, WIDTH, add_self_loops=False),
    "gcn plain": lambda: nn.GCNConv(WIDTH, WIDTH, normalize=False),
    "gcn cached": lambda: nn.GCNConv(WIDTH, WIDTH, cached=True),
    "gcn reversed": lambda: nn.GCNConv(WIDTH, WIDTH, flow="target_to_source"),
}
RARE_LAYERS = {
    "sage min": lambda: nn.SAGEConv(WIDTH, WIDTH, "min", root_weight=False),
    "sage wide": lambda: nn.SAGEConv(WIDTH, 2 * WIDTH),
    "gat": lambda: nn.GATConv((WIDTH, WIDTH), WIDTH, 2, concat=False, add_self_loops=False, residual=True),
    "gat reversed": lambda: nn.GATConv(WIDTH, WIDTH, 2, negative_slope=0.01, flow="target_to_source"),
    "gatv2": lambda: nn.GATv2Conv(WIDTH, WIDTH, 2, share_weights=True, dropout=0.5),
    "transformer": lambda: nn.TransformerConv(WIDTH, WIDTH, 2, False, dropout=0.5, root_weight=False),
}


@pytest.mark.parametrize("name", LAYERS)
def test_duplicates_loops_and_isolated_nodes(name):
    assert_same(LAYERS[name](), features(), edges())


@slow
@pytest.mark.parametrize("name", RARE_LAYERS)
@pytest.mark.parametrize(
    "given", [edges(), edges().unique(dim=1), edges()[:, :0]], ids=["any", "unique", "none"]
)
def test_other_options(name, given):
    assert_same(RARE_LAYERS[name](), features(), given)


@pytest.mark.parametrize(
    "name", [n if n.startswith(("sage", "gin")) else pytest.param(n, marks=slow) for n in BIPARTITE]
)
@pytest.mark.parametrize("targets", [7, 15])
def test_bipartite(name, targets):
    assert_same(BIPARTITE[name](), (features(), features(targets)), edges(NODES, targets))


@pytest.mark.parametrize("name", ["sage mean", "gin", pytest.param("gat", marks=slow)])
def test_targets_without_features(name):
    assert_same(BIPARTITE[name](), (features(), None), edges(NODES, 7), size=(NODES, 7))


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_coo])
@pytest.mark.parametrize(
    "name", [n if "former" not in n and "gat" not in n else pytest.param(n, marks=slow) for n in LAYERS]
)
def test_adj_t(name, layout):
    assert_same(LAYERS[name](), features(), adj_t(layout))


@pytest.mark.parametrize("name", ["gcn", "sage mean", "sage max"])
def test_the_gradient_of_adj_t(name):
    assert_same(LAYERS[name](), features(), adj_t(torch.sparse_csr).requires_grad_())


@pytest.mark.parametrize("kind", ["none", "constant", "learnt"])
@pytest.mark.parametrize("name", MORE_LAYERS)
def test_edge_weights(name, kind):
    weights = random(edges().shape[1]).abs().requires_grad_(kind == "learnt")
    assert_same(MORE_LAYERS[name](), features(), edges(), None if kind == "none" else weights)


@pytest.mark.parametrize("graph", [edges(), adj_t(torch.sparse_csr).sign()], ids=["edge_index", "adj_t"])
def test_ties_of_a_maximum(graph):
    assert_same(LAYERS["sage max"](), random(NODES, WIDTH).round().clamp(-1, 1).requires_grad_(), graph)


@pytest.mark.parametrize("graph", [edges(), adj_t(torch.sparse_coo)], ids=["edge_index", "adj_t"])
def test_attention_dropout_draws_for_each_message_in_the_same_order(graph):
    assert_same(nn.GATConv(WIDTH, WIDTH, 2, dropout=0.4), features(), graph)


@pytest.mark.parametrize(
    "name", [n if "former" not in n and "gat" not in n else pytest.param(n, marks=slow) for n in LAYERS]
)
def test_linear_maps_too_large_for_a_program(name, monkeypatch):
    monkeypatch.setattr(layer_program, "_MOST_WEIGHTS", 0)
    assert_same(LAYERS[name](), features(), edges())
    assert_same(LAYERS[name](), features().detach(), edges())


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.MLP([WIDTH, 5, 3], norm=None),
        lambda: nn.MLP([WIDTH, 5, 3], norm=None, dropout=0.5),
        lambda: nn.MLP([WIDTH, 5, 3], norm=None, act=None),
        lambda: nn.MLP([WIDTH, 5, 3]),
        lambda: torch.nn.Sequential(torch.nn.Linear(WIDTH, 5), torch.nn.ReLU(), torch.nn.Linear(5, 3, False)),
        lambda: torch.nn.Sequential(torch.nn.Linear(WIDTH, 5), torch.nn.Tanh()),
    ],
)
def test_the_network_of_a_gin_layer(make):
    assert_same(nn.GINConv(make(), 0.5, train_eps=True), features(), edges())


@pytest.mark.parametrize(
    "options", [{}, {"num_bases": 2, "aggr": "sum"}, pytest.param({"num_blocks": 2}, marks=slow)], ids=str
)
def test_relations(options):
    types = torch.arange(edges().shape[1]) % 5 % 3
    assert_same(nn.RGCNConv(WIDTH, WIDTH, 4, **options), features(), edges(), types)
    assert_same(nn.RGCNConv(WIDTH, WIDTH, 4, **options), (features(), features(7)), edges(NODES, 7), types)


@pytest.mark.parametrize("nodes", [None, torch.arange(NODES).flip(0) // 2])
def test_relations_without_features(nodes):
    assert_same(nn.RGCNConv(NODES, WIDTH, 3), nodes, edges(), torch.arange(edges().shape[1]) % 3)


def test_a_graph_is_converted_once_and_a_change_is_noticed(monkeypatch):
    calls, convert = [], adjacency.compressed
    monkeypatch.setattr(adjacency, "compressed", lambda *given: calls.append(1) or convert(*given))
    theirs, x, given, weights = LAYERS["gcn"]().double(), features(), edges(), random(58).abs()
    ours = accelerate(copy.deepcopy(theirs))
    for change, conversions in [
        (lambda: None, 1),
        (lambda: None, 1),
        (lambda: weights.numpy().__imul__(3), 1),
        (lambda: given[0, :9].fill_(11), 2),
        (lambda: given.numpy()[1, :9].fill(11), 3),
    ]:
        change()
        torch.testing.assert_close(ours(x, given, weights), theirs(x, given, weights))
        assert len(calls) == conversions


def test_a_cached_graph_lasts_until_the_layer_is_reset():
    theirs, x = MORE_LAYERS["gcn cached"]().double(), features()
    ours = accelerate(copy.deepcopy(theirs))
    for given, resets in (edges(), False), (edges(count=20), True), (edges(count=20), False):
        torch.testing.assert_close(ours(x, given), theirs(x, given))
        for layer in (ours, theirs) * resets:
            torch.manual_seed(0)
            layer.reset_parameters()


@pytest.mark.parametrize("size", [1, 17, 64, 200, 1_000_003])
def test_a_fingerprint_follows_every_byte_on_any_number_of_threads(size, monkeypatch):
    x = torch.zeros(size, dtype=torch.uint8)
    found = {changes.fingerprint(x)}
    places = {*range(0, size, size // 50 + 1), size - 1}
    for place in places:
        x[place] = 1
        found.add(changes.fingerprint(x))
        x[place] = 0
    monkeypatch.setattr(changes, "limit", lambda: 3)
    assert len(found | {changes.fingerprint(x)}) == len(places) + 1


def test_training_after_inference_mode():
    layer, given = LAYERS["gcn"]().double(), edges()
    with torch.inference_mode():
        accelerate(copy.deepcopy(layer))(features(), given)
    assert_same(layer, features(), given)


class Renamed(nn.SAGEConv):
    pass


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
@pytest.mark.parametrize(
    "make", [lambda: nn.GCN(WIDTH, WIDTH, 2, cached=True), lambda: Renamed(WIDTH, WIDTH)]
)
def test_a_model_keeps_its_parameters_and_is_copied(make, duplicate):
    model, x = make().double(), features()
    parameters, state, text, expected = (
        [*model.parameters()],
        model.state_dict(),
        repr(model),
        model(x, edges()),
    )
    assert accelerate(accelerate(model)) is model and repr(model) == text
    assert all(one is other for one, other in zip(parameters, model.parameters(), strict=True))
    torch.testing.assert_close(model.state_dict(), state)
    twin = duplicate(model)
    assert [type(layer) for layer in twin.modules()] == [type(layer) for layer in model.modules()]
    model.reset_parameters()
    torch.testing.assert_close(twin(x, edges()), expected)


def test_hooks_are_called():
    layer, seen = accelerate(nn.GCNConv(WIDTH, 2 * WIDTH).double()), []
    layer.register_forward_hook(lambda *_: seen.append("layer"))
    layer.lin.register_forward_hook(lambda *_: seen.append("lin"))
    layer(features(), edges())
    layer.register_message_forward_hook(lambda *_: seen.append("message"))
    with pytest.warns(CoverageWarning, match="GCNConv .a hook") as caught:
        layer(features(), edges()), layer(features(), edges())
    assert len(caught) == 1 and seen == ["lin", "layer", *["lin", "message", "layer"] * 2]


class Doubled(nn.GCNConv):
    def message(self, x_j, edge_weight):
        return 2 * super().message(x_j, edge_weight)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Doubled(WIDTH, WIDTH), "Doubled .its own message"),
        (lambda: nn.ChebConv(WIDTH, WIDTH, 2), "ChebConv"),
        (lambda: nn.SAGEConv(WIDTH, WIDTH, "median"), "aggr='median'"),
        (lambda: nn.GATConv(WIDTH, WIDTH, edge_dim=2), "edge_dim"),
    ],
)
def test_what_is_not_covered_is_left_alone(make, words):
    model = torch.nn.ModuleList([make(), make()])
    kind = type(model[0])
    with pytest.warns(CoverageWarning, match=words) as caught:
        accelerate(model)
    assert len(caught) == 1 and type(model[0]) is kind


def test_inputs_that_are_not_covered_go_to_pytorch_geometric():
    layer = accelerate(LAYERS["gat"]().double())
    with pytest.warns(CoverageWarning, match="return_attention_weights"):
        _, (_, weights) = layer(features(), edges(), return_attention_weights=True)
    assert weights.shape[1] == 2
    with pytest.warns(CoverageWarning, match="floating-point matrix"):
        assert_same(LAYERS["gcn"](), random(2, NODES, WIDTH), edges())


@pytest.mark.parametrize("node", [-1, NODES])
def test_a_node_out_of_range_gets_the_usual_error(node):
    with pytest.raises(IndexError, match="edge_index"):
        accelerate(LAYERS["sage mean"]().double())(features(), torch.tensor([[node], [0]]))


def test_a_model_still_compiles_and_scripts():
    layer, x = accelerate(LAYERS["sage mean"]().double()), features()
    for converted in (torch.compile(layer, backend="eager", fullgraph=True), torch.jit.script(layer)):
        torch.testing.assert_close(converted(x, edges()), layer(x, edges()))


@slow
@pytest.mark.parametrize("name", LAYERS)
def test_autocast_gives_the_same_dtype(name):
    layer, x = LAYERS[name](), features().float()
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(
            accelerate(copy.deepcopy(layer))(x, edges()), layer(x, edges()), atol=0.05, rtol=0.05
        )
