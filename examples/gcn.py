"""Train a two-layer graph convolutional network to find planted communities.

python examples/gcn.py
"""

import numpy as np
import scipy.sparse
import torch

from sparseauto.torch import einsum, evaluate


class GCN(torch.nn.Module):
    def __init__(self, features, hidden, classes):
        super().__init__()
        self.first = torch.nn.Parameter(torch.randn(features, hidden) / features**0.5)
        self.second = torch.nn.Parameter(torch.randn(hidden, classes) / hidden**0.5)

    def forward(self, graph, x):
        # Whether (A X) W or A (X W) is cheaper is the scheduler's business, in the gradients too.
        hidden = einsum("ij,jk,kl->il", graph, x, self.first)
        return evaluate("Y(i,l) = A(i,j) * relu(H(j,k)) * W(k,l)", A=graph, H=hidden, W=self.second)


def adjacency(matrix, normalised=True):
    """The undirected graph of a SciPy matrix, with self-loops, as a PyTorch CSR tensor."""
    edges = abs(matrix) + abs(matrix.T) + scipy.sparse.eye_array(matrix.shape[0])
    graph = scipy.sparse.csr_array(edges > 0, dtype=np.float32)
    if normalised:
        scale = scipy.sparse.diags_array(graph.sum(axis=1) ** -0.5)
        graph = scale @ graph @ scale
    graph.sort_indices()
    parts = map(torch.from_numpy, (graph.indptr, graph.indices, graph.data))
    return torch.sparse_csr_tensor(*parts, graph.shape, check_invariants=True)


def communities(nodes=4000, classes=8, features=32, degree=10):
    """A graph in which four edges in five stay in a class, and features that only hint at the class."""
    rng = np.random.default_rng(0)
    labels = np.arange(nodes) % classes
    sources, targets = rng.integers(nodes, size=(2, nodes * degree))
    targets = np.where(rng.random(len(sources)) < 0.8, targets - labels[targets] + labels[sources], targets)
    matrix = scipy.sparse.coo_array((np.ones(len(sources)), (sources, targets)), shape=(nodes, nodes))
    x = 0.2 * rng.normal(size=(classes, features))[labels] + rng.normal(size=(nodes, features))
    return matrix, torch.tensor(x, dtype=torch.float32), torch.tensor(labels)


def train(model, graph, x, labels, epochs=60):
    """Fit the first tenth of the nodes, and return the accuracy on the rest."""
    known = len(labels) // 10
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(epochs):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(graph, x)[:known], labels[:known]).backward()
        optimizer.step()
    return (model.eval()(graph, x).argmax(1) == labels)[known:].float().mean().item()


if __name__ == "__main__":
    torch.manual_seed(0)
    matrix, x, labels = communities()
    print(f"accuracy on unseen nodes: {train(GCN(32, 16, 8), adjacency(matrix), x, labels):.1%}")
