"""Train the same PyTorch Geometric model with and without `accelerate`, to the same accuracy.

python examples/accelerate.py              # on a graph with planted communities
python examples/accelerate.py graph.mtx    # on your graph; a node's class is the landmark nearest to it
"""

import sys
import time

import numpy as np
import torch
from gcn import communities, train
from scipy.sparse.csgraph import dijkstra
from torch_geometric.nn import GATConv

import sparseauto as sa
from sparseauto.pyg import accelerate

FEATURES, CLASSES = 32, 8


class GAT(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first = GATConv(FEATURES, 16, heads=4, dropout=0.2)
        self.second = GATConv(64, CLASSES)

    def forward(self, edge_index, x):
        return self.second(torch.nn.functional.elu(self.first(x, edge_index)), edge_index)


def regions(path):
    """Return the graph in a file, with features that only hint at the region in which each node lies."""
    matrix, rng = abs(sa.read(path).to_scipy()), np.random.default_rng(0)
    order = rng.permutation(matrix.shape[0])
    matrix = matrix[order][:, order]
    labels = dijkstra(matrix, directed=False, indices=range(CLASSES), unweighted=True).argmin(axis=0)
    x = 0.2 * rng.normal(size=(CLASSES, FEATURES))[labels] + rng.normal(size=(len(labels), FEATURES))
    return matrix, torch.tensor(x, dtype=torch.float32), torch.tensor(labels)


def accuracies(matrix, x, labels, epochs=60):
    """Train twice from the same start, and return the accuracy on unseen nodes of each run."""
    edge_index, found = torch.tensor(np.stack((matrix + matrix.T).nonzero()), dtype=torch.int64), []
    for name, prepare in (("PyTorch Geometric", lambda model: model), ("accelerated", accelerate)):
        train(prepare(GAT()), edge_index, x, labels, epochs=1)  # compiles the kernels, once for all runs
        torch.manual_seed(0)
        start = time.perf_counter()
        found.append(train(prepare(GAT()), edge_index, x, labels, epochs))
        print(f"{name}: {found[-1]:.1%} on unseen nodes, in {time.perf_counter() - start:.1f} s")
    return found


if __name__ == "__main__":
    accuracies(*(regions(sys.argv[1]) if sys.argv[1:] else communities(features=FEATURES, classes=CLASSES)))
