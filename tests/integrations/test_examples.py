"""The examples for training and decompositions, against dense computations and pyttb."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import sparseauto as sa

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    X = sa.tensor(scipy.sparse.random_array((20, 8, 7), density=0.3, rng=rng))
    return X, [rng.random((extent, 3)) for extent in X.shape]


def fit_of(model, X):
    return pytest.approx(1 - np.linalg.norm(model - X.to_numpy()) / np.linalg.norm(X.values))


@pytest.mark.thorough
def test_cp_als_reports_the_fit_of_its_model(example, problem):
    weights, factors, fit = example("cp_als").cp_als(*problem, 5)
    assert fit == fit_of(np.einsum("r,ir,jr,kr->ijk", weights, *factors), problem[0])


@pytest.mark.thorough
def test_tucker_hooi_reports_the_fit_of_its_model(example, problem):
    core, factors, fit = example("tucker_hooi").tucker_hooi(*problem, 5)
    assert fit == fit_of(np.einsum("abc,ia,jb,kc->ijk", core, *factors), problem[0])


def test_the_same_fits_as_pyttb(example, problem):
    pyttb = pytest.importorskip("pyttb")
    X, start = problem
    peer, settings = pyttb.tensor(X.to_numpy()), {"stoptol": 0, "maxiters": 5, "printitn": 0}
    cp = pyttb.cp_als(peer, 3, init=pyttb.ktensor(start), **settings)[2]["fit"]
    tucker = pyttb.tucker_als(peer, 3, init=start, **settings)[2]["fit"]
    assert example("cp_als").cp_als(X, start, 5)[-1] == pytest.approx(cp)
    assert example("tucker_hooi").tucker_hooi(X, start, 5)[-1] == pytest.approx(tucker)


def test_the_gcn_learns(example):
    pytest.importorskip("torch").manual_seed(0)
    gcn = example("gcn")
    matrix, x, labels = gcn.communities()
    assert gcn.train(gcn.GCN(32, 16, 8), gcn.adjacency(matrix), x, labels, epochs=30) > 0.9


@pytest.mark.slow
def test_an_accelerated_model_learns_as_well(example):
    pytest.importorskip("torch_geometric")
    theirs, ours = example("accelerate").accuracies(*example("gcn").communities(), epochs=30)
    assert ours > 0.85 and ours == pytest.approx(theirs, abs=0.01)


def test_attention_is_a_softmax_over_neighbours(example):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    gcn, layer = example("gcn"), example("attention").Attention(32, 8)
    matrix, x, _ = gcn.communities(nodes=64, degree=2)
    graph, h = gcn.adjacency(matrix, normalised=False), x @ layer.weight
    scores = torch.nn.functional.leaky_relu((h @ layer.query)[:, None] + h @ layer.key)
    expected = scores.masked_fill(graph.to_dense() == 0, -torch.inf).softmax(1) @ h
    result = layer(graph, x)
    torch.testing.assert_close(result, expected)
    gradients = [torch.autograd.grad(y.square().mean(), list(layer.parameters())) for y in (result, expected)]
    torch.testing.assert_close(*gradients)
